"""The Python side of the ODE integrator: solve a batch, each run by the strategy that it needs.

Every run starts with the cheapest. One that proves stiff, slides along a switch or grows back from
noise is solved again from its start, so its result does not depend on the rest of its batch.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from uqlab.core.errors import UsageError
from uqlab.core.memory import require_memory
from uqlab.core.numbers import Array
from uqlab.native.simd import LANES, lanes_for
from uqlab.solvers import codes
from uqlab.solvers.delayed_runs import DelayedRuns
from uqlab.solvers.event_location import new_locator
from uqlab.solvers.integrator import integrate
from uqlab.solvers.ode_kernels import Kernels
from uqlab.solvers.rosenbrock import new_implicit
from uqlab.solvers.schedule import Schedule
from uqlab.solvers.small_states import FLOOR
from uqlab.solvers.workspace import Plan, new_work
from uqlab.symbolic.delays import has_delays
from uqlab.symbolic.derivatives import with_accumulators
from uqlab.symbolic.sliding import TooManySwitches
from uqlab.symbolic.system import System

# The error control of small states, from the cheapest; see `small_states`.
MIXED, RELATIVE, STRICT = range(3)
TAYLOR_RELATIVE_STEPS = 1000  # for which a Taylor series has relative control anyway, at small cost

_REASONS = {
    codes.BAD_INITIAL: "the initial value of {state} is not a finite number",
    codes.BAD_DERIVATIVE: (
        "the derivative of {state} is not a finite number at t = {t:.6g} "
        "(look for a division by zero, or the log, root or power of a negative number)"
    ),
    codes.STEP_TOO_SMALL: (
        "{state} grows without limit or is singular near t = {t:.6g} (check the signs of its terms)"
    ),
    codes.TOO_MANY_STEPS: (
        "the solver had used all its steps at t = {t:.6g} (try stiff=True, or raise step_limit, "
        "rtol or atol)"
    ),
    codes.CHATTER: (
        "the equations flip without end between the sides of a condition at t = {t:.6g}, in a way "
        "that cannot be solved as sliding along it (write the condition as a plain comparison, "
        "or smooth it with tanh)"
    ),
    codes.ACCUMULATING_EVENTS: (
        "an event recurs ever sooner, without end, at t = {t:.6g} (add an event or a condition "
        "that brings the states to rest)"
    ),
    codes.REGROWN: (
        "{state} grows back at t = {t:.6g} from below 1e-300, which a floating-point number cannot "
        "hold (add a small inflow, let an event set it to 0, or solve for its logarithm)"
    ),
    codes.STIFF: (
        "the equations prove stiff at t = {t:.6g}, and millions of pairs of their states act on "
        "each other (slow the fastest rate, take what it drives to be at equilibrium, merge some "
        "groups, set stiff=False and raise step_limit, or set stiff=True and allow it much time)"
    ),
    codes.HISTORY_FULL: (
        "the steps within one lag had filled the gigabyte that a run may keep of its past at "
        "t = {t:.6g} (raise rtol, shorten the lag, or delay a sum in place of its terms)"
    ),
    codes.BAD_EVENT: "an event at t = {t:.6g} gives {state} a value that is not a finite number",
    codes.ENDLESS_EVENTS: "events on {state} set each other off without end at t = {t:.6g}",
    codes.TOO_FAST: (
        "{state} changes too fast to follow after t = {t:.6g} (look for a very high or unbounded "
        "rate, also at the last age, or a condition that flips to and fro)"
    ),
}


class Strategy(NamedTuple):
    """How a run is solved."""

    implicit: bool
    sliding: bool
    control: int
    pieces: int = 0  # of the history, if there are delays


@dataclass(frozen=True, eq=False)
class Solver:
    """A system with its tolerances. `atol` has a value per state, NaN for automatic.

    With `stiff` None, a trajectory is solved again by the implicit method if it proves stiff.
    """

    system: System
    rtol: float
    atol: Array
    max_step: float
    step_limit: int
    stiff: bool | None
    control: int = MIXED
    delayed: DelayedRuns | None = None  # if the system is one whose delays have been lowered

    @cached_property
    def kernels(self) -> Kernels:
        return self._kernels(sliding=False)

    @cached_property
    def _sliding_kernels(self) -> Kernels | None:
        if self.delayed and self.delayed.delays.in_switches:
            return None  # the rate at which such a surface moves is not in the graph
        with suppress(TooManySwitches):
            return self._kernels(sliding=True)
        return None

    def _kernels(self, sliding: bool) -> Kernels:
        delays = self.delayed.delays.count if self.delayed else 0
        may_use_series = not (self.stiff or delays)
        return Kernels(self.system, self.rtol, may_use_series, sliding, delays)

    @cached_property
    def _lowered(self) -> "Solver | None":
        """If there are delays. The integral of a delay state is unused, so may have any error."""
        if not has_delays(self.system):
            return None
        delayed = DelayedRuns(self.system)
        atol = np.append([np.inf] * delayed.delays.count, self.atol)
        return replace(self, system=delayed.delays.system, atol=atol, delayed=delayed)

    @cached_property
    def _accumulating(self) -> dict[tuple[str, ...], "Solver"]:
        return {}

    def accumulating(self, names: tuple[str, ...]) -> "Solver":
        """A solver whose last states are the increments of these outputs, to relative accuracy."""
        if names not in self._accumulating:
            atol = np.append(self.atol, [np.nan] * len(names))
            system = with_accumulators(self.system, names)
            self._accumulating[names] = replace(self, system=system, atol=atol, control=RELATIVE)
        return self._accumulating[names]

    def solve(
        self,
        parameters: Array,
        times: Array,
        schedule: Schedule,
        states: Array | None = None,
    ) -> tuple[Array, dict[int, str]]:
        """Solve for each column of `parameters`, at rising `times`, from `states` if given.

        Returns the states and then the derived outputs as (output, time, run), and the reason for
        each run that failed. The values of such a run mean nothing.
        """
        lowered = self._lowered
        if lowered and lowered.delayed:
            if states is not None:
                raise UsageError(
                    "A model with delays cannot be restarted from its states, which do not hold "
                    "its past; run it from its start."
                )
            parameters, schedule, bad = lowered.delayed.with_lags(parameters, schedule, times[-1])
            values, failures = lowered.solve(parameters, times, schedule)
            return values[lowered.delayed.delays.count :], failures | bad
        given = np.empty((0, parameters.shape[1])) if states is None else states
        if self.system.accumulators:
            schedule = schedule.split_at(times)
        strategy = Strategy(bool(self.stiff), sliding=False, control=self.control)
        if self.delayed:
            strategy = strategy._replace(pieces=self.delayed.first_pieces())
        values, outcomes = self._solve(strategy, parameters, times, schedule, given)
        failures = explain(outcomes, self.system.states, self.system.alarms)
        if self.delayed:
            for run in np.flatnonzero(outcomes[:, 0] == codes.TOO_MANY_STEPS).tolist():
                failures[run] += "; a fast rate that acts through a short lag needs a lag of 0"
        return values, failures

    def _solve(
        self, strategy: Strategy, parameters: Array, times: Array, schedule: Schedule, given: Array
    ) -> tuple[Array, Array]:
        """By this strategy, and then by others for the runs that ask for them."""
        values, outcomes = self._in_blocks(strategy, parameters, times, schedule, given)
        unfinished = outcomes[:, 0].nonzero()[0]
        statuses = outcomes[unfinished, 0]
        for status in set(statuses.tolist()):
            fallback = self._fallback(strategy, int(status))
            if fallback is None:
                continue
            # A block lasts as long as its slowest lane, so like trajectories go together.
            runs = unfinished[statuses == status]
            runs = runs[np.argsort(outcomes[runs, 1], kind="stable")]
            their_schedule = schedule._replace(changed=schedule.changed.take(runs, axis=1))
            values[..., runs], outcomes[runs] = self._solve(
                fallback, parameters.take(runs, axis=1), times, their_schedule, given[:, runs]
            )
        return values, outcomes

    def _fallback(self, strategy: Strategy, status: int) -> Strategy | None:
        if status == codes.STIFF and self.kernels.suits_implicit:
            return strategy._replace(implicit=True)
        if status == codes.REGROWN and strategy.control < STRICT:
            return strategy._replace(control=strategy.control + 1)
        if status == codes.HISTORY_FULL and self.delayed:
            pieces = 4 * strategy.pieces
            return strategy._replace(pieces=pieces) if self.delayed.has_room_for(pieces) else None
        flipping = status in (codes.CHATTER, codes.ACCUMULATING_EVENTS, codes.TOO_MANY_STEPS)
        may_slide = flipping and not strategy.sliding and self.kernels.can_slide
        if may_slide and self._sliding_kernels:
            return strategy._replace(sliding=True)
        return None

    def _in_blocks(
        self, strategy: Strategy, parameters: Array, times: Array, schedule: Schedule, given: Array
    ) -> tuple[Array, Array]:
        """All at once, unless the histories of a whole block would take too much memory."""
        width = self.delayed.runs_in_block(strategy.pieces) if self.delayed else LANES
        if width == LANES:
            return self._integrate(strategy, parameters, times, schedule, given)
        parts = []
        for first in range(0, parameters.shape[1], width):
            runs = slice(first, first + width)
            their_schedule = schedule._replace(changed=schedule.changed[:, runs].copy())
            theirs = parameters[:, runs].copy()
            parts.append(self._integrate(strategy, theirs, times, their_schedule, given[:, runs]))
        values, outcomes = zip(*parts, strict=True)
        return np.concatenate(values, axis=2), np.concatenate(outcomes)

    def _integrate(
        self, strategy: Strategy, parameters: Array, times: Array, schedule: Schedule, given: Array
    ) -> tuple[Array, Array]:
        """One call of the compiled integrator."""
        kernels = self._sliding_kernels if strategy.sliding else self.kernels
        assert kernels is not None
        states = len(self.system.states)
        events = len(self.system.armed)
        outputs = states + len(self.system.outputs)
        runs = parameters.shape[1]
        lanes = lanes_for(runs)
        kernel = kernels.main.compiled(lanes)
        kernel_rows = kernels.main.rows
        implicit = None
        if strategy.implicit:
            jacobian = kernels.jacobian
            compiled_jacobian = jacobian.kernel.compiled(lanes)
            kernel_rows = max(kernel_rows, jacobian.kernel.rows)
            implicit = new_implicit(compiled_jacobian.address, jacobian, lanes)
        locator = None
        if kernels.monitors is not None:
            # Chatter is given up on early where sliding is still to be tried.
            rounds = 4 if kernels.can_slide and not strategy.sliding else 100
            most_chatter = rounds * (2 + len(kernels.monitors.pinned))
            locator = new_locator(kernels.monitors, most_chatter, kernels.locks, events, lanes)
        plan = self.plan(strategy, kernels, kernel.address, times, schedule, resumes=len(given) > 0)
        require_memory(
            outputs * len(times) * (lanes + runs) / 2,
            f"Solving for {outputs:,} states and outputs at {len(times):,} times",
            "report fewer times, or merge some groups",
        )
        work = new_work(
            parameters=len(parameters),
            events=events,
            locks=kernels.locks,
            surfaces=kernels.surfaces,
            kernel_rows=kernel_rows,
            states=states,
            outputs=outputs,
            times=len(times),
            lanes=lanes,
        )
        values = np.empty((outputs, len(times), runs))
        outcomes = np.empty((runs, 3))
        given = np.array(given, float, order="C")
        if self.delayed:
            floor = FLOOR if strategy.control == MIXED else 0.0
            attached = self.delayed.attach(plan, work, implicit, parameters, strategy.pieces, floor)
            plan = attached.plan
            implicit = attached.implicit
        integrate(plan, work, implicit, locator, parameters, given, values, outcomes)
        return values, outcomes

    def plan(
        self,
        strategy: Strategy,
        kernels: Kernels,
        address: int,
        times: Array,
        schedule: Schedule,
        resumes: bool,
    ) -> Plan:
        system = self.system
        taylor = bool(kernels.main.pieces[codes.TAYLOR_TERMS]) and not strategy.implicit
        relative_steps = kernels.relative_steps
        if strategy.control >= RELATIVE:
            relative_steps = np.full(len(system.states), np.inf)
        elif taylor:
            relative_steps = np.maximum(relative_steps, TAYLOR_RELATIVE_STEPS)
        stiff_steps = np.inf
        if self.stiff is None:  # about as many as take the time of a whole implicit run
            stiff_steps = min(500 + kernels.entries / 4, self.step_limit / 2)
        return Plan(
            kernel=address,
            times=times,
            start=float(schedule.starts[0]),
            end=float(times[-1]),
            schedule=schedule,
            rtol=self.rtol,
            atol=self.atol,
            max_step=self.max_step,
            step_limit=self.step_limit,
            relative_steps=relative_steps,
            strict=strategy.control == STRICT,
            has_breakpoints=bool(kernels.main.pieces[codes.SIGNATURE]),
            has_delays=False,
            accumulators=system.accumulators,
            tracks_peak=system.tracks_peak,
            armed=np.array([armed and not resumes for armed in system.armed], dtype=bool),
            taylor=taylor,
            stiff_steps=stiff_steps,
        )


def explain(
    outcomes: Array, states: Sequence[str], alarms: Mapping[str, str] | None = None
) -> dict[int, str]:
    """Why each run failed, from its status, the time it reached and the state at fault."""
    failures = {}
    for run in outcomes[:, 0].nonzero()[0]:
        status, t, culprit = outcomes[run]
        state = states[int(culprit)]
        if status == codes.BAD_EVENT and alarms and state in alarms:
            failures[int(run)] = f"at t = {t:.6g}, {alarms[state]}"
        else:
            failures[int(run)] = _REASONS[int(status)].format(state=state, t=t)
    return failures
