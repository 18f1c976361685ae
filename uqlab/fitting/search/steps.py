"""Steps that maximise a quadratic model of the log-likelihood within a trust region and a box.

For the score g and the Hessian H a step is (H + λI)⁻¹ g, with the damping λ such that it fits the
trust region (Moré and Sorensen 1983, SIAM J Sci Stat Comput 4:553, doi:10.1137/0904038).
"""

from typing import NamedTuple

import numpy as np

from uqlab.core.numbers import Array

FRACTIONS = np.array([[1], [0.3], [0.05]])  # of the radius, which each iteration tries at once
MOST_ROUNDS = 4  # in which further parameters are held at their bounds
LEAST_DAMPING = 1e-14  # of the Hessian's trace, so that no system is singular


class Steps(NamedTuple):
    moves: Array  # (fraction of the radius, search, parameter)
    lengths: Array  # (fraction of the radius, search), in scaled variables
    damping: Array  # likewise
    predicted_gain: Array  # of a step of length 1, by the quadratic model


def finite(values: Array) -> Array:
    """With 0 for what is infinite or NaN."""
    return np.where(np.isfinite(values), values, 0)


def trust_region_steps(score: Array, hessian: Array, sizes: Array, radius: Array) -> Steps:
    """The steps that maximise gᵀs − ½ sᵀH s within each fraction of the radius.

    Lengths are in units of `sizes`. The work is done in the eigenvectors of the scaled Hessian.
    """
    with np.errstate(all="ignore"):
        scaled = hessian * sizes[:, None] * sizes[..., None]
        eigenvalues, eigenvectors = np.linalg.eigh(finite(scaled))
        eigenvalues = eigenvalues.clip(min=1e-15 * eigenvalues[:, -1:] + 1e-100)
        along = finite((finite(score * sizes)[:, None] @ eigenvectors)[:, 0])
        newton_length = np.linalg.norm(along / eigenvalues, axis=-1)
        radii = np.vstack([FRACTIONS * np.minimum(radius, newton_length), np.ones_like(radius)])
        radii = radii[..., None]

        damping = (np.abs(along) / radii - eigenvalues).max(axis=-1, keepdims=True).clip(min=0)
        for _ in range(4):  # Newton's method on one over the length, which is nearly linear
            damped = eigenvalues + damping
            squares = (along / damped) ** 2
            squared = squares.sum(axis=-1, keepdims=True)
            rate = (squares / damped).sum(axis=-1, keepdims=True)
            damping += np.fmax((np.sqrt(squared) / radii - 1) * squared / rate, 0)
        step = finite(along / (eigenvalues + damping))
        predicted_gain = (step[-1] * (along - 0.5 * eigenvalues * step[-1])).sum(axis=-1)
    moves = (eigenvectors @ step[:-1, ..., None])[..., 0] * sizes
    return Steps(moves, np.linalg.norm(step[:-1], axis=-1), damping[:-1, :, 0], predicted_gain)


class Box(NamedTuple):
    """The units and limits of steps, as (search, parameter). A size of 0 holds a parameter."""

    sizes: Array
    lowest: Array
    highest: Array

    def confined(self, steps: Steps, score: Array, hessian: Array) -> Steps:
        """With the `damped_steps` in place of the moves of each search that would leave the box."""
        leaves = ((steps.moves < self.lowest) | (steps.moves > self.highest)).any(axis=(0, 2))
        if leaves.any():
            box = Box(*(field[leaves] for field in self))
            damping = steps.damping[:, leaves]
            steps.moves[:, leaves] = box.damped_steps(score[leaves], hessian[leaves], damping)
        return steps

    def damped_steps(self, score: Array, hessian: Array, damping: Array) -> Array:
        """The steps (H + λI)⁻¹ g, with those parameters held at their bounds that would cross them.

        The others are then solved for anew, as in an active-set method. Merely cutting a step short
        at the bounds would take it out of a narrow valley, however short the step. The `damping`
        and the `score` have the leading axes (step, search).
        """
        sizes = self.sizes
        identity = np.eye(sizes.shape[1])
        with np.errstate(all="ignore"):
            scaled = finite(hessian * sizes[:, None] * sizes[..., None])
            least = LEAST_DAMPING * np.trace(scaled, axis1=1, axis2=2) + 1e-100
            matrices = scaled + np.fmax(finite(damping), least)[..., None, None] * identity
            shape = matrices.shape[:-1]
            sides = np.broadcast_to(finite(score * sizes), shape).copy()
            lowest, highest = np.where(sizes > 0, np.array([self.lowest, self.highest]) / sizes, 0)
        steps = np.zeros(shape)
        is_held = np.broadcast_to(sizes == 0, shape).copy()
        pending = np.full(shape[:-1], True)
        for _ in range(MOST_ROUNDS):
            steps[pending] = _solved(matrices[pending], sides[pending])
            inside = steps.clip(lowest, highest)
            crosses = (inside != steps) & ~is_held
            pending = crosses.any(axis=-1)
            if not pending.any():
                break
            is_held |= crosses
            matrices[crosses] = identity[np.nonzero(crosses)[-1]]
            sides[crosses] = inside[crosses]
        return np.asarray(inside * sizes)


def _solved(matrices: Array, sides: Array) -> Array:
    """For stacks of linear systems, with 0 for what they leave open."""
    try:
        return finite(np.asarray(np.linalg.solve(matrices, sides[..., None])[..., 0], float))
    except np.linalg.LinAlgError:
        inverses: Array = np.linalg.pinv(matrices).astype(float)
        return finite((inverses @ sides[..., None])[..., 0])
