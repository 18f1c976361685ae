"""A few runs of a model, with which `check_model` compares others."""

from dataclasses import replace

import numpy as np

from uqlab.core.labels import element_words
from uqlab.core.numbers import Array
from uqlab.models.batch import Batch, Runs
from uqlab.models.model import Model
from uqlab.models.protocols import changeable
from uqlab.parameters.parameter import Parameter

PROBABILITIES = np.array([0.35, 0.5, 0.65])  # of the priors, for the runs after the nominal one
NUDGES = np.array([0.98, 1.01, 1.02])  # of a parameter without a prior
SEED = 2718


def require(condition: object, message: str) -> None:
    """An assertion that `python -O` keeps."""
    if not condition:
        raise AssertionError(message)


class Trial:
    """Four runs, of which the first is at the parameters' own values."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.tolerance = max(1000 * model.capabilities.precision, 1e-9)
        times = None if model.times is None else np.array(model.times, dtype=float)
        if times is None and model.capabilities.any_times:
            times = np.arange(1.0, 6.0)
        movable = set(changeable(model))
        theta = {
            name: np.append(float(parameter.value), _nearby(parameter))
            for name, parameter in model.parameters.items()
            if name in movable and not parameter.is_share
        }
        self.batch = Batch(theta, 1 + len(PROBABILITIES), times, SEED)
        self.runs = self.run(self.batch)
        self.layout = self.runs.require_any(self.batch)
        self.times: Array = np.unique(self.layout.times)

    def run(self, batch: Batch) -> Runs:
        return self.model.checked_runs(batch)

    def at_times(self, times: Array) -> Runs:
        """The part of the trial's runs that is at some of their times."""
        layout = self.layout
        positions = [layout.times.index(time) for time in times.tolist()]
        rows = [
            cells
            if name in layout.scalars
            else np.reshape(cells, (len(layout.times), -1))[positions].ravel()
            for name, cells in layout.rows.items()
        ]
        values = self.runs.values[np.concatenate(rows)]
        return Runs(values, replace(layout, times=tuple(times.tolist())), self.runs.failures)

    def unequal(self, expected: Runs, actual: Runs) -> np.ndarray:
        """As (cell, run): where they differ by more than the numerical error of that output."""
        assert expected.layout is not None
        if actual.layout != expected.layout:
            return np.full(expected.values.shape, True)
        sizes = np.empty((len(expected.values), 1))
        for cells in expected.layout.rows.values():
            sizes[cells] = np.abs(np.nan_to_num(expected.values[cells])).max()
        # An output that is all but zero has the round-off of the greater ones.
        slack = self.tolerance * np.maximum(sizes, 1e-4 * sizes.max())
        both_failed = np.isnan(expected.values) & np.isnan(actual.values)
        return np.asarray(~(both_failed | (np.abs(actual.values - expected.values) <= slack)))

    def differ(self, one: Runs, other: Runs) -> bool:
        if one.layout is None:
            return other.layout is not None
        return bool(self.unequal(one, other).any())

    def require_same(self, expected: Runs, actual: Runs, message: str) -> None:
        """`message` is followed by the first difference."""
        if not self.differ(expected, actual):
            return
        new_failures = [why for run, why in actual.failures.items() if run not in expected.failures]
        if new_failures:
            example = f"A run failed because {new_failures[0].rstrip('.')}"
        elif expected.layout is None or actual.layout != expected.layout:
            example = "The outputs have other names or times"
        else:
            cell, run = np.argwhere(self.unequal(expected, actual))[0]
            output, time, labels = expected.layout.locate(int(cell))
            when = "" if np.isnan(time) else f" at t = {time:g}"
            example = (
                f"The output {output}{element_words(labels)}{when} is "
                f"{actual.values[cell, run]:.10g} instead of {expected.values[cell, run]:.10g}"
            )
        raise AssertionError(f"{message}. {example}.")


def _nearby(parameter: Parameter) -> Array:
    if parameter.has_own_distribution:
        return parameter.quantile(PROBABILITIES)
    if parameter.fixed and float(parameter.value).is_integer():  # it may be a count or a switch
        return np.full(len(NUDGES), float(parameter.value))
    return np.clip(parameter.value * NUDGES, *parameter.limits)
