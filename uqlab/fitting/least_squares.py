"""`LeastSquares`: weighted least squares by lmfit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from uqlab.core.numbers import Array, as_count
from uqlab.execution.running import progress_bar
from uqlab.fitting.linearisation import Slopes, differentiate, errors
from uqlab.fitting.problem import Problem
from uqlab.fitting.solution import Solution

MOST_ROUNDS = 50


@dataclass(frozen=True, kw_only=True)
class LeastSquares:
    """A local search from the parameters' values, within their limits, for about `max_runs` runs.

    It is lmfit's trust-region reflective method, restarted with fresh scales and noise estimates
    until a restart changes nothing. Errors come from the model's slopes at the estimate.
    """

    max_runs: int = 50_000

    def __post_init__(self) -> None:
        as_count(self.max_runs, "max_runs", 1)

    def _solve(self, problem: Problem, seed: int) -> Solution:
        with progress_bar("Fitting", None) as bar:
            return _Search(problem, self.max_runs, bar).solve()


class _Spent(Exception):
    """The budget of runs is used up."""


class _Search:
    def __init__(self, problem: Problem, budget: int, bar: Any) -> None:
        self.problem, self.budget, self.bar, self.runs = problem, budget, bar, 0
        self.precision = problem.model._precision
        self.theta = np.array([each.value for each in problem._free.values()], dtype=float)
        self.limits = np.array([each.limits for each in problem._free.values()])
        width = np.diff(self.limits).ravel()
        self.typical = np.where(self.theta, np.abs(self.theta), np.where(width < np.inf, width, 1))
        self.observed = problem._rows["observed"].to_numpy()
        self.sd = problem._rows["sd"].to_numpy(copy=True)
        self.sizes = {}
        for name, (covered, _) in problem._noise.items():
            self.sd[covered] = self.sizes[name] = np.abs(self.observed[covered]).max() or 1

    def solve(self) -> Solution:
        self.predict(self.theta[:, None], strict=True)
        slopes, converged, spent = self.slopes(self.theta), False, False
        for _ in range(MOST_ROUNDS):
            theta, sd = self.theta, self.sd.copy()
            try:
                self.descend(slopes.scales)
            except _Spent:
                spent = True
            fitted, slopes = self.predict(self.theta[:, None])[:, 0], self.slopes(self.theta)
            freedom = self.estimate_noise(fitted, slopes)
            # Settled: the restart moved the predictions by a negligible part of the noise.
            moved = np.abs(slopes.jacobian @ (self.theta - theta))
            settled = (moved <= 1e-4 * self.sd + self.precision * np.abs(fitted)).all()
            converged = bool(not spent and settled and np.allclose(sd, self.sd, rtol=1e-3, atol=0))
            if converged or spent:
                break
        found = errors(slopes.jacobian / self.sd[:, None], self.precision)
        return Solution(
            "least squares",
            self.theta,
            slopes.scales,
            fitted,
            self.sd,
            freedom,
            found,
            converged,
            self.runs,
        )

    def predict(self, points: Array, strict: bool = False) -> Array:
        size = points.shape[1]
        self.runs += size
        self.bar.update(size)
        theta = dict(zip(self.problem._free, points, strict=True))
        return self.problem._predictions(theta, size, strict)

    def slopes(self, theta: Array) -> Slopes:
        return differentiate(self.predict, theta, self.limits, self.typical, self.precision)

    def descend(self, scales: Array) -> None:
        """One search by lmfit, in variables that start at 1. The best point is kept as it goes."""
        import lmfit

        origin, least, variables = self.theta, np.inf, lmfit.Parameters()
        for position, (low, high) in enumerate(
            1 + (self.limits - origin[:, None]) / scales[:, None]
        ):
            variables.add(f"x{position}", 1.0, min=low, max=high)

        def point(values: Any) -> Array:
            moves = np.array([each.value for each in values.values()]) - 1
            return np.clip(origin + moves * scales, *self.limits.T)

        def residuals(values: Any) -> Array:
            nonlocal least
            if self.runs >= self.budget:
                raise _Spent
            theta = point(values)
            # A failed run is NaN, at which the trust region shrinks.
            scaled = (self.predict(theta[:, None])[:, 0] - self.observed) / self.sd
            if scaled @ scaled < least:
                least, self.theta = scaled @ scaled, theta
            return scaled

        def jacobian(values: Any) -> Array:
            return self.slopes(point(values)).jacobian * scales / self.sd[:, None]

        with np.errstate(all="ignore"):
            search = lmfit.Minimizer(residuals, variables, nan_policy="propagate")
            search.least_squares(
                max_nfev=int(self.budget) + 10, jac=jacobian, ftol=1e-13, xtol=1e-13, gtol=1e-15
            )

    def estimate_noise(self, fitted: Array, slopes: Slopes) -> dict[str, float]:
        """Update each estimated sd, and return the degrees of freedom that it rests on."""
        leverage = errors(slopes.jacobian / self.sd[:, None], self.precision).leverage
        freedom = {}
        for name, (covered, limits) in self.problem._noise.items():
            freedom[name] = float((1 - leverage[covered]).sum())
            if freedom[name] > 0.01:
                squares = ((fitted - self.observed)[covered] ** 2).sum()
                floor = 100 * self.precision * self.sizes[name]  # for data without noise
                self.sd[covered] = np.clip(max(np.sqrt(squares / freedom[name]), floor), *limits)
            else:
                freedom[name] = np.nan
        return freedom
