"""The surrogate of one output's columns, which share their scales and principal components."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import Array
from uqlab.emulation.regression.families import Regression
from uqlab.emulation.regression.inputs import InputScales
from uqlab.emulation.regression.outputs import OutputScales
from uqlab.emulation.regression.variance import VarianceFunction

LEAST_VARIANCE = 1e-20  # of a level, so that an exact fit still covers its round-off


class Prediction(NamedTuple):
    """The expected output, the sd of the surrogate's error, and the sd of the simulator's noise."""

    mean: Array
    sd: Array
    noise: Array


@dataclass(frozen=True)
class Components:
    """Principal components that share a regression.

    `loadings` turns their scores into levels, and `shares` turns the variance that the regression
    claims into that of each column.
    """

    regression: Regression
    loadings: Array
    shares: Array


@dataclass(frozen=True)
class Block:
    """Regressions of the levels of some `columns`, and the way back to the outputs.

    No regression follows its nugget or the components left out. Their variance in each level is
    split into `noise` and error that is `unresolved`. `gain` removes the bias that is left in the
    mean of a noisy output after its transform is undone.
    """

    columns: NDArray[np.intp]
    inputs: InputScales
    outputs: OutputScales
    components: tuple[Components, ...]
    unresolved: Array
    noise: Array
    variance_function: VarianceFunction
    gain: Array

    def take(self, positions: NDArray[np.intp]) -> Self:
        """The block of only some of its columns."""
        components = tuple(
            Components(part.regression, part.loadings[:, positions], part.shares[positions])
            for part in self.components
        )
        return replace(
            self,
            columns=self.columns[positions],
            outputs=self.outputs.take(positions),
            components=components,
            unresolved=self.unresolved[positions],
            noise=self.noise[positions],
            variance_function=self.variance_function.take(positions),
            gain=self.gain[positions],
        )

    def levels(self, points: Array) -> Array:
        z = self.inputs(points)
        scores = np.hstack([part.regression.mean(z) for part in self.components])
        return scores @ np.vstack([part.loadings for part in self.components])

    def level_error(self, points: Array, levels: Array) -> Array:
        """The sd of the error of the levels."""
        z = self.inputs(points)
        claimed = np.column_stack([part.regression.variance(z) for part in self.components])
        variance = claimed @ np.vstack([part.shares for part in self.components])
        variance += self.unresolved
        return np.sqrt(variance * self.variance_function(levels) + LEAST_VARIANCE)

    def level_noise(self, levels: Array) -> Array:
        """The sd of the noise of the levels."""
        return np.sqrt(self.noise * self.variance_function(levels))

    def expected(self, levels: Array) -> Array:
        """The outputs at these levels, averaged over any noise."""
        if not self.noise.any() or self.outputs.linear:
            return self.outputs.outputs(levels)
        return self.gain * self.outputs.expectation(levels, self.level_noise(levels))

    def prediction(self, levels: Array, error: Array, noise: Array) -> Prediction:
        """Levels and their sds, in the outputs' own units."""
        sd = self.gain * self.outputs.deviation(levels, error)
        if not self.noise.any():
            return Prediction(self.expected(levels), sd, noise)
        return Prediction(
            self.expected(levels), sd, self.gain * self.outputs.deviation(levels, noise)
        )
