"""Starts for the search of the marginal likelihood, from a cheaper one that holds the sds."""

import numpy as np

from uqlab.core.numbers import Array
from uqlab.fitting.latent.marginal import Marginal
from uqlab.fitting.latent.subproblem import Subproblem
from uqlab.fitting.problem.operator import View
from uqlab.fitting.search.derivatives import Derivatives, differentiate
from uqlab.fitting.search.objective import Objective
from uqlab.fitting.search.steps import finite
from uqlab.parameters.parameter import Parameter

INNOVATION_SIZE = 20  # as the `typical` of a search, with which a step of one sd is a usual one


class Penalised(Objective):
    """The joint density of the parameters and the innovations, with the sds at their values.

    With a block for each experiment, the innovations are held at 0, which pools the experiments.
    """

    def __init__(self, marginal: Marginal) -> None:
        self.structure = structure = marginal.structure
        joint = structure.joint
        self.held = marginal.start.copy()
        sds = structure.sd_columns
        self.held[sds] = np.where(self.held[sds] > 0, self.held[sds], marginal.typical[sds] / 10)
        self.columns = np.setdiff1d(np.arange(len(structure.outer)), structure.variance_columns)
        self.sds = structure.sds(self.held)
        is_whole = len(self.sds) == 1
        self.latent = structure.hierarchy.latent[structure.latents[0]] if is_whole else np.arange(0)
        outer = {marginal.names[column]: marginal.parameters[column] for column in self.columns}
        names = [joint.names[position] for position in self.latent]
        innovations = dict.fromkeys(names, Parameter(0))
        near_zero = dict.fromkeys(names, Parameter(0, (-0.1, 0.1)))
        super().__init__(Subproblem(joint.problem, outer | innovations, near_zero), joint.runs)
        self.priors = marginal.priors
        self.innovations = len(names)
        self.typical[len(outer) :] = INNOVATION_SIZE
        # A walk can pass through every observation, where the joint density has no limit.
        self.least_scale = max(self.least_scale, 1e-3)

    def split(self, points: Array) -> tuple[Array, Array]:
        """From (parameter, run) to points of the marginal likelihood, and steps."""
        count = len(self.columns)
        outer = np.tile(self.held, (points.shape[1], 1))
        outer[:, self.columns] = points[:count].T
        steps = np.zeros((len(outer), *self.sds.shape))
        if self.latent.size:
            steps[:, 0] = points[count:].T * self.sds
        return outer, steps

    def predict(self, points: Array, view: View | None = None, strict: bool = False) -> Array:
        values = self.structure.values(*self.split(points))
        return self.structure.joint.predict(values.T, view or self.view, strict)

    def derivatives(self, points: Array, view: View | None = None) -> Derivatives:
        """Knots beyond the data move nothing, so the steps of the differences do not grow."""
        if not self.latent.size or (view or self.view) is not self.structure.joint.view:
            return super().derivatives(points, view)
        count = len(self.columns)
        mean, by_step = self.structure.jacobian(*self.split(points))
        jacobian = np.zeros((len(mean), *points.shape))
        jacobian[:, count:] = np.moveaxis(finite(by_step[:, 0]) * self.sds, 0, -1)
        if count:

            def predict(outer: Array) -> Array:
                repeats = outer.shape[1] // points.shape[1]
                return self.predict(np.vstack([outer, np.tile(points[count:], repeats)]))

            jacobian[:, :count] = differentiate(
                predict,
                points[:count],
                self.limits[:count],
                self.typical[:count],
                self.precision,
                0,
            ).jacobian
        return Derivatives(mean, jacobian, np.maximum(np.abs(points), self.typical[:, None]))

    def cost_given(self, mean: Array, points: Array, data_sets: np.ndarray) -> tuple[Array, Array]:
        cost, scales = super().cost_given(mean, points, data_sets)
        return cost + (points[len(self.columns) :] ** 2).sum(axis=0) / 2, scales

    def score_and_information(
        self, points: Array, scales: Array, data_sets: np.ndarray
    ) -> tuple[Array, Array]:
        score, information = super().score_and_information(points, scales, data_sets)
        is_innovation = np.arange(len(points)) >= len(self.columns)
        return score - points.T * is_innovation, information + np.diag(is_innovation)
