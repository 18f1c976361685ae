"""Sequential Monte Carlo, which follows a sample from the prior into ever smaller parts of it.

Del Moral, Doucet and Jasra 2006, J R Stat Soc B 68:411. Each stage weights the points, resamples
them, and moves them by Metropolis-Hastings with the proposals of `MCMC`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.random import RandomState

from uqlab.core.numbers import Array
from uqlab.fitting.history_matching.frame import Frame
from uqlab.fitting.mcmc.mixture import blend, clustered, single
from uqlab.fitting.mcmc.proposals import Proposal
from uqlab.fitting.prior import JointPrior

KEPT = 0.25  # the share of the points that one level of subset simulation keeps
MOST_LEVELS = 5
EFFECTIVE = 0.3  # the share of the points that stay effective in one stage of tempering
MOST_STAGES = 60
MOST_STEPS = 12  # in one stage
MOVES = 1.5  # that the mean point makes in one stage
COMPONENTS = 4  # of the mixture of the independence proposal

Function: TypeAlias = Callable[[Array], Array]  # with a number for each point


class Prior:
    """A joint prior whose points are (point, parameter), and may lie outside its limits."""

    def __init__(self, joint: JointPrior) -> None:
        self._joint = joint
        self.limits = np.array([parameter.limits for parameter in joint.parameters], dtype=float)
        self.is_positive = self.limits[:, 0] >= 0

    def log_density(self, points: Array) -> Array:
        low, high = self.limits.T
        is_inside = ((points > low) & (points < high)).all(axis=1)
        return np.where(is_inside, self._joint.log_density(points, normalised=False), -np.inf)


class Cloud(NamedTuple):
    points: Array
    costs: Array  # infinite for a point that is impossible


class Subset(NamedTuple):
    points: Array
    level: float  # the greatest cost that a point may have
    share: float  # of the probability of the set that it was taken from


def below(points: Array, prior: Prior, cost: Function, level: float, random: RandomState) -> Subset:
    """Narrow a sample of the prior to where the cost is at most `level`, or as near as is safe.

    This is subset simulation (Au and Beck 2001, Probab Eng Mech 16:263). The share is the
    product of those that the levels keep, so the work grows only with its logarithm.
    """
    cloud = Cloud(points, cost(points))
    share = 1.0
    reached = math.inf
    for _ in range(MOST_LEVELS):
        finite = np.sort(cloud.costs[np.isfinite(cloud.costs)])
        if len(finite) <= 2 * points.shape[1]:
            break
        reached = max(level, float(finite[: int(KEPT * len(points))][-1]))
        is_kept = cloud.costs <= reached
        share *= float(is_kept.mean())
        if not is_kept.all():
            cloud = _resampled(cloud, is_kept.astype(float), random)
            cloud = _moved(cloud, prior, cost, partial(_log_indicator, reached), random)
        if reached == level or is_kept.all():
            break
    return Subset(cloud.points, reached, share)


def tempered(
    points: Array, prior: Prior, cost: Function, power: float, random: RandomState
) -> Cloud:
    """From a sample of the prior to one of the prior times exp(-power × cost)."""
    cloud = Cloud(points, cost(points))
    reached = 0.0
    for _ in range(MOST_STAGES):
        if reached >= power or not np.isfinite(cloud.costs).any():
            break
        excess = cloud.costs - cloud.costs.min()
        step = _next_step(excess, power - reached)
        reached = power if step == power - reached else reached + step
        cloud = _resampled(cloud, np.exp(-step * excess), random)
        cloud = _moved(cloud, prior, cost, partial(np.multiply, -reached), random)
    return cloud


def _log_indicator(level: float, costs: Array) -> Array:
    return np.where(costs <= level, 0, -np.inf)


def _next_step(excess: Array, most: float) -> float:
    """The greatest rise of the power that leaves enough effective points, to within 20%."""
    finite = excess[np.isfinite(excess)]
    step = min(most, 10 / (np.quantile(finite, EFFECTIVE) + 1e-300))
    while True:
        weights = np.exp(-step * finite)
        if weights.sum() ** 2 >= EFFECTIVE * len(finite) * (weights**2).sum():
            return float(step)
        step *= 0.8


def _resampled(cloud: Cloud, weights: Array, random: RandomState) -> Cloud:
    """By systematic resampling, in random order."""
    size = len(weights)
    places = (random.random_sample() + random.permutation(size)) / size
    edges = weights.cumsum()
    chosen = np.searchsorted(edges, places * edges[-1], side="right")
    return Cloud(cloud.points[chosen], cloud.costs[chosen])


def _moved(
    cloud: Cloud, prior: Prior, cost: Function, log_weight: Function, random: RandomState
) -> Cloud:
    """Steps that keep the prior times the weight of the cost, until most points have moved."""
    points = cloud.points.copy()
    costs = cloud.costs.copy()
    size, count = points.shape
    frame = Frame.of(points, prior.is_positive)
    coordinates = frame.forward(points)[None]
    mixture = blend((1, single(coordinates)), (3, clustered(coordinates, COMPONENTS, random)))
    scale = np.full((1, 1), 1 / np.sqrt(count))
    everyone = np.arange(size)
    log_density = prior.log_density(points) + log_weight(costs)
    moves = 0.0
    for _ in range(MOST_STEPS):
        proposal = Proposal(frame, scale, np.full((1, 1), 0.5), mixture)
        (proposed,), (log_ratio,), (is_independent,) = proposal.draw(
            points[None], everyone, everyone, random
        )
        log_prior = prior.log_density(proposed)
        new_costs = np.full(size, np.inf)
        new_costs[log_prior > -np.inf] = cost(proposed[log_prior > -np.inf])
        new_density = log_prior + log_weight(new_costs)
        with np.errstate(invalid="ignore"):
            accepted = -random.standard_exponential(size) < new_density - log_density + log_ratio
        points[accepted] = proposed[accepted]
        costs[accepted] = new_costs[accepted]
        log_density[accepted] = new_density[accepted]
        moves += accepted.mean()
        if moves >= MOVES:
            break
        scale = scale * np.clip(accepted[~is_independent].mean() / 0.3, 0.3, 1.2)
    return Cloud(points, costs)
