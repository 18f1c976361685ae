"""Latin hypercubes of low discrepancy that can be extended, as (point, axis).

SciPy's optimised hypercube cannot keep earlier points in place, so the search is written here.
"""

import numpy as np

from uqlab.core.numbers import Array
from uqlab.execution.designs import require_room, sobol_sequence

MOST_OPTIMISED = 3000  # points; the search holds a number for each pair of them
MOST_EXCHANGES = 2000
CANDIDATES = 24  # points among which each exchange is chosen


def space_filling(
    n: int, dimensions: int, rng: np.random.Generator, earlier: Array | None = None
) -> Array:
    """n points that fill the unit cube together with any `earlier` ones, which are not returned.

    Every axis is cut into as many slices as there are points in all, and the new points take vacant
    slices. So a Latin hypercube stays one if its size is multiplied by a whole number. They start
    in the order of a scrambled Sobol sequence, which exchanges within an axis then improve.
    """
    earlier = np.empty((0, dimensions)) if earlier is None else earlier
    require_room(dimensions, n)
    points = np.empty((n, dimensions))
    if not points.size:
        return points
    for axis, start in enumerate(sobol_sequence(dimensions, n, int(rng.integers(2**63)))):
        points[np.argsort(start), axis] = vacant_points(earlier[:, axis], n, rng)
    if dimensions > 1 and n > 1 and len(earlier) + n <= MOST_OPTIMISED:
        points = _exchanged(points, earlier, rng)
    return points


def vacant_points(taken: Array, n: int, rng: np.random.Generator) -> Array:
    """One random point, in rising order, in each of n slices of an axis that `taken` leaves empty.

    Points that share a slice count for its neighbours too. The nearest slices of their own follow
    from an isotonic regression.
    """
    from scipy.optimize import isotonic_regression

    total = len(taken) + n
    ranks = np.arange(len(taken))
    slices = np.floor(np.sort(taken) * total).clip(0, total - 1)
    vacant_before = np.rint(isotonic_regression(slices - ranks).x).clip(0, n) if len(taken) else 0
    vacant = np.setdiff1d(np.arange(total), vacant_before + ranks)
    return (vacant + rng.random(n)) / total


def _exchanged(points: Array, earlier: Array, rng: np.random.Generator) -> Array:
    """Lower the discrepancy by columnwise exchanges (Li and Wu 1997, Technometrics 39:171).

    Its square is, but for constants, the sum over all pairs of points of a product over the axes of
    `_kernel` (Hickernell 1998, Math. Comp. 67:299). Each step tries all the exchanges among a few
    points on one axis, and makes the best.
    """
    n, dimensions = points.shape
    columns = np.concatenate([points, earlier]).T.copy()
    weight = min(2, 16 / dimensions)  # with many axes, pairs of them matter more than the whole
    products = np.ones((columns.shape[1],) * 2)
    for column in columns:
        products *= _kernel(column, column, weight)

    for step in range(min(2 * n * dimensions, MOST_EXCHANGES)):
        column = columns[step % dimensions]
        rows = rng.choice(n, min(n, CANDIDATES), replace=False)
        factors = _kernel(column[rows], column, weight)
        others = products[rows] / factors
        changes = _exchange_changes(others, factors, rows)
        best = np.array(np.unravel_index(changes.argmin(), changes.shape))
        if changes[*best] < 0:
            pair = rows[best]
            column[pair] = column[pair[::-1]]
            products[pair] = others[best] * _kernel(column[pair], column, weight)
            products[:, pair] = products[pair].T
    return columns[:, :n].T.copy()


def _exchange_changes(others: Array, factors: Array, rows: np.ndarray) -> Array:
    """The change in the sum of `others * factors` over all pairs, if two of `rows` swap factors."""
    among = others[:, rows]
    factors_among = factors[:, rows]
    diagonal = factors_among.diagonal()
    sums = others @ factors.T
    # What point i adds if it takes the value of point j, less its terms with itself and with j.
    gain = sums - sums.diagonal()[:, None]
    gain -= (among.diagonal()[:, None] - among) * (factors_among - diagonal)
    return 2 * (gain + gain.T)


def _kernel(first: Array, second: Array, weight: float) -> Array:
    """1 + weight × B₂(|x - y|) for all pairs, with the Bernoulli polynomial B₂.

    This gives the wrap-around discrepancy, which favours no part of the cube. Others push the
    points out of its corners and its centre, and so bias variances and cross-validation.
    """
    distance = np.abs(first[:, None] - second)
    return 1 + weight * (distance * (distance - 1) + 1 / 6)
