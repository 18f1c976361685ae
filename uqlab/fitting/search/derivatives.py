"""Jacobians by finite differences, with all their runs in one batch."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from uqlab.core.numbers import Array
from uqlab.core.repeats import first_equal


class Derivatives(NamedTuple):
    values: Array  # (prediction, point)
    jacobian: Array  # (prediction, parameter, point)
    sizes: Array  # (parameter, point): a change that is neither lost in round-off nor large


def differentiate(
    predict: Callable[[Array], Array],
    theta: Array,
    limits: Array,
    typical: Array,
    precision: float,
    spare: float,
) -> Derivatives:
    """Central differences, (f(θ + h) − f(θ − h)) / 2h; one-sided at a limit or by a failed run.

    `theta` is (parameter, point), and `predict` maps such an array to (prediction, point). A step
    is relative to its parameter, and grows towards the `typical` size while it moves nothing, as
    near a value of zero. It stops growing before more than `spare` points have been differenced.
    """
    fraction = max(6e-6, np.sqrt(precision))
    count = len(theta)
    largest = 100 * np.maximum(typical[:, None], np.abs(theta))
    stencil = np.hstack([np.zeros((count, 1)), np.eye(count), -np.eye(count)])[..., None]

    def attempt(centre: Array, sizes: Array) -> tuple[Array, Array, np.ndarray]:
        """The values, the Jacobian, and which steps were too short."""
        points = centre[:, None] + stencil * fraction * sizes[:, None]
        points = points.clip(limits[:, :1, None], limits[:, 1:, None])
        values = predict(points.reshape(count, -1)).reshape(-1, *points.shape[1:])
        failed = np.isnan(values).any(axis=0)
        if failed.any():
            values = np.where(failed, values[:, :1], values)
            points = np.where(failed, centre[:, None], points)
        differences = values[:, 1 : count + 1] - values[:, count + 1 :]
        steps = np.einsum("iij->ij", points[:, 1 : count + 1] - points[:, count + 1 :])
        with np.errstate(all="ignore"):
            moved = (np.abs(differences) / (np.abs(values[:, :1]) + 1e-300)).max(axis=0)
            jacobian = np.where(moved < 1e-14, 0, differences / steps)  # less is round-off
        return values[:, 0], jacobian, moved < 1e-3 * fraction

    sizes = np.where(theta != 0, np.abs(theta), typical[:, None])
    values, jacobian, too_short = attempt(theta, sizes)
    while True:
        too_short &= sizes < largest
        again = too_short.any(axis=0)
        spare -= again.sum()
        if not again.any() or spare < theta.shape[1]:
            return Derivatives(values, jacobian, sizes)
        sizes = np.where(too_short, np.minimum(1000 * sizes, largest), sizes)
        _, jacobian[..., again], too_short[:, again] = attempt(theta[:, again], sizes[:, again])


def without_repeats(predict: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A `predict` for `differentiate`, which runs no point again when other steps have to grow."""
    earlier: list[tuple[Array, Array]] = []  # points, with their predictions

    def predict_new(points: Array) -> Array:
        if not earlier:
            earlier.append((points, predict(points)))
            return earlier[0][1]
        known_points, known = (np.hstack(parts) for parts in zip(*earlier, strict=True))
        sources = first_equal(np.hstack([known_points, points]))[known.shape[1] :]
        is_new = sources >= known.shape[1]
        values = known[:, np.where(is_new, 0, sources)]
        if is_new.any():
            values[:, is_new] = predict(points[:, is_new])
            earlier.append((points[:, is_new], values[:, is_new]))
        return values

    return predict_new


def disjoint_groups(reach: np.ndarray) -> np.ndarray:
    """A number for each parameter, shared only by those that move different predictions.

    `reach` says which each may move, as (prediction, parameter). One run serves a whole group
    (Curtis, Powell and Reid 1974, J Inst Math Appl 13:117).
    """
    groups = np.zeros(reach.shape[1], dtype=int)
    taken = np.zeros(len(reach), dtype=int)  # by prediction, the groups that already move it
    for parameter, moved in enumerate(reach.T):
        groups[parameter] = taken[moved].max(initial=0)
        taken[moved] = groups[parameter] + 1
    return groups


def compressed(predict: Callable[[Array], Array], reach: np.ndarray) -> Callable[[Array], Array]:
    """A `predict` for `differentiate`, with one run for parameters that move different predictions.

    So a parameter that each experiment has its own of costs no more than one that they share. For
    `reach`, see `disjoint_groups`.
    """
    count = reach.shape[1]
    groups = disjoint_groups(reach)
    width = groups.max() + 1
    columns = np.concatenate([[0], 1 + groups, 1 + width + groups])
    rows = np.tile(np.arange(count), 2)
    may_move = np.hstack([np.zeros((len(reach), 1), bool), reach, reach])[..., None]

    def predict_stencil(points: Array) -> Array:
        stencil = points.reshape(count, 2 * count + 1, -1)
        merged = stencil[:, :1].repeat(2 * width + 1, axis=1)
        merged[rows, columns[1:]] = stencil[rows, 1 + np.arange(2 * count)]
        values = predict(merged.reshape(count, -1)).reshape(len(reach), 2 * width + 1, -1)
        return np.where(may_move, values[:, columns], values[:, :1]).reshape(len(reach), -1)

    return predict_stencil
