"""The conditional modes of the latent parameters, and Laplace's approximation there.

For innovations z, which are the steps over their sds, the likelihood of the outer parameters is

    ∫ p(y | z) N(z; 0, I) dz ≈ p(y | ẑ) exp(−½ |ẑ|²) / √det(I + AᵀA),

where ẑ maximises the integrand, and A is the Jacobian by z over the observations' sds (Tierney and
Kadane 1986, J Am Stat Assoc 81:82, with the Fisher information for the curvature). It is exact if
the model is linear in z and the noise is normal. Written in z, it stays regular where an sd is 0
(Bates, Mächler, Bolker and Walker 2015, J Stat Softw 67(1)).
"""

from typing import NamedTuple

import numpy as np

from uqlab.core.numbers import Array
from uqlab.fitting.latent.structure import Structure
from uqlab.fitting.search.steps import FRACTIONS, finite, trust_region_steps

NEAR = 1e-3  # the gain below which a step is taken on trust, as a solver's error may hide it
SHORTEST = 1e-9  # trust radius, at which a block is stuck


class Modes(NamedTuple):
    """The first axis is the point."""

    steps: Array
    penalised: Array  # −log p(y | ẑ) + ½ |ẑ|², which is infinite where the model fails
    half_log_det: Array
    converged: np.ndarray

    @property
    def cost(self) -> Array:
        """Minus the marginal log-likelihood."""
        return self.penalised + self.half_log_det


class Curvature(NamedTuple):
    """Of I + AᵀA in each block."""

    root: Array  # times its transpose it is the inverse
    half_log_det: Array

    @classmethod
    def of(cls, whitened: Array) -> "Curvature":
        """From A, as (..., row, place)."""
        with np.errstate(all="ignore"):
            matrix = finite(whitened.mT @ whitened) + np.eye(whitened.shape[-1])
        try:
            lower = np.linalg.cholesky(matrix)
            return cls(np.linalg.inv(lower).mT, np.log(np.linalg.diagonal(lower)).sum(axis=-1))
        except np.linalg.LinAlgError:  # the identity is lost in round-off
            eigenvalues, axes = np.linalg.eigh(matrix)
            roots = np.sqrt(eigenvalues.clip(min=1))
            return cls(axes / roots[..., None, :], np.log(roots).sum(axis=-1))

    def solve(self, right: Array) -> Array:
        """For (..., place, column)."""
        return self.root @ (self.root.mT @ right)


def conditional_modes(
    structure: Structure, points: Array, guesses: Array, tolerance: float, iterations: int
) -> Modes:
    """By Fisher scoring, with a trust region for each block, until `tolerance` is left to gain.

    Each block starts from the best of its `guesses`, which are steps as (guess, point, ...).
    """
    runs = structure.joint.runs
    sds = structure.sds(points)
    with np.errstate(all="ignore"):
        innovations, cost = _best_of(structure, points, finite(guesses / sds))
    count = len(points)
    modes = Modes(innovations * sds, np.full(count, np.inf), np.zeros(count), np.full(count, False))
    radius = np.full(cost.shape, np.sqrt(sds.shape[-1]))
    last_gain = np.full(cost.shape, np.inf)
    settled = np.full(cost.shape, False)
    active = np.flatnonzero(np.isfinite(cost).all(axis=1))
    per_point = structure.jacobian_calls + len(FRACTIONS) * structure.joint.calls
    for iteration in range(iterations):
        if not active.size:
            break
        if iteration and len(active) * per_point > runs.spare:
            runs.spent = True
            break
        here = points[active]
        z = innovations[active]
        mean, jacobian = structure.jacobian(here, z * sds[active])
        ran = np.isfinite(jacobian).all(axis=(1, 2, 3))
        by_innovation = finite(jacobian) * sds[active, :, None]
        working = structure.working(mean, here, expected=False)
        whitened = working.whiten(by_innovation)
        curvature = Curvature.of(whitened)
        with np.errstate(all="ignore"):
            score = finite((working.residuals[..., None, :] @ whitened)[..., 0, :] - z)
            newton = curvature.solve(score[..., None])[..., 0]
            gain = (score * newton).sum(axis=-1) / 2
        cost[active] = (z**2).sum(axis=-1) / 2 - structure.log_likelihood(mean, here)

        is_near = gain < NEAR
        has_stalled = is_near & (gain >= last_gain[active])
        settled[active] |= (gain < tolerance) | has_stalled | (radius[active] < SHORTEST)
        last_gain[active] = gain
        fisher = structure.working(mean, here, expected=True)
        if not np.array_equal(fisher.weights, working.weights):
            curvature = Curvature.of(fisher.whiten(by_innovation))
        modes.steps[active] = z * sds[active]
        penalised = (cost[active] - np.where(is_near, gain, 0)).sum(axis=1)
        modes.penalised[active] = np.where(ran, penalised, np.inf)
        modes.half_log_det[active] = curvature.half_log_det.sum(axis=1)
        modes.converged[active] = (gain < 0.01).all(axis=1)

        goes_on = np.isfinite(modes.penalised[active]) & ~settled[active].all(axis=1)
        innovations[active] += np.where((is_near & ~settled[active])[..., None], newton, 0)
        is_far = ~(is_near | settled[active]) & goes_on[:, None]
        tried = is_far.any(axis=1)
        if tried.any() and iteration + 1 < iterations:
            searches = active[tried]
            far = is_far[tried]
            steps = trust_region_steps(
                score[is_far],
                whitened[is_far].mT @ whitened[is_far] + np.eye(z.shape[-1]),
                np.ones_like(score[is_far]),
                radius[searches][far],
            )
            trials = np.repeat(innovations[None, searches], len(FRACTIONS), axis=0)
            trials[:, far] += steps.moves
            costs = _costs(structure, points[searches], trials)[:, far]
            best = costs.argmin(axis=0), np.arange(far.sum())
            is_better = costs[best] < cost[searches][far]
            point, block = np.nonzero(far)
            chosen = searches[point], block
            innovations[chosen] += np.where(is_better[:, None], steps.moves[best], 0)
            radius[chosen] = np.where(is_better, 3 * steps.lengths[best], 0.2 * steps.lengths[-1])
        active = active[goes_on]
    return modes


def _best_of(structure: Structure, points: Array, trials: Array) -> tuple[Array, Array]:
    """The best of the trial innovations in each block, and its cost."""
    costs = _costs(structure, points, trials)
    best = costs.argmin(axis=0)
    return np.take_along_axis(trials, best[None, ..., None], axis=0)[0], costs.min(axis=0)


def _costs(structure: Structure, points: Array, trials: Array) -> Array:
    """−log p(y | z) + ½ |z|², as (trial, point, block)."""
    repeated = np.tile(points, (len(trials), 1))
    innovations = trials.reshape(-1, *trials.shape[2:])
    mean = structure.predict(repeated, innovations * structure.sds(repeated))
    costs = (innovations**2).sum(axis=-1) / 2 - structure.log_likelihood(mean, repeated)
    return np.where(np.isfinite(costs), costs, np.inf).reshape(trials.shape[:3])
