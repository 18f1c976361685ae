"""Correlation functions, each with one scale for each input: the larger, the less it matters.

See Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, section 4.2.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from uqlab.core.numbers import Array

CELLS_IN_CACHE = 16_384


class Kernel(Protocol):
    def __call__(self, a: Array, b: Array, scales: Array) -> Array:
        """The correlation of each row of `a` with each row of `b`."""

    def gradient(self, a: Array, scales: Array, weighted: Array) -> Array:
        """The derivative of sum(weighted * log correlation) by the logarithm of each scale.

        The correlation is that of `a` with itself, and `weighted` is symmetric.
        """


class SquaredExponential:
    """exp(-r² / 2) at the scaled distance r, for very smooth functions."""

    def __call__(self, a: Array, b: Array, scales: Array) -> Array:
        exponent = _squared_distances(a / scales, b / scales, -0.5)
        return np.exp(exponent, out=exponent)

    def gradient(self, a: Array, scales: Array, weighted: Array) -> Array:
        return _weighted_squares(a / scales, weighted)


class Matern:
    """Matérn 5/2: (1 + s + s² / 3) exp(-s), where s = √5 r."""

    def __call__(self, a: Array, b: Array, scales: Array) -> Array:
        s = self._distances(a / scales, b / scales)
        return (1 + s * (1 + s / 3)) * np.exp(-s)

    def gradient(self, a: Array, scales: Array, weighted: Array) -> Array:
        s = self._distances(a / scales, a / scales)
        return _weighted_squares(a / scales, weighted * (5 + 5 * s) / (3 + s * (3 + s)))

    def _distances(self, a: Array, b: Array) -> Array:
        return np.sqrt(np.abs(_squared_distances(a, b, 5.0)))


class Anova:
    """The product over the inputs of 1 - w + w m(d), for rough effects that interact little.

    m is Matérn 3/2, (1 + |d|) exp(-|d|), and w = 1 / (1 + scale²). So an input can matter little
    and yet have a kink, which a long length scale would smooth away.
    """

    def __call__(self, a: Array, b: Array, scales: Array) -> Array:
        product = np.ones((len(a), len(b)))
        for rows, _, factor in self._factors(a, b, scales):
            product[rows] *= factor
        return product

    def gradient(self, a: Array, scales: Array, weighted: Array) -> Array:
        sums = np.zeros(len(scales))
        for rows, i, factor in self._factors(a, a, scales):
            sums[i] += np.vdot(weighted[rows], 1 / factor - 1)
        return 2 * sums * scales**2 / (1 + scales**2)

    def _factors(self, a: Array, b: Array, scales: Array) -> Iterator[tuple[slice, int, Array]]:
        """Each input's factor for a few rows at a time, with no exponential of a whole matrix."""
        weights = 1 / (1 + scales**2)
        left = np.clip(a.T, -100, 100, order="C")[:, :, None]
        right = np.ascontiguousarray(b.T)
        rising = np.exp(left)
        falling = np.exp(-right)
        step = max(CELLS_IN_CACHE // len(b), 1)
        for start in range(0, len(a), step):
            rows = slice(start, start + step)
            for i, weight in enumerate(weights):
                factor = rising[i, rows] * falling[i]
                np.minimum(factor, 1 / factor, out=factor)
                factor *= weight * (1 + np.abs(left[i, rows] - right[i]))
                factor += 1 - weight
                yield rows, i, factor


KERNELS: dict[str, Kernel] = {
    "squared exponential": SquaredExponential(),
    "Matérn 5/2": Matern(),
    "ANOVA": Anova(),
}


def _squared_distances(a: Array, b: Array, factor: float) -> Array:
    """factor |a - b|², by one matrix product."""
    left = np.column_stack([a, np.sum(a**2, axis=1), np.ones(len(a))])
    right = np.column_stack([-2 * b, np.ones(len(b)), np.sum(b**2, axis=1)])
    return left @ (factor * right).T


def _weighted_squares(a: Array, weights: Array) -> Array:
    """The sum over i and j of weights[i, j] (a[i] - a[j])², without an array of n × n × p."""
    return 2 * (weights.sum(axis=1) @ a**2 - np.sum(a * (weights @ a), axis=0))
