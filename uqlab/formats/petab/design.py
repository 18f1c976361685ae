"""The experiments of a problem of either format, each as a list of periods."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from uqlab.core.errors import DataError, require_known
from uqlab.formats.petab.files import Files, as_number

UNNAMED = "no experiment"  # for the measurements without one, where others have one


class Period(NamedTuple):
    time: float  # at which it starts; -inf for a pre-equilibration
    conditions: tuple[str, ...]


class Design(NamedTuple):
    """Each experiment has its periods in their order, and one at least that has a finite time."""

    conditions: Mapping[str, Mapping[str, str]]  # the text of each one's values, by target
    experiments: Mapping[str, list[Period]]  # those that are measured
    of_measurement: pd.Series  # the experiment

    @property
    def starts(self) -> dict[str, float]:
        """The time at which each experiment starts, after any pre-equilibration."""
        return {
            name: next(period.time for period in periods if period.time > -math.inf)
            for name, periods in self.experiments.items()
        }

    @property
    def start(self) -> float:
        return min(self.starts.values())

    @property
    def preequilibrates(self) -> bool:
        return any(periods[0].time == -math.inf for periods in self.experiments.values())

    @property
    def needs_clock(self) -> bool:
        """Whether the model's time differs anywhere from that of a run from the common `start`."""
        return len({*self.starts.values(), *([0.0] if self.preequilibrates else [])}) > 1


def read_design(files: Files) -> Design:
    measured = files.measurements["observableId"].unique()
    require_known(measured, [*files.observables.index], "observable", "the measurements", DataError)
    return _of_format_1(files) if files.version == 1 else _of_format_2(files)


def _of_format_1(files: Files) -> Design:
    """An experiment is a condition, named "before:condition" if it follows another."""
    conditions = {
        name: {target: cell for target, cell in zip(files.targets, cells, strict=True) if cell}
        for name, cells in zip(
            files.conditions.index, files.conditions[files.targets].to_numpy(), strict=True
        )
    }
    columns = ["preequilibrationConditionId", "simulationConditionId"]
    pairs = files.measurements.reindex(columns=columns, fill_value="")
    names = (pairs[columns[0]] + ":" + pairs[columns[1]]).str.lstrip(":")
    experiments = {}
    for name in names.unique():
        *before, condition = name.split(":")
        require_known([condition, *before], conditions, "condition", "the measurements", DataError)
        experiments[name] = [Period(-math.inf, (*before,))] if before else []
        experiments[name].append(Period(0.0, (condition,)))
    return Design(conditions, experiments, names)


def _of_format_2(files: Files) -> Design:
    conditions: dict[str, dict[str, str]] = {}
    for name, target, cell in files.conditions[["conditionId", "targetId", "targetValue"]].values:
        if target in conditions.setdefault(name, {}):
            raise DataError(f"The condition {name} sets {target} twice; keep one of its rows.")
        conditions[name][target] = cell
    applied: dict[str, dict[float, list[str]]] = {}
    for name, cell, condition in files.experiments[["experimentId", "time", "conditionId"]].values:
        time = as_number(cell, f"A time of the experiment {name}")
        if not time < math.inf:
            raise DataError(f"The experiment {name} has the time {cell}; give a number or -inf.")
        together = applied.setdefault(name, {}).setdefault(time, [])
        if condition:
            require_known([condition], conditions, "condition", f"the experiment {name}", DataError)
            together.append(condition)

    names = files.measurements["experimentId"]
    require_known(
        filter(None, names.unique()), applied, "experiment", "the measurements", DataError
    )
    if names.any():
        names = names.replace("", UNNAMED)
    experiments = {}
    for name in names.unique():
        periods = applied.get(name, {})
        if not any(map(math.isfinite, periods)):
            periods[0.0] = []
        experiments[name] = [Period(time, (*periods[time],)) for time in sorted(periods)]
    return Design(conditions, experiments, names)
