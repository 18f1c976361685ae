"""The strategies by which a system can be solved, and what the integrator needs for each."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from uqlab.core.memory import require_memory
from uqlab.core.numbers import Array
from uqlab.solvers import codes
from uqlab.solvers.delayed_runs import DelayedRuns
from uqlab.solvers.event_location import Locator, new_locator
from uqlab.solvers.ode_kernels import Kernels
from uqlab.solvers.rosenbrock import Implicit, error_weight, new_implicit
from uqlab.solvers.schedule import Schedule
from uqlab.solvers.workspace import Plan, Work, new_work
from uqlab.symbolic.delays import has_delays
from uqlab.symbolic.sliding import TooManySwitches
from uqlab.symbolic.system import System

# The error control of small states, from the cheapest; see `small_states`.
MIXED, RELATIVE, STRICT = range(3)
TAYLOR_RELATIVE_STEPS = 1000  # for which a Taylor series has relative control anyway, at small cost


class Strategy(NamedTuple):
    """How a run is solved."""

    implicit: bool
    sliding: bool
    control: int
    pieces: int = 0  # of the history, if there are delays


class Integration(NamedTuple):
    """The integrator's arguments for one strategy and one width of block, in one thread."""

    plan: Plan
    work: Work
    implicit: Implicit | None
    locator: Locator | None
    owners: tuple[object, ...]  # of the machine code that those have the addresses of

    @property
    def size(self) -> int:
        """How many numbers its large arrays hold."""
        slots, rows, lanes = self.work.solution.shape
        matrices = (
            len(self.implicit.entries) + self.implicit.lu.pattern.size if self.implicit else 0
        )
        return lanes * (slots * rows + len(self.work.p) + matrices)


@dataclass(frozen=True, eq=False)
class Strategies:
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
    may_use_series: bool = True
    mixes_at_once: bool = False  # whether small states have mixed control from the first step on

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
        may_use_series = self.may_use_series and not (self.stiff or delays)
        return Kernels(self.system, self.rtol, may_use_series, sliding, delays)

    @cached_property
    def _without_delays(self) -> Self | None:
        """The integral of a delay state is unused, so may have any error."""
        if not has_delays(self.system):
            return None
        delayed = DelayedRuns(self.system)
        atol = np.append([np.inf] * delayed.delays.count, self.atol)
        return replace(self, system=delayed.delays.system, atol=atol, delayed=delayed)

    @property
    def lowered(self) -> Self:
        """With any delays lowered to states."""
        return self._without_delays or self

    def fallback(self, strategy: Strategy, status: int) -> Strategy | None:
        """The next to try, for a run that has ended with this status."""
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

    def integration(
        self,
        strategy: Strategy,
        lanes: int,
        parameters: int,
        slots: int,
        schedule: Schedule,
        step_limit: int,
    ) -> Integration:
        """For so many rows of `parameters`, and at most so many `slots` of output times."""
        kernels = self._sliding_kernels if strategy.sliding else self.kernels
        assert kernels is not None
        states = len(self.system.states)
        events = len(self.system.armed)
        outputs = states + len(self.system.outputs)
        kernel = kernels.main.compiled(lanes)
        owners = [kernel]
        kernel_rows = kernels.main.rows
        implicit = None
        if strategy.implicit:
            jacobian = kernels.jacobian
            compiled_jacobian = jacobian.kernel.compiled(lanes)
            owners.append(compiled_jacobian)
            kernel_rows = max(kernel_rows, jacobian.kernel.rows)
            weight = 1.0 if kernels.interpolates else error_weight(self.rtol)
            implicit = new_implicit(compiled_jacobian.address, jacobian, lanes, weight)
        locator = None
        if kernels.monitors is not None:
            # Chatter is given up on early where sliding is still to be tried.
            rounds = 4 if kernels.can_slide and not strategy.sliding else 100
            most_chatter = rounds * (2 + len(kernels.monitors.pinned))
            locator = new_locator(kernels.monitors, most_chatter, kernels.locks, events, lanes)
        require_memory(
            outputs * slots * lanes / 2,
            f"Solving for {outputs:,} states and outputs at {slots:,} times",
            "report fewer times, or merge some groups",
        )
        work = new_work(
            parameters=parameters,
            events=events,
            locks=kernels.locks,
            surfaces=kernels.surfaces,
            kernel_rows=kernel_rows,
            states=states,
            outputs=outputs,
            times=slots,
            lanes=lanes,
        )
        plan = self._plan(strategy, kernels, kernel.address, schedule, step_limit)
        return Integration(plan, work, implicit, locator, tuple(owners))

    def _plan(
        self,
        strategy: Strategy,
        kernels: Kernels,
        address: int,
        schedule: Schedule,
        step_limit: int,
    ) -> Plan:
        system = self.system
        taylor = bool(kernels.main.pieces[codes.TAYLOR_TERMS]) and not strategy.implicit
        relative_steps = kernels.relative_steps
        if strategy.control >= RELATIVE:
            relative_steps = np.full(len(system.states), np.inf)
        elif self.mixes_at_once:
            relative_steps = np.zeros(len(system.states))
        elif taylor:
            relative_steps = np.maximum(relative_steps, TAYLOR_RELATIVE_STEPS)
        stiff_steps = np.inf
        if self.stiff is None:  # about as many as take the time of a whole implicit run
            stiff_steps = min(500 + kernels.entries / 4, self.step_limit / 2)
        return Plan(
            kernel=address,
            start=float(schedule.starts[0]),
            schedule=schedule,
            rtol=self.rtol,
            atol=self.atol,
            max_step=self.max_step,
            step_limit=step_limit,
            relative_steps=relative_steps,
            strict=strategy.control == STRICT,
            has_breakpoints=bool(kernels.main.pieces[codes.SIGNATURE]),
            has_delays=False,
            accumulators=system.accumulators,
            tracks_peak=system.tracks_peak,
            armed=np.array(system.armed, dtype=bool),
            taylor=taylor,
            stiff_steps=stiff_steps,
        )
