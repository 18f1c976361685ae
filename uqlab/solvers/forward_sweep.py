"""The main loop for many experiments at once, in which each lane has output times of its own.

It takes the explicit steps of `integrator`, and can keep them on a tape for `backward_sweep`. A
lane stops once it has passed its last output time.

A *rough* solution does not follow a state far below its greatest size so far, and sets it to zero
once it has faded. A dose that has long been absorbed then does not keep the steps short.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import EPSILON, Array
from uqlab.native.compiling import call_kernel, entry_point, inlined, not_inlined
from uqlab.native.simd import (
    LaneArray,
    LaneGroup,
    Mask,
    Vector,
    bitmask,
    broadcast,
    first_lane,
    lane_groups,
    maximum,
    sign,
    where,
)
from uqlab.solvers import small_states, step_control
from uqlab.solvers.bernstein import SAMPLES
from uqlab.solvers.breakpoints import find_breakpoints
from uqlab.solvers.codes import BAD_DERIVATIVE, CONSTANTS, DERIVATIVES, INITIAL, OK, OUTPUTS
from uqlab.solvers.dense_output import interpolate
from uqlab.solvers.event_location import Locator, locate_events
from uqlab.solvers.events import pass_switch
from uqlab.solvers.integrator import initialise, pass_crossings
from uqlab.solvers.tape import (
    AFTER,
    BEFORE,
    DONE,
    OUTPUT,
    PERIOD,
    STATES,
    STEP,
    SWITCH,
    Lanes,
    Tape,
    Timetable,
    add_entry,
    copy_rows,
    load_row,
    load_times,
)
from uqlab.solvers.workspace import SWITCHED, Plan, Work, differ

FINISHED = -1  # the status of a lane that has all its outputs
ROUGH = 0.01  # in a rough solution, a state's atol over rtol times its greatest size
FADED = 0.1  # and likewise the size below which it becomes zero


class Forward(NamedTuple):
    """What this loop needs besides a `Plan` and a `Work`. In its functions it is `f`."""

    timetable: Timetable
    lanes: Lanes
    tape: Tape
    rough: bool
    derived: LaneArray  # scratch for the derived outputs; no rows if none is observed
    begun: LaneArray  # the count of output times at the start of the period


@entry_point
def forward_sweep(
    plan: Plan,
    w: Work,
    g: Locator | None,
    f: Forward,
    parameters: Array,
    values: Array,
    statuses: NDArray[np.int64],
    ends: NDArray[np.int64],
) -> None:
    """Fill `values` (observed row, time × run of an experiment), and each run's status.

    `ends` gets the count of the tape's entries after each block.
    """
    runs = parameters.shape[1]
    f.tape.used[:] = 0
    for block in range(len(ends)):
        first = block * len(w.t)
        load_times(f.timetable, f.lanes, runs, first)
        for s in range(len(w.y)):
            for i in lane_groups():
                w.scale[s, i] = 0.0
        entries = f.tape.used[0]
        rows = f.tape.used[1]
        for attempt in range(2):
            f.tape.used[0] = entries
            f.tape.used[1] = rows
            _solve_block(plan, w, g, f, parameters, first)
            if attempt > 0 or f.rough or not small_states.needs_rescaling(plan, w):
                break
        _copy_out(w, f, values, statuses, first)
        ends[block] = f.tape.used[0]


@inlined
def _copy_out(w: Work, f: Forward, values: Array, statuses: NDArray[np.int64], first: int) -> None:
    size = len(statuses) // (len(f.timetable.offsets) - 1)
    for lane in range(min(len(w.t), len(statuses) - first)):
        total = 0.0
        for row in range(len(values)):
            observed = f.timetable.observed[row]
            for slot in range(int(f.lanes.counts[lane])):
                value = w.solution[slot, observed, lane]
                values[row, f.lanes.places[lane] + slot * size] = value
                total += 0 * value
        is_broken = w.status[lane] == OK and total != 0
        statuses[first + lane] = BAD_DERIVATIVE if is_broken else int(w.status[lane])


@inlined
def _solve_block(
    plan: Plan, w: Work, g: Locator | None, f: Forward, parameters: Array, first: int
) -> None:
    periods = len(plan.schedule.starts)
    for period in range(periods):
        for position in range(len(f.timetable.varying) if period else len(parameters)):
            row = f.timetable.varying[position] if period else position
            load_row(plan.schedule, period, parameters, row, first, w.p)
        call_kernel(plan.kernel, CONSTANTS, w.t, w.y, w.p, w.constants)
        if period == 0:
            _start(plan, w, g, f, parameters, first)
        for i in lane_groups():
            f.begun[i] = w.outputs_done[i]

        is_last = period == periods - 1
        end = plan.end if is_last else plan.schedule.starts[period + 1]
        while _pass_breakpoints(plan, w, g, f, end, is_last):
            step_control.restart(plan, w)
            while step_control.choose_step_sizes(plan, w, None):
                if f.rough:
                    _widen_tolerances(plan, w)
                any_small = step_control.try_step(plan, w, None)
                if g is not None:
                    locate_events(plan, w, None, g)
                any_crossed = step_control.accept_or_reject(plan, w, None, g)
                if any_small:
                    small_states.follow(plan, w, None)
                _advance(plan, w, g, f)
                if g is None and f.rough:
                    _clear_faded_states(plan, w)
                if g is not None and any_crossed:
                    if f.tape.states:
                        _record_switch(w, g, f.tape, w.t, at_root=True)
                    pass_crossings(plan, w, g)

        if len(f.derived):
            _derive_outputs(plan, w, f)
        if f.tape.states:
            _record_memory(w, f.tape, PERIOD, period, w.t, 0)
    for i in lane_groups():
        w.status[i] = where(w.status[i] == FINISHED, OK, w.status[i])


@inlined
def _start(
    plan: Plan, w: Work, g: Locator | None, f: Forward, parameters: Array, first: int
) -> None:
    """Events may fire at the start, so the tape first gets the states from before them."""
    for i in lane_groups():
        w.t[i] = plan.start
        w.status[i] = OK
        w.accepted[i] = SWITCHED
        w.outputs_done[i] = 0
        for event in range(len(plan.armed)):
            w.triggers[event, i] = 0.0 if plan.armed[event] else np.inf
        for lock in range(len(w.locks)):
            w.locks[lock, i] = 0.0
        for slot in range(len(w.solution)):
            for s in range(len(w.y)):
                w.solution[slot, s, i] = 0.0
    if f.tape.states and len(plan.armed):
        call_kernel(plan.kernel, INITIAL, w.t, w.y, w.p, w.y)
        _record_switch(w, g, f.tape, w.t, at_root=False)
    initialise(plan, w, g, parameters[:0], first)
    for i in lane_groups():
        w.t_out[i] = f.lanes.times[0, i]
        w.t_out_next[i] = f.lanes.times[1, i]
        for s in range(len(w.y) if f.rough else 0):
            w.floor[s, i] = 0.0
            w.scale[s, i] = 0.0


@inlined
def _widen_tolerances(plan: Plan, w: Work) -> None:
    """`scale` holds each state's greatest size."""
    for s in range(len(w.y)):
        for i in lane_groups():
            w.scale[s, i] = maximum(abs(w.y[s, i]), w.scale[s, i])
            w.atol[s, i] = maximum(ROUGH * plan.rtol * w.scale[s, i], w.atol[s, i])


@inlined
def _clear_faded_states(plan: Plan, w: Work) -> None:
    """After a step. A state that merely passes through zero has not faded."""
    any_faded = 0
    for s in range(len(w.y)):
        for i in lane_groups():
            size = maximum(abs(w.y[s, i]), 0.25 * w.h[i] * abs(w.k[0, s, i]))
            faded = (size < FADED * plan.rtol * w.scale[s, i]) & (w.y[s, i] != 0)
            faded &= w.accepted[i] != 0
            w.y[s, i] = where(faded, 0.0, w.y[s, i])
            w.accepted[i] = where(faded, SWITCHED, w.accepted[i])
            any_faded |= bitmask(faded)
    if any_faded:
        call_kernel(plan.kernel, DERIVATIVES, w.t, w.y, w.p, w.f_temp)
        for i in lane_groups():
            for s in range(len(w.y)):
                w.k[0, s, i] = where(w.accepted[i] == SWITCHED, w.f_temp[s, i], w.k[0, s, i])


@inlined
def _pass_breakpoints(
    plan: Plan, w: Work, g: Locator | None, f: Forward, end: float, is_last: bool
) -> bool:
    """Take the lanes at a breakpoint past it, and find the next. False once all are at `end`."""
    for i in lane_groups():
        arrived = (w.status[i] == OK) & (w.t[i] == w.t_stop[i])
        w.t_new[i] = w.t[i]
        w.t[i] = where(arrived, w.t_resume[i], w.t[i])
        w.accepted[i] = where((w.t[i] < end) | is_last, SWITCHED, 0.0)  # as in the integrator
        while bitmask(arrived & _is_due(w, i, w.t[i])):
            _store(w, f.lanes, i, arrived & _is_due(w, i, w.t[i]), w.y)
    if f.tape.states and (g is not None or len(plan.armed) or plan.has_breakpoints):
        _record_switch(w, g, f.tape, w.t_new, at_root=False)
    if g is not None or len(plan.armed):
        pass_switch(plan, w, g, at_root=False)
    for i in lane_groups():
        in_period = (w.t[i] < end) | is_last
        while True:
            due = in_period & (w.status[i] == OK) & (w.t_out[i] <= w.t[i])
            if not bitmask(due):
                break
            _store(w, f.lanes, i, due, w.y)
    return find_breakpoints(plan, w, end)


@inlined
def _advance(plan: Plan, w: Work, g: Locator | None, f: Forward) -> None:
    """Record the accepted steps, output the times that they have passed, and move to their ends."""
    tape = f.tape
    first = add_entry(tape, STEP, 0, w.y, 0) if tape.states else 0
    for i in lane_groups():
        accepted = w.accepted[i] != 0
        t = w.t[i]
        fraction = broadcast(1.0) if g is None else where(accepted, g.high[i], 1.0)
        at_stop = (w.h[i] == w.t_stop[i] - t) & (fraction == 1)
        reached = where(accepted, where(at_stop, w.t_stop[i], w.t_new[i]), t)
        tape.rows[first + BEFORE, i] = t
        tape.rows[first + AFTER, i] = reached
        tape.rows[first + DONE, i] = w.outputs_done[i]
        until = reached
        if g is not None:  # a time within round-off of a crossing is output after it
            until -= where(w.accepted[i] == SWITCHED, 64 * EPSILON * abs(reached), 0.0)
        while bitmask(accepted & _is_due(w, i, until)):
            interpolate(plan, w, None, i, w.t_out[i] - t)
            _store(w, f.lanes, i, accepted & _is_due(w, i, until), w.y_temp)
        w.t[i] = reached
        for s in range(len(w.y)):
            w.y[s, i] = where(accepted, w.y_new[s, i], w.y[s, i])
            if not plan.taylor:  # first same as last
                w.k[0, s, i] = where(accepted, w.k[6, s, i], w.k[0, s, i])


@inlined
def _is_due(w: Work, i: LaneGroup, until: Vector) -> Mask:
    """Whether the next output time lies before this."""
    return (w.status[i] == OK) & (w.t_out[i] < until)


@inlined
def _store(w: Work, lanes: Lanes, i: LaneGroup, due: Mask, states: LaneArray) -> None:
    """At the next output time of each lane that is `due`."""
    done = w.outputs_done[i]
    left = due
    while bitmask(left):
        slot = int(w.outputs_done[first_lane(i, left)])
        here = left & (done == slot)
        for s in range(len(w.y)):
            w.solution[slot, s, i] = where(here, states[s, i], w.solution[slot, s, i])
        w.t_out_next[i] = where(here, lanes.times[slot + 2, i], w.t_out_next[i])
        w.t_out[i] = where(here, lanes.times[slot + 1, i], w.t_out[i])
        left &= ~here
    w.outputs_done[i] = where(due, done + 1, done)
    w.status[i] = where(due & (done + 1 == lanes.counts[i]), FINISHED, w.status[i])


@inlined
def _derive_outputs(plan: Plan, w: Work, f: Forward) -> None:
    """At the times of the period that has just ended, while the parameters are still its own."""
    states = len(w.y)
    earliest = len(w.solution)
    latest = 0
    for lane in range(len(w.t)):
        if w.outputs_done[lane] > f.begun[lane]:
            earliest = min(earliest, int(f.begun[lane]))
            latest = max(latest, int(w.outputs_done[lane]))
    for slot in range(earliest, latest):
        solution = w.solution[slot]
        call_kernel(plan.kernel, OUTPUTS, f.lanes.times[slot], solution, w.p, f.derived)
        first = add_entry(f.tape, OUTPUT, slot, solution, 0) if f.tape.states else 0
        for i in lane_groups():
            chosen = (f.begun[i] <= slot) & (w.outputs_done[i] > slot)
            f.tape.rows[first + DONE, i] = where(chosen, 1.0, 0.0)
            for row in range(len(f.derived)):
                known = solution[states + row, i]
                solution[states + row, i] = where(chosen, f.derived[row, i], known)


@not_inlined
def _record_switch(
    w: Work, g: Locator | None, tape: Tape, before: LaneArray, at_root: bool
) -> None:
    """For the lanes marked `SWITCHED`, whose time was `before`."""
    roots = 0 if g is None else len(g.sides)
    row = _record_memory(w, tape, SWITCH, 0, before, 1 + roots)
    for i in lane_groups():
        tape.rows[row, i] = where((w.status[i] == OK) & (w.accepted[i] == SWITCHED), 1.0, 0.0)
        if g is not None:
            for j in range(roots):
                crossed = differ(sign(g.samples[SAMPLES - 1, j, i]), g.sides[j, i]) & at_root
                tape.rows[row + 1 + j, i] = where(crossed, 1.0, 0.0)


@inlined
def _record_memory(w: Work, tape: Tape, kind: int, index: int, before: LaneArray, more: int) -> int:
    """An entry with the triggers and the locks. Returns the first of so many `more` rows."""
    triggers = len(w.triggers)
    locks = len(w.locks)
    first = add_entry(tape, kind, index, w.y, triggers + locks + more)
    for i in lane_groups():
        tape.rows[first + BEFORE, i] = before[i]
        tape.rows[first + AFTER, i] = w.t[i]
        tape.rows[first + DONE, i] = w.outputs_done[i]
    row = first + STATES + tape.states
    copy_rows(w.triggers, 0, tape.rows, row, triggers)
    copy_rows(w.locks, 0, tape.rows, row + triggers, locks)
    return row + triggers + locks
