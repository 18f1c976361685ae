"""The runs of a design whose rows belong together, so that one failed run spoils its row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from uqlab.core.cells import Layout, cell_table, faded
from uqlab.core.errors import SimulationError
from uqlab.core.numbers import Array
from uqlab.execution.checks import failure_text, model_warnings
from uqlab.execution.ensemble import failure_record, without_failed
from uqlab.execution.running import run_batches
from uqlab.models.batch import Batch
from uqlab.models.model import Model


@dataclass
class DesignRuns:
    model: Model
    outputs: Sequence[str] | None
    drop_failed: bool
    task: str

    values: list[Array] = field(default_factory=list)  # of each batch, as (cell, row)
    count: int = 0  # of all runs
    _kept: list[np.ndarray] = field(default_factory=list)
    _batches: list[Batch] = field(default_factory=list)
    _failures: dict[int, str] = field(default_factory=dict)
    _warnings: list[str] = field(default_factory=list)
    _layout: Layout | None = None

    def add(self, batches: Sequence[Batch]) -> None:
        """More rows, in which row i is run i of every batch."""
        size, first = batches[0].size, self.count
        results = run_batches(self.model, batches, self.outputs, self.task)
        if self._layout is None:
            self._layout = results[0].require_any(batches[0])
            self._warnings = model_warnings(self.model, batches[0], results[0], self.outputs)
        failures = {
            position * size + run: reason
            for position, runs in enumerate(results)
            for run, reason in runs.failures.items()
        }
        rows = {run % size: reason for run, reason in failures.items()}
        self._failures |= {first + run: reason for run, reason in failures.items()}
        self._batches += batches
        self._kept.append(~np.isin(range(size), [*rows]))
        self.count += size * len(batches)
        if failures and not (self.drop_failed and size - len(rows) > 1):
            hint = "" if self.drop_failed else ", or pass drop_failed=True to leave out their rows"
            raise SimulationError(
                f"{self._failure_text}; narrow the priors or mend the model{hint}."
            ) from next((each.cause for each in results if each.cause), None)
        before, self.values = self.values, []
        while results:  # one at a time, so that the runs are never held twice
            new = without_failed(results.pop(0).values, rows)
            self.values.append(np.hstack([before.pop(0), new]) if before else new)

    @property
    def kept(self) -> np.ndarray:
        """Whether each row is among the `values`."""
        return np.concatenate(self._kept)

    @property
    def layout(self) -> Layout:
        assert self._layout
        return self._layout

    @property
    def faded(self) -> np.ndarray:
        return faded(cell_table(xr.Dataset(coords=self.layout.coordinates())), self.values[0])

    @property
    def warnings(self) -> list[str]:
        if not self._failures:
            return self._warnings
        dropped = (
            f"{self._failure_text}. The {(~self.kept).sum():,} rows of the design that hold them "
            "are left out, which biases the indices if they are many; failures() lists the runs."
        )
        return [dropped, *self._warnings]

    def dataset(self, names: Sequence[str], indices: Mapping[str, Array]) -> xr.Dataset:
        """With each index from (estimate or error, cell, parameter), and the failed runs."""
        return xr.Dataset(
            {**index_record(indices), **failure_record(self._theta, self._failures)},
            {**self.layout.coordinates(), "parameter": np.array(names)},
        ).assign(faded=("cell", self.faded))

    @property
    def _theta(self) -> dict[str, Array]:
        needed = self._batches if self._failures else self._batches[:1]
        return {name: np.hstack([each.theta[name] for each in needed]) for name in needed[0].theta}

    @property
    def _failure_text(self) -> str:
        return failure_text(self._theta, self._failures, self.count)


def index_record(indices: Mapping[str, Array], across: str = "parameter") -> dict[str, tuple]:
    return {
        name + ending: (("cell", across), values)
        for name, both in indices.items()
        for ending, values in zip(("", "_error"), both, strict=True)
    }
