"""Iteratively reweighted least squares (Green 1984, J R Stat Soc B 46:149)."""

import numpy as np

from uqlab.core.numbers import Array
from uqlab.fitting.problem.likelihood import Likelihood
from uqlab.fitting.problem.scale_estimates import best_scales
from uqlab.fitting.search.descent import Ends, descend
from uqlab.fitting.search.linearisation import Linearisation, linearise
from uqlab.fitting.search.stopping import MOST_STALLS

MOST_ROUNDS = 50


def reweighted_least_squares(current: Linearisation) -> tuple[Linearisation, bool]:
    """Where fresh weights change nothing any more, and whether that was reached.

    Each round fixes the sds, and fits the working response μ + sd² ∂ℓ/∂μ by least squares. For
    normal noise that is the observation itself. With formulas of noise or autocorrelation, a round
    fixes the scales and maximises the likelihood.
    """
    objective = current.objective
    likelihood = objective.likelihood
    runs = objective.runs
    for _ in range(MOST_ROUNDS):
        if not runs.allows(objective.jacobian_calls + 4 * objective.calls):
            break
        scales = np.maximum(
            current.scales, best_scales(likelihood, current.mean, objective.least_scale)
        )
        sd, residuals = likelihood.working(current.mean, scales)
        if likelihood.has_formulas or likelihood.is_correlated:
            held = objective.but(likelihood=likelihood.with_scales_held(scales))
            end = descend(held, current.point[:, None], tolerance=1e-8, iterations=1000)
        else:
            end = _least_squares(current, sd, residuals)
        previous = current
        current = linearise(objective, end.points[:, 0], corrected=True)
        if runs.left < objective.jacobian_calls:
            runs.spent = True
            break
        before = likelihood.pointwise(previous.mean, scales).sum()
        after = likelihood.pointwise(current.mean, scales).sum()
        if after < before - 1e-3:  # reweighting overshoots where the fit is very poor
            return previous, _is_stationary(previous)
        moved = np.abs(current.mean - previous.mean)
        if (moved <= 1e-4 * sd + objective.precision * np.abs(current.mean)).all():
            return current, bool(end.converged[0]) or _is_stationary(current)
        # At a corner of a user's density the working sds all but vanish, so the gain decides.
        if (likelihood.numerical_terms or likelihood.has_formulas) and after - before < 1e-5:
            return current, _is_stationary(current)
    return current, False


def _least_squares(start: Linearisation, sd: Array, residuals: Array) -> Ends:
    """One search with fixed weights, to the precision of the model.

    The sds are all shrunk to the size of the residuals, so that the tolerance is a relative one.
    """
    objective = start.objective
    with np.errstate(all="ignore"):
        round_off = 1e3 * objective.least_scale * np.sqrt(np.mean((start.mean / sd) ** 2))
        shrinkage = np.clip(np.sqrt(np.mean(residuals**2)), min(round_off, 1), 1) or 1
    working = Likelihood.normal(start.mean + sd * residuals, shrinkage * sd)
    tolerance = len(sd) * max(objective.precision / 100, 1e-15)
    return descend(
        objective.but(likelihood=working),
        start.point[:, None],
        tolerance=tolerance,
        iterations=1000,
    )


def _is_stationary(linearisation: Linearisation) -> bool:
    """Whether little is left to gain. A search can also end against runs that fail."""
    start = linearisation.point[:, None]
    end = descend(linearisation.objective, start, iterations=2 * MOST_STALLS, tolerance=0.01)
    return bool(end.converged[0])
