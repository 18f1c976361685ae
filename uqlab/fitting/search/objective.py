"""A problem as a function of points, which are arrays of (estimated parameter, run)."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from uqlab.core.numbers import Array
from uqlab.fitting.problem.likelihood import Likelihood
from uqlab.fitting.problem.operator import View
from uqlab.fitting.problem.scale_estimates import best_scales
from uqlab.fitting.protocols import ProblemLike
from uqlab.fitting.search.budget import Budget
from uqlab.fitting.search.derivatives import Derivatives, differentiate, without_repeats
from uqlab.fitting.search.errors import Errors, errors_from
from uqlab.models.batch import Batch, Runs
from uqlab.parameters.vector import ParameterVector

PRIOR_STEP = 1e-3  # of the differences of a log prior, for the scale on which it varies
# From so many parameters on, a Jacobian costs far more than a few trial steps, and the valleys of
# the cost are commonly long and curved.
MANY_PARAMETERS = 10


class Trials(NamedTuple):
    """Points with their costs. The last axis is the point."""

    points: Array
    cost: Array
    scales: Array
    mean: Array  # the predictions, or no rows if the cost does not follow from those alone


class WorkingModel(NamedTuple):
    """The linear least-squares problem whose solution is a step of Fisher scoring."""

    jacobian: Array  # over the sds, as (row, parameter, point)
    residuals: Array  # (row, point)


class Objective:
    """The cost is minus the profile log-likelihood: that with the noise at its likeliest.

    `data_sets` says which of the likelihood's data sets each point is for, where there are several.
    """

    priors = False  # whether the cost includes minus the log prior
    random = False  # whether it is made for a stochastic model
    innovations = 0  # how many of the last parameters are standard normal, and so of known size
    is_rough = False  # whether its runs are solved loosely, to find where the optima lie
    is_inner_problem = False  # whether it takes no runs, so that a Jacobian is cheap
    strides: Array | float = 1  # by how much each parameter's steps may exceed the usual
    resolution = 0.0  # the least gain that a search can tell from the error of the cost

    def __init__(self, problem: ProblemLike, runs: Budget) -> None:
        if not self.random:
            problem.require_likelihood()
        self.problem = problem
        self.likelihood = problem.likelihood
        self.runs = runs
        self.rows = problem.observations.fitted_rows
        self.view = problem.operator.fitted_view
        self.calls = len(self.view)  # of the model, for the cost of one point
        self.vector = ParameterVector(problem.estimated)
        self.names = self.vector.names
        self.parameters = self.vector.parameters
        self.start = self.vector.start
        self.limits = self.vector.bounds
        self.logarithmic = self.vector.logarithmic
        width = np.diff(self.limits).ravel()
        self.typical = np.where(self.start, np.abs(self.start), np.where(width < np.inf, width, 1))
        self.typical[self.logarithmic] = self.limits[self.logarithmic, 0]  # any size is usual
        self.precision = problem.model.capabilities.precision
        # Data without noise would otherwise be fitted to the solver's errors.
        self.least_scale = 100 * self.precision

    @cached_property
    def prior_spread(self) -> Array:
        """Half the range of the middle 68% of each prior; infinite where there is none."""
        middle = np.array([0.16, 0.84])
        return np.array(
            [
                np.ptp(parameter.quantile(middle)) / 2 if parameter.has_own_distribution else np.inf
                for parameter in self.parameters
            ]
        )

    @property
    def jacobian_calls(self) -> int:
        return (2 * len(self.start) + 1) * self.calls

    @property
    def is_large(self) -> bool:
        return len(self.start) >= MANY_PARAMETERS

    @property
    def has_working_model(self) -> bool:
        """Whether its score and its information are those of the `working_model` and the priors."""
        is_plain = type(self).score_and_information is Objective.score_and_information
        return is_plain and not self.random

    def on_subsample(self, size: int, seed: int) -> Self:
        """For about `size` random rows of the table, among which each series has some."""
        rows = self.rows
        rng = np.random.default_rng([seed, 8])
        chosen = []
        for positions in rows.groupby(["term", "experiment"]).indices.values():
            of_series = np.unique(rows["row"].to_numpy()[positions])
            share = max(size * len(of_series) // len(rows), 100)
            chosen.append(rng.permutation(of_series)[:share])
        rows = rows[rows["row"].isin(np.concatenate(chosen))]
        observations = self.problem.observations
        likelihood = Likelihood.of(rows, observations.noise, observations.scales)
        return self.but(rows=rows, view=self.problem.operator.view(rows), likelihood=likelihood)

    def but(self, **attributes: object) -> Self:
        """A copy with other attributes, which draws on the same budget."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def predict(self, points: Array, view: View | None = None, strict: bool = False) -> Array:
        """As (row, run), by default for the observations that are fitted."""
        view = view or self.view
        if not self.runs.spend(points.shape[1] * len(view)):
            return np.full((view.size, points.shape[1]), np.nan)
        theta = dict(zip(self.names, points, strict=False))
        if type(self).run is Objective.run:
            return self.problem.operator.predict(theta, points.shape[1], view, strict)
        run = partial(self.run, points)
        return self.problem.operator.predictions(theta, points.shape[1], view, run, strict)

    def run(self, points: Array, experiment: str, batch: Batch, outputs: Sequence[str]) -> Runs:
        return self.problem.operator.run(experiment, batch, outputs)

    def scatter(self, point: Array, n: int) -> Array | float:
        """How the model's own noise moves the predictions of all observations in n runs."""
        return 0

    def derivatives(self, points: Array, view: View | None = None) -> Derivatives:
        """The predictions and their Jacobian."""
        return self.differentiate(without_repeats(partial(self.predict, view=view)), points)

    def differentiate(self, function: Callable[[Array], Array], points: Array) -> Derivatives:
        spare = self.runs.spare / self.jacobian_calls
        return differentiate(function, points, self.limits, self.typical, self.precision, spare)

    def cost(self, points: Array, data_sets: np.ndarray) -> tuple[Array, Array]:
        """The cost of each point, which is infinite if its run fails, and the scales of noise."""
        return self.cost_given(self.predict(points), points, data_sets)

    def trials(self, points: Array, data_sets: np.ndarray) -> Trials:
        """As `cost`. An objective may move the points where that needs no further runs."""
        if not self.has_working_model:
            return Trials(points, *self.cost(points, data_sets), np.empty((0, len(data_sets))))
        mean = self.predict(points)
        return Trials(points, *self.cost_given(mean, points, data_sets), mean)

    def first_trials(self, points: Array, data_sets: np.ndarray) -> Trials:
        """As `trials`, for the points from which searches set out."""
        return self.trials(points, data_sets)

    def cost_given(self, mean: Array, points: Array, data_sets: np.ndarray) -> tuple[Array, Array]:
        """As `cost`, for points whose predictions are known."""
        likelihood = self.likelihood.take(data_sets)
        scales = best_scales(likelihood, mean, self.least_scale, priors=self.priors)
        log_density = likelihood.pointwise(mean, scales).sum(axis=0)
        if self.priors:
            of_scales = [scale.given for scale in likelihood.estimated]
            pairs = zip([*self.parameters, *of_scales], [*points, *scales], strict=True)
            log_density += sum(
                prior.log_density_on_search_scale(values) for prior, values in pairs if prior
            )
        return np.where(np.isfinite(log_density), -log_density, np.inf), scales

    def score_and_information(
        self, points: Array, scales: Array, data_sets: np.ndarray
    ) -> tuple[Array, Array]:
        """Minus the cost's gradient as (point, parameter), and its expected Hessian at each point.

        For standardised residuals r, and the Jacobian J over the sds, these are Jᵀr and JᵀJ.
        """
        return self.score_of(self.working_model(points, scales, data_sets), points)

    def score_of(self, model: WorkingModel, points: Array) -> tuple[Array, Array]:
        """As `score_and_information`, for points whose working model is known."""
        rows = self.likelihood.by_term if self.likelihood.has_formulas else slice(None)
        with np.errstate(all="ignore"):
            score, information = normal_equations(model.jacobian[rows], model.residuals[rows])
        return self.with_prior_terms(points, score, information)

    def derivatives_for(self, points: Array, data_sets: np.ndarray) -> Derivatives:
        """Those that a search goes by."""
        if not self.random and (points == points[:, :1]).all():  # as when refits set out
            shared = self.derivatives(points[:, :1])
            return Derivatives(*(array.repeat(len(data_sets), -1) for array in shared))
        return self.derivatives(points)

    def working_model(self, points: Array, scales: Array, data_sets: np.ndarray) -> WorkingModel:
        likelihood = self.likelihood.take(data_sets)
        mean, jacobian, _ = self.derivatives_for(points, data_sets)
        with np.errstate(all="ignore"):
            sd, residuals = likelihood.working(mean, scales)
            weighted = np.moveaxis(jacobian / sd[:, None], -1, 0)
            mixed = np.moveaxis(likelihood.mixing(mean, scales)(weighted), 0, -1)
        return WorkingModel(mixed, residuals)

    def with_prior_terms(
        self, points: Array, score: Array, information: Array
    ) -> tuple[Array, Array]:
        """The likelihood's score and information, with those of the priors if they count."""
        if not self.priors:
            return score, information
        gradient, curvature = self._prior_derivatives(points)
        return score + gradient.T, information + curvature.T[:, None] * np.eye(len(points))

    def errors(self, point: Array, weighted: Array) -> Errors:
        """At one point, given the Jacobian over the observations' sds."""

        def with_priors(curvature: Array) -> Errors:
            stacked = np.vstack([weighted, np.diag(np.sqrt(curvature))])
            errors = errors_from(stacked, self.precision)
            return errors._replace(basis=errors.basis[: len(weighted)])

        curvature = self._prior_derivatives(point[:, None])[1][:, 0]
        if not self.priors:
            return with_priors(curvature)
        # Where a prior has a corner, as Laplace's has, or falls without curving, as an exponential
        # one does, its curvature says nothing of its width. Its spread stands in.
        gradient, over_long_step = self._prior_derivatives(point[:, None], 10 * PRIOR_STEP)
        corner = curvature > 3 * over_long_step[:, 0]
        curvature = np.where(corner, self.prior_spread**-2, curvature)
        errors = with_priors(curvature)
        straight = (curvature == 0) & (gradient[:, 0] != 0) & ~(errors.sd < self.prior_spread)
        if not straight.any():
            return errors
        return with_priors(np.where(straight, self.prior_spread**-2, curvature))

    def _prior_derivatives(
        self, points: Array, fraction: float = PRIOR_STEP
    ) -> tuple[Array, Array]:
        """The first derivative of each log prior, and minus the second where that is negative.

        The step of the differences is a `fraction` of the scale on which the prior varies.
        """
        gradient = np.zeros(points.shape)
        curvature = np.zeros(points.shape)
        for row, parameter in enumerate(self.parameters):
            if self.priors and parameter.prior is not None:
                low, high = self.limits[row]
                step = fraction * self._prior_scale(row, points[row])
                centre = points[row].clip(low + 2 * step, high - 2 * step)
                stencil = centre + step * np.array([[-1], [0], [1]])
                below, at, above = parameter.log_density_on_search_scale(stencil)
                gradient[row] = (above - below) / (2 * step)
                second = 2 * at - below - above
                curvature[row] = np.where(second > 1e-14 * (1 + np.abs(at)), second, 0) / step**2
        return gradient, curvature

    def _prior_scale(self, row: int, values: Array) -> Array:
        """The prior's spread, or the distance to an end of it at which the density is singular."""
        spread = self.prior_spread[row]
        scale = np.full(values.shape, spread)
        for end in self._singular_ends[row]:
            scale = np.minimum(scale, np.abs(values - end).clip(min=1e-9 * spread))
        return np.minimum(scale, values) if self.parameters[row].log else scale

    @cached_property
    def _singular_ends(self) -> list[Array]:
        """For each prior, the ends of its support at which its density is 0 or infinite."""
        singular = []
        for parameter in self.parameters:
            support = [] if parameter.prior is None else parameter.scipy_prior.support()
            ends = np.array(support, dtype=float)
            with np.errstate(all="ignore"):
                singular.append(ends[~np.isfinite(parameter.log_density(ends))])
        return singular


def normal_equations(jacobian: Array, residuals: Array) -> tuple[Array, Array]:
    """Jᵀr and JᵀJ for each point, from (row, parameter, point) and (row, point)."""
    transposed = np.ascontiguousarray(jacobian.T)
    return (transposed @ residuals.T[..., None])[..., 0], transposed @ transposed.mT
