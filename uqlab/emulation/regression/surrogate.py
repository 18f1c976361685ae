"""A fitted surrogate: its predictions, their errors, and its stored form."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import Array
from uqlab.emulation.regression.block import Block, Components, Prediction
from uqlab.emulation.regression.chaos import Chaos
from uqlab.emulation.regression.error_field import ErrorField
from uqlab.emulation.regression.gaussian_process import GaussianProcess, Hyperparameters
from uqlab.emulation.regression.inputs import InputScales
from uqlab.emulation.regression.outputs import OutputScales
from uqlab.emulation.regression.polynomials import Polynomials
from uqlab.emulation.regression.storage import Arrays, flatten, restore
from uqlab.emulation.regression.validation import CrossValidation
from uqlab.emulation.regression.variance import VarianceFunction

Columns: TypeAlias = Sequence[int] | NDArray[np.intp] | None
ROWS_AT_ONCE = 512


@dataclass(frozen=True)
class Surrogate:
    """A function from points (N, p) to outputs (N, m) that knows its error.

    `points` are those of the runs. `constants` holds the value of each column that is in no block,
    which is NaN if it had too few values. Every method takes the indices of the `columns` wanted,
    or None for all.
    """

    points: Array
    noisy: bool
    constants: Array
    blocks: tuple[Block, ...]
    field: ErrorField
    validation: CrossValidation

    @property
    def families(self) -> tuple[str, ...]:
        """For each column, the families that were kept for its principal components."""
        names = np.full(len(self.constants), "constant", dtype=object)
        for block in self.blocks:
            kept = {part.regression.family for part in block.components}
            names[block.columns] = " and ".join(sorted(kept))
        return tuple(names)

    @property
    def transforms(self) -> tuple[str, ...]:
        """For each column, "none", "sqrt", "log" or "asinh"."""
        names = np.full(len(self.constants), "none", dtype=object)
        for block in self.blocks:
            names[block.columns] = block.outputs.kinds.tolist()
        return tuple(names)

    def mean(self, points: Array, columns: Columns = None) -> Array:
        """The predicted output, or its expectation if the simulator is noisy."""
        mean = self._filled(len(points), columns)
        for block, rows, positions in self._pieces(len(points), columns):
            mean[rows, positions] = block.expected(block.levels(points[rows]))
        return mean

    def predict(self, points: Array, columns: Columns = None) -> Prediction:
        """The mean, with the sd of its error and the sd of the simulator's noise."""
        mean = self._filled(len(points), columns)
        whole = Prediction(mean, np.abs(0 * mean), np.abs(0 * mean))
        for block, rows, positions in self._pieces(len(points), columns):
            levels = block.levels(points[rows])
            error = block.level_error(points[rows], levels)
            piece = block.prediction(levels, error, block.level_noise(levels))
            for array, values in zip(whole, piece, strict=True):
                array[rows, positions] = values
        return whole

    def realisations(self, points: Array, seeds: Sequence[int], columns: Columns = None) -> Array:
        """Functions that the simulator's mean might be, indexed by seed, point and column.

        A seed gives the same function in every call.
        """
        values = np.tile(self._filled(len(points), columns), (len(seeds), 1, 1))
        weights: list[tuple[Array, Array]] = []
        for block, rows, positions in self._pieces(len(points), columns):
            if rows.start == 0:
                weights = self.field.weights(seeds, block.columns)
            levels = block.levels(points[rows])
            error = block.level_error(points[rows], levels)
            features = self.field.features(points[rows])
            for realisation, matrices in zip(values, weights, strict=True):
                field = np.linalg.multi_dot([features, *matrices])
                realisation[rows, positions] = block.expected(levels + error * field)
        return values

    def sample(self, points: Array, rng: np.random.Generator, columns: Columns = None) -> Array:
        """A run at each point, with noise like the simulator's but no error of the surrogate."""
        values = self._filled(len(points), columns)
        normals = self.field.noise(len(points), self._indices(columns), rng)
        for block, rows, positions in self._pieces(len(points), columns):
            levels = block.levels(points[rows])
            levels += block.level_noise(levels) * normals[rows, positions]
            values[rows, positions] = block.gain * block.outputs.outputs(levels)
        return values

    def to_arrays(self) -> Arrays:
        """Everything, as arrays of numbers or text."""
        return flatten(self, "surrogate")

    @staticmethod
    def from_arrays(arrays: Mapping[str, NDArray[np.generic]]) -> "Surrogate":
        """The inverse of `to_arrays`."""
        surrogate = restore(arrays, "surrogate", {cls.__name__: cls for cls in _STORED})
        if not isinstance(surrogate, Surrogate):
            raise ValueError("These arrays do not hold a surrogate.")
        return surrogate

    def _indices(self, columns: Columns) -> NDArray[np.intp]:
        indices = np.arange(len(self.constants))
        return indices if columns is None else indices[np.asarray(columns, dtype=np.intp)]

    def _filled(self, count: int, columns: Columns) -> Array:
        return np.tile(self.constants[self._indices(columns)], (count, 1))

    def _pieces(
        self, count: int, columns: Columns
    ) -> Iterator[tuple[Block, slice, NDArray[np.intp]]]:
        """Each block, cut to the columns wanted, with some rows and its positions in the result."""
        wanted = self._indices(columns)
        for block in self.blocks:
            positions = block.columns
            if columns is not None:
                positions = np.flatnonzero(np.isin(wanted, block.columns))
                block = block.take(np.searchsorted(block.columns, wanted[positions]))
            if len(positions):
                for start in range(0, count, ROWS_AT_ONCE):
                    yield block, slice(start, start + ROWS_AT_ONCE), positions


_STORED = (
    Block,
    Chaos,
    Components,
    CrossValidation,
    ErrorField,
    GaussianProcess,
    Hyperparameters,
    InputScales,
    OutputScales,
    Polynomials,
    Surrogate,
    VarianceFunction,
)
