"""`uqlab new`: a study to start from."""

from importlib.resources import files
from pathlib import Path

from uqlab.core.errors import UsageError


def new(folder: Path) -> int:
    try:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise UsageError(f"{folder} already exists; choose another name.")
        folder.mkdir(parents=True, exist_ok=True)
        for source in (files("uqlab.cli") / "template").iterdir():
            if source.is_file():
                (folder / source.name).write_bytes(source.read_bytes())
    except OSError as error:
        raise UsageError(f"Cannot write {folder} ({error.strerror}); choose another.") from error
    script = str(folder / "study.py")
    quoted = f'"{script}"' if " " in script else script
    print(f"Wrote a study and its data to {folder}. Run it with:\n  uqlab run {quoted}")
    return 0
