"""The posterior density."""

import numpy as np

from uqlab.core.numbers import Array
from uqlab.core.parameters import Parameter
from uqlab.fitting.problem.likelihood import Scale
from uqlab.fitting.search.objective import Objective


class Density:
    """Over the model's parameters and then the estimated scales. It counts the runs that fail."""

    def __init__(self, objective: Objective) -> None:
        self.objective, likelihood = objective, objective.likelihood
        scales = [
            _scale_prior(each, likelihood.observed[likelihood.slot == slot])
            for slot, each in enumerate(likelihood.estimated)
        ]
        self.priors = [*objective.parameters, *scales]
        positive = [(max(low, 0), high) for low, high in (each.limits for each in scales)]
        self.limits = np.array([*objective.limits, *positive])
        self.tried = self.failed = 0

    def __call__(self, values: Array) -> Array:
        """Its logarithm but for a constant. `values` are (run, parameter), as emcee has them."""
        low, high = self.limits.T.clip(-1e100, 1e100)  # under a flat prior, values can run away
        height = np.where(((values > low) & (values < high)).all(axis=1), 0, -np.inf)
        with np.errstate(all="ignore"):
            for prior, column in zip(self.priors, values.T, strict=True):
                if prior.prior is not None or prior.log:
                    height += prior.log_density(column)
        possible = np.isfinite(height)
        height[~possible] = -np.inf
        if possible.any():
            points, scales = np.split(values[possible].T, [len(self.objective.names)])
            mean = self.objective.predict(points)
            self.tried += mean.shape[1]
            self.failed += int(np.isnan(mean).any(axis=0).sum())
            height[possible] += self.objective.likelihood.pointwise(mean, scales).sum(axis=0)
        return height


def _scale_prior(scale: Scale, observed: Array) -> Parameter:
    if scale.given and scale.given._can_be_sampled:
        return scale.given
    return Parameter(
        1,
        None if scale.limits == (0, np.inf) else scale.limits,
        scale.noise._default_prior(observed),
    )
