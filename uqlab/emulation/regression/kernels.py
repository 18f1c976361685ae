"""Correlation functions of points that have been divided by their length scales.

See Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, section 4.2.
"""

from typing import Protocol

import numpy as np

from uqlab.core.numbers import Array


class Kernel(Protocol):
    def __call__(self, a: Array, b: Array) -> Array:
        """The correlation of each row of `a` with each row of `b`."""

    def gradient(self, a: Array, correlation: Array, weights: Array) -> Array:
        """The derivative of sum(weights * correlation) by each log length scale.

        `correlation` is that of `a` with itself, and `weights` is symmetric.
        """


class SquaredExponential:
    """exp(-r² / 2), for very smooth functions."""

    def __call__(self, a: Array, b: Array) -> Array:
        exponent = _squared_distances(a, b, -0.5)
        return np.exp(exponent, out=exponent)

    def gradient(self, a: Array, correlation: Array, weights: Array) -> Array:
        return _weighted_squares(a, weights * correlation)


class Matern:
    """Matérn 5/2: (1 + s + s² / 3) exp(-s), where s = √5 r."""

    def __call__(self, a: Array, b: Array) -> Array:
        s = self._distances(a, b)
        return (1 + s * (1 + s / 3)) * np.exp(-s)

    def gradient(self, a: Array, correlation: Array, weights: Array) -> Array:
        s = self._distances(a, a)
        return _weighted_squares(a, weights * correlation * (5 + 5 * s) / (3 + s * (3 + s)))

    def _distances(self, a: Array, b: Array) -> Array:
        return np.sqrt(np.abs(_squared_distances(a, b, 5.0)))


class ProductMatern:
    """The product over the inputs of Matérn 3/2, (1 + |d|) exp(-|d|), for kinks along the axes."""

    def __call__(self, a: Array, b: Array) -> Array:
        product = np.ones((len(a), len(b)))
        exponent = np.full_like(product, a.shape[1])
        factor = np.empty_like(product)
        for left, right in zip(a.T.copy(), b.T.copy(), strict=True):
            np.subtract(left[:, None], right, out=factor)
            np.abs(factor, out=factor)
            factor += 1
            product *= factor
            exponent -= factor
        return np.minimum(product, 1e300) * np.exp(exponent)

    def gradient(self, a: Array, correlation: Array, weights: Array) -> Array:
        weighted = weights * correlation
        gradient = np.empty(a.shape[1])
        for i, values in enumerate(a.T.copy()):
            distance = np.abs(values[:, None] - values)
            gradient[i] = np.vdot(weighted, distance * distance / (1 + distance))
        return gradient


KERNELS: dict[str, Kernel] = {
    "squared exponential": SquaredExponential(),
    "Matérn 5/2": Matern(),
    "product of Matérn 3/2": ProductMatern(),
}


def _squared_distances(a: Array, b: Array, factor: float) -> Array:
    """factor |a - b|², by one matrix product."""
    left = np.column_stack([a, np.sum(a**2, axis=1), np.ones(len(a))])
    right = np.column_stack([-2 * b, np.ones(len(b)), np.sum(b**2, axis=1)])
    return left @ (factor * right).T


def _weighted_squares(a: Array, weights: Array) -> Array:
    """The sum over i and j of weights[i, j] (a[i] - a[j])², without an array of n × n × p."""
    return 2 * (weights.sum(axis=1) @ a**2 - np.sum(a * (weights @ a), axis=0))
