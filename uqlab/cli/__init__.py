"""The `uqlab` command."""

import argparse
import io
import os
import re
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from uqlab.core.errors import UQLabError, UsageError

METHODS = {
    "maximum-likelihood": "MaximumLikelihood",
    "least-squares": "LeastSquares",
    "multiple-shooting": "MultipleShooting",
    "bootstrap": "Bootstrap",
    "mcmc": "MCMC",
}
TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".parquet", ".dta", ".xpt")
MODELS = (".xml", ".sbml", ".yaml", ".yml", ".mdl", ".xmile", ".stmx")
FOR_RUNS = ("design", "correlation", "run", "time", "axes", "status", "noisy")


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a β must not crash a legacy console
            stream.reconfigure(errors="backslashreplace")
    given = _parser().parse_args(arguments)
    try:
        return _dispatch(given)
    except UQLabError as error:
        print(f"uqlab: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        message = "uqlab: interrupted; any earlier report is unchanged."
        if given.command == "run":
            message += " Add --resume to go on from the finished runs."
        print(message, file=sys.stderr)
        return 130


def _dispatch(given: argparse.Namespace) -> int:
    """Each command is imported only when it is chosen, so that `--help` is quick."""
    if given.command == "new":
        from uqlab.cli.new import new

        return new(given.name)
    if given.command == "explore":
        from uqlab.cli.explore import explore

        return explore(given.target, given.host, given.port, not given.no_browser)
    if given.command == "fit":
        from uqlab.cli.files import fit

        methods = [METHODS[name] for name in given.method]
        return fit(given.file, methods, given.starts, given.seed, given.output)
    if given.command == "design":
        from uqlab.cli import tables_of_runs

        return tables_of_runs.design(given)
    if given.command == "sensitivity" and _is_of_runs(given):
        from uqlab.cli import tables_of_runs

        return tables_of_runs.sensitivity(given)
    if given.command == "sensitivity":
        from uqlab.cli.files import sensitivity

        for option in FOR_RUNS:
            if getattr(given, option) is not None:
                raise UsageError(f"--{option} is for a table of runs, not a model file; omit it.")
        vary = "20%" if given.vary is None else given.vary
        chosen = given.parameters, given.outputs, given.until, given.n
        return sensitivity(given.file, vary, *chosen, given.seed, given.output)
    from uqlab.cli.run import Options, run
    from uqlab.cli.run_all import run_all

    options = Options(given.resume, given.scheduler, given.timeout, given.traceback)
    if given.script.is_dir():
        return run_all(given.script, given.output, options)
    return 1 if run(given.script, given.output, options).error else 0


def _is_of_runs(given: argparse.Namespace) -> bool:
    """Whether the file is a table, by its suffix or because the parameters are in a file too."""
    names = [Path(name) for name in given.parameters or ()]
    has_file = len(names) == 1 and bool(names[0].suffix) and os.path.isfile(names[0])  # noqa: PTH113
    is_model = given.file.suffix.lower() in MODELS
    return given.file.suffix.lower() in TABLES or (has_file and not is_model)


def _parser() -> argparse.ArgumentParser:
    # An abbreviation that works today would stop working once another option begins like it.
    parser = argparse.ArgumentParser(
        prog="uqlab",
        description="Calibrate dynamic models and quantify their uncertainty.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=version("uqlab-workbench"))
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, help: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=help, allow_abbrev=False)

    new = command("new", "write a working study, with its data, to start from")
    new.add_argument("name", type=Path, help="the folder to create")

    run = command("run", "run a study script and print the path of its report")
    run.add_argument("script", type=Path, help="such as NAME/study.py, or a folder of studies")
    run.add_argument(
        "--output",
        type=Path,
        metavar="FOLDER",
        help="where write() without a folder puts the report (default: reports/NAME)",
    )
    run.add_argument("--resume", action="store_true", help="go on from an unfinished run")
    run.add_argument("--scheduler", metavar="ADDRESS", help="make the runs on this Dask cluster")
    run.add_argument("--timeout", type=float, metavar="SECONDS", help="after which a run fails")
    run.add_argument("--traceback", action="store_true", help="show an error's full traceback")

    explore = command("explore", "move a model's parameters in a web page")
    explore.add_argument(
        "target", nargs="?", help="a catalog name, a study script or a model file (none: list them)"
    )
    explore.add_argument("--port", type=int, default=0, help="(default: any that is free)")
    explore.add_argument("--host", default="127.0.0.1", help="to listen on (default: 127.0.0.1)")
    explore.add_argument("--no-browser", action="store_true", help="only print the address")

    fit = command("fit", "fit a PEtab problem and write a report")
    fit.add_argument("file", type=Path, help="the problem's .yaml file")
    fit.add_argument(
        "--method",
        nargs="+",
        type=_method,
        choices=METHODS,
        default=["maximum-likelihood"],
        help="one, or several to compare (default: maximum-likelihood)",
    )
    fit.add_argument("--starts", type=int, help="of the search (default: 32)")

    design = command("design", "write a table of parameter values to run a simulator at")
    design.add_argument("file", type=Path, help="a table of the parameters and their priors")
    design.add_argument("--n", type=int, default=200, help="rows in all (default: 200)")
    design.add_argument("--extend", type=Path, metavar="FILE", help="an earlier design to add to")
    design.add_argument("--seed", type=int, default=1, help="(default: 1)")
    design.add_argument(
        "--output", type=Path, metavar="FILE", help="or - to print it (default: design.csv)"
    )
    design.add_argument("--overwrite", action="store_true", help="replace that file if it exists")

    vary = command("sensitivity", "report what a model file or a table of runs responds to")
    vary.add_argument("file", type=Path, help="SBML, Vensim, XMILE, PEtab, or a table of runs")
    vary.add_argument("--vary", metavar="SHARE", help="either way (default: 20%%)")
    vary.add_argument(
        "--parameters",
        nargs="+",
        metavar="NAME",
        help="to vary (default: all); for a table of runs, the file of their priors",
    )
    vary.add_argument("--outputs", nargs="+", metavar="NAME", help="to report (default: all)")
    vary.add_argument("--until", type=float, metavar="TIME", help="the end (for SBML: 100)")
    vary.add_argument("--n", type=int, help="rows of the Sobol design (default: as needed)")
    runs = vary.add_argument_group("for a table of runs")
    runs.add_argument("--design", type=Path, metavar="FILE", help="if apart from the results")
    runs.add_argument("--run", metavar="COLUMN", help="that numbers the runs")
    runs.add_argument("--time", metavar="COLUMN", help="of times or dates")
    runs.add_argument("--axes", nargs="+", metavar="COLUMN", help="of labels, such as age groups")
    runs.add_argument("--status", metavar="COLUMN=VALUE", help="of runs that succeeded, or none")
    runs.add_argument("--noisy", action="store_const", const=True, help="if it is random")
    for sampling in (design, runs):
        sampling.add_argument(
            "--correlation",
            nargs=3,
            action="append",
            metavar=("A", "B", "R"),
            help="the rank correlation of two parameters",
        )
    for reporting in (fit, vary):
        reporting.add_argument("--seed", type=int, default=1, help="(default: 1)")
        reporting.add_argument(
            "--output", type=Path, metavar="FOLDER", help="of the report (default: reports/NAME)"
        )
    return parser


def _method(text: str) -> str:
    """Its name here, also from `LeastSquares` or `least_squares`."""
    plain = re.sub(r"[-_ ]", "", text).lower()
    return next((name for name in METHODS if name.replace("-", "") == plain), text)
