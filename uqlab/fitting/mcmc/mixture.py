"""Mixtures of t distributions, one for each ensemble. Points are (ensemble, point, parameter)."""

from typing import NamedTuple

import numpy as np
from numpy.random import RandomState

from uqlab.core.numbers import Array

FREEDOM = 8
WHOLE = 0.15  # the weight of the component that covers all points, in case the others leave gaps


class Mixture(NamedTuple):
    """The first two axes of each field are the ensemble and the component."""

    weights: Array
    centres: Array
    roots: Array  # upper triangular
    inverses: Array

    def draw(self, n: int, random: RandomState) -> Array:
        ensembles, _, count = self.centres.shape
        chance = random.random_sample((ensembles, n, 1))
        chosen = (chance > self.weights.cumsum(axis=1)[:, None, :-1]).sum(axis=-1)
        own, standard = (
            np.arange(ensembles)[:, None],
            random.standard_normal((ensembles, n, 1, count)),
        )
        standard *= np.sqrt(FREEDOM / random.chisquare(FREEDOM, (ensembles, n, 1, 1)))
        return self.centres[own, chosen] + (standard @ self.roots[own, chosen])[:, :, 0]

    def log_density(self, points: Array) -> Array:
        """But for a constant."""
        return np.logaddexp.reduce(self._parts(points), axis=1)

    def _parts(self, points: Array) -> Array:
        """Each component's weighted log density, as (ensemble, component, point)."""
        standard = (points[:, None] - self.centres[:, :, None]) @ self.inverses
        heights = np.log(self.weights) + np.log(np.einsum("ekii->eki", self.inverses)).sum(axis=-1)
        squares = np.einsum("...i,...i", standard, standard)
        return heights[..., None] - (FREEDOM + points.shape[-1]) / 2 * np.log1p(squares / FREEDOM)


def fit_mixture(points: Array, components: int, random: RandomState) -> Mixture:
    """By expectation-maximisation, from random points as centres."""
    whole = _moments(points, np.ones((len(points), 1, points.shape[1])))
    if components == 1:
        return whole
    seeds = points[:, random.choice(points.shape[1], components, replace=False)]
    mixture = Mixture(*(np.repeat(each, components, axis=1) for each in whole))
    mixture = mixture._replace(centres=seeds, inverses=5 * mixture.inverses)
    for _ in range(12):
        parts = mixture._parts(points)
        shares = np.exp(parts - parts.max(axis=1, keepdims=True))
        mixture = _moments(points, shares / shares.sum(axis=1, keepdims=True) + 1e-12)
    weighed = [
        each._replace(weights=each.weights * w)
        for each, w in ((whole, WHOLE), (mixture, 1 - WHOLE))
    ]
    return Mixture(*(np.concatenate(pair, axis=1) for pair in zip(*weighed, strict=True)))


def _moments(points: Array, shares: Array) -> Mixture:
    """The components that have these shares of the points, as (ensemble, component, point)."""
    count, sizes = points.shape[-1], shares.sum(axis=-1, keepdims=True)
    centres = shares @ points / sizes
    sd = (points.std(axis=1) + 1e-15 * np.abs(points[:, 0]) + 1e-150)[:, None, None]
    offsets = (points[:, None] - centres[:, :, None]) / sd
    scatter = (offsets * shares[..., None]).mT @ offsets
    # A component with few points borrows the shape of the others.
    pooled = scatter.sum(axis=1, keepdims=True) / points.shape[1]
    covariance = (scatter + count * pooled) / (sizes[..., None] + count) + 1e-12 * np.eye(count)
    upper = np.linalg.cholesky(covariance).mT
    return Mixture(
        sizes[..., 0] / points.shape[1], centres, upper * sd, np.linalg.inv(upper) / sd.mT
    )
