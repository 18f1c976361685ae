"""`uqlab design`, and `uqlab sensitivity` for a table of runs: a slow simulator with no script."""

import argparse
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import uqlab as uq
from uqlab.core.errors import DataError, UsageError, warn
from uqlab.parameters.correlations import Correlations
from uqlab.reporting.publishing import folder_for
from uqlab.results.result import Result
from uqlab.uncertainty.propagation import Propagation

SEPARATORS = {".tsv": "\t", ".tab": "\t"}
NOT_TEXT = (".xlsx", ".xls", ".ods", ".parquet", ".dta", ".gz", ".zip")
DRAWS = 5000  # of the emulator, for the spread of the outputs


def design(given: argparse.Namespace) -> int:
    """Write a design as delimited text, and print its path."""
    default = "design.csv" if given.extend is None else f"{given.extend.stem}-{given.n}.csv"
    target: Path = given.output or Path(default)
    if target.suffix.lower() in NOT_TEXT:
        raise UsageError(f"The design is written as text; call the file {target.stem}.csv.")
    with suppress(OSError):
        if target.samefile(given.file):
            raise UsageError(f"{target} is the table of parameters; give another --output.")
    correlations = _correlations(given.correlation)
    with _printing_warnings():
        table = uq.design(
            given.file, given.n, given.seed, extend=given.extend, correlations=correlations
        )
    text = table.to_csv(sep=SEPARATORS.get(target.suffix.lower(), ","), lineterminator="\n")
    if str(target) == "-":
        print(text, end="")
        return 0
    try:
        if not target.parent.exists():
            target.parent.mkdir(parents=True)
        with target.open("wb" if given.overwrite else "xb") as file:
            file.write(text.encode())
    except FileExistsError:
        raise UsageError(
            f"{target} exists, and is left as it is; give another --output, or add --overwrite. "
            "To add runs to a design, give it as --extend."
        ) from None
    except OSError as error:
        raise DataError(
            f"Cannot write {target} ({error.strerror or error}); give another --output."
        ) from error
    print(target)
    return 0


def sensitivity(given: argparse.Namespace) -> int:
    """Emulate the runs, and report the indices and the spread with the emulator's validation."""
    if len(given.parameters or ()) != 1:
        raise UsageError(
            f"{given.file} is a table of runs, which needs its priors; add --parameters with one "
            "file, such as the one that its design was made from."
        )
    for option in ("vary", "until"):
        if getattr(given, option) is not None:
            raise UsageError(f"--{option} is for a model file, and these runs are made; omit it.")
    correlations = _correlations(given.correlation)
    with _printing_warnings():
        runs = uq.read_runs(
            given.file,
            given.parameters[0],
            given.outputs,
            design=given.design,
            correlations=correlations,
            run=given.run,
            time=given.time,
            axes=given.axes or (),
            status=_status(given.status),
        )
        for caveat in runs.warnings:
            if caveat.code not in ("few-draws", "replicates"):  # which the emulator makes good
                warn(caveat)
        emulator = uq.emulate(runs, noisy=given.noisy, seed=given.seed)
    # Sobol indices need independent inputs, and Shapley effects do not.
    method = uq.shapley if correlations else uq.sobol
    indices = method(emulator, *([] if given.n is None else [given.n]), seed=given.seed)

    title = f"Sensitivity of {given.file.stem}"
    if any(caveat.code == "emulator-poor" for caveat in emulator.validation.warnings):
        report = _report_of_poor_emulator(title, runs, emulator.validation, indices, given.seed)
    else:
        question = "Which parameters matter most to the simulator's outputs?"
        report = uq.Report(title, question=question)
        report.add(indices, title="What the simulator responds to", headline=True)
        report.add(uq.propagate(emulator, DRAWS, seed=given.seed), title="How far the outputs move")
        report.add(emulator.validation, appendix=False)
    print(report.write(given.output or folder_for(given.file)))
    return 0


def _report_of_poor_emulator(
    title: str, runs: Propagation, validation: Result, indices: Result, seed: int
) -> uq.Report:
    """The validation leads, and then what the runs show by themselves."""
    summary = (
        "Where the emulator is poor, its indices are only a rough guide to which parameters matter "
        "most. They are in an appendix, after what the runs show by themselves."
    )
    report = uq.Report(title, summary=summary).add(validation, headline=True)
    report.add(runs, title="How far the outputs move in the runs themselves")
    with suppress(UsageError):  # it needs a hundred runs
        report.add(uq.given_data(runs, seed=seed), title="What the runs show without an emulator")
    return report.add(indices, title="What the poor emulator responds to", appendix=True)


def _correlations(triples: Sequence[Sequence[str]] | None) -> Correlations | None:
    try:
        return {(one, other): float(value) for one, other, value in triples or ()} or None
    except ValueError:
        raise UsageError("--correlation takes two names and a number, as in a b 0.7.") from None


def _status(text: str | None) -> str | dict[str, str] | None:
    """From "flag", "flag=0", or "none" for no column."""
    if text is None:
        return None
    column, equals, value = text.partition("=")
    if equals:
        return {column: value}
    return {} if text == "none" else text


@contextmanager
def _printing_warnings() -> Iterator[None]:
    """As plain sentences, since there is no script whose line they could name."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        finally:
            for text in dict.fromkeys(str(warning.message) for warning in caught):
                print(f"uqlab: {text}", file=sys.stderr)
