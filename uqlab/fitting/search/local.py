"""What a problem looks like from one point: its noise, its errors and their degrees of freedom."""

from typing import NamedTuple

import numpy as np

from uqlab.core.numbers import Array
from uqlab.fitting.intervals import t_factors
from uqlab.fitting.search.linearisation import Errors
from uqlab.fitting.search.objective import Objective


class Local(NamedTuple):
    objective: Objective
    point: Array
    sizes: Array  # of each parameter, as in `Slopes`
    mean: Array  # (observation, 1)
    scales: Array  # (scale, 1)
    errors: Errors
    left: Array  # the observations left over for each scale; NaN if there are none
    scale_freedom: Array
    corrected: bool  # the scales allow for what was fitted

    @property
    def freedom(self) -> float:
        """Of the parameters' t distribution. Of several scales, the fewest is cautious."""
        fewest = float(self.left.min(initial=np.inf))
        return fewest if self.corrected or np.isnan(fewest) else np.inf

    @property
    def log_likelihood(self) -> float:
        """With the noise at its likeliest, so that it means the same for every method."""
        likelihood = self.objective.likelihood
        scales = likelihood.best_scales(self.mean, self.objective.least_scale)
        return float(likelihood.pointwise(self.mean, scales).sum())

    def draw_scales(self, n: int, rng: np.random.Generator) -> Array:
        """As (scale, draw), from their errors."""
        each = zip(self.scales, self.scale_freedom, self.objective.problem._scales, strict=True)
        rows = [(value * t_factors(df, n, rng)).clip(*scale.limits) for value, df, scale in each]
        return np.reshape(rows, (-1, n))


def linearise(objective: Objective, point: Array, *, corrected: bool) -> Local:
    likelihood, priors = objective.likelihood, objective.priors
    mean, jacobian, sizes = objective.slopes(point[:, None])
    least, leverage = objective.precision / 10, None
    for _ in range(1 + 2 * corrected):  # the scales and the leverage depend on each other
        scales = likelihood.best_scales(mean, least, leverage=leverage, priors=priors)
        errors = objective.errors(point, jacobian[..., 0] / likelihood.sd(mean, scales))
        leverage = errors.leverage if corrected else None

    left = np.array([(1 - errors.leverage[likelihood.slot == k]).sum() for k in range(len(scales))])
    freedom = likelihood.scale_freedom(mean, scales, leverage=leverage, priors=priors)
    for slot, (_, noise, given, _) in enumerate(likelihood.estimated):
        if priors and given and given.prior is not None:
            continue
        if noise._continuous:  # exact, and also where the scale is on a limit
            freedom[slot] = left[slot] if corrected else (likelihood.slot == slot).sum()
        if left[slot] <= 0.01:
            left[slot] = freedom[slot] = np.nan
    return Local(
        objective,
        point,
        sizes[:, 0],
        mean,
        scales,
        errors,
        left,
        freedom.clip(min=0.02),
        corrected,
    )
