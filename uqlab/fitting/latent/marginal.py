"""The marginal likelihood as an objective, which the usual searches and profiles can take."""

from collections import deque

import numpy as np

from uqlab.core.numbers import Array
from uqlab.fitting.intervals import SCORES
from uqlab.fitting.latent.linear import LinearMixedModel
from uqlab.fitting.latent.modes import Modes, conditional_modes
from uqlab.fitting.latent.structure import Structure
from uqlab.fitting.latent.subproblem import outer_problem
from uqlab.fitting.problem.operator import View
from uqlab.fitting.protocols import ProblemLike
from uqlab.fitting.search.budget import Budget
from uqlab.fitting.search.derivatives import differentiate
from uqlab.fitting.search.linearisation import Linearisation
from uqlab.fitting.search.objective import Objective
from uqlab.fitting.search.steps import finite

STEP = 0.05  # of the differences of the cost, in conditional standard errors
MOST_NUMBERS = 10_000_000  # in the Jacobians that are held at once
USUAL_ITERATIONS = 4  # of a search for the modes, by which runs are planned


class Marginal(Objective):
    """The cost of the outer parameters is minus their log-likelihood by Laplace's method.

    The scales of noise are among its parameters. Each search for the conditional modes starts from
    what earlier ones found nearby. A `rough` objective takes its score from the linear mixed model,
    which leaves out how the curvature changes with the point, and costs far fewer runs.
    """

    rough = False
    resolution = 1e-5

    def __init__(self, problem: ProblemLike, runs: Budget) -> None:
        joint = Objective(problem, runs)
        super().__init__(outer_problem(problem, joint.least_scale), runs)
        self.structure = structure = Structure(joint)
        for column, scale in zip(structure.scale_columns, self.likelihood.estimated, strict=True):
            self.logarithmic[column] = not scale.is_signed
            self.typical[column] = scale.unit or self.limits[column, 0]
        self.calls = USUAL_ITERATIONS * (structure.jacobian_calls + joint.calls)
        self._solved: deque[tuple[Array, Array]] = deque(maxlen=256)  # points, with their steps
        self._linear: deque[LinearMixedModel] = deque(maxlen=32)

    @property
    def linear_calls(self) -> int:
        """Of the model, for a linear mixed model at known modes."""
        structure = self.structure
        return structure.jacobian_calls + (2 * len(structure.outer) + 1) * structure.joint.calls

    @property
    def jacobian_calls(self) -> int:
        return self.linear_calls + (0 if self.rough else 2 * len(self.start) * self.calls)

    def remember(self, point: Array, steps: Array) -> None:
        """As a start for the modes of points near this."""
        self._solved.appendleft((point.copy(), steps))

    def modes(self, points: Array) -> Modes:
        """For points as (point, outer parameter)."""
        guesses = np.stack([self._guesses(point) for point in points], axis=1)
        modes = self._modes_from(points, guesses, 100)
        for point, steps, cost in zip(points, modes.steps, modes.cost, strict=True):
            if np.isfinite(cost):
                self.remember(point, steps)
        return modes

    def linear_model(self, point: Array) -> LinearMixedModel:
        for linear in self._linear:
            if np.array_equal(linear.point, point):
                return linear
        structure = self.structure
        steps = self.steps_at(point)
        jacobian = np.zeros((len(self.likelihood.owner), len(point)))
        sds = structure.sd_columns
        others = np.setdiff1d(np.arange(len(structure.outer)), structure.variance_columns)
        jacobian[:, others] = self._by_outer(point, steps, others, self.runs.spare)
        # An sd of the model's may be in its formulas, but it is no sign of a short step if not.
        sds = sds[[self.names[column] in self.problem.model.parameters for column in sds]]
        jacobian[:, sds] = self._by_outer(point, steps, sds, 0)
        self._linear.appendleft(
            LinearMixedModel(structure, point.copy(), steps, jacobian, self.typical, self.limits)
        )
        return self._linear[0]

    def steps_at(self, point: Array) -> Array:
        """The conditional modes."""
        for known, steps in self._solved:
            if np.array_equal(known, point):
                return steps
        return self.modes(point[None]).steps[0]

    def forget_linear_models(self) -> None:
        """As those that were made at rough modes should be, before errors are taken from one."""
        self._linear.clear()

    def predict(self, points: Array, view: View | None = None, strict: bool = False) -> Array:
        """At the conditional modes."""
        steps = np.array([self.steps_at(point) for point in points.T])
        return self.structure.joint.predict(self.structure.values(points.T, steps).T, view, strict)

    def cost(self, points: Array, data_sets: np.ndarray) -> tuple[Array, Array]:
        cost = self.modes(points.T).cost
        if self.priors:
            pairs = zip(self.parameters, points, strict=True)
            cost -= sum(prior.log_density_on_search_scale(values) for prior, values in pairs)
        return np.where(np.isfinite(cost), cost, np.inf), self.structure.scales(points.T).copy()

    def score_and_information(
        self, points: Array, scales: Array, data_sets: np.ndarray
    ) -> tuple[Array, Array]:
        """The information is that of the linear mixed model."""
        scores = []
        informations = []
        for point in points.T:
            linear = self.linear_model(point)
            root = information_root(linear)
            informations.append(root.T @ root)
            scores.append(self._score(linear, informations[-1].diagonal()))
        return self.with_prior_terms(points, np.array(scores), np.array(informations))

    def linearised(self, point: Array) -> Linearisation:
        """In the outer parameters, with a root of their information as the weighted Jacobian."""
        linear = self.linear_model(point)
        scales = self.structure.scales(point[None])
        return Linearisation(
            objective=self,
            point=point,
            sizes=np.where(self.logarithmic, point, np.maximum(abs(point), 1e-3 * self.typical)),
            mean=linear.mean,
            jacobian=linear.jacobian,
            scales=scales,
            errors=self.errors(point, information_root(linear)),
            residual_dof=np.full(len(scales), np.inf),
            scale_quantiles=scales.repeat(len(SCORES), axis=1),
            corrected=False,
            marginal=-float(linear.solution.cost),
        )

    def _by_outer(self, point: Array, steps: Array, columns: np.ndarray, spare: float) -> Array:
        """The Jacobian at fixed steps. Its differences may take `spare` calls to grow."""
        if not columns.size:
            return np.empty((len(self.likelihood.owner), 0))

        def predict(values: Array) -> Array:
            points = np.tile(point, (values.shape[1], 1))
            points[:, columns] = values.T
            return self.structure.predict(points, steps)

        sizes = self.limits[columns], self.typical[columns], self.precision
        spare /= self.linear_calls
        return differentiate(predict, point[columns, None], *sizes, spare).jacobian[..., 0]

    def _score(self, linear: LinearMixedModel, curvature: Array) -> Array:
        """Where the linear model has the exact derivative, it is not left to differences."""
        point = linear.point
        score = linear.mean_score(linear.solution)
        if self.rough:
            score[linear.variances] += linear.variance_derivatives[0] / linear.stretch
            return score
        sizes = np.where(self.logarithmic, point, np.maximum(np.abs(point), 0.05 * self.typical))
        sizes[linear.variances] = linear.stretch / 5
        with np.errstate(divide="ignore"):
            moves = np.diag(STEP * np.minimum(curvature**-0.5, sizes))
        room = np.abs(self.limits - point[:, None]).min(axis=1)
        moves = np.where(room > 1e-3 * moves, np.minimum(moves, room), moves)  # to stay central
        stencil = np.vstack([point + moves, point - moves]).clip(*self.limits.T)
        guesses = np.array([linear.predicted_steps(trial) for trial in stencil])
        modes = self._modes_from(stencil, guesses[None], USUAL_ITERATIONS + 1)
        up, down = np.split(stencil, 2)
        lengths = (up - down).diagonal()
        with np.errstate(all="ignore"):
            of_cost, of_log_det = (
                np.subtract(*np.split(np.where(np.isfinite(modes.cost), part, np.nan), 2)) / lengths
                for part in (modes.cost, modes.half_log_det)
            )
        score -= finite(of_log_det)
        score[linear.variances] = -finite(of_cost[linear.variances])
        return score

    def _modes_from(self, points: Array, guesses: Array, iterations: int) -> Modes:
        structure = self.structure
        per_run = self.likelihood.size + len(structure.joint.names)
        per_point = max(
            (2 * structure.colours + 1) * per_run, structure.rows.size * guesses.shape[-1]
        )
        size = max(1, MOST_NUMBERS // per_point)
        tolerance = 1e-4 if self.rough else 1e-9
        parts = [
            conditional_modes(structure, points[part], guesses[:, part], tolerance, iterations)
            for part in np.array_split(np.arange(len(points)), -(-len(points) // size))
        ]
        return Modes(*(np.concatenate(field) for field in zip(*parts, strict=True)))

    def _guesses(self, point: Array) -> Array:
        """No steps, those of the nearest point that was solved, and those of a linear model."""
        guesses = np.zeros((3, *self.structure.latents.shape))
        if self._solved:
            guesses[1] = self._solved[self._nearest(point, [at for at, _ in self._solved])][1]
        if self._linear:
            linear = self._linear[self._nearest(point, [model.point for model in self._linear])]
            guesses[2] = linear.predicted_steps(point)
        return guesses

    def _nearest(self, point: Array, known: list[Array]) -> int:
        sizes = np.abs(known) + np.abs(point) + 0.05 * self.typical
        return int((((np.array(known) - point) / sizes) ** 2).sum(axis=1).argmin())


def information_root(linear: LinearMixedModel) -> Array:
    """Its transpose times it is the information about the outer parameters."""
    return np.vstack([linear.mean_root(linear.solution), linear.variance_root()])
