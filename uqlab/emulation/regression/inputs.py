"""The scales on which the inputs enter a regression: their values, logarithms or inverse sinh."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import Array

LINEAR, LOG, ASINH = range(3)
HEAVY_TAILS = 10.0  # the kurtosis above which a few runs would decide a polynomial


@dataclass(frozen=True)
class InputScales:
    """A map of the inputs that vary to coordinates with mean 0 and sd 1 over the runs."""

    varying: NDArray[np.intp]
    kinds: NDArray[np.intp]
    origin: Array
    unit: Array
    centre: Array
    spread: Array

    def __call__(self, points: Array) -> Array:
        values = (points[:, self.varying] - self.origin) / self.unit
        return (_warp(values, self.kinds) - self.centre) / self.spread


def candidate_scales(points: Array) -> list[InputScales]:
    """The scales worth trying, without repeats.

    The first spreads the runs most evenly. The second takes logarithms wherever that leaves no
    long tail, and the third wherever it can; they suit products and powers. The last leaves the
    values alone, which suits sums.
    """
    varying = np.flatnonzero(np.ptp(points, axis=0) > 0)
    values = points[:, varying]
    positive = values.min(axis=0) > 0
    logs = np.log(np.where(positive, values, 1.0))
    skewed = positive & (np.abs(_moment(logs, 3)) + 0.4 < _moment(values, 3))
    even = np.where(skewed, LOG, LINEAR)
    even[_moment(np.where(skewed, logs, values), 4) > HEAVY_TAILS] = ASINH
    powers = np.where(positive & (np.abs(_moment(logs, 3)) < 1.3), LOG, even)
    choices = (even, powers, np.where(positive, LOG, even), np.zeros_like(even))
    distinct = dict.fromkeys(tuple(kinds) for kinds in choices)
    return [_scales(values, varying, np.array(kinds)) for kinds in distinct]


def _scales(values: Array, varying: NDArray[np.intp], kinds: NDArray[np.intp]) -> InputScales:
    median = np.median(values, axis=0)
    origin = np.where(kinds == LOG, 0.0, median)
    deviations = np.abs(values - median)
    typical = np.nanmedian(np.where(deviations > 0, deviations, np.nan), axis=0)
    unit = np.where(kinds == LOG, values.min(axis=0) / 10, typical)
    warped = _warp((values - origin) / unit, kinds)
    return InputScales(varying, kinds, origin, unit, warped.mean(axis=0), warped.std(axis=0))


def _warp(values: Array, kinds: NDArray[np.intp]) -> Array:
    """Below 1 the logarithm continues along its tangent, so that every value has an image."""
    warped = values.copy()
    logged = values[:, kinds == LOG]
    warped[:, kinds == LOG] = np.log(np.maximum(logged, 1)) + np.minimum(logged - 1, 0)
    warped[:, kinds == ASINH] = np.arcsinh(values[:, kinds == ASINH])
    return warped


def _moment(values: Array, order: int) -> Array:
    """The standardised moment of each column, or 0 for a constant one."""
    deviations = values - values.mean(axis=0)
    deviations /= np.maximum(np.abs(deviations).max(axis=0), np.finfo(float).tiny)
    return np.mean((deviations / np.maximum(deviations.std(axis=0), 1e-9)) ** order, axis=0)
