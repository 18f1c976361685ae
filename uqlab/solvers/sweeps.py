"""The Python side of a gradient: a forward sweep that keeps a tape, and the backward sweep over it.

Only the explicit method is used. A run that needs any other ends with a status that says so.
"""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from uqlab.core.numbers import Array
from uqlab.solvers.adjoint_kernel import AdjointKernel, with_probe
from uqlab.solvers.backward_sweep import Backward, backward_sweep
from uqlab.solvers.forward_sweep import ForwardSweep, Pass, Solution
from uqlab.solvers.integrator import integrate
from uqlab.solvers.schedule import Schedule
from uqlab.solvers.solver import Solver
from uqlab.solvers.strategies import Integration, Strategy
from uqlab.solvers.tape import STATES, Tape, new_tape
from uqlab.solvers.timetable import Block, new_block

MOST_TAPE_ROWS = 2**21  # half a gigabyte, in the widest block


class TapeFull(Exception):
    """The steps of these runs would take too much memory."""


class Differentiation(NamedTuple):
    """What a gradient is by, and how exact it is."""

    rows: Sequence[int]  # of the parameters, and then of the inputs, whose rows a schedule fills
    sizes: Mapping[int, float]  # typical ones, by row; see `with_probe`
    rtol: float | None  # for a rough gradient


class _Scratch(threading.local):
    """One thread's arrays, which last from call to call."""

    def __init__(self) -> None:
        self.tapes: dict[tuple[int, int], Tape] = {}  # by the number of the pass, and the lanes
        self.backward: dict[int, tuple[Backward, Block, object]] = {}  # by the lanes


class Sweeps(ForwardSweep):
    """A forward sweep that can be differentiated `by` some of its parameters."""

    shares_runs = False

    def __init__(
        self,
        solver: Solver,
        times: Sequence[Array],
        observed: Sequence[int],
        schedule: Schedule,
        by: Differentiation,
    ) -> None:
        self._states = states = len(solver.system.states)
        self._rough = bool(by.rtol)
        solver = _for_gradients(solver, by)
        probes = len(solver.system.states) - states
        super().__init__(solver, times, [r + probes * (r >= states) for r in observed], schedule)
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
        return not (strategy.implicit or strategy.sliding)

    def integrate_pass(self, taken: Pass, parts: Integration, solution: Solution) -> Pass:
        """Again with a longer tape, if the steps do not fit on it."""
        plan, work, implicit, locator, _ = parts
        lanes = len(work.t)
        key = len(solution.passes), lanes
        tape = self._scratch.tapes.get(key)
        if tape is None:
            roots = 0 if locator is None else len(locator.sides)
            longest_entry = STATES + self._states + len(work.triggers) + len(work.locks) + 1 + roots
            tape = new_tape(longest_entry, self._states, self._rough, lanes)
        ends = np.empty(-(-len(taken.runs) // lanes), np.int64)
        while True:
            self._scratch.tapes[key] = tape = tape._replace(ends=ends)
            tape.used[:] = 0
            integrate(plan, work, implicit, locator, tape, solution.request, taken.runs)
            needed = int(tape.used[2])
            if needed <= len(tape.rows):
                return taken._replace(tape=tape)
            if needed > MOST_TAPE_ROWS:
                raise TapeFull
            tape = new_tape(min(3 * needed // 2, MOST_TAPE_ROWS), self._states, self._rough, lanes)

    def backward(self, solution: Solution, by_values: Array) -> tuple[Array, Array]:
        """For this thread's last `solution`, from the derivatives of a result by its values.

        Returns those by the rows of the parameters that are differentiated, and by `changed`.
        """
        schedule = solution.schedule
        parameters = solution.request.parameters
        gradient = np.zeros((self._unscheduled + len(schedule.changed), parameters.shape[1]))
        by_values = np.ascontiguousarray(by_values)
        for _, runs, tape in solution.passes:
            assert tape is not None
            work, block, _ = self._backward_work(tape.rows.shape[1])
            sums = gradient[: len(work.sums)]
            backward_sweep(
                work, schedule, self._seeded, block, tape, runs, parameters, by_values, sums
            )
        return gradient[: self._unscheduled], gradient[self._unscheduled :]

    def _backward_work(self, lanes: int) -> tuple[Backward, Block, object]:
        """With the machine code that it has the address of."""
        kept = self._scratch.backward
        if lanes not in kept:
            function = self._adjoint.kernel.compiled(lanes)
            clears = self._rough and self.solver.kernels.monitors is None
            work = self._adjoint.new_work(
                function.address, self.slots, self._targets, clears, lanes
            )
            kept[lanes] = work, new_block(self.slots, lanes), function
        return kept[lanes]


def _for_gradients(solver: Solver, by: Differentiation) -> Solver:
    """With a graph of its own, so that the kernels of both sweeps lay out their locks alike."""
    system = solver.system
    solver = replace(solver, may_use_series=False)
    if by.rtol:
        return replace(solver, system=replace(system, graph=system.graph.copy()), rtol=by.rtol)
    atol = np.append(solver.atol, [np.nan] * len(system.states))
    return replace(solver, system=with_probe(system, by.sizes), atol=atol)
