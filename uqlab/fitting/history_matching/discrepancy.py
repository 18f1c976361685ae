"""The sd by which the best run of a model may miss reality, for each observation."""

from collections.abc import Mapping
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from uqlab.core.errors import UsageError, require_known
from uqlab.core.numbers import Array, is_number

Sizes: TypeAlias = float | Mapping[str, float] | None  # for all the observed columns, or by column


class Discrepancy(NamedTuple):
    """Both parts are (observation, 1). They add as variances."""

    absolute: Array
    relative: Array  # to the prediction

    @classmethod
    def of(cls, columns: pd.Series, absolute: Sizes, relative: Sizes) -> Self:
        """For observations of these `columns`."""
        return cls(
            _by_observation(absolute, columns, "discrepancy"),
            _by_observation(relative, columns, "relative_discrepancy"),
        )

    @property
    def is_stated(self) -> bool:
        return bool(self.absolute.any() or self.relative.any())

    def take(self, observations: np.ndarray) -> Self:
        return type(self)(self.absolute[observations], self.relative[observations])

    def variance(self, mean: Array) -> Array:
        return self.absolute**2 + (self.relative * mean) ** 2


def checked_sizes(sizes: Sizes, argument: str) -> Sizes:
    """As plain numbers."""
    if sizes is None:
        return None
    if isinstance(sizes, Mapping | pd.Series):
        return {str(name): _size(size, f"{argument} of {name!r}") for name, size in sizes.items()}
    return _size(sizes, argument)


def _size(size: object, subject: str) -> float:
    if not is_number(size) or isinstance(size, bool) or size < 0:
        raise UsageError(
            f"The {subject} is {size!r:.60}, but must be an sd of 0 or more; give one number, or "
            "one for each observed column, as in {'cases': 0.1}."
        )
    return float(size)


def _by_observation(sizes: Sizes, columns: pd.Series, argument: str) -> Array:
    if not isinstance(sizes, Mapping):
        return np.full((len(columns), 1), sizes or 0.0)
    require_known(sizes, columns.unique().tolist(), "observed column", argument)
    return np.array([[sizes.get(column, 0.0)] for column in columns])
