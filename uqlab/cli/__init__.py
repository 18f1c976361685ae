"""The `uqlab` command."""

import argparse
import io
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from uqlab.core.errors import UQLabError


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a β must not crash a legacy console
            stream.reconfigure(errors="backslashreplace")
    given = _parser().parse_args(arguments)
    try:
        if given.command == "new":
            from uqlab.cli.new import new

            return new(given.name)
        from uqlab.cli.run import run

        return run(given.script, given.output, given.traceback)
    except UQLabError as error:
        print(f"uqlab: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("uqlab: interrupted; any earlier report is unchanged.", file=sys.stderr)
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="uqlab", description="Calibrate dynamic models and quantify their uncertainty."
    )
    parser.add_argument("--version", action="version", version=version("uqlab-workbench"))
    commands = parser.add_subparsers(dest="command", required=True)

    new = commands.add_parser("new", help="write a working study, with its data, to start from")
    new.add_argument("name", type=Path, help="the folder to create")

    run = commands.add_parser("run", help="run a study script and print the path of its report")
    run.add_argument("script", type=Path, help="such as NAME/study.py")
    run.add_argument(
        "--output",
        type=Path,
        metavar="FOLDER",
        help="where write() without a folder puts the report (default: reports/NAME)",
    )
    run.add_argument("--traceback", action="store_true", help="show an error's full traceback")
    return parser
