"""A trust-region search that advances many starts together, a batch of runs at a time.

It is Fisher scoring, which for normal noise is Gauss-Newton, with the steps of Moré and Sorensen
(1983, SIAM J Sci Stat Comput 4:553) and the scaling near bounds of Coleman and Li (1996, SIAM J
Optim 6:418). It is written by hand because libraries take one start and one run at a time
(benchmarks/fitting_speed.py).
"""

from typing import NamedTuple

import numpy as np

from uqlab.core.numbers import Array
from uqlab.fitting.search.objective import Objective

TRIED = np.array([[1], [0.3], [0.05]])  # the parts of the radius that each iteration tries
# After this many iterations without gain a search ends. If much was promised, it is stuck.
MOST_IDLE = 5
MOST_NUMBERS = 4_000_000  # in the Jacobians that are held at once


class Ends(NamedTuple):
    """Where each search ended. The last axis is the start."""

    points: Array
    scales: Array
    cost: Array
    converged: np.ndarray


def descend(
    objective: Objective,
    starts: Array,
    *,
    held: np.ndarray | None = None,
    tolerance: float = 1e-6,
    iterations: int = 100,
) -> Ends:
    """Lower the cost from each of `starts` until less than `tolerance` is left to gain.

    `held` marks the entries of `starts` that stay as they are.
    """
    count, size = starts.shape
    held = np.full(starts.shape, False) if held is None else held
    most = max(1, MOST_NUMBERS // (count * max(len(objective.likelihood.slot), count)))
    parts = [
        _descend(objective, starts[:, members], held[:, members], members, tolerance, iterations)
        for members in np.array_split(np.arange(size), -(-size // most))
    ]
    return Ends(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))


def settle(objective: Objective, start: Array) -> tuple[Array, bool]:
    """The end of one search that goes as far as it can, and whether it converged."""
    end = descend(objective, start[:, None], tolerance=1e-12, iterations=1000)
    return end.points[:, 0], bool(end.converged[0])


def _descend(
    objective: Objective,
    points: Array,
    held: np.ndarray,
    members: np.ndarray,
    tolerance: float,
    iterations: int,
) -> Ends:
    cost, scales = objective.cost(points, members)
    radius, idle = np.ones(len(cost)), np.zeros(len(cost))
    converged, (low, high) = np.full(len(cost), False), objective.limits.T
    for _ in range(iterations):
        going = np.flatnonzero(np.isfinite(cost) & ~converged & (idle < MOST_IDLE))
        if not going.size or objective.runs.spent:
            break
        here = points[:, going].T
        pull, curvature = objective.quadratic(here.T, scales[:, going], members[going])
        room = np.where(pull > 0, high - here, here - low)
        log = objective.logarithmic
        room[:, log] = here[:, log] * np.abs(
            np.log(np.where(pull > 0, high, low)[:, log] / here[:, log])
        )
        sizes = np.minimum(np.maximum(np.abs(here), 0.05 * objective.typical), room)
        sizes[held[:, going].T] = 0
        steps, lengths, promise = _steps(pull, curvature, sizes, radius[going])

        steps[..., log] = here[:, log] * np.expm1(steps[..., log] / here[:, log])
        trials = (here + steps).clip(low, high).reshape(-1, len(points)).T
        tried, their_scales = objective.cost(trials, np.tile(members[going], len(TRIED)))
        best = tried.reshape(len(TRIED), -1).argmin(axis=0) * len(going) + np.arange(len(going))
        gain, length = cost[going] - tried[best], lengths.ravel()[best]
        moved, taken = going[gain > 0], best[gain > 0]
        points[:, moved], scales[:, moved] = trials[:, taken], their_scales[:, taken]
        cost[moved] = tried[taken]

        radius[going] = np.where(gain > 0, np.minimum(3 * length, 2), 0.2 * lengths[-1])
        idle[going] = np.where(gain < tolerance, idle[going] + 1, 0)
        converged[going] = promise < np.where(idle[going] < MOST_IDLE, tolerance, 0.1)
    return Ends(points, scales, cost, converged)


def _steps(
    pull: Array, curvature: Array, sizes: Array, radius: Array
) -> tuple[Array, Array, Array]:
    """Steps as (trial, point, parameter), their lengths, and the gain that a long one promises.

    Lengths are in units of `sizes`.
    """
    with np.errstate(all="ignore"):
        scaled = curvature * sizes[:, None] * sizes[..., None]
        strengths, axes = np.linalg.eigh(np.nan_to_num(scaled, posinf=0, neginf=0))
        strengths = strengths.clip(min=1e-15 * strengths[:, -1:] + 1e-100)
        along = np.nan_to_num(((pull * sizes)[:, None] @ axes)[:, 0], posinf=0, neginf=0)
        full = np.linalg.norm(along / strengths, axis=-1)
        radii = np.vstack([TRIED * np.minimum(radius, full), np.ones_like(radius)])[..., None]

        damping = (np.abs(along) / radii - strengths).max(axis=-1, keepdims=True).clip(min=0)
        for _ in range(4):  # Newton's method on one over the length, which is nearly linear
            step = along / (strengths + damping)
            squared = (step**2).sum(axis=-1, keepdims=True)
            rate = (step**2 / (strengths + damping)).sum(axis=-1, keepdims=True)
            damping += np.nan_to_num((np.sqrt(squared) / radii - 1) * squared / rate).clip(min=0)
        step = np.nan_to_num(along / (strengths + damping))
        promise = (step[-1] * (along - 0.5 * strengths * step[-1])).sum(axis=-1)
    moves = (axes @ step[:-1, ..., None])[..., 0] * sizes
    return moves, np.linalg.norm(step[:-1], axis=-1), promise
