"""`Training`: the runs that an emulator is fitted to, with the parameters that they stand for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from uqlab.core.aliases import Moments
from uqlab.core.caveats import Caveat
from uqlab.core.cells import Layout, same_time
from uqlab.core.errors import DataError, UsageError
from uqlab.core.numbers import Array
from uqlab.core.wording import listing, plural
from uqlab.execution.approximation import cell_words
from uqlab.parameters.correlations import Correlations
from uqlab.parameters.parameter import Parameter, shares_of
from uqlab.parameters.records import parameter_from_record
from uqlab.results.description import ModelDescription
from uqlab.uncertainty.propagation import Propagation
from uqlab.uncertainty.summaries import is_design

FEWEST = 10  # different runs, from which cross-validation says anything
BINS = 32  # of the histogram that stands in for a prior that is not known

# Warnings on the model or its table, which hold for all that is made from its runs.
LASTING = (
    "runs-missing",
    "failure-code",
    "line-left-out",
    "not-repeatable",
    "negative-compartment",
    "coarse-age-grid",
    "probability-unit",
    "walk-ended",
    "transition-rows",
    "effect-is-noise",
    "emulator-poor",
    "emulator-uneven",
    "extremes-untested",
    "noise-has-tails",
    "floor-blurred",
    "times-like-dates",
    "outside-design",
    "where-runs-failed",
    "emulator-error",
)
NOTED = ("priors-not-kept", "cells-not-shared")  # which only its validation repeats


@dataclass(frozen=True)
class Training:
    """`theta` has the parameters that vary, over all the runs. The others are fixed."""

    description: ModelDescription  # of the simulator
    parameters: dict[str, Parameter]
    correlations: Correlations
    theta: dict[str, Array]
    values: Array  # (cell, run), with NaN for a run that failed
    layout: Layout
    failures: dict[int, str]
    warnings: list[Caveat]

    @classmethod
    def of(
        cls,
        description: ModelDescription,
        parameters: Mapping[str, Parameter],
        correlations: Correlations,
        theta: Mapping[str, Array],
        values: Array,
        layout: Layout,
        failures: Mapping[int, str],
        warnings: Sequence[Caveat],
    ) -> Self:
        """Checked, and with each parameter that has one value in all the runs fixed at that."""
        succeeded = np.delete(np.arange(values.shape[1]), list(failures))
        varied = {name: column for name, column in theta.items() if np.ptp(column[succeeded]) > 0}
        distinct = (
            len(np.unique(np.array([*varied.values()]).T[succeeded], axis=0)) if varied else 0
        )
        if distinct < FEWEST:
            raise DataError(
                f"An emulator needs at least {FEWEST} runs that succeeded with different "
                f"parameters, but there are {max(distinct, 1)}; make more, about 20 for each "
                "parameter."
            )
        settled = {}
        for name, parameter in parameters.items():
            if name in varied:
                settled[name] = _as_varied(parameter, varied[name], varied)
            else:
                value = float(theta[name][succeeded[0]]) if name in theta else parameter.value
                settled[name] = replace(
                    parameter, value=value, bounds=None, prior=None, fixed=True, log=False
                )
        training = cls(
            description,
            settled,
            correlations,
            varied,
            values,
            layout,
            dict(failures),
            list(warnings),
        )
        training.require_every_cell()
        return training

    @property
    def points(self) -> Array:
        """As (run, parameter)."""
        return np.column_stack(list(self.theta.values()))

    @property
    def succeeded(self) -> np.ndarray:
        return ~np.isin(np.arange(self.values.shape[1]), list(self.failures))

    @property
    def targets(self) -> Array:
        """As (run, cell), where a cell that varies only by numerical error is constant."""
        targets = np.where(self.succeeded, self.values, np.nan).T
        level = np.nanmedian(targets, axis=0)
        spread = np.nanmax(np.abs(targets - level), axis=0)
        is_constant = spread <= 10 * self.description.precision * np.abs(level)
        return np.where(is_constant & np.isfinite(targets), level, targets)

    def require_every_cell(self) -> None:
        counts = np.isfinite(self.values).sum(axis=1)
        if counts.min() < FEWEST:
            cell = cell_words(self.description, self.layout, int(counts.argmin()))
            raise DataError(
                f"Only {plural(int(counts.min()), 'run')} gave a value of {cell}; leave it out "
                "with outputs= or times=."
            )


def training_from(
    runs: Propagation, outputs: Sequence[str] | None, times: Moments | None
) -> Training:
    """From the result of `propagate`, `evaluate` or `read_runs`."""
    data = runs.dataset
    description = runs.description
    if runs.settings["method"] == "read_runs":  # whose times are the table's, and not a model's
        description = replace(description, has_times=None)
    values = data["value"].values
    matrix = data["theta"].values
    reasons = data["failed_reason"].values.tolist()
    if is_design(runs):
        rows = data["failed_row"].values.tolist()
    else:
        rows = list(range(values.shape[1], values.shape[1] + len(reasons)))
        matrix = np.hstack([matrix, data["failed_theta"].values])
        values = np.hstack([values, np.full((len(values), len(reasons)), np.nan)])
    theta = dict(zip(data["drawn"].values.tolist(), matrix, strict=True))

    layout = Layout.of(data)
    if outputs is not None:
        layout, cells = layout.pick(outputs, "the runs")
        values = values[cells]
    wanted = description.times_of(times)
    if wanted is not None:
        layout, cells = at_times(layout, wanted, "The runs have")
        values = values[cells]
    parameters, warnings = _parameters(description, theta)
    correlations = {(one, other): value for one, other, value in description.correlations or ()}
    failures = dict(zip(rows, reasons, strict=True))
    warnings += [caveat for caveat in runs.warnings if caveat.code in (*LASTING, *NOTED)]
    return Training.of(
        description, parameters, correlations, theta, values, layout, failures, warnings
    )


def at_times(layout: Layout, times: Array, subject: str) -> tuple[Layout, np.ndarray]:
    """The layout at some of its times, and the positions of those cells."""
    if not layout.times:
        raise UsageError(f"{subject} no outputs over time; leave out times=.")
    matches = same_time(np.array(layout.times), times[:, None])
    if not matches.any(axis=1).all():
        missing = times[~matches.any(axis=1)][0]
        known = listing([f"{time:g}" for time in layout.times], most=6)
        raise UsageError(
            f"{subject} no time {missing:g}, only {known}; choose among those, or run the model "
            "at the times that are needed and emulate that."
        )
    positions = matches.argmax(axis=1)
    cells = [
        layout.cells_of(name)[slice(None) if name in layout.scalars else positions].ravel()
        for name in layout.outputs
    ]
    return layout.at(times), np.concatenate(cells)


def _parameters(
    description: ModelDescription, theta: Mapping[str, Array]
) -> tuple[dict[str, Parameter], list[Caveat]]:
    """As the description has them. A prior that it lacks is the histogram of the runs."""
    records = description.priors or {}
    parameters = {}
    guessed = []
    for row in description.element_rows:
        name = row["parameter"]
        worded = Parameter(
            row["value"], None, None, row["unit"] or None, row["description"] or None
        )
        if name in records:
            parameters[name] = parameter_from_record(records[name])
        elif row["distribution"] == "fixed" or name not in theta or not np.ptp(theta[name]):
            parameters[name] = replace(worded, fixed=True)
        else:
            parameters[name] = _like(theta[name], worded)
            guessed.append(name)
    if not guessed:
        return parameters, []
    text = (
        f"The runs do not record the prior of {listing(guessed, most=4)}, so the emulator has the "
        "histogram of the runs instead; state it with with_parameters()."
    )
    return parameters, [Caveat("priors-not-kept", text)]


def _like(draws: Array, parameter: Parameter) -> Parameter:
    """The parameter, distributed as these draws are."""
    from scipy import stats

    levels, counts = np.unique(draws, return_counts=True)
    value = float(np.clip(parameter.value, levels[0], levels[-1]))
    if len(levels) < len(draws) / 4:
        family = stats.rv_discrete(values=(levels, counts / len(draws)))
    else:
        edges = np.unique(np.quantile(draws, np.linspace(0, 1, BINS + 1)))
        family = stats.rv_histogram(np.histogram(draws, edges), density=False)
    return replace(parameter, value=value, prior=family())


def _as_varied(parameter: Parameter, values: Array, varied: Mapping[str, Array]) -> Parameter:
    """One that has no prior of its own, but that the runs vary, is uniform over their range."""
    if parameter.can_be_sampled and shares_of(parameter).keys() <= varied.keys():
        return parameter
    low = float(values.min())
    high = float(values.max())
    value = float(np.clip(parameter.value, low, high))
    return Parameter(value, (low, high), unit=parameter.unit, description=parameter.description)
