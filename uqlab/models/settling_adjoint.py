"""The derivatives of a steady state, by the adjoint of the run that comes to rest there.

The implicit function theorem would need the conserved totals, and fails where the equilibrium
depends on the path to it, as the final size of an epidemic does. The run's adjoint needs neither.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from uqlab.core.numbers import Array
from uqlab.models.settling import MOST_STEPS, RUNGS, SteadyStates
from uqlab.solvers.forward_sweep import Solution
from uqlab.solvers.sweeps import Differentiation, Gradient, Sweeps

DRIFT = 100  # that round-off may bring about in the longest steps, in units of the nearness


class Rest(NamedTuple):
    """Runs up the ladder of `SteadyStates`, on a tape."""

    states: Array  # (state and then probe, run); NaN for a run whose derivatives have no limit
    rungs: np.ndarray  # at which the derivatives are taken
    solution: Solution


class SteadyAdjoint:
    """For the states at rest, and then for these `derived` rows of the outputs."""

    def __init__(
        self, steady_states: SteadyStates, derived: Sequence[int], by: Differentiation
    ) -> None:
        ladder = steady_states.ladder
        assert ladder is not None
        self._steady_states = steady_states
        equations = steady_states.long_run.equations
        self.observed = [*range(len(equations.states)), *derived]
        self._sweeps = Sweeps(
            equations.solver,
            [ladder.timetable.times],
            self.observed,
            ladder.schedule,
            by._replace(rtol=None),
            stiff=np.array([True]),
            most_steps=2 * MOST_STEPS,
            reports_probes=True,
        )

    def forward(self, rows: Array, given: Array | None = None) -> Rest:
        """As `SteadyStates.of_rows`, with the same states. Those `given` have probes too."""
        long_run = self._steady_states.long_run
        count = len(long_run.passive)
        steady, _ = self._steady_states.of_rows(rows, None if given is None else given[:count])
        solution = self._sweeps.forward(rows, rows[:0], given)
        course = solution.values[:count]
        probes = solution.values[-count:]
        runs = np.arange(rows.shape[1])
        with np.errstate(all="ignore"):
            sizes = np.maximum(np.abs(course), np.abs(probes)).max(axis=1, keepdims=True)
            near = long_run.nearness(np.maximum(np.abs(course), np.abs(probes)), sizes)
            rests = np.abs(course - steady[:, None]) <= near
            rests[:, 1:] &= np.abs(np.diff(probes, axis=1)) <= 0.1 * near[:, 1:]
            rests &= np.abs(probes - course - (probes - course)[:, -1:]) <= DRIFT * near
            rests = np.asarray((rests | np.isinf(steady[:, None])).all(axis=0))
            rests &= self._outputs_agree(solution, steady, rows)
            rests[0] = False
            # The adjoint of a very long step loses digits, so the earliest rung is the best.
            rungs = self._past_switches(rests, steady, rows).argmax(axis=0)
            response = probes[:, rungs, runs] - course[:, rungs, runs]
            has_faded = np.abs(response) <= long_run.model.capabilities.precision * sizes[:, 0]
            response[(steady == 0) & has_faded] = 0
            states = np.concatenate([steady, steady + response])
        states[:, (rungs == 0) | (solution.statuses[0] != 0)] = np.nan
        return Rest(states, rungs, solution)

    def backward(self, rest: Rest, by_observed: Array, kept: np.ndarray | None = None) -> Gradient:
        """From the derivatives of a result by what is `observed` at rest; see `Sweeps.backward`."""
        runs = np.arange(len(rest.rungs))
        by_values = np.zeros((len(self.observed), len(RUNGS), len(runs)))
        by_values[:, rest.rungs, runs] = by_observed
        return self._sweeps.backward(rest.solution, by_values, kept)

    def _outputs_agree(self, solution: Solution, steady: Array, rows: Array) -> np.ndarray:
        """As (rung, run). A derived output may go on changing with the time itself."""
        long_run = self._steady_states.long_run
        derived = solution.values[len(steady) : len(self.observed)]
        if not len(derived):
            return np.ones(derived.shape[1:], bool)
        limits = long_run.outputs(steady, rows)[self.observed[len(steady) :], None]
        sizes = np.fmax.reduce(np.abs(derived), axis=1, keepdims=True)
        allowed = DRIFT * long_run.model.capabilities.precision * sizes
        return np.asarray((~(np.abs(derived - limits) > allowed) | np.isinf(limits)).all(axis=0))

    def _past_switches(self, rests: np.ndarray, steady: Array, rows: Array) -> np.ndarray:
        """Those `rests`, as (rung, run), that no switch in time is still to disturb."""
        long_run = self._steady_states.long_run
        rungs, runs = rests.nonzero()
        times = self._sweeps.timetable.times[rungs]
        rests[rungs, runs] = long_run.is_past_switches(times, steady[:, runs], rows[:, runs])
        return rests
