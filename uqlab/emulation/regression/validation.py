"""Predictions of runs by fits that did not see them, and what they say of a surrogate."""

from dataclasses import dataclass

import numpy as np

from uqlab.core.numbers import Array
from uqlab.emulation.regression.outputs import ROUND_OFF

Z_95 = 1.959964


@dataclass(frozen=True)
class CrossValidation:
    """For each run and column: its value, and the mean, error sd and noise sd predicted for it.

    Each is NaN where the run gave no value. The properties have one value for each column.
    """

    observed: Array
    mean: Array
    sd: Array
    noise: Array

    @property
    def q2(self) -> Array:
        """1 - (mean squared residual) / variance, or NaN for a constant."""
        return 1 - self._share(self.observed - self.mean)

    @property
    def noise_share(self) -> Array:
        """The share of the variance that is the simulator's noise."""
        return np.minimum(self._share(self.noise), 1)

    @property
    def coverage(self) -> Array:
        """The share of the runs within 1.96 sd (error and noise together) of their prediction."""
        margin = Z_95 * np.hypot(self.sd, self.noise) + ROUND_OFF * np.abs(self.observed)
        return self._average(np.where(np.abs(self.observed - self.mean) <= margin, 1.0, 0.0))

    def _share(self, deviations: Array) -> Array:
        size = self._average(np.abs(self.observed))
        with np.errstate(divide="ignore", invalid="ignore"):
            variance = self._average(((self.observed - self._average(self.observed)) / size) ** 2)
            share = self._average((deviations / size) ** 2) / variance
        return np.where(variance > ROUND_OFF**2, share, np.nan)

    def _average(self, values: Array) -> Array:
        known = np.isfinite(self.mean)
        with np.errstate(invalid="ignore"):
            return np.sum(values, axis=0, where=known) / known.sum(axis=0)
