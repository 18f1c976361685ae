"""`Frame`: coordinates in which a cloud of points is round."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from uqlab.core.numbers import Array

TINY = 1e-300


@dataclass(frozen=True)
class Frame:
    """The values or their logarithms, whitened. Parameters are the last axis of every array.

    The whitening is by the symmetric root of the correlation matrix, which keeps each coordinate
    as close to its own parameter as it can (Kessy, Lewin and Strimmer 2018, Am Stat 72:309). So an
    emulator can still find that a parameter does not matter.
    """

    logarithmic: np.ndarray
    centre: Array
    whitener: Array

    @classmethod
    def of(cls, points: Array, is_positive: np.ndarray) -> Self:
        """That of a cloud. Only a parameter that `is_positive` may go by its logarithm."""
        logarithmic = _best_logarithms(points, is_positive)
        warped = _warped(points, logarithmic)
        sd = _spread(warped)
        eigenvalues, axes = np.linalg.eigh(_correlation(warped))
        whitener = (axes / np.sqrt(eigenvalues)) @ axes.T / sd[:, None]
        return cls(logarithmic, warped.mean(axis=0), whitener)

    def forward(self, values: Array) -> Array:
        return (_warped(values, self.logarithmic) - self.centre) @ self.whitener

    def inverse(self, coordinates: Array) -> tuple[Array, Array]:
        """The values, and log |det ∂values/∂coordinates| but for a constant."""
        values = coordinates @ np.linalg.inv(self.whitener) + self.centre
        logs = values[..., self.logarithmic].clip(-690, 690)
        values[..., self.logarithmic] = np.exp(logs)
        return values, logs.sum(axis=-1)


def _best_logarithms(points: Array, is_positive: np.ndarray) -> np.ndarray:
    """Those under which a normal distribution fits best (Box and Cox 1964, J R Stat Soc B 26:211).

    That straightens a ridge along which a product is constant, and leaves one of a sum alone.
    """
    count = points.shape[1]
    logs = _warped(points, is_positive)
    both = np.hstack([points, logs])
    correlation = _correlation(both)
    log_widths = np.log(_spread(both)) + np.append(np.zeros(count), logs.mean(axis=0))

    def entropy(logarithmic: np.ndarray) -> float:
        chosen = np.arange(count) + count * logarithmic
        log_determinant = np.linalg.slogdet(correlation[np.ix_(chosen, chosen)])[1]
        return float(log_widths[chosen].sum() + log_determinant / 2)

    def improved(logarithmic: np.ndarray) -> np.ndarray:
        for flip in np.eye(count, dtype=bool)[is_positive]:
            logarithmic = min(logarithmic, logarithmic ^ flip, key=entropy)
        return logarithmic

    return min(improved(np.full(count, False)), improved(is_positive), key=entropy)


def _warped(values: Array, logarithmic: np.ndarray) -> Array:
    return np.where(logarithmic, np.log(values.clip(min=TINY)), values)


def _spread(points: Array) -> Array:
    return points.std(axis=0) + 1e-14 * np.abs(points).max(axis=0) + TINY


def _correlation(points: Array) -> Array:
    """With a ridge, so that it has an inverse even if the points lie on a line."""
    scores = (points - points.mean(axis=0)) / _spread(points)
    return scores.T @ scores / len(points) + 1e-13 * np.eye(points.shape[1])
