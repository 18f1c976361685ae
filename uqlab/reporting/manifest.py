"""`manifest.json`: what it takes to make a report again, and which files belong to it."""

import json
import platform
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from uqlab.results.result import Result

NAME = "manifest.json"
FORMAT_VERSION = 1
_PACKAGES = (
    "uqlab-workbench",
    "numpy",
    "scipy",
    "pandas",
    "xarray",
    "numba",
    "llvmlite",
    "lmfit",
    "emcee",
)


class Gist(NamedTuple):
    """A report's first screen, for a page that lists several reports."""

    title: str
    question: str
    answer: str
    warnings: list[str]


def manifest(
    gist: Gist, results: Sequence[tuple[str, Result]], files: Iterable[str], writing: float
) -> bytes:
    """`results` come with their sections' titles; `writing` is the seconds spent on the files."""
    record = {
        "uqlab_report_format": FORMAT_VERSION,
        **gist._asdict(),
        "written": datetime.now(UTC).isoformat(timespec="seconds"),
        "seconds": writing + sum(result.settings.get("seconds", 0) for _, result in results),
        "versions": {"python": platform.python_version()} | {n: version(n) for n in _PACKAGES},
        "platform": platform.platform(),
        "results": [
            {"title": name, **result.settings, "model_sha256": result.description.digest}
            for name, result in results
        ],
        "files": sorted(files),
    }
    return json.dumps(record, indent=2, ensure_ascii=False).encode()


def owned_files(folder: Path) -> list[str]:
    """The files of the report that is in this folder, if there is one."""
    try:
        record = json.loads((folder / NAME).read_bytes())
        listed = [PurePosixPath(name) for name in record["files"]]
        if "uqlab_report_format" not in record:
            return []
    except (OSError, ValueError, KeyError, TypeError):
        return []
    # Whatever an edited manifest says, nothing outside the report's own folders is touched.
    names = [
        str(path)
        for path in listed
        if str(path.parent) in (".", "tables", "figures") and not {"\\", ":"} & set(path.name)
    ]
    return [name for name in [*names, NAME] if (folder / name).is_file()]
