"""The linear mixed model that approximates a problem at its conditional modes.

It is that of Lindstrom and Bates (1990, Biometrics 46:673), with the working weights of a
generalised linear model. The *variance parameters* are the sds of the steps and the scales of
noise. What follows from a change in those takes no run of the model.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from uqlab.core.numbers import Array
from uqlab.fitting.latent.modes import Curvature
from uqlab.fitting.latent.structure import Structure, Working
from uqlab.fitting.search.errors import errors_from
from uqlab.fitting.search.steps import finite

STEP = 0.01  # of the differences by the variance parameters, in their `coordinates`
SINGULAR = 1e-3  # an eigenvalue of their normalised information that such differences may invent
MOST_SQUARES = 1e9  # of the residuals, beyond which the cost is lost in their round-off
MOST_NUMBERS = 500_000  # in the Jacobians that are weighted at once


class Solution(NamedTuple):
    """For given variance parameters. The first axis is the block, or the point and then that."""

    sds: Array
    working: Working
    whitened: Array  # A, the Jacobian by the innovations times the weights
    curvature: Curvature
    innovations: Array  # at the mode
    residuals: Array  # that are left there
    cost: Array  # minus the marginal log-likelihood

    @property
    def left_over(self) -> Array:
        """The residuals and the innovations as one row, in the order of a `mean_root`."""
        stacked = np.concatenate([self.residuals, self.innovations], axis=-1)
        return stacked.reshape(*self.cost.shape, 1, -1)

    def absorbed(self, shifts: Array) -> Array:
        """The innovations that the modes lose to shifts (block, row, column) in the predictions."""
        return self.curvature.solve(self.whitened.mT @ self.working.whiten(shifts))


class LinearMixedModel:
    """Round one `point` and its `steps`. `typical` and `limits` are of the outer parameters."""

    def __init__(
        self,
        structure: Structure,
        point: Array,
        steps: Array,
        by_outer: Array,
        typical: Array,
        limits: Array,
    ) -> None:
        """`by_outer` is the Jacobian at fixed steps, as (observation, outer parameter)."""
        self.structure = structure
        self.point = point
        self.steps = steps
        mean, jacobian = structure.jacobian(point[None], steps[None])
        self.mean = mean
        self.by_step = finite(jacobian[0])
        self.jacobian = finite(by_outer)
        self.by_outer = np.moveaxis(structure.in_rows(self.jacobian), 0, -1)
        self.variances = structure.variance_columns
        self._typical = typical
        correlations = [scale.is_correlation for scale in structure.joint.likelihood.estimated]
        self._is_correlation = np.isin(
            self.variances, structure.scale_columns[np.array(correlations, bool)]
        )
        self.is_on_limit = np.isclose(point[:, None], limits, rtol=1e-6, atol=0).sum(axis=1) > 0
        self._explained = (self.by_step @ steps[..., None])[..., 0]

    @cached_property
    def solution(self) -> Solution:
        return self.solve(self.point)

    def solve(self, points: Array) -> Solution:
        """With the variance parameters of one point, or of several on a leading axis."""
        structure = self.structure
        several = np.atleast_2d(points)
        mean = structure.with_noise_at(self.mean, several, self.steps)
        shape = (*points.shape[:-1], *structure.rows.shape)
        working = structure.working(mean, several, expected=True)
        residuals = working.residuals.reshape(shape)
        working = Working(working.weights.reshape(shape), residuals, working.mixing)
        sds = structure.sds(points)
        whitened = working.whiten(self.by_step) * sds[..., None, :]
        curvature = Curvature.of(whitened)
        with np.errstate(all="ignore"):
            response = residuals[..., None] + working.whiten(self._explained[..., None])
            innovations = curvature.solve(whitened.mT @ response)
            left = (response - whitened @ innovations)[..., 0]
            squares = (left**2 - residuals**2).sum(axis=-1) + (innovations**2).sum(axis=(-2, -1))
            log_likelihood = structure.log_likelihood(mean, several).reshape(squares.shape)
            cost = (squares / 2 + curvature.half_log_det - log_likelihood).sum(axis=-1)
            is_sound = np.isfinite(cost) & ((residuals**2).sum(axis=(-2, -1)) < MOST_SQUARES)
        cost = np.where(is_sound, cost, np.inf)
        return Solution(sds, working, whitened, curvature, innovations[..., 0], left, cost)

    def costs(
        self, points: Array, means: Array | None = None, *, restricted: bool = False
    ) -> Array:
        """Of points as (..., outer parameter).

        The directions that are the columns of `means` follow the variance parameters to their best
        values. The `restricted` likelihood integrates them out.
        """
        flat = points.reshape(math.prod(points.shape[:-1]), len(self.point))
        size = max(1, MOST_NUMBERS // (self.by_step.size + self.by_outer.size))
        costs = np.empty(len(flat))
        for first in range(0, len(flat), size):
            solution = self.solve(flat[first : first + size])
            cost = solution.cost
            if means is not None and means.size:
                with np.errstate(all="ignore"):
                    root = self.mean_root(solution) @ means
                    eigenvalues, axes = np.linalg.eigh(finite(root.mT @ root))
                    score = solution.left_over @ root
                    cost = cost - ((score @ axes)[:, 0] ** 2 / eigenvalues).sum(1) / 2
                    cost += np.log(eigenvalues).sum(axis=1) / 2 if restricted else 0
            costs[first : first + size] = cost
        return np.where(np.isfinite(costs), costs, np.inf).reshape(points.shape[:-1])

    def predicted_steps(self, point: Array) -> Array:
        """The conditional modes at another point."""
        is_same = np.array_equal(point[self.variances], self.point[self.variances])
        solution = self.solution if is_same else self.solve(point)
        shift = self.by_outer @ (point - self.point)[:, None]
        return solution.sds * (solution.innovations - solution.absorbed(shift)[..., 0])

    def unabsorbed(self, solution: Solution) -> tuple[Array, Array]:
        """What a unit of each outer parameter does to the residuals, and to the innovations.

        Stacked, they are a root of XᵀV⁻¹X, for its Jacobian X and the marginal covariance V.
        """
        absorbed = solution.absorbed(self.by_outer)
        return solution.working.whiten(self.by_outer) - solution.whitened @ absorbed, absorbed

    def mean_root(self, solution: Solution) -> Array:
        """Its transpose times it is the information that the predictions give: XᵀV⁻¹X."""
        stacked = np.concatenate(self.unabsorbed(solution), axis=-2)
        return stacked.reshape(*solution.cost.shape, solution.left_over.shape[-1], len(self.point))

    def mean_score(self, solution: Solution) -> Array:
        """The part of the score that comes through the predictions."""
        return (solution.left_over @ self.mean_root(solution))[..., 0, :]

    def free_means(self) -> Array:
        """As columns, the directions that the data determine among the other outer parameters.

        Those that are on a limit stay there.
        """
        is_free = ~self.is_on_limit
        is_free[self.variances] = False
        return is_free[:, None] * errors_from(self.mean_root(self.solution) * is_free, 1e-6).root

    # The variance parameters

    @cached_property
    def units(self) -> Array:
        """Of each variance parameter: the size below which it hardly matters, or 0 for none."""
        structure = self.structure
        units = []
        norms = np.linalg.norm(self.solution.working.whiten(self.by_step), axis=1)
        for column in structure.sd_columns:
            moved = norms * structure.sds(np.eye(len(self.point))[column])
            moved = moved[moved > 0]
            units.append(1 / np.sqrt(np.mean(moved**2)) if moved.size else self._typical[column])
        units += list(0.05 * self._typical[structure.formula_columns])
        return np.array([*units, *(scale.unit for scale in structure.joint.likelihood.estimated)])

    def coordinates(self, values: Array) -> Array:
        """Of variance parameters: their logarithms, or for those with a unit, arsinh in that.

        An autocorrelation has the logarithm of its correlation time.
        """
        with np.errstate(all="ignore"):
            values = np.where(self._is_correlation, -1 / np.log(values), values)
            return np.where(self.units > 0, np.arcsinh(values / self.units), np.log(values))

    def points_at(self, coordinates: Array) -> Array:
        """With the variance parameters at these coordinates, which are the last axis."""
        points = np.tile(self.point, (*coordinates.shape[:-1], 1))
        values = np.where(self.units > 0, self.units * np.sinh(coordinates), np.exp(coordinates))
        if self._is_correlation.any():
            values[..., self._is_correlation] = np.exp(-1 / values[..., self._is_correlation])
        points[..., self.variances] = values
        return points

    @cached_property
    def stretch(self) -> Array:
        """The derivative of each variance parameter by its coordinate."""
        values = self.point[self.variances]
        return np.where(self._is_correlation, special.entr(values), np.hypot(values, self.units))

    @cached_property
    def variance_derivatives(self) -> tuple[Array, Array]:
        """The score and a root of the observed information, in the `coordinates`."""
        centre = self.coordinates(self.point[self.variances])
        count = len(centre)
        axes = np.eye(count)
        one, other = np.triu_indices(count, 1)
        moves = STEP * np.vstack([axes, axes[one] + axes[other]])
        with np.errstate(invalid="ignore"):
            costs = self.costs(self.points_at(np.array([centre + moves, centre - moves])))
            up, down = costs - self.solution.cost
            second = (up + down) / STEP**2
            hessian = np.diag(second[:count])
            hessian[one, other] = (second[count:] - second[one] - second[other]) / 2
            hessian[other, one] = hessian[one, other]
        # Noise that is on a limit has no curvature, and need not be undetermined for that.
        is_stopped = self.is_on_limit[self.variances] & (self.units == 0)
        hessian = finite(hessian) + np.diag(is_stopped & (np.abs(second[:count]) < 1))
        return finite((down - up)[:count] / (2 * STEP)), _root(hessian)

    def variance_root(self) -> Array:
        """A root of their information, with a column for each outer parameter."""
        root = np.zeros((len(self.variances), len(self.point)))
        root[:, self.variances] = self.variance_derivatives[1] / self.stretch
        return root


def _root(hessian: Array) -> Array:
    """R such that RᵀR is the Hessian, with its eigenvalues taken by their size."""
    norms = np.sqrt(np.abs(hessian.diagonal()))
    norms = np.where(norms > 1e-4, norms, 0)  # less is round-off
    with np.errstate(all="ignore"):
        eigenvalues, axes = np.linalg.eigh(finite(hessian / norms / norms[:, None]))
    sizes = np.where(np.abs(eigenvalues) > SINGULAR, np.abs(eigenvalues), 0)
    return np.sqrt(sizes)[:, None] * axes.T * norms
