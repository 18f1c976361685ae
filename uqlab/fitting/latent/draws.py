"""Draws of all the parameters from Laplace's approximation.

The outer parameters are drawn from their errors, and the steps from their normal distribution given
those. A step that the data do not reach is therefore a new one, with the sd that was drawn.

Small errors in many knots add up, so that such a draw can miss the data by far where the model is
not linear. Each draw's steps are therefore moved until they absorb what the linear model left out,
as in randomised maximum likelihood (Kitanidis 1995, Water Resour Res 31:2411) but with the
Jacobian of the mode.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from uqlab.core.numbers import Array
from uqlab.fitting.intervals import SCORES, t_factors
from uqlab.fitting.latent.errors import OuterErrors, moved
from uqlab.fitting.latent.linear import LinearMixedModel, Solution
from uqlab.fitting.latent.marginal import Marginal
from uqlab.fitting.search.steps import finite

MOST_GROUPS = 128  # of draws that share their variance parameters, and so a factorisation
MOST_NUMBERS = 20_000_000  # in the solutions of all groups
ITERATIONS = 12
SETTLED = 0.2  # conditional standard errors, in the root mean square, by which a draw may be out
LOST = 10  # the shortfall in log density, beyond half its dimensions, at which it is left out
FEW_BLOCKS = 0.05  # the share of a draw's blocks that may be out, as some of many always are


class Draws(NamedTuple):
    values: Array  # (draw, parameter), for the names of a target
    lost: float  # the share that could not be brought to the data


def draw(
    marginal: Marginal, point: Array, outer: OuterErrors, n: int, rng: np.random.Generator
) -> Draws:
    """n is a power of 2. For a linear model with known variances, two moments are exact."""
    linear = marginal.linear_model(point)
    structure = marginal.structure
    groups = min(MOST_GROUPS, n // 2) if linear.variances.size else 1
    while groups > 16 and groups * linear.by_step.size > MOST_NUMBERS:
        groups //= 2
    of_outer, of_steps = _matched_normals(outer.errors.root.shape[1], linear.steps.shape, n, rng)
    points = _outer_draws(marginal, point, outer, of_outer, rng)
    points[:, linear.variances] = _variances(linear, outer, groups, rng).repeat(n // groups, axis=0)

    members = np.split(np.arange(n), groups)
    solutions = [linear.solve(points[group[0]]) for group in members]
    shifts = (points - point).T
    innovations = np.empty(of_steps.shape)  # as (block, place, draw)
    for group, solution in zip(members, solutions, strict=True):
        mode = solution.innovations[..., None] - solution.absorbed(
            linear.by_outer @ shifts[:, group]
        )
        innovations[..., group] = mode + solution.curvature.root @ of_steps[..., group]
    steps, shortfalls = _corrected(linear, points, innovations, solutions)

    values = np.hstack([structure.values(points, steps), structure.scales(points).T])
    is_kept = (shortfalls > LOST + steps.shape[-1] / 2).mean(axis=0) <= FEW_BLOCKS
    is_kept &= np.isfinite(values).all(axis=1)
    return Draws(values[is_kept] if is_kept.sum() > 1 else values, 1 - is_kept.mean())


def _matched_normals(
    count: int, shape: tuple[int, ...], n: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """As (count, n) and (block, place, n), in antithetic pairs.

    Where there are enough, the first and any one block have the identity as their covariance.
    """
    blocks, places = shape
    shared = np.broadcast_to(rng.standard_normal((count, n // 2)), (blocks, count, n // 2))
    normals = np.concatenate([shared, rng.standard_normal((blocks, places, n // 2))], axis=1)
    if n // 2 > 1.5 * (count + places):
        normals = np.linalg.solve(np.linalg.cholesky(normals @ normals.mT / (n // 2)), normals)
    paired = np.stack([normals, -normals], axis=-1).reshape(blocks, count + places, n)
    return paired[0, :count], paired[:, count:]


def _outer_draws(
    marginal: Marginal, point: Array, outer: OuterErrors, normals: Array, rng: np.random.Generator
) -> Array:
    """Those outside the limits are drawn again. The variance parameters stay at the point."""
    root = outer.errors.root.copy()
    root[marginal.linear_model(point).variances] = 0
    low, high = marginal.limits.T
    n = normals.shape[1]
    points = np.empty((n, len(point)))
    pending = np.arange(n)
    for _ in range(200):
        moves = root @ normals * t_factors(outer.dof, len(pending), rng)
        points[pending] = moved(point, moves.T, outer.logarithmic)
        pending = pending[((points[pending] < low) | (points[pending] > high)).any(axis=1)]
        if not pending.size:
            break
        normals = rng.standard_normal((len(normals), len(pending)))
    return points.clip(low, high)


def _variances(
    linear: LinearMixedModel, outer: OuterErrors, n: int, rng: np.random.Generator
) -> Array:
    """As (draw, variance parameter): evenly spaced quantiles, ranked as correlated normals are."""
    root = outer.errors.root[linear.variances]
    ranks = (root @ rng.standard_normal((root.shape[1], n))).argsort(axis=1).argsort(axis=1)
    scores = special.ndtri((ranks + 0.5) / n)
    rows = zip(scores, outer.quantiles[linear.variances], strict=True)
    values = np.reshape([np.interp(row, SCORES, table) for row, table in rows], (-1, n)).T
    return np.where(np.isnan(values), linear.point[linear.variances], values)


def _corrected(
    linear: LinearMixedModel, points: Array, drawn: Array, solutions: list[Solution]
) -> tuple[Array, Array]:
    """The steps as (draw, block, place), and how far the log density of each (block, draw) lies
    below that which the linear model promised.

    It is a fixed-point iteration, whose step is halved in a block that it takes further out. So it
    is where the density falls, as when the predictions level off and cannot be brought there.
    """
    structure = linear.structure
    runs = structure.joint.runs
    blocks, places, n = drawn.shape
    sds = np.moveaxis(structure.sds(points), 0, -1)
    best = drawn.copy()
    direction = np.zeros(drawn.shape)
    fraction = np.ones((blocks, 1, n))
    misses, promised, ceiling, costs = np.full((4, blocks, n), np.inf)
    active = np.arange(n)
    for iteration in range(ITERATIONS):
        if not active.size or len(active) * structure.joint.calls > runs.spare:
            break
        trial = (best + fraction * direction)[..., active]
        first_order, excess = _changes(linear, points[active], trial * sds[..., active])
        cost = _cost(linear, first_order + excess, trial)
        if not iteration:
            promised = _cost(linear, first_order, trial)
            ceiling = cost + np.sqrt(places)
        wanted = np.empty(trial.shape)
        miss = np.empty(cost.shape)
        group_of = active * len(solutions) // n
        for group in np.unique(group_of):
            solution = solutions[group]
            chosen = group_of == group
            aim = drawn[..., active[chosen]] - solution.absorbed(finite(excess[..., chosen]))
            move = wanted[..., chosen] = aim - trial[..., chosen]
            squares = (move**2).sum(axis=1) + ((solution.whitened @ move) ** 2).sum(axis=1)
            miss[:, chosen] = np.sqrt(squares / places)
        is_better = (miss < misses[:, active]) & (cost < ceiling[:, active])
        misses[:, active] = np.where(is_better, miss, misses[:, active])
        costs[:, active] = np.where(is_better, cost, costs[:, active])
        is_better = is_better[:, None]
        best[..., active] = np.where(is_better, trial, best[..., active])
        direction[..., active] = np.where(is_better, wanted, direction[..., active])
        fraction[..., active] = (np.where(is_better, 1.5, 0.5) * fraction[..., active]).clip(max=1)
        is_out = (misses > SETTLED) & np.isfinite(misses) & (fraction[:, 0] > 0.1)
        active = np.flatnonzero(is_out.mean(axis=0) > FEW_BLOCKS)
    shortfalls = costs - promised if np.isfinite(promised).any() else np.zeros(costs.shape)
    return np.moveaxis(best * sds, -1, 0), shortfalls


def _changes(linear: LinearMixedModel, points: Array, steps: Array) -> tuple[Array, Array]:
    """In the predictions, as (block, row, draw): by the linear model, and what that leaves out.

    Predictions that their noise keeps above 0 are compared by their logarithms.
    """
    structure = linear.structure
    mean = linear.mean
    points = points.copy()
    points[:, structure.formula_columns] = linear.point[structure.formula_columns]  # as scales are
    predicted = structure.predict(points, np.moveaxis(steps, -1, 0))
    is_positive = (mean > 0) & (structure.joint.likelihood.moved(mean, -2 * mean) >= 0)
    with np.errstate(all="ignore"):
        logs = mean * np.log((predicted / mean).clip(min=1e-6))
    change = np.moveaxis(structure.in_rows(np.where(is_positive, logs, predicted - mean)), 0, -1)
    first_order = linear.by_outer @ (points - linear.point).T
    first_order += linear.by_step @ (steps - linear.steps[..., None])
    return first_order, change - first_order


def _cost(linear: LinearMixedModel, change: Array, innovations: Array) -> Array:
    """Minus the log density of each (block, draw), with the working weights of the mode."""
    solution = linear.solution
    with np.errstate(all="ignore"):
        residuals = solution.residuals[..., None] - solution.working.whiten(change)
        cost = ((residuals**2).sum(axis=1) + (innovations**2).sum(axis=1)) / 2
    return np.where(np.isfinite(cost), cost, np.inf)
