"""Whether a table's rows could be draws from the priors."""

from collections.abc import Iterator, Mapping

import numpy as np

from uqlab.core.numbers import Array
from uqlab.core.wording import number, span
from uqlab.execution.unit_cube import UnitCube
from uqlab.parameters.joint import normal_scores

FALSE_ALARMS = 2e-4  # the most, for true draws, by each of the six kinds of test
ROUNDING = 0.005  # of a limit and of the range, by which a rounded value may pass that limit
FEW_LEVELS = 8  # values of a continuous parameter, which make a grid
BANDS = 3  # of each axis, in the test of independence


def departure(cube: UnitCube, theta: Mapping[str, Array], dependence: bool = True) -> str:
    """The plainest sign that they are not, as a clause; empty if there is none.

    A sign must be both significant and large enough to matter, so that neither chance nor rounding
    gives one. Replicates count in the distribution, but not towards the evidence. Without
    `dependence`, each parameter is judged by itself.
    """
    matrix = np.array([theta[name] for name in cube.names])
    distinct = np.unique(matrix, axis=1)
    if all(prior.is_discrete for prior in cube.priors.values()):
        distinct = matrix

    def signs() -> Iterator[str]:
        yield from _outside(cube, theta)
        yield from _few_levels(cube, dict(zip(cube.names, distinct, strict=True)))
        yield from _other_marginals(cube, theta, distinct.shape[1])
        if dependence:
            yield from _other_dependence(cube, dict(zip(cube.names, distinct, strict=True)))

    return next(signs(), "")


def unstated_correlations(
    cube: UnitCube, theta: Mapping[str, Array]
) -> list[tuple[str, str, float]]:
    """The rank correlations of the runs, if those are all that sets them apart from the priors."""
    if departure(cube, theta, dependence=False):
        return []
    pairs = _unlike_pairs(cube, theta)
    return [(one, other, round(value, 2)) for one, other, value in pairs if abs(value) > 0.1]


def _outside(cube: UnitCube, theta: Mapping[str, Array]) -> Iterator[str]:
    for name, mask in cube.outside(theta).items():
        values = theta[name]
        low, high = cube.priors[name].limits
        nearest = values.clip(low, high)
        beyond = np.abs(values - nearest)
        is_rounded = (beyond > 0) & (beyond < ROUNDING * np.minimum(abs(nearest), np.ptp(values)))
        ruled_out = values[mask & ~is_rounded]
        if ruled_out.size and cube.priors[name].is_share:
            yield f"{name} and the other shares do not sum to 1 in {ruled_out.size:,} of them"
        elif ruled_out.size:
            yield (
                f"{ruled_out.size:,} of them have a value of {name} outside its prior "
                f"({cube.priors[name].distribution_text()}), such as {ruled_out[0]:.6g}"
            )


def _few_levels(cube: UnitCube, theta: Mapping[str, Array]) -> Iterator[str]:
    for name, prior in cube.priors.items():
        levels, counts = np.unique(theta[name], return_counts=True)
        if prior.is_discrete or prior.is_share:  # a share can round to 0 in most draws
            continue
        if len(levels) == 1:
            yield f"{name} is {number(levels[0])} in all of them"
        elif counts.mean() >= 2 and (len(levels) <= FEW_LEVELS or np.ptp(counts) == 0):
            yield f"{name} takes only {len(levels):,} values, as on a grid"


def _other_marginals(cube: UnitCube, theta: Mapping[str, Array], n: int) -> Iterator[str]:
    """By Kolmogorov's distance, the gaps at the ends, and two moments of the normal scores."""
    from scipy import stats

    points = np.sort(cube.uncorrelated().to_points(theta, np.random.default_rng(0)), axis=0)
    size, dimensions = points.shape
    level = FALSE_ALARMS / (2 * dimensions)
    distance = np.abs(points - (np.arange(size)[:, None] + 0.5) / size).max(axis=0) + 0.5 / size
    gap = np.maximum(points[0], 1 - points[-1])
    scores = _scores(points)
    variance = (scores**2).mean(axis=0)
    differs = (
        (distance > max(np.sqrt(-np.log(level) / (2 * n)), 0.05))
        | (gap > max(1 - level ** (1 / n), 0.02))
        | (np.abs(scores.mean(axis=0)) > max(stats.norm.isf(level) / np.sqrt(n), 0.05))
        | (variance < min(stats.chi2.ppf(level, n) / n, 0.85))
        | (variance > max(stats.chi2.isf(level, n) / n, 1.15))
    )
    for name in np.array(cube.axes)[differs]:
        values = theta[name]
        yield (
            f"{name} spans {span(values.min(), values.max())} with half of its values from "
            f"{span(*np.quantile(values, [0.25, 0.75]))}, which is unlike its prior "
            f"({cube.priors[name].distribution_text()})"
        )


def _other_dependence(cube: UnitCube, theta: Mapping[str, Array]) -> Iterator[str]:
    for one, other, correlation in _unlike_pairs(cube, theta):
        yield (
            f"{one} and {other} do not vary together as the priors say (their rank correlation is "
            f"{correlation:.2f})"
        )


def _unlike_pairs(cube: UnitCube, theta: Mapping[str, Array]) -> Iterator[tuple[str, str, float]]:
    """Those that depend on each other unlike the priors, with their rank correlation in the runs.

    The tests are Fisher's z and Pearson's chi-squared, for each pair of the cube's axes.
    """
    from scipy import stats

    correlated = {name for pair in cube.correlations for name in pair}
    has_ties = any(cube.priors[name].is_discrete for name in correlated)  # which blur the copula
    axes = [axis for axis, name in enumerate(cube.axes) if not (has_ties and name in correlated)]
    points = cube.to_points(theta, np.random.default_rng(0))[:, axes]
    n, dimensions = points.shape
    if dimensions < 2 or n < 10:
        return
    level = FALSE_ALARMS / (dimensions * (dimensions - 1))
    critical = np.tanh(stats.norm.isf(level) / np.sqrt(n - 3))
    differs = np.abs(np.corrcoef(_scores(points).T)) > max(critical, 0.1)
    if n >= 10 * BANDS**2:
        bands = points.argsort(axis=0).argsort(axis=0) * BANDS // n
        indicators = np.eye(BANDS)[bands].reshape(n, -1)
        counts = (indicators.T @ indicators).reshape(dimensions, BANDS, dimensions, BANDS)
        expected = n / BANDS**2
        chi_squared = ((counts - expected) ** 2).sum(axis=(1, 3)) / expected
        differs |= chi_squared > max(stats.chi2.isf(level, (BANDS - 1) ** 2), 0.02 * n)
    for pair in np.argwhere(np.triu(differs, 1)):
        one, other = (cube.axes[axes[axis]] for axis in pair)
        yield one, other, float(stats.spearmanr(theta[one], theta[other]).statistic)


def _scores(points: Array) -> Array:
    """A value that was rounded to its bound must not count as infinitely far out."""
    edge = max(0.1 / len(points), 0.005)
    return normal_scores(points.clip(edge, 1 - edge))
