"""Keep the relative accuracy of tiny predictions, on which the likelihood of a stray case hangs.

The difference of two values of a cumulative output loses it to cancellation, and a state that has
all but died out loses it to the absolute tolerance. Runs in which that matters are solved again.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from uqlab.core.numbers import Array
from uqlab.fitting.problem.cell_matrix import Entry, Sparse
from uqlab.fitting.problem.noise.base import Noise
from uqlab.fitting.problem.selection import Elements, Selection
from uqlab.models.batch import Batch
from uqlab.models.model import Model
from uqlab.models.protocols import equations_of

CANCELLED = 1e-8  # a rise of this part of its level has lost half of its digits
FEW = 0.01  # so may an expected count, if its level is itself a difference, as in N - S
FADED = 1e-12  # of the greatest prediction


class _Parts(NamedTuple):
    """The elements that rows are sums of. A part is one element in one row."""

    names: list[str]  # of the elements, each once
    element: np.ndarray  # of each part, as a position in `names`
    row: np.ndarray
    sums: Sparse  # from parts to rows
    is_sum: np.ndarray  # for each row, as a column


class SmallCounts:
    """For the `rows` of one experiment, run at `times`. Those in `rising` start at `since`."""

    def __init__(
        self,
        model: Model,
        rows: pd.DataFrame,
        selections: Sequence[Selection],
        noise: Sequence[Noise],
        times: Array | None,
        rising: np.ndarray,
        since: Array,
    ) -> None:
        self._model = model
        self._rising = rising
        counted = np.array([term.traits.discrete for term in noise])[rows["term"].to_numpy()]
        self._counted = counted[:, None]
        self._seen = rows["observed"].to_numpy()[:, None] != 0
        self.are_possible = bool(rising.size or counted.any())
        self._is_needed = self.are_possible and equations_of(model) is not None
        if not self._is_needed:
            return
        assert times is not None
        self._observed = list(zip(rows["output"], selections, strict=True))
        self._last = np.searchsorted(times, rows["time"])
        self._first = np.full(len(rows), -1)
        self._first[rising] = np.searchsorted(times, since)

    def restore(self, predictions: Array, levels: Array, batch: Batch, everywhere: bool) -> None:
        """In place. `levels` are the outputs at the starts of the intervals.

        Unless `everywhere`, a run is solved again only for rows whose observation is not zero.
        """
        rising = self._rising
        roundoff = np.finfo(float).eps * np.abs(levels)
        rises = predictions[rising]  # one that is lost in round-off is not impossible
        predictions[rising] = np.where(
            self._counted[rising] & (abs(rises) < roundoff), roundoff, rises
        )
        if not self._is_needed:
            return
        least = self._least(predictions, levels)
        lost = np.abs(predictions) < least
        runs = np.flatnonzero((lost if everywhere else lost & self._seen).any(axis=0))
        if not (runs.size and self._parts.names):
            return

        equations = equations_of(self._model)
        assert equations is not None
        parts = self._parts
        values, rises = equations.levels_and_increments(batch.take(runs), parts.names)
        first = self._first[parts.row]
        last = self._last[parts.row]
        exact = values[parts.element, last]
        summed = np.flatnonzero(first >= 0)
        exact[summed] = 0
        for back in range(np.max(last[summed] - first[summed], initial=0)):
            longer = summed[last[summed] - back > first[summed]]
            exact[longer] += rises[parts.element[longer], last[longer] - back]
        exact = parts.sums.times(exact)
        # The first solution stands where the second has failed, or is of another trajectory.
        usable = parts.is_sum & lost[:, runs] & (np.abs(exact) < 2 * least[:, runs])
        predictions[:, runs] = np.where(usable, exact, predictions[:, runs])

    def doubtful(self, predictions: Array, levels: Array) -> np.ndarray:
        """Whether each prediction of an observation that is not zero has lost its accuracy."""
        return np.asarray((np.abs(predictions) < self._least(predictions, levels)) & self._seen)

    def _least(self, predictions: Array, levels: Array) -> Array:
        """The size below which a prediction has lost it."""
        rising = self._rising
        of_rises = np.abs(levels)
        of_rises *= CANCELLED
        np.maximum(of_rises, FEW * self._counted[rising], out=of_rises)
        if len(rising) == len(predictions):
            return of_rises
        least = self._counted * (FADED * np.fmax.reduce(predictions, axis=0))
        least[rising] = of_rises
        return least

    @cached_property
    def _parts(self) -> _Parts:
        shapes = self._model.array_shapes
        outputs = {output for output, _ in self._observed}
        elements = {output: shapes.elements(output) for output in outputs}
        names: list[str] = []
        entries: list[Entry] = []
        for row, (output, selection) in enumerate(self._observed):
            if isinstance(selection, Elements) and not selection.sizes:
                for position, weight in zip(selection.positions, selection.weights, strict=True):
                    entries.append((row, len(names), weight))
                    names.append(elements[output][position])
        element, distinct = pd.factorize(pd.Index(names))
        rows = np.array([row for row, _, _ in entries], dtype=int)
        count = len(self._observed)
        is_sum = np.isin(np.arange(count), rows)[:, None]
        return _Parts(list(distinct), element, rows, Sparse(entries, (count, len(names))), is_sum)
