"""The Python side of a gradient: a forward sweep that keeps a tape, and the backward sweep over it.

A run that slides along a switch has no adjoint, and ends with a status that says so.
"""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from uqlab.core.numbers import Array
from uqlab.native.field import Field
from uqlab.native.simd import LANES
from uqlab.solvers.adjoint_kernel import AdjointKernel, BackwardWork
from uqlab.solvers.backward_sweep import Chain, backward_sweep
from uqlab.solvers.forward_sweep import ForwardSweep, Pass, Solution
from uqlab.solvers.integrator import integrate
from uqlab.solvers.schedule import Schedule
from uqlab.solvers.solver import Solver
from uqlab.solvers.strategies import Integration, Strategy
from uqlab.solvers.tape import STATES, Tape, new_tape
from uqlab.symbolic.probes import with_probes

MOST_TAPE_ROWS = 2**21  # of the widest block: half a gigabyte
FIRST_TAPE_STEPS = 4096  # for which there is room at first; memory is taken only once it is used


class TapeFull(Exception):
    """The steps of these runs would take too much memory."""


class Differentiation(NamedTuple):
    """What a gradient is by, and how exact it is."""

    rows: Sequence[int]  # of the parameters, and then of the inputs, whose rows a schedule fills
    sizes: Mapping[int, float]  # typical ones, by row; see `with_probes`
    rtol: float | None  # for a rough gradient


class Gradient(NamedTuple):
    """The derivatives of a result, with a column for each run."""

    by_rows: Array  # of the parameters that are differentiated
    by_changed: Array  # of the schedule
    by_given: Array  # states; no rows if none were given


class _Scratch(threading.local):
    """One thread's arrays, which last from call to call."""

    def __init__(self) -> None:
        self.tapes: dict[tuple[int, int], Tape] = {}  # by the number of the pass, and the lanes
        self.backward: dict[tuple[bool, int], BackwardWork] = {}  # by the method, and the lanes


class Sweeps(ForwardSweep):
    """A forward sweep that can be differentiated `by` some of its parameters.

    Unless it is rough, its states are followed by their probes, also in any that are given. If it
    `reports_probes`, they follow the `observed` rows of its values, and take no derivatives.
    """

    shares_runs = False

    def __init__(
        self,
        solver: Solver,
        times: Sequence[Array],
        observed: Sequence[int],
        schedule: Schedule,
        by: Differentiation,
        stiff: np.ndarray | None = None,
        most_steps: int | None = None,
        reports_probes: bool = False,
    ) -> None:
        self._states = states = len(solver.system.states)
        self._rough = bool(by.rtol)
        solver = _for_gradients(solver, by)
        probes = len(solver.system.states) - states
        rows = [row + probes * (row >= states) for row in observed]
        if reports_probes:
            rows += range(states, states + probes)
        super().__init__(solver, times, rows, schedule, stiff, most_steps)
        self._scratch = _Scratch()
        derived = [row - states for row in observed if row >= states]
        self._adjoint = AdjointKernel(solver.system, states, by.rows, derived)
        seeds = [row if row < states else states + derived.index(row - states) for row in observed]
        self._seeded = self.timetable._replace(observed=np.array(seeds, np.int64))
        sources = schedule.source[:, list(by.rows)]
        self._unscheduled = int((sources[0] < 0).sum())
        targets = np.where(sources < 0, np.arange(len(by.rows)), self._unscheduled + sources)
        self._targets = np.ascontiguousarray(targets, np.int64)

    def allows(self, strategy: Strategy) -> bool:
        return not strategy.sliding

    @cached_property
    def initial(self) -> Field:
        """The initial values of the states, and of any probes."""
        return Field(self.solver.system.graph, self.solver.system.initial)

    def integrate_pass(self, taken: Pass, parts: Integration, solution: Solution) -> Pass:
        """Again with a longer tape, if the steps do not fit on it."""
        plan, work, implicit, locator, _ = parts
        lanes = len(work.t)
        key = len(solution.passes), lanes
        most_rows = MOST_TAPE_ROWS * LANES // lanes
        tape = self._scratch.tapes.get(key)
        if tape is None:
            roots = 0 if locator is None else len(locator.sides)
            longest_entry = STATES + self._states + len(work.triggers) + len(work.locks) + 1 + roots
            rows = min(FIRST_TAPE_STEPS * (STATES + self._states), most_rows)
            tape = new_tape(max(longest_entry, rows), self._states, self._rough, lanes)
        ends = np.empty(-(-len(taken.runs) // lanes), np.int64)
        while True:
            self._scratch.tapes[key] = tape = tape._replace(ends=ends)
            tape.used[:] = 0
            integrate(plan, work, implicit, locator, tape, solution.request, taken.runs)
            needed = int(tape.used[2])
            if needed <= len(tape.rows):
                return taken._replace(tape=tape)
            if needed > most_rows:
                raise TapeFull
            tape = new_tape(min(3 * needed // 2, most_rows), self._states, self._rough, lanes)

    def backward(
        self, solution: Solution, by_values: Array, kept: np.ndarray | None = None
    ) -> Gradient:
        """For this thread's last `solution`, from the derivatives of a result by its values.

        If it started from given states, `kept` says as (state, run) which were not initial values.
        """
        schedule = solution.schedule
        parameters = solution.request.parameters
        count = parameters.shape[1]
        gradient = np.zeros((self._unscheduled + len(schedule.changed), count))
        kept = np.empty((0, count)) if kept is None else np.ascontiguousarray(kept, float)
        by_given = np.zeros(kept.shape)
        sums = gradient[: self._targets.max(initial=-1) + 1]
        by_values = np.ascontiguousarray(by_values)
        chain = Chain(schedule, self._seeded, parameters, kept, by_values, sums, by_given)
        for strategy, runs, tape in _final_passes(solution):
            assert tape is not None
            work, stiff, block, _ = self._backward_work(strategy.implicit, tape.rows.shape[1])
            backward_sweep(work, stiff, block, tape, runs, chain)
        return Gradient(gradient[: self._unscheduled], gradient[self._unscheduled :], by_given)

    def _backward_work(self, implicit: bool, lanes: int) -> BackwardWork:
        works = self._scratch.backward
        if (implicit, lanes) not in works:
            clears = self._rough and self.solver.kernels.monitors is None
            works[implicit, lanes] = self._adjoint.new_work(
                self.slots, self._targets, clears, implicit, lanes
            )
        return works[implicit, lanes]


def _final_passes(solution: Solution) -> list[Pass]:
    """Without those whose runs have all been solved again."""
    if len(solution.passes) == 1:
        return solution.passes
    last = np.full(len(solution.request.steps), -1)
    for number, taken in enumerate(solution.passes):
        last[taken.runs] = number
    return [solution.passes[number] for number in np.unique(last)]


def _for_gradients(solver: Solver, by: Differentiation) -> Solver:
    """With a graph of its own, so that the kernels of both sweeps lay out their locks alike."""
    system = solver.system
    solver = replace(solver, may_use_series=False)
    if by.rtol:
        return replace(solver, system=replace(system, graph=system.graph.copy()), rtol=by.rtol)
    return replace(solver, system=with_probes(system, by.sizes), atol=np.tile(solver.atol, 2))
