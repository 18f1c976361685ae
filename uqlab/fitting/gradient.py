"""The log-likelihood with its gradient: by the adjoint where that holds, or else by differences."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from uqlab.core.numbers import Array
from uqlab.execution.computation import Computation
from uqlab.fitting.problem.score import Score
from uqlab.fitting.problem.stack import Stack
from uqlab.fitting.search.derivatives import compressed
from uqlab.fitting.search.objective import Objective
from uqlab.solvers.sweeps import TapeFull

BLOCK = 2_000_000  # predictions that are held at once
AGREEMENT = 100  # of two solutions' log-likelihoods, in units of the model's precision

Require = Callable[[int], None]  # raises an error if the model may not run at so many more points


class LikelihoodGradient:
    """Its `values` are (run, parameter), and lie within the limits.

    It counts the points that it has `differenced`. Where there is an adjoint, those are the runs
    that slide along a switch, and the points at which the adjoint is not finite or does not hold.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._score = Score(objective.likelihood)
        self._stack = objective.problem.operator.stack(objective.view, objective.names)
        self._adjoints: dict[float | None, Computation] = {}
        self.differenced = 0

    @cached_property
    def is_exact(self) -> bool:
        """Whether there is an adjoint, for all experiments at the parameters' values."""
        return self._stack is not None and self._stack.solves_known_values()

    def __call__(
        self, values: Array, rtol: float | None = None, require: Require | None = None
    ) -> tuple[Array, Array]:
        """The log-likelihood, which is NaN where a run fails, and its gradient."""
        objective = self._objective
        if self._stack is None or not len(values):
            return self._by_differences(values, require)
        if require:
            require(len(values))
        if not objective.runs.spend(len(values) * objective.calls):
            return np.full(len(values), np.nan), np.full(values.shape, np.nan)
        cells = self._adjoint(self._stack, rtol).at(values)
        is_sure = cells[0] == 1
        log_likelihood = cells[1]
        gradient = cells[2:].T
        if is_sure.all():
            return log_likelihood, gradient

        unsure = np.flatnonzero(~is_sure)
        if rtol:
            log_likelihood[unsure], gradient[unsure] = self(values[unsure], None, require)
            return log_likelihood, gradient
        plain = self._plain(values[unsure], require)
        allowed = AGREEMENT * objective.precision * (objective.likelihood.size + np.abs(plain))
        with np.errstate(invalid="ignore"):
            agrees = np.abs(log_likelihood[unsure] - plain) <= allowed
        log_likelihood[unsure] = plain
        again = unsure[np.isfinite(plain) & ~(agrees & np.isfinite(gradient[unsure]).all(axis=1))]
        log_likelihood[again], gradient[again] = self._by_differences(values[again], require)
        return log_likelihood, gradient

    @cached_property
    def _reach(self) -> np.ndarray:
        objective = self._objective
        return objective.problem.operator.reach(objective.view, objective.names)

    def _adjoint(self, stack: Stack, rtol: float | None) -> Computation:
        if rtol not in self._adjoints:
            function = partial(_by_adjoint, stack, self._score, rtol)
            cells = 2 + len(self._objective.names) + len(self._objective.likelihood.estimated)
            name = f"gradient {rtol} {stack.name}"
            self._adjoints[rtol] = Computation(function, cells, name, self._objective.precision)
        return self._adjoints[rtol]

    def _plain(self, values: Array, require: Require | None) -> Array:
        """The log-likelihood of ordinary runs."""
        if require:
            require(len(values))
        points, scales = np.split(values.T, [len(self._objective.names)])
        mean = self._objective.predict(points)
        log_likelihood = self._objective.likelihood.pointwise(mean, scales).sum(axis=0)
        return np.where(np.isnan(mean).any(axis=0), np.nan, log_likelihood)

    def _by_differences(self, values: Array, require: Require | None) -> tuple[Array, Array]:
        """The score times the Jacobian of the predictions, which is by central differences."""
        objective = self._objective
        count = len(objective.names)
        self.differenced += len(values)

        def predict(points: Array) -> Array:
            if require:
                require(points.shape[1])
            return objective.predict(points)

        predict_stencil = compressed(predict, self._reach) if len(values) else predict
        log_likelihood = np.empty(len(values))
        gradient = np.empty(values.shape)
        size = max(1, BLOCK // (objective.likelihood.size * (2 * count + 1)))
        for start in range(0, len(values), size):
            block = slice(start, start + size)
            points, scales = np.split(values[block].T, [count])
            mean, jacobian, _ = objective.differentiate(predict_stencil, points)
            scores = self._score(mean, scales)
            failed = np.isnan(mean).any(axis=0)
            log_likelihood[block] = np.where(failed, np.nan, scores.log_likelihood)
            gradient[block, :count] = np.einsum("or,opr->rp", scores.by_mean, jacobian)
            gradient[block, count:] = scores.by_scales.T
        return log_likelihood, gradient


def _by_adjoint(stack: Stack, score: Score, rtol: float | None, values: Array) -> Array:
    """As (cell, run): 1 if the run needs no check, its log-likelihood, and its gradient."""
    if len(values) <= stack.most_points:
        try:
            return _in_one_sweep(stack, score, rtol, values)
        except TapeFull:
            if len(values) == 1:
                return np.full((2 + values.size, 1), np.nan)
    return np.hstack([_by_adjoint(stack, score, rtol, half) for half in np.array_split(values, 2)])


def _in_one_sweep(stack: Stack, score: Score, rtol: float | None, values: Array) -> Array:
    count = values.shape[1] - len(score.likelihood.estimated)
    columns = np.ascontiguousarray(values.T)
    solved = stack.solve(columns[:count], stack.adjoint(rtol).trace)
    predictions = solved.predictions
    if stack.formulas:
        predictions = stack.formulas.completed(predictions, stack.names, columns[:count])
    scores = score(predictions, columns[count:])
    cells = np.empty((2 + len(columns), len(values)))
    cells[0] = 1
    cells[1] = scores.log_likelihood
    if stack.formulas:
        with np.errstate(all="ignore"):
            by_read, direct = stack.formulas.transposed(
                predictions, scores.by_mean, stack.names, columns[:count]
            )
        cells[2 : 2 + count] = stack.gradient(solved, by_read) + direct
    else:
        cells[2 : 2 + count] = stack.gradient(solved, scores.by_mean)
    cells[2 + count :] = scores.by_scales
    cells[:, solved.unsolved.any(axis=0)] = np.nan
    cells[0] = np.isfinite(cells).all(axis=0)
    doubtful = None if rtol else stack.doubtful(solved)
    if doubtful is not None:
        cells[0, doubtful.any(axis=0)] = 0
    return cells
