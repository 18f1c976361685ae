"""`Domain`: the parameters for which an emulator has seen runs, and where those failed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from uqlab.core.numbers import Array
from uqlab.parameters.parameter import Parameter, probability_below

MARGIN = 0.05  # of the runs' range, by which a value may lie beyond it
FAR = 0.5  # of that range, beyond which even one run in many is told
SLACK = 1e-3  # of that range, for round-off and finite differences at a bound
RAREST = 1e-9  # the tail of a prior that no sample reaches
THIN = 0.5  # of the variance that independent parameters would have in any direction
STRAY = 0.01  # the share of a sample that may lie in the tails beyond the runs


class Excursion(NamedTuple):
    """The runs of a batch that leave the domain in one way."""

    parameters: list[int]  # their columns
    runs: np.ndarray  # a mask
    bounds: Array | None  # (parameter, end) of what they leave or enter; None for a combination

    def reach(self, points: Array) -> float:
        """How far the runs go beyond the `bounds`, as a share of the distance between those."""
        if self.bounds is None:
            return math.inf
        low, high = self.bounds.T
        values = points[:, self.parameters]
        return float((np.maximum(low - values, values - high) / (high - low)).max())


@dataclass(frozen=True)
class Domain:
    """Points are (run, parameter), and intervals are (parameter or direction, end).

    Each parameter holds within `near`. A large sample has a few draws beyond that in the tails of
    an unbounded prior, but none beyond `far`. Where the runs are correlated, they are also thin in
    some `directions` of the scaled parameters. `failed` has boxes in which most runs failed.
    """

    near: Array
    far: Array
    logarithmic: np.ndarray  # by parameter: whether directions go by its logarithm
    directions: Array  # (parameter, direction)
    extents: Array
    scales: Array  # the sd of each parameter, or of its logarithm
    failed: Array  # (box, parameter, end)
    runs: int

    @classmethod
    def of(cls, points: Array, succeeded: np.ndarray, parameters: Sequence[Parameter]) -> Self:
        good = points[succeeded]
        logarithmic = _is_logarithmic(good) & [not parameter.is_share for parameter in parameters]
        ends = [
            _ends(parameter, column, column[succeeded], is_log)
            for parameter, column, is_log in zip(parameters, points.T, logarithmic, strict=True)
        ]
        near, far = np.moveaxis(np.array(ends), 1, 0)
        scaled = _scaled(good, logarithmic)
        scales = scaled.std(axis=0)
        directions = _thin_directions(scaled / scales)
        along = scaled / scales @ directions
        extents = np.column_stack([along.min(axis=0), along.max(axis=0)])
        extents += (FAR / 2 * np.diff(extents) + 10 * SLACK) * [-1, 1]
        failed = _failed_boxes(points, ~succeeded)
        return cls(near, far, logarithmic, directions, extents, scales, failed, len(good))

    def outside(self, points: Array) -> list[Excursion]:
        """The ways in which more of these points leave it than a sample of its own would."""
        beyond = _beyond(points, self.near)
        is_told = (beyond.mean(axis=0) > self._stray) | _beyond(points, self.far).any(axis=0)
        excursions = [
            Excursion([column], beyond[:, column], self.near[[column]])
            for column in np.flatnonzero(is_told).tolist()
        ]
        if excursions or not self.directions.size:
            return sorted(excursions, key=lambda excursion: -excursion.runs.sum())
        inside = points.clip(*self.near.T)
        along = _scaled(inside, self.logarithmic) / self.scales @ self.directions
        off = _beyond(along, self.extents) & ~beyond.any(axis=1, keepdims=True)
        if off.any(axis=1).mean() <= 2 * self._stray:
            return []
        weights = np.abs(self.directions[:, off.sum(axis=0).argmax()])
        involved = np.flatnonzero(weights > weights.max() / 3).tolist()
        return [Excursion(involved, off.any(axis=1), None)]

    def among_failures(self, points: Array) -> list[Excursion]:
        """The boxes of failed runs that these points enter, the fullest first."""
        excursions = []
        for box in self.failed:
            within = _beyond(points, box).sum(axis=1) == 0
            if within.any():
                bounded = np.flatnonzero(np.isfinite(box).any(axis=1))
                excursions.append(Excursion(bounded.tolist(), within, box[bounded]))
        return sorted(excursions, key=lambda excursion: -excursion.runs.sum())

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(value) for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        fields = dict(arrays)
        return cls(runs=int(fields.pop("runs")), **fields)

    @property
    def _stray(self) -> float:
        return max(STRAY, 2 / self.runs)


def _beyond(points: Array, intervals: Array) -> np.ndarray:
    return (points < intervals[:, 0]) | (points > intervals[:, 1])


def _is_logarithmic(points: Array) -> np.ndarray:
    """Whether each column is positive, and far more symmetric in its logarithm."""
    low, median, high = np.quantile(points, [0, 0.5, 1], axis=0)
    return (low > 0) & (high - median > 2 * (median - low))


def _scaled(points: Array, logarithmic: np.ndarray) -> Array:
    return np.where(logarithmic, np.log(points.clip(min=np.finfo(float).tiny)), points)


def _ends(parameter: Parameter, tried: Array, good: Array, is_log: bool) -> tuple[Array, Array]:
    """A parameter's `near` and `far` interval, from the values `tried` and those that ran."""
    seen = np.array([good.min(), good.max()])

    def widened(share: float) -> Array:
        if is_log:
            return seen * (seen[1] / seen[0]) ** np.array([-share, share])
        return seen + share * np.ptp(seen) * np.array([-1, 1])

    near = widened(max(MARGIN, 2 / len(good)))
    far = widened(FAR)
    if parameter.has_own_distribution:
        # A tail in which the design would have had only a few runs belongs to it.
        below, above = probability_below(parameter, np.array([tried.min(), tried.max()]))
        is_covered = np.array([below, 1 - above]) < 7 / len(tried)
        tail = 1 / (4 * len(tried))
        usual, rarest = (parameter.quantile(np.array([p, 1 - p])) for p in (tail, RAREST))
        is_bounded = np.abs(rarest - usual) < MARGIN * np.ptp(seen)
        near = np.where(is_covered, _union(near, np.where(is_bounded, rarest, usual)), near)
        far = np.where(is_covered, rarest, far)
    elif parameter.is_latent or parameter.is_share:  # whose tails are long, and not known here
        near = widened(max(FAR / 2, 15 / len(good)))
        far = widened(20 * FAR)
    limits = _union(np.array(parameter.limits), seen)
    slack = widened(SLACK) - seen
    return near.clip(*limits) + slack, _union(far, near).clip(*limits) + slack


def _union(one: Array, other: Array) -> Array:
    return np.array([min(one[0], other[0]), max(one[1], other[1])])


def _thin_directions(standardised: Array) -> Array:
    """The principal axes whose variance is well below the least that chance would give.

    That least is (1 - √(p/n))² (Marchenko and Pastur 1967, Math. USSR Sb. 1:457).
    """
    n, p = standardised.shape
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(standardised.T, ddof=0)))
    return axes[:, variances < THIN * max(1 - math.sqrt(p / n), 0) ** 2]


def _failed_boxes(points: Array, failed: np.ndarray) -> Array:
    """The nodes of a classification tree in which most runs failed, and more than by chance.

    Runs that were lost at random, as to a cluster's mishaps, give none.
    """
    n, p = points.shape
    if failed.sum() < 2:
        return np.empty((0, p, 2))
    from scipy import stats
    from sklearn.tree import DecisionTreeClassifier

    ranks = stats.rankdata(points, axis=0)  # as the tree works in single precision
    tree = DecisionTreeClassifier(criterion="entropy", max_depth=4, random_state=0)
    nodes = tree.fit(ranks, failed).tree_
    boxes = []
    pending = [(0, np.tile([-np.inf, np.inf], (p, 1)), 0)]
    has_pattern = False
    while pending:
        node, box, depth = pending.pop()
        within = ~_beyond(points, box).any(axis=1)
        count = failed[within].sum()
        chance = stats.hypergeom.sf(count - 1, n, failed.sum(), within.sum())
        has_pattern |= bool(depth and chance * (8 * p) ** depth < 0.01)
        if nodes.children_left[node] < 0:
            if depth and count > within.sum() / 2:
                boxes.append(box)
            continue
        column = nodes.feature[node]
        is_left = ranks[:, column] <= nodes.threshold[node]
        cut = (points[within & is_left, column].max() + points[within & ~is_left, column].min()) / 2
        for child, end in ((nodes.children_left[node], 1), (nodes.children_right[node], 0)):
            part = box.copy()
            part[column, end] = cut
            pending.append((child, part, depth + 1))
    return np.reshape(boxes if has_pattern else [], (-1, p, 2))
