"""`profile`: follow the likelihood away from its peak, one parameter at a time."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import xarray as xr
from scipy import special

from uqlab.core.errors import UsageError, require_known
from uqlab.core.numbers import Array, as_seed
from uqlab.execution.ensemble import settings
from uqlab.execution.job import Running, makes_runs
from uqlab.fitting.assessment.profile import HIGHEST_SCORE, Profile
from uqlab.fitting.assessment.starting import point_of
from uqlab.fitting.checks import misfit_warnings
from uqlab.fitting.problem.problem import Problem
from uqlab.fitting.search.descent import descend, settle
from uqlab.fitting.search.local import Local, linearise
from uqlab.fitting.search.multistart import TIE, Search
from uqlab.fitting.search.objective import Objective, budget, require_problem

STEP = 0.3  # the rise in normal score that a step aims at
FARTHEST = 1000  # times a parameter's size, beyond which a profile is called open
MOST_STEPS = 80


@makes_runs
def profile(
    problem: Problem,
    at: Any = None,
    *,
    parameters: Sequence[str] | None = None,
    seed: int | None = None,
    **running: Unpack[Running],
) -> Profile:
    """Profile likelihood intervals (Venzon and Moolgavkar 1988, Appl Stat 37:87).

    Each of `parameters`, by default all, is moved in steps while the others and the noise are
    fitted anew. The search for the peak begins `at` a fit or a mapping, or else at many starts.
    """
    began, seed, warnings = time.perf_counter(), as_seed(seed), []
    with budget("Profiling") as runs:
        objective = Objective(require_problem(problem), runs)
        names = [parameters] if isinstance(parameters, str) else list(parameters or objective.names)
        require_known(names, objective.names, "estimated parameter", "parameters")
        optima = Search()._explore(objective, seed)
        point = optima.best if at is None else point_of(at, objective, seed)
        for attempt in range(4):
            peak = linearise(objective, settle(objective, point)[0], corrected=True)
            if not peak.has_errors:
                raise UsageError(
                    "No observations are left over to estimate the noise, so there is no profile; "
                    "state the noise, as with sd=."
                )
            rows = [objective.names.index(name) for name in names]
            branches = [_Branch(peak, row, side) for row in rows for side in (-1, 1)]
            if (better := _walk(peak, branches, watch=attempt < 3)) is None:
                break
            point = better
            warnings = [
                "The profile came upon a better fit than the one it set out from, and is centred "
                "on that; fit again with more starts."
            ]

    paths = [
        [(name, *step) for step in [*below.path[:0:-1], *above.path]]
        for name, below, above in zip(names, branches[::2], branches[1::2], strict=True)
    ]
    columns = zip(*(step for path in paths for step in path), strict=True)
    keys = ("point_parameter", "point_value", "point_score", "point_drop")
    data = xr.Dataset(
        {
            **{key: ("point", np.array(each)) for key, each in zip(keys, columns, strict=True)},
            "parameter": np.array(names),
            "estimate": ("parameter", peak.point[rows]),
            "limits": (("parameter", "end"), objective.limits[rows]),
            "ending": (("parameter", "end"), np.reshape([b.ending for b in branches], (-1, 2))),
        }
    )
    made = settings("profile", seed, runs.used, began, data_sha256=problem._digest)
    result = Profile(data, problem.model._card(), made, warnings)
    warnings += result._end_warnings() + optima.warnings(peak) + misfit_warnings(peak)
    return result


@dataclass
class _Branch:
    """One parameter, going one way."""

    peak: Local
    row: int
    side: int
    ending: str = ""

    def __post_init__(self) -> None:
        objective, row = self.peak.objective, self.row
        self.point, self.limit = self.peak.point, objective.limits[row, int(self.side > 0)]
        self.size = max(abs(self.point[row]), objective.typical[row])
        self.step = self.first_step = np.fmin(STEP * self.peak.errors.sd[row], 0.1 * self.size)
        self.direction = np.eye(len(self.point))[row]  # of all parameters, per unit of this one
        self.path = [(self.point[row], 0.0, 0.0)]  # value, signed score, drop in log-likelihood
        self.ending = "bound" * bool(self.point[row] == self.limit)

    def score(self, drop: float) -> float:
        """The normal score that is as rare as this drop in the log-likelihood.

        With estimated noise it goes by the F test, which is exact for a linear model (Bates and
        Watts 1988, Nonlinear Regression Analysis, section 6.1).
        """
        peak, root = self.peak, self.peak.errors.root[[self.row]]
        freedom, slots = peak.freedom(root)[0], peak.objective.likelihood.slot
        if np.isinf(freedom):
            return float(np.sqrt(2 * drop))
        counts = np.bincount(slots[slots >= 0])
        count = freedom * (1 + peak.noise_shares(root)[0] @ (counts / peak.left - 1))
        t = np.sqrt(freedom * np.expm1(min(2 * drop / count, 700)))
        return float(min(-special.ndtri(special.stdtr(freedom, -t)), 40))

    def guesses(self) -> list[Array]:
        """Starts for the next step: straight on, and with the other parameters as they are."""
        move = self.side * min(self.step, abs(self.limit - self.point[self.row]))
        ahead = (self.point + move * self.direction).clip(*self.peak.objective.limits.T)
        return [ahead, np.where(np.arange(len(ahead)) == self.row, ahead, self.point)]

    def take(self, point: Array, drop: float, score: float) -> None:
        """Move on, or else shorten the step. A search that failed has a `score` of NaN."""
        rise, value = score - abs(self.path[-1][1]), point[self.row]
        sudden = np.isfinite(rise) and self.step < 1e-6 * self.first_step
        if (rise < 3 * STEP or sudden) and value != self.point[self.row]:
            self.direction = (point - self.point) / (value - self.point[self.row])
            self.point, self.step = point, self.step * np.clip(STEP / max(rise, 1e-9), 0.5, 2.5)
            self.path.append((value, self.side * score, drop))
        else:
            self.step = abs(value - self.point[self.row]) / 3
        gone, left = abs(self.point[self.row] - np.array([self.path[0][0], self.limit]))
        if abs(self.path[-1][1]) >= HIGHEST_SCORE:
            self.ending = "crossed"
        elif np.isfinite(left) and left <= 1e-4 * min(gone, self.size):
            self.ending = "bound"
        elif np.isinf(left) and gone > FARTHEST * self.size:
            self.ending = "open"
        elif self.step < 1e-7 * self.first_step:
            self.ending = "failed"


def _walk(peak: Local, branches: list[_Branch], watch: bool) -> Array | None:
    """Advance all branches together. If told to `watch`, stop at a better point and return it."""
    objective = peak.objective
    (least,), _ = objective.cost(peak.point[:, None], np.arange(1))
    for _ in range(MOST_STEPS):
        if not (going := [each for each in branches if not each.ending]):
            break
        starts = np.column_stack([guess for each in going for guess in each.guesses()])
        held = np.arange(len(starts))[:, None] == np.repeat([each.row for each in going], 2)
        ends = descend(objective, starts, held=held, tolerance=1e-5)
        drops = (ends.cost - least).reshape(-1, 2)
        if watch and drops.min() < -10 * TIE:
            return ends.points[:, drops.argmin()]
        for branch, pair, first in zip(going, drops, range(0, held.shape[1], 2), strict=True):
            best, drop = first + pair.argmin(), max(pair.min(), 0)
            # A search that stopped short overstates the drop, which is harmless while it is small.
            sound = ends.converged[best] or drop < branch.path[-1][2] + 0.05
            branch.take(ends.points[:, best], drop, branch.score(drop) if sound else np.nan)
    for each in branches:
        each.ending = each.ending or "failed"
    return None
