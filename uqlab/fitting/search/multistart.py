"""Search from many starts, and say what their ends show."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from uqlab.core.errors import UsageError
from uqlab.core.numbers import Array, as_count
from uqlab.core.wording import listing, number
from uqlab.execution.designs import latin_hypercube
from uqlab.fitting.problem.problem import Problem
from uqlab.fitting.search.descent import Ends, descend
from uqlab.fitting.search.local import Local
from uqlab.fitting.search.objective import Budget, Objective
from uqlab.fitting.search.sensitivities import Sensitivities

TIE = 0.01  # log-likelihoods that differ by less are equally good


@dataclass(frozen=True, kw_only=True)
class Search:
    """What the methods that search for a best point have in common.

    starts: the parameters' values, and the rest from a Latin hypercube. By default 32 for a
        compiled model and 16 for another, or fewer if `max_runs` is small.
    global_search: also start from the result of differential evolution.
    sensitivities: take slopes from the forward sensitivity equations of an equation model, not
        from differences between the runs of one batch.
    max_runs: roughly the most runs of the model.
    """

    starts: int | None = None
    global_search: bool = False
    sensitivities: bool = False
    max_runs: int = 500_000

    def __post_init__(self) -> None:
        as_count(self.max_runs, "max_runs", 1)
        if self.starts is not None:
            as_count(self.starts, "starts", 1)

    def _objective(self, problem: Problem, runs: Budget) -> Objective:
        return (Sensitivities if self.sensitivities else Objective)(problem, runs)

    def _explore(self, objective: Objective, seed: int) -> "Optima":
        objective.predict(objective.start[:, None], strict=True)
        usual = 32 if objective.problem.model._compiled else 16
        affordable = self.max_runs // (100 * (2 * len(objective.start) + 4))
        count = int(self.starts or max(1, min(usual, affordable)))
        starts = starting_points(objective, count, seed)
        if self.global_search:
            starts = np.column_stack([starts, _evolve(objective, seed)])
        ends = descend(objective, starts)
        _require_possible(objective, ends)
        return Optima(objective, ends)


class Optima(NamedTuple):
    objective: Objective
    ends: Ends

    @property
    def tied(self) -> np.ndarray:
        return np.flatnonzero(self.ends.cost <= self.ends.cost.min() + TIE)

    @property
    def best(self) -> Array:
        """Of the ends that tie, that of the parameters' values, or else the nearest to those."""
        points, (start, typical) = self.ends.points, (self.objective.start, self.objective.typical)
        gaps = np.abs(points.T - start) / (np.abs(points.T) + typical)
        distance = np.where(np.arange(len(gaps)) == 0, 0, gaps.sum(axis=1))
        return points[:, self.tied[distance[self.tied].argmin()]]

    def warnings(self, local: Local) -> list[str]:
        count, points = len(self.ends.cost), self.ends.points[:, self.tied]
        if count > 2 and len(self.tied) == 1:
            return [
                f"Only one of {count} starts reached this fit, so a better one may exist; "
                "raise starts, or use global_search=True."
            ]
        # NaN for what is undetermined, which has a warning of its own.
        apart = np.abs(points.T - local.point) / (local.errors.sd + 1e-4 * local.sizes)
        if not (apart > 1).any():
            return []
        other = np.nanmax(apart, axis=1).argmax()
        values = [
            f"{self.objective.names[row]} = {number(points[row, other])}"
            for row in np.flatnonzero(apart[other] > 1)
        ]
        return [
            f"Other values fit at least as well ({listing(values)}), and the intervals leave them "
            "out; rule out one answer with bounds."
        ]

    def record(self) -> dict[str, Any]:
        """The ends, for `Fit.starts`."""
        return {
            "start_end": (("fitted", "start"), self.ends.points),
            "start_cost": ("start", self.ends.cost),
            "start_converged": ("start", self.ends.converged),
        }


def starting_points(objective: Objective, count: int, seed: int) -> Array:
    """The parameters' values, then by turns points from the priors and from round the values."""
    unit = latin_hypercube(len(objective.start), count - 1, seed)
    wide = np.arange(count - 1) % 2 == 0
    spread = np.where(wide, _spread(objective, unit, True), _spread(objective, unit, False))
    return np.column_stack([objective.start, spread])


def _spread(objective: Objective, unit: Array, wide: bool) -> Array:
    """From the unit cube to within a factor 5 of each value; if `wide`, to its prior or 100.

    A parameter on a logarithmic scale, or with a distribution for its starts, is always drawn wide.
    """
    rows = []
    for name, typical, row in zip(objective.names, objective.typical, unit, strict=True):
        each = objective.problem._start_from.get(name, objective.problem._free[name])
        factor, (low, high) = 100 if wide else 5, each.limits
        if (wide or each.log or name in objective.problem._start_from) and each._can_be_sampled:
            rows.append(each.quantile(row.clip(1e-6, 1 - 1e-6)))
        elif each.value:
            near, far = np.clip([each.value / factor, each.value * factor], low, high)
            rows.append(near * (far / near) ** row)
        else:
            near, far = np.clip([-typical, typical], low, high)
            rows.append(near + (far - near) * row)
    return np.clip(rows, objective.limits[:, :1], objective.limits[:, 1:])


def _evolve(objective: Objective, seed: int) -> Array:
    """Differential evolution (Storn and Price 1997), on at most half of the budget."""
    from scipy.optimize import differential_evolution

    def cost(unit: Array) -> Array:
        points = _spread(objective, unit, wide=True)
        return objective.cost(points, np.arange(unit.shape[1]))[0].clip(max=1e100)

    found = differential_evolution(
        cost,
        [(0, 1)] * len(objective.start),
        strategy="rand1bin",
        popsize=30,
        recombination=0.9,
        tol=0,
        atol=0.1,
        rng=seed,
        callback=lambda intermediate_result: objective.runs.used > objective.runs.most / 2,
        polish=False,
        updating="deferred",
        vectorized=True,
    )
    return _spread(objective, found.x[:, None], wide=True)


def _require_possible(objective: Objective, ends: Ends) -> None:
    if np.isfinite(ends.cost).any():
        return
    mean = objective.predict(objective.start[:, None])
    position = objective.likelihood.pointwise(mean, ends.scales[:, :1]).argmin()
    row = objective.problem._fitted_rows.iloc[position]
    raise UsageError(
        f"The data are impossible at every start: row {row['row'] + 1} has {row['observed']:g} for "
        f"{row['column']!r} where the model gives {mean[position, 0]:g}; change the initial "
        "values, the start or the noise model."
    )
