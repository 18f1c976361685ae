"""The posterior density, in coordinates that have no bounds."""

import numpy as np
from scipy.special import expit

from uqlab.core.numbers import Array
from uqlab.core.parameters import Parameter
from uqlab.fitting.problem.likelihood import Scale
from uqlab.fitting.search.objective import Objective


class Density:
    """Over the model's parameters and then the estimated scales.

    A coordinate is the logit of a value between two limits, the logarithm of its distance from a
    single one, or else the value. Values are (parameter, run), and coordinates, as emcee has them,
    (run, parameter).
    """

    def __init__(self, objective: Objective) -> None:
        self.objective, likelihood = objective, objective.likelihood
        scales = [
            _scale_prior(each, likelihood.observed[likelihood.slot == slot])
            for slot, each in enumerate(likelihood.estimated)
        ]
        self.priors = [*objective.parameters, *scales]
        self.limits = np.array([each.limits for each in self.priors])
        self.limits[len(objective.names) :, 0].clip(
            min=0, out=self.limits[len(objective.names) :, 0]
        )
        self.low, self.high = self.limits.T[..., None]
        above, below = np.isfinite(self.limits.T)
        self.between, self.beside = above & below, above ^ below
        self.edge = np.where(above[:, None], self.low, self.high)[self.beside]
        self.side = np.where(above, 1, -1)[self.beside, None]
        self.tried = self.failed = 0

    def __call__(self, coordinates: Array) -> Array:
        values, height = self.values(coordinates), self._log_jacobian(coordinates.T)
        with np.errstate(all="ignore"):
            for prior, row in zip(self.priors, values, strict=True):
                if prior.prior is not None:
                    height += prior.log_density(row)
        # Rounding can put a value on its limit, and under a flat prior it can run away.
        inside = (values > self.low) & (values < self.high) & (np.abs(values) < 1e100)
        possible = inside.all(axis=0) & np.isfinite(height)
        height[~possible] = -np.inf
        if possible.any():
            points, scales = np.split(values[:, possible], [len(self.objective.names)])
            mean = self.objective.predict(points)
            self.tried += mean.shape[1]
            self.failed += int(np.isnan(mean).any(axis=0).sum())
            height[possible] += self.objective.likelihood.pointwise(mean, scales).sum(axis=0)
        return height

    def values(self, coordinates: Array) -> Array:
        values, between = coordinates.T.copy(), self.between
        values[between] = self.low[between] + (self.high - self.low)[between] * expit(
            values[between]
        )
        values[self.beside] = self.edge + self.side * np.exp(values[self.beside].clip(max=700))
        return values

    def coordinates(self, values: Array) -> Array:
        """Not finite for values outside the limits."""
        free, between = values.copy(), self.between
        with np.errstate(all="ignore"):
            free[between] = np.log(((values - self.low) / (self.high - values))[between])
            free[self.beside] = np.log(self.side * (values[self.beside] - self.edge))
        return free.T

    def _log_jacobian(self, free: Array) -> Array:
        size = np.abs(free[self.between])
        return free[self.beside].sum(axis=0) - (size + 2 * np.log1p(np.exp(-size))).sum(axis=0)


def _scale_prior(scale: Scale, observed: Array) -> Parameter:
    if scale.given and scale.given.can_be_sampled:
        return scale.given
    return Parameter(1, scale.limits, scale.noise._default_prior(observed))
