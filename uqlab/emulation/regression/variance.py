"""How the variance of a column's residuals depends on its predicted level."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import Array

RIDGE = np.array([1e-9, 4.0, 12.0])
MAX_LEVEL = 2.5


@dataclass(frozen=True)
class VarianceFunction:
    """exp(a + b t + c t²) for each column, where t is the level, held within the runs' range."""

    coefficients: Array
    lower: Array
    upper: Array

    @classmethod
    def fitted(cls, levels: Array, ratios: Array) -> Self:
        """Regress squared residuals, over their claimed variance, on the levels.

        This is a gamma regression with a log link (Harvey 1976, Econometrica 44:461), by damped
        Newton steps for all columns at once. A ridge pulls it towards a constant. NaN is skipped.
        """
        lower = np.maximum(levels.min(axis=0), -MAX_LEVEL)
        upper = np.minimum(levels.max(axis=0), MAX_LEVEL)
        known = np.isfinite(ratios).T
        held = np.clip(levels, lower, upper).T
        design = np.stack([np.ones_like(held), held, held**2], axis=2) * known[:, :, None]
        ratios = np.where(known, ratios.T, 0.0) + 1e-12
        coefficients = np.zeros((len(held), 3, 1))
        coefficients[:, 0, 0] = np.log(ratios.sum(axis=1) / known.sum(axis=1))
        transposed = design.transpose(0, 2, 1)
        for _ in range(12):
            relative = ratios[:, :, None] * np.exp(-design @ coefficients)
            score = transposed @ (relative - 1) - RIDGE[:, None] * coefficients
            information = transposed @ (design * np.maximum(relative, 1)) + np.diag(RIDGE)
            coefficients += np.linalg.solve(information, score)
        relative = ratios * np.exp(-design @ coefficients)[:, :, 0]
        coefficients[:, 0, 0] += np.log(np.mean(relative, axis=1, where=known))
        return cls(coefficients[:, :, 0].T, lower, upper)

    def take(self, columns: NDArray[np.intp]) -> Self:
        return type(self)(self.coefficients[:, columns], self.lower[columns], self.upper[columns])

    def __call__(self, levels: Array) -> Array:
        a, b, c = self.coefficients
        held = np.clip(levels, self.lower, self.upper)
        return np.exp(a + held * (b + c * held))
