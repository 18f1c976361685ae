"""`uqlab run`: run a study script."""

import runpy
import sys
import traceback
from pathlib import Path

from uqlab.cli.mistakes import explain
from uqlab.core.errors import UsageError
from uqlab.reporting.publishing import folder_for, study_run


def run(script: Path, output: Path | None, full_traceback: bool) -> int:
    if not script.is_file():
        raise UsageError(f"There is no script {script}; give a file such as NAME/study.py.")
    saved = sys.argv, sys.path[:]
    sys.argv = [str(script)]  # as `python script` would have it
    sys.path.insert(0, str(script.resolve().parent))
    try:
        with study_run(output or folder_for(script)) as study:
            try:
                runpy.run_path(str(script.absolute()), run_name="__main__")
            except SystemExit as stop:
                if stop.code:
                    raise
    except Exception as error:
        if full_traceback:
            traceback.print_exception(error)
        print(explain(error, script), file=sys.stderr)
        return 1
    finally:
        sys.argv, sys.path[:] = saved

    for folder in study.previous:
        print(folder / "index.html")
    if not study.previous:
        print(
            f"{script} wrote no report; end it with Report(...).add(...).write().", file=sys.stderr
        )
    elif output and study.folder not in study.previous:
        print("--output was not used, because the script names its own folder.", file=sys.stderr)
    return 0
