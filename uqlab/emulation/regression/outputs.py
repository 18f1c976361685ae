"""Outputs made ready for regression: transformed, standardised, completed and rotated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import Array

# The three-point Gauss-Hermite rule for a standard normal variable.
NODES = (-np.sqrt(3), 0.0, np.sqrt(3))
WEIGHTS = (1 / 6, 2 / 3, 1 / 6)
ROUND_OFF = 1e-13
Transforms: TypeAlias = dict[str, Callable[[Array], Array]]


@dataclass(frozen=True)
class OutputScales:
    """A map of each column to levels, which have mean 0 and sd 1 over the runs.

    `kinds` holds "none", "sqrt", "log" or "asinh", which is applied to the output over `unit`.
    On the way back, a level is first held below `ceiling` and an output above `floor`.
    """

    kinds: NDArray[np.str_]
    unit: Array
    centre: Array
    spread: Array
    floor: Array
    ceiling: Array

    @property
    def linear(self) -> bool:
        return bool((self.kinds == "none").all())

    def take(self, columns: NDArray[np.intp]) -> Self:
        return type(self)(*(array[columns] for array in vars(self).values()))

    def levels(self, y: Array) -> Array:
        return (_apply(FORWARD, self.kinds, y / self.unit) - self.centre) / self.spread

    def outputs(self, levels: Array) -> Array:
        if self.linear:
            return np.maximum(
                levels * (self.spread * self.unit) + self.centre * self.unit, self.floor
            )
        held = np.clip(levels, -self.ceiling, self.ceiling)
        values = _apply(INVERSE, self.kinds, held * self.spread + self.centre)
        return np.maximum(values * self.unit, self.floor)

    def log_slope(self, y: Array) -> Array:
        """The logarithm of d(output) / d(level)."""
        return np.log(_apply(SLOPE, self.kinds, y / self.unit) * self.spread * self.unit)

    def expectation(self, levels: Array, sd: Array) -> Array:
        """The mean of the output when its level is normal with this mean and sd."""
        return np.average([self.outputs(levels + node * sd) for node in NODES], 0, WEIGHTS)

    def deviation(self, levels: Array, sd: Array) -> Array:
        """The sd of the output when its level is normal with this mean and sd.

        The floor and the ceiling are left out, as they must not make a prediction look certain.
        """
        if self.linear:
            return sd * (self.spread * self.unit)
        held = np.clip(levels, -self.ceiling, self.ceiling)
        capped = np.minimum(sd, self.ceiling)
        shifted = [(held + node * capped) * self.spread + self.centre for node in NODES]
        values = np.array([_apply(INVERSE, self.kinds, value) for value in shifted])
        variance = np.average((values - np.average(values, 0, WEIGHTS)) ** 2, 0, WEIGHTS)
        return np.sqrt(variance) * self.unit


FORWARD: Transforms = {"none": np.positive, "sqrt": np.sqrt, "log": np.log, "asinh": np.arcsinh}
INVERSE: Transforms = {
    "none": np.positive,
    "sqrt": lambda value: value * np.abs(value),
    "log": lambda value: np.exp(np.minimum(value, 200)),
    "asinh": lambda value: np.sinh(np.clip(value, -200, 200)),
}
SLOPE: Transforms = {
    "none": np.ones_like,
    "sqrt": lambda value: 2 * np.sqrt(np.maximum(value, 0.01)),
    "log": np.positive,
    "asinh": lambda value: np.hypot(value, 1),
}


def _apply(functions: Transforms, kinds: NDArray[np.str_], values: Array) -> Array:
    if (kinds == kinds[0]).all():
        return functions[kinds[0]](values)
    mapped = np.empty_like(values)
    for kind in np.unique(kinds):
        mapped[..., kinds == kind] = functions[kind](values[..., kinds == kind])
    return mapped


def is_constant(y: Array) -> NDArray[np.bool_]:
    """Whether each column varies by round-off at most."""
    return np.nanmax(y, axis=0) - np.nanmin(y, axis=0) <= ROUND_OFF * np.nanmax(np.abs(y), axis=0)


def candidate_transforms(y: Array) -> list[OutputScales]:
    """No transform; the logarithm, or asinh where there are zeros or negatives; the square root."""
    lowest = np.nanmin(y, axis=0)
    two_valued = ~((y > lowest) & (y < np.nanmax(y, axis=0))).any(axis=0)
    choices = ("none", np.where(lowest > 0, "log", "asinh"), np.where(lowest >= 0, "sqrt", "none"))
    distinct = dict.fromkeys(tuple(np.where(two_valued, "none", kinds)) for kinds in choices)
    return [_scales(y, np.array(kinds)) for kinds in distinct]


def as_given(y: Array) -> OutputScales:
    """No transform, and one spread for all columns, so that they keep their weights."""
    scales = _scales(y, np.full(y.shape[1], "none"))
    common = np.max(scales.spread * scales.unit)
    return replace(scales, spread=common / scales.unit, floor=np.full(y.shape[1], -np.inf))


def _scales(y: Array, kinds: NDArray[np.str_]) -> OutputScales:
    sizes = np.where(y == 0, np.nan, np.abs(y))
    largest = np.nanmax(sizes, axis=0)
    small, median = np.nanquantile(sizes, [0.1, 0.5], axis=0)
    unit = np.where(kinds == "asinh", np.maximum(small, 1e-6 * largest), largest)
    unit = np.where(kinds == "sqrt", np.maximum(median, 1e-6 * largest), unit)
    values = _apply(FORWARD, kinds, y / unit)
    centre = np.nanmean(values, axis=0)
    spread = np.nanstd(values, axis=0)
    # An output that piles up at zero without crossing it, as a count does, is kept from crossing.
    piled = (np.nanmin(y, axis=0) >= 0) & (np.nanquantile(y, 0.1, axis=0) < 0.02 * largest)
    floor = np.where(piled | (kinds == "sqrt"), 0.0, -np.inf)
    # An exponential would turn a polynomial's stray value into one that swamps every average.
    reach = 2 * np.nanmax(np.abs(values - centre), axis=0) / spread
    ceiling = np.where(np.isin(kinds, ["log", "asinh"]), reach, np.inf)
    return OutputScales(kinds, unit, centre, spread, floor, ceiling)


def completed(levels: Array) -> Array:
    """Fill each missing cell with its regression on the cells of its row that are known.

    The covariance of the columns is estimated from the filled table, and the two steps alternate,
    with a ridge that shrinks (after Schneider 2001, Journal of Climate 14:853).
    """
    missing = np.isnan(levels)
    if not missing.any():
        return levels
    filled = np.where(missing, 0.0, levels)
    for ridge in np.geomspace(0.3, 1e-7, 20):
        centre = filled.mean(axis=0)
        _, singular, axes = np.linalg.svd(filled - centre, full_matrices=False)
        factors = (singular[:, None] * axes)[:30] / np.sqrt(len(filled))
        for row in np.flatnonzero(missing.any(axis=1)):
            gaps = missing[row]
            known = factors[:, ~gaps]
            gram = known @ known.T + ridge * np.eye(len(known))
            scores = np.linalg.solve(gram, known @ (levels[row] - centre)[~gaps])
            filled[row, gaps] = centre[gaps] + scores @ factors[:, gaps]
    return filled


def principal_components(levels: Array) -> tuple[Array, Array]:
    """Scores and loadings whose product is `levels`, without the components that are round-off."""
    left, singular, axes = np.linalg.svd(levels, full_matrices=False)
    kept = singular > 1e-9 * singular[0]
    return left[:, kept] * singular[kept], axes[kept]
