"""The Python side of the two sweeps: many experiments in one call, and a gradient through them.

Only the explicit method is used. A run that needs any other ends with a status that says so, and
is left to the `Solver`.
"""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import Array
from uqlab.native.simd import LANES, aligned
from uqlab.solvers.adjoint_kernel import AdjointKernel, with_probe
from uqlab.solvers.backward_sweep import Backward, backward_sweep
from uqlab.solvers.event_location import Locator, new_locator
from uqlab.solvers.forward_sweep import Forward, forward_sweep
from uqlab.solvers.ode_kernels import Kernels
from uqlab.solvers.schedule import Schedule
from uqlab.solvers.solver import Solver, Strategy
from uqlab.solvers.tape import STATES, Timetable, new_lanes, new_tape
from uqlab.solvers.workspace import Plan, Work, new_work

MOST_TAPE_ROWS = 2**21  # half a gigabyte


class TapeFull(Exception):
    """The steps of these runs would take too much memory."""


class Differentiation(NamedTuple):
    """What a gradient is by, and how exact it is."""

    rows: Sequence[int]  # of the parameters, and then of the inputs, whose rows a schedule fills
    sizes: Mapping[int, float]  # typical ones, by row; see `with_probe`
    rtol: float | None  # for a rough gradient


class Solution(NamedTuple):
    values: Array  # (observed row, time, run of an experiment)
    statuses: NDArray[np.int64]  # (experiment, run)
    parameters: Array
    schedule: Schedule
    ends: NDArray[np.int64]  # of each block on the tape


class _Scratch(threading.local):
    """One thread's work arrays, which last from call to call."""

    forward: Forward | None = None
    work: Work
    locator: Locator | None
    backward: Backward


class Sweeps:
    """For experiments with these output `times`, and the periods of this `schedule`.

    `observed` has positions among the states and then the derived outputs. Arrays of parameters
    have a column for each run of the first experiment, then of the next, and so on.
    """

    def __init__(
        self,
        solver: Solver,
        times: Sequence[Array],
        observed: Sequence[int],
        schedule: Schedule,
        by: Differentiation | None = None,
    ) -> None:
        states = len(solver.system.states)
        derived = [row - states for row in observed if row >= states]
        self._derives = bool(derived)
        self._taped_states = states if by else 0
        self._rough = bool(by and by.rtol)
        self._solver = solver = _for_gradients(solver, by) if by else solver
        self._kernels = Kernels(solver.system, solver.rtol, False, False) if by else solver.kernels
        self._function = self._kernels.main.compiled()
        self._slots = max(map(len, times))
        self._plan = self._plan_for(schedule, max(course[-1] for course in times))
        probes = len(solver.system.states) - states
        differs = (schedule.shift != schedule.shift[0]) | (schedule.source != schedule.source[0])
        self._timetable = Timetable(
            np.concatenate(times).clip(min=self._plan.start),
            np.cumsum([0, *map(len, times)], dtype=np.int64),
            np.array([row + probes * (row >= states) for row in observed], np.int64),
            np.flatnonzero(differs.any(axis=0)).astype(np.int64),
        )
        self._scratch = _Scratch()
        self._adjoint = None
        if by:
            self._adjoint = AdjointKernel(solver.system, states, by.rows, derived)
            self._adjoint_function = self._adjoint.kernel.compiled()
            seeds = [
                row if row < states else states + derived.index(row - states) for row in observed
            ]
            self._seeded = self._timetable._replace(observed=np.array(seeds, np.int64))
            sources = schedule.source[:, list(by.rows)]
            self._unscheduled = int((sources[0] < 0).sum())
            positions = np.arange(len(by.rows))
            targets = np.where(sources < 0, positions, self._unscheduled + sources)
            self._targets = np.ascontiguousarray(targets, np.int64)

    def forward(self, parameters: Array, changed: Array) -> Solution:
        """`changed` is that of these runs' schedule. A run whose status is not 0 means nothing."""
        scratch = self._scratch
        if scratch.forward is None:
            scratch.forward = self._allocate(len(parameters))
        plan = self._plan
        if len(changed):
            plan = plan._replace(schedule=plan.schedule._replace(changed=changed))
        timetable = self._timetable
        runs = parameters.shape[1]
        size = runs // (len(timetable.offsets) - 1)
        values = np.empty((len(timetable.observed), len(timetable.times) * size))
        statuses = np.empty(runs, np.int64)
        ends = np.empty(-(-runs // LANES), np.int64)
        while True:
            forward = scratch.forward
            forward_sweep(
                plan, scratch.work, scratch.locator, forward, parameters, values, statuses, ends
            )
            needed = int(forward.tape.used[2])
            if needed <= len(forward.tape.rows):
                break
            if needed > MOST_TAPE_ROWS:
                raise TapeFull
            rows = min(3 * needed // 2, MOST_TAPE_ROWS)
            scratch.forward = forward._replace(tape=new_tape(rows, self._taped_states))
        by_time = values.reshape(len(values), -1, size)
        return Solution(by_time, statuses.reshape(-1, size), parameters, plan.schedule, ends)

    def backward(self, solution: Solution, by_values: Array) -> tuple[Array, Array]:
        """For this thread's last `solution`, from the derivatives of a result by its values.

        Returns those by the rows of the parameters that are differentiated, and by `changed`.
        """
        scratch = self._scratch
        assert scratch.forward is not None
        schedule = solution.schedule
        runs = solution.parameters.shape[1]
        gradient = np.zeros((self._unscheduled + len(schedule.changed), runs))
        backward_sweep(
            scratch.backward,
            schedule,
            self._seeded,
            scratch.forward.lanes,
            scratch.forward.tape,
            solution.ends,
            solution.parameters,
            np.ascontiguousarray(by_values).reshape(len(by_values), -1),
            gradient[: len(scratch.backward.sums)],
        )
        return gradient[: self._unscheduled], gradient[self._unscheduled :]

    def _plan_for(self, schedule: Schedule, end: float) -> Plan:
        strategy = Strategy(implicit=False, sliding=False, control=self._solver.control)
        times = np.full(self._slots, max(end, schedule.starts[0]))
        address = self._function.address
        return self._solver.plan(strategy, self._kernels, address, times, schedule, resumes=False)

    def _allocate(self, parameters: int) -> Forward:
        scratch = self._scratch
        system = self._solver.system
        kernels = self._kernels
        events = len(system.armed)
        scratch.work = new_work(
            parameters=parameters,
            events=events,
            locks=kernels.locks,
            surfaces=0,
            kernel_rows=kernels.main.rows,
            states=len(system.states),
            outputs=len(system.states) + len(system.outputs),
            times=self._slots,
            lanes=LANES,
        )
        scratch.locator = None
        roots = 0
        if kernels.monitors is not None:
            roots = len(kernels.monitors.pinned)
            scratch.locator = new_locator(
                kernels.monitors, 4 * (2 + roots), kernels.locks, events, LANES
            )
        if self._adjoint:
            address = self._adjoint_function.address
            clears = self._rough and scratch.locator is None
            scratch.backward = self._adjoint.new_work(address, self._slots, self._targets, clears)
        longest_entry = STATES + self._taped_states + events + kernels.locks + 1 + roots
        return Forward(
            self._timetable,
            new_lanes(self._slots),
            new_tape(longest_entry, self._taped_states),
            self._rough,
            aligned(len(system.outputs) if self._derives else 0),
            aligned(),
        )


def _for_gradients(solver: Solver, by: Differentiation) -> Solver:
    """With a graph of its own, so that the kernels of both sweeps lay out their locks alike."""
    system = solver.system
    if by.rtol:
        return replace(solver, system=replace(system, graph=system.graph.copy()), rtol=by.rtol)
    atol = np.append(solver.atol, [np.nan] * len(system.states))
    return replace(solver, system=with_probe(system, by.sizes), atol=atol)
