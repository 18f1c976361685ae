"""Where the walkers start."""

import numpy as np

from uqlab.core.errors import UsageError
from uqlab.core.numbers import Array
from uqlab.fitting.intervals import between_scores
from uqlab.fitting.mcmc.density import Density
from uqlab.fitting.search.local import Local, linearise
from uqlab.fitting.search.multistart import Optima

MOST_MODES = 6
DEEPEST = 8  # how far below the highest a mode may lie, in log density
SPREAD = 1.3  # walkers start wider than the posterior, so that R-hat has something to see


def find_modes(optima: Optima) -> list[tuple[Local, float]]:
    """The distinct peaks that a search found, each with its depth, the highest first."""
    objective, (points, _, cost, _) = optima
    modes = [(linearise(objective, optima.best, corrected=False), 0.0)]
    for start in np.argsort(cost):
        depth, point = cost[start] - cost.min(), points[:, start]
        if depth > DEEPEST or len(modes) == MOST_MODES:
            break
        if all(np.linalg.norm(_steepness(each) @ (point - each.point)) > 5 for each, _ in modes):
            modes.append((linearise(objective, point, corrected=False), depth))
    return modes


def place(
    density: Density, modes: list[tuple[Local, float]], n: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The values of n walkers round the modes, and their log densities, which are finite."""
    weights = np.exp([-depth / 2 for _, depth in modes])
    chosen, centres, moves = rng.choice(len(modes), n, p=weights / weights.sum()), [], []
    for local, _ in modes:
        scales = local.scales[:, 0]
        width = np.fmin(np.diff(between_scores(local.scale_quantiles, 0.68), axis=0)[0] / 2, scales)
        normal = rng.standard_normal((len(density.priors), n))
        own = np.linalg.solve(_steepness(local), normal[: len(local.point)])
        centres.append(np.append(local.point, scales).clip(*density.limits.T))
        moves.append(SPREAD * np.vstack([own, width[:, None] * normal[len(local.point) :]]))
    centre, move = np.array(centres)[chosen], np.array(moves)[chosen, :, np.arange(n)]

    values, heights, (low, high) = centre.copy(), np.full(n, -np.inf), density.limits.T
    for attempt in range(40):
        bad = np.isinf(heights)
        ahead, back = centre + move / 2**attempt, centre - move / 2**attempt
        values[bad] = np.where((ahead > low) & (ahead < high), ahead, back)[bad]
        heights[bad] = density(values[bad])
        if np.isfinite(heights).all():
            return values, heights
    if np.isfinite(heights).sum() < n / 4:
        raise UsageError(
            "The model fails nearly everywhere round its best fit, so it cannot be sampled; "
            "set bounds within which it runs."
        )
    copied = np.where(
        np.isfinite(heights), range(n), rng.choice(np.isfinite(heights).nonzero()[0], n)
    )
    return values[copied], heights[copied]


def _steepness(local: Local) -> Array:
    """A root of the posterior's precision, in which no parameter is wider than its prior."""
    objective = local.objective
    size = np.maximum(np.abs(local.point), objective.typical)
    spread = np.where(np.isinf(objective.prior_spread), 100 * size, objective.prior_spread)
    return np.asarray(np.linalg.qr(np.vstack([local.errors.weighted, np.diag(1 / spread)]), "r"))
