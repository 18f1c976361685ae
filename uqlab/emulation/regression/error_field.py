"""Random functions of unit variance, which give a surrogate's error a plausible shape.

A field is Σ w[j] ψ[j](x) / |ψ(x)|, with standard normal w and orthonormal polynomials ψ, so it is
standard normal at every point. With as many terms as runs, its projection on any smooth function
has the variance that a mean over so many runs has, which is how an error reaches a Sobol index.
A regression also shrinks what it finds, so the terms that matter most to it get more weight.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import Array
from uqlab.emulation.regression.inputs import InputScales
from uqlab.emulation.regression.polynomials import Polynomials, Terms, without_repeats

MAX_TERMS = 250
MAX_FIELDS = 24
LEADING = 12  # the terms that come before the linear ones; the jth has variance 1 / (j + LEADING)


@dataclass(frozen=True)
class ErrorField:
    """The terms of the fields, and a factor of the correlation between the columns' residuals."""

    inputs: InputScales
    polynomials: Polynomials
    terms: Terms
    mixing: Array

    @classmethod
    def fitted(
        cls, inputs: InputScales, points: Array, important: list[Terms], size: int, residuals: Array
    ) -> Self:
        """A field of about `size` terms: every linear one, the `important` ones, their neighbours.

        `residuals` are standardised, and 0 where they are not known.
        """
        polynomials = Polynomials.orthonormal_on(inputs(points))
        p = len(inputs.varying)
        size = max(min(size, MAX_TERMS), 2 * p + 1 + min(size, LEADING))
        ranked = _interleaved(important, p)
        terms = np.concatenate([ranked[:LEADING], polynomials.hyperbolic(2 * p + 1), ranked])
        terms = without_repeats(terms[(terms <= polynomials.degrees).all(axis=1)])
        while len(terms) < size and len(raised := polynomials.neighbours(terms)):
            # Inputs weigh as often as they appear, so that terms go where the function is complex.
            costs = -np.log((np.count_nonzero(terms, axis=0) + 1) / (len(terms) + 2))
            order = np.argsort((raised > 0) @ costs + 0.3 * raised.sum(axis=1), kind="stable")
            terms = np.concatenate([terms, raised[order[: len(terms)]]])
        _, singular, axes = np.linalg.svd(residuals, full_matrices=False)
        return cls(inputs, polynomials, terms[:size], singular[:, None] * axes)

    def weights(self, seeds: Iterable[int], columns: NDArray[np.intp]) -> list[tuple[Array, Array]]:
        """For each seed, two matrices whose product takes `features` to the columns' fields."""
        mixing = _unit_columns(self.mixing[:MAX_FIELDS, columns])
        shape = (len(self.terms), len(mixing))
        return [(np.random.default_rng(seed).standard_normal(shape), mixing) for seed in seeds]

    def features(self, points: Array) -> Array:
        values = self.polynomials(self.inputs(points), self.terms)
        return _unit_columns(values / np.sqrt(np.arange(len(values)) + LEADING)[:, None]).T

    def noise(self, count: int, columns: NDArray[np.intp], rng: np.random.Generator) -> Array:
        """Standard normal rows, independent of one another and correlated as the residuals are."""
        return rng.standard_normal((count, len(self.mixing))) @ _unit_columns(
            self.mixing[:, columns]
        )


def _unit_columns(matrix: Array) -> Array:
    return matrix / np.maximum(np.linalg.norm(matrix, axis=0), np.finfo(float).tiny)


def _interleaved(lists: list[Terms], p: int) -> Terms:
    """The first term of every list, then the second of every list, and so on."""
    ranks = np.concatenate([np.arange(0), *(np.arange(len(terms)) for terms in lists)])
    return np.concatenate([np.zeros((0, p), np.int8), *lists])[np.argsort(ranks, kind="stable")]
