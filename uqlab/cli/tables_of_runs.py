"""`uqlab design`, and `uqlab sensitivity` for a table of runs: a slow simulator with no script."""

import argparse
import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

import uqlab as uq
from uqlab.core.caveats import Caveat
from uqlab.core.cells import Layout
from uqlab.core.errors import DataError, UsageError, warn
from uqlab.models.model import Model
from uqlab.parameters.correlations import Correlations
from uqlab.reporting.publishing import folder_for
from uqlab.results.result import Result
from uqlab.uncertainty.propagation import Propagation

SEPARATORS = {".tsv": "\t", ".tab": "\t"}
NOT_TEXT = (".xlsx", ".xls", ".ods", ".parquet", ".dta", ".gz", ".zip")
DRAWS = 5000  # of the emulator, for the spread of the outputs
DIED_AWAY = 0.5  # of an output's greatest spread, below which its last time does not lead

# What warnings advise in a script, and the same for a command.
COMMAND_WORDS = {
    "failures() lists them": "the report's appendix lists them",
    "pass noisy=True": "add --noisy",
    ", best with q2= and max_runs=, or those that next_runs() proposes": " with design --extend",
}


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
        table_warnings = _table_warnings(runs)
        for caveat in table_warnings:
            warn(caveat)
        emulator = uq.emulate(runs, noisy=given.noisy, seed=given.seed)
    indices = _with_warnings(_indices(emulator, given), table_warnings)
    validation = _with_warnings(emulator.validation, table_warnings)

    title = f"Sensitivity of {given.file.stem}"
    if any(caveat.code == "emulator-poor" for caveat in validation.warnings):
        report = _report_of_poor_emulator(title, runs, validation, indices, given.seed)
    else:
        question = "Which parameters matter most to the simulator's outputs?"
        report = uq.Report(title, question=question)
        spread = _with_warnings(uq.propagate(emulator, DRAWS, seed=given.seed), table_warnings)
        peak = _time_of_most_spread(validation)
        if peak is None:
            report.add(indices, title="What the simulator responds to", headline=True)
        else:
            report.add(
                _with_warnings(_indices(emulator, given, [peak]), table_warnings),
                title="What the simulator responds to",
                text="This is the time at which the runs differ most.",
                headline=True,
            )
            report.add(indices, title="What it responds to at other times")
        report.add(spread, title="How far the outputs move")
        report.add(validation, appendix=False)
    if len(failures := runs.failures()):
        report.add(failures, title="The runs that failed", appendix=True)
    print(report.write(given.output or folder_for(given.file)))
    return 0


def _indices(
    emulator: Model, given: argparse.Namespace, times: list[float] | None = None
) -> Result:
    """Sobol indices, or Shapley effects if the inputs are not independent."""
    method = uq.shapley if given.correlation else uq.sobol
    if given.n is not None:
        return method(emulator, given.n, seed=given.seed, times=times)
    indices = method(emulator, seed=given.seed, times=times)
    if any(caveat.code == "heavy-tail" for caveat in indices.warnings):  # which more rows may reach
        with suppress(UsageError):  # they may not fit in memory
            return method(emulator, 4 * indices.settings["n"], seed=given.seed, times=times)
    return indices


def _table_warnings(runs: Propagation) -> list[Caveat]:
    """What reading the runs showed, as far as it holds for the results of their emulator."""
    made_good = ("few-draws", "replicates", "not-from-priors")
    kept = [caveat for caveat in runs.warnings if caveat.code not in made_good]
    if "departure" not in runs.settings:
        return kept
    options = [
        shlex.join(["--correlation", *map(str, row)])
        for row in runs.settings["unstated_correlations"]
    ]
    remedy = "check that --parameters has the priors that you mean"
    if options:
        remedy = f"if the design was made with a correlation, give it here too: {' '.join(options)}"
    text = (
        "The results hold for the stated priors, which the runs do not follow, as "
        f"{runs.settings['departure']}; {remedy}."
    )
    return [Caveat("priors-unlike-runs", text, None if options else "caution"), *kept]


def _with_warnings(result: Result, table_warnings: Sequence[Caveat]) -> Result:
    """With those of the table that it lacks, and all in the words of the command."""
    codes = {caveat.code for caveat in result.warnings}
    every = [*(caveat for caveat in table_warnings if caveat.code not in codes), *result.warnings]
    return replace(result, warnings=[caveat.reworded(_for_command(caveat)) for caveat in every])


def _for_command(text: str) -> str:
    for in_script, in_command in COMMAND_WORDS.items():
        text = text.replace(in_script, in_command)
    return text


def _time_of_most_spread(validation: Result) -> float | None:
    """That of the first output, if it has mostly died away by its last time."""
    layout = Layout.of(validation.dataset)
    output = layout.outputs[0]
    if output in layout.scalars or not layout.times:
        return None
    spreads = validation.dataset["spread"].values[layout.cells_of(output)]
    by_time = np.hypot.reduce(spreads.reshape(len(layout.times), -1), axis=1)
    return layout.times[by_time.argmax()] if by_time[-1] < DIED_AWAY * by_time.max() else None


def _report_of_poor_emulator(
    title: str, runs: Propagation, validation: Result, indices: Result, seed: int
) -> uq.Report:
    """The validation leads, and then what the runs show by themselves."""
    summary = (
        "Where the emulator is poor, its indices are only a rough guide to which parameters matter "
        "most. They are in an appendix, after what the runs show by themselves."
    )
    report = uq.Report(title, summary=summary).add(validation, headline=True)
    report.add(_with_warnings(runs, []), title="How far the outputs move in the runs themselves")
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
                print(f"uqlab: {_for_command(text)}", file=sys.stderr)
