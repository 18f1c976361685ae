"""The main loop of the ODE integrator, which takes blocks of trajectories from start to end.

It restarts at each period of the schedule and at each breakpoint. Between those it tries a step,
looks for events within it, accepts or rejects it, and interpolates the output times that it passed.
Each lane has output times of its own, and ends at the last of them.

The branches of an argument that is None are not compiled. So the loop has variants for the explicit
and the implicit methods, with and without event location, and with and without a tape. Delays need
no variant, as their history stands between this loop and the model's kernel (see `delay_kernel`).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import EPSILON, Array
from uqlab.native.compiling import call_kernel, entry_point, inlined
from uqlab.native.simd import bitmask, broadcast, lane_groups, where
from uqlab.solvers import rough_solutions, small_states, step_control
from uqlab.solvers.breakpoints import find_breakpoints
from uqlab.solvers.codes import (
    AFTER_STEP,
    BAD_INITIAL,
    BEFORE_STEP,
    CHATTER,
    CONSTANTS,
    DERIVATIVES,
    HISTORY_FULL,
    IDLE,
    INITIAL,
    OK,
    OUTPUTS,
    REGROWN,
    STIFF,
)
from uqlab.solvers.dense_output import output_present_state, output_within_step, track_peak
from uqlab.solvers.event_location import Locator, locate_events
from uqlab.solvers.events import pass_switch
from uqlab.solvers.rosenbrock import Implicit
from uqlab.solvers.tape import (
    AFTER,
    BEFORE,
    DONE,
    OUTPUT,
    PERIOD,
    STEP,
    Tape,
    add_entry,
    nudge_probes,
    record_memory,
    record_switch,
)
from uqlab.solvers.timetable import Timetable, load_block, load_period
from uqlab.solvers.workspace import SWITCHED, Plan, Work, fail

FINISHED = -1  # the status of a lane that has ended in an earlier period


class Request(NamedTuple):
    """The runs of a batch, and the arrays that take their results."""

    timetable: Timetable
    parameters: Array  # (row, run)
    given: Array  # (state, run): the states at the start; with no rows, the initial values are
    values: Array  # (observed row, time, point)
    outcomes: Array  # (run; status, time reached, state at fault)
    steps: Array  # by run


@entry_point
def integrate(
    plan: Plan,
    w: Work,
    implicit: Implicit | None,
    g: Locator | None,
    tape: Tape | None,
    request: Request,
    runs: NDArray[np.int64],
) -> None:
    """Solve for these of the request's runs, which fill the blocks in this order."""
    lanes = len(w.t)
    entries = 0
    rows = 0
    for first in range(0, len(runs), lanes):
        load_block(request.timetable, request.values.shape[2], runs[first:], w.block)
        for s in range(len(w.y)):
            for i in lane_groups():
                w.scale[s, i] = 0.0
        for attempt in range(2):
            if tape is not None:
                tape.used[0] = entries
                tape.used[1] = rows
            # A tape holds only the last attempt, so that has to stand for all lanes.
            is_retry = attempt > 0 and tape is None
            _solve_block(plan, w, implicit, g, tape, request, is_retry)
            _copy_out(w, request, min(lanes, len(runs) - first), is_retry)
            if (
                attempt > 0
                or _is_rough(tape)
                or not small_states.needs_rescaling(plan, w, implicit)
            ):
                break
        if tape is not None:
            entries = tape.used[0]
            rows = tape.used[1]
            tape.ends[first // lanes] = entries


@inlined
def _is_rough(tape: Tape | None) -> bool:
    return tape is not None and tape.rough


@inlined
def _copy_out(w: Work, request: Request, width: int, is_retry: bool) -> None:
    """The first solution stands if a retry fails, unless that can be solved in another way."""
    block = w.block
    timetable = request.timetable
    are_adjacent = not is_retry and block.courses[0] == block.courses[width - 1]
    for lane in range(width):
        run = block.runs[lane]
        are_adjacent &= run == block.runs[0] + lane
        request.steps[run] = w.steps[lane] + (request.steps[run] if is_retry else 0.0)
        if not is_retry or w.status[lane] in (STIFF, CHATTER, REGROWN, HISTORY_FULL):
            request.outcomes[run, 0] = w.status[lane]
            request.outcomes[run, 1] = w.t[lane]
            request.outcomes[run, 2] = w.culprit[lane]
    for row, observed in enumerate(timetable.observed):
        if are_adjacent:
            offset = timetable.offsets[block.courses[0]]
            for slot in range(int(block.counts[0])):
                values = request.values[row, offset + slot, block.points[0] :]
                if width == len(w.t):
                    for i in lane_groups():
                        values[i] = w.solution[slot, observed, i]  # type: ignore[call-overload]
                else:
                    for lane in range(width):
                        values[lane] = w.solution[slot, observed, lane]
            continue
        for lane in range(width):
            offset = timetable.offsets[block.courses[lane]]
            point = block.points[lane]
            for slot in range(int(block.counts[lane]) if w.status[lane] == OK else 0):
                request.values[row, offset + slot, point] = w.solution[slot, observed, lane]


@inlined
def _solve_block(
    plan: Plan,
    w: Work,
    implicit: Implicit | None,
    g: Locator | None,
    tape: Tape | None,
    request: Request,
    is_retry: bool,
) -> None:
    periods = len(plan.schedule.starts)
    for period in range(periods):
        load_period(plan.schedule, period, period - 1, request.parameters, w.block, w.p)
        call_kernel(plan.kernel, CONSTANTS, w.t, w.y, w.p, w.constants)
        if period == 0:
            _initialise(plan, w, g, tape, request.given, is_retry)
        for i in lane_groups():
            w.outputs_before[i] = w.outputs_done[i]

        end = np.inf if period == periods - 1 else plan.schedule.starts[period + 1]
        while _pass_breakpoints(plan, w, g, tape, end):
            step_control.restart(plan, w)
            while step_control.choose_step_sizes(plan, w, implicit):
                _step(plan, w, implicit, g, tape)

        if request.timetable.derives:
            _derive_outputs(plan, w, tape)
        if tape is not None:
            record_memory(w, tape, PERIOD, period, w.t, 0)
        any_going_on = 0
        for i in lane_groups():
            w.status[i] = where((w.status[i] == OK) & (w.t_end[i] < end), FINISHED, w.status[i])
            any_going_on |= bitmask(w.status[i] == OK)
        if not any_going_on:
            break
    for i in lane_groups():
        w.status[i] = where(w.status[i] == FINISHED, OK, w.status[i])


@inlined
def _step(
    plan: Plan, w: Work, implicit: Implicit | None, g: Locator | None, tape: Tape | None
) -> None:
    """Try one in each lane, and take those that are accepted."""
    if _is_rough(tape):
        rough_solutions.widen_tolerances(plan, w)
    if plan.has_delays:
        call_kernel(plan.kernel, BEFORE_STEP, w.t, w.y, w.p, w.y_new)
    any_small = step_control.try_step(plan, w, implicit)
    if plan.has_delays:
        call_kernel(plan.kernel, AFTER_STEP, w.t, w.y, w.p, w.y_new)
    if g is not None:
        locate_events(plan, w, implicit, g)
    any_crossed = step_control.accept_or_reject(plan, w, implicit, g)
    if any_small:
        small_states.follow(plan, w, implicit)
    _advance(plan, w, implicit, g, tape)
    if implicit is None and tape is not None:
        nudge_probes(w, tape)
    if implicit is None and g is None and _is_rough(tape):
        rough_solutions.clear_faded_states(plan, w)
    if g is not None and any_crossed:
        _pass_crossings(plan, w, g, tape)


@inlined
def _initialise(
    plan: Plan, w: Work, g: Locator | None, tape: Tape | None, given: Array, is_retry: bool
) -> None:
    """Set the initial values, and absolute tolerances that follow their size.

    A retry is only for the lanes in which a state has been given a scale.
    """
    times = w.block.times
    for i in lane_groups():
        w.t[i] = plan.start
        w.t_stop[i] = plan.start
        w.t_resume[i] = plan.start
        w.t_end[i] = times[len(times) - 1, i]
        w.h_next[i] = 0.0
        w.status[i] = IDLE if is_retry else OK
        for s in range(len(w.y) if is_retry else 0):
            w.status[i] = where(w.scale[s, i] > 0, OK, w.status[i])
        w.accepted[i] = SWITCHED
        w.steps[i] = 0
        w.stiff_count[i] = 0
        w.next_stiffness_test[i] = step_control.FIRST_STIFFNESS_TEST
        w.outputs_done[i] = 0
        w.t_out[i] = times[0, i]
        w.t_out_next[i] = times[1, i]
        for event in range(len(plan.armed)):
            w.triggers[event, i] = 0.0 if plan.armed[event] else np.inf
        for lock in range(len(w.locks)):
            w.locks[lock, i] = 0.0
        if g is not None:
            g.chatter[i] = 0.0
            for event in range(len(plan.armed)):
                g.last_fired[event, i] = -np.inf
    call_kernel(plan.kernel, INITIAL, w.t, w.y, w.p, w.y)
    for s in range(len(given)):
        for lane in range(len(w.t)):
            w.y[s, lane] = given[s, w.block.runs[lane]]
    for s in range(len(w.y)):
        for i in lane_groups():
            infinite = ~(abs(w.y[s, i]) < np.inf)
            if bitmask(infinite):
                fail(w, i, infinite, BAD_INITIAL, s)
    if tape is not None and len(plan.armed):
        record_switch(w, g, tape, w.t, False)
    if g is not None or len(plan.armed):
        pass_switch(plan, w, g, False)
    small_states.set_tolerances(plan, w)
    if _is_rough(tape):
        rough_solutions.begin(w)


@inlined
def _pass_breakpoints(
    plan: Plan, w: Work, g: Locator | None, tape: Tape | None, end: float
) -> bool:
    """Take the lanes at a breakpoint past it, and find the next. False once none is left.

    An output time at a breakpoint gets the states from after its events. At the period's `end`,
    both wait for the parameters of the next.
    """
    for i in lane_groups():
        arrived = (w.status[i] == OK) & (w.t[i] == w.t_stop[i])
        w.t_new[i] = w.t[i]
        w.t[i] = where(arrived, w.t_resume[i], w.t[i])
        w.accepted[i] = where(w.t[i] < end, SWITCHED, 0.0)
        output_present_state(plan, w, i, arrived, inclusive=False)
    has_switches = g is not None or len(plan.armed) > 0
    if tape is not None and (has_switches or plan.has_breakpoints):
        record_switch(w, g, tape, w.t_new, False)
    if has_switches:
        pass_switch(plan, w, g, False)
    for i in lane_groups():
        output_present_state(plan, w, i, (w.status[i] == OK) & (w.t[i] < end), inclusive=True)
    return find_breakpoints(plan, w, end)


@inlined
def _pass_crossings(plan: Plan, w: Work, g: Locator, tape: Tape | None) -> None:
    """For the lanes whose last step has ended at a root. The others must notice nothing."""
    if tape is not None:
        record_switch(w, g, tape, w.t, True)
    pass_switch(plan, w, g, True)
    call_kernel(plan.kernel, DERIVATIVES, w.t, w.y, w.p, w.y_new)
    for i in lane_groups():
        for s in range(len(w.y)):
            w.k[0, s, i] = where(w.accepted[i] == SWITCHED, w.y_new[s, i], w.k[0, s, i])


@inlined
def _advance(
    plan: Plan, w: Work, implicit: Implicit | None, g: Locator | None, tape: Tape | None
) -> None:
    """Output the times that accepted steps have passed, and move to the steps' ends."""
    entry = 0 if tape is None else add_entry(tape, STEP, 0, w.y, 0)
    for i in lane_groups():
        accepted = w.accepted[i] != 0
        t = w.t[i]
        fraction = broadcast(1.0) if g is None else where(accepted, g.high[i], 1.0)
        at_stop = (w.h[i] == w.t_stop[i] - t) & (fraction == 1)
        reached = where(accepted, where(at_stop, w.t_stop[i], w.t_new[i]), t)
        if tape is not None:
            tape.rows[entry + BEFORE, i] = t
            tape.rows[entry + AFTER, i] = reached
            tape.rows[entry + DONE, i] = w.outputs_done[i]
        until = reached
        if g is not None:  # a time within round-off of a crossing is output after it
            until -= where(w.accepted[i] == SWITCHED, 64 * EPSILON * abs(reached), 0.0)
        while bitmask(accepted & (w.t_out[i] < until)):
            output_within_step(plan, w, implicit, i, accepted & (w.t_out[i] < until))
        if plan.tracks_peak:
            track_peak(plan, w, implicit, i, reached, fraction)
        w.t[i] = reached
        for s in range(len(w.y)):
            w.y[s, i] = where(accepted, w.y_new[s, i], w.y[s, i])
            if implicit is None and not plan.taylor:  # first same as last
                w.k[0, s, i] = where(accepted, w.k[6, s, i], w.k[0, s, i])


@inlined
def _derive_outputs(plan: Plan, w: Work, tape: Tape | None) -> None:
    """At the times of the period that has just ended, while the parameters are still its own."""
    states = len(w.y)
    earliest = len(w.solution)
    latest = 0
    kept = 0  # before this slot, some lane has outputs from an earlier period
    for lane in range(len(w.t)):
        if w.status[lane] in (OK, FINISHED):
            kept = max(kept, int(w.outputs_before[lane]))
        if w.status[lane] == OK and w.outputs_done[lane] > w.outputs_before[lane]:
            earliest = min(earliest, int(w.outputs_before[lane]))
            latest = max(latest, int(w.outputs_done[lane]))
    for slot in range(earliest, latest):
        solution = w.solution[slot]
        derived = w.derived if slot < kept else solution[states:]
        call_kernel(plan.kernel, OUTPUTS, w.block.times[slot], solution, w.p, derived)
        for row in range(len(w.derived) if slot < kept else 0):
            for i in lane_groups():
                is_new = w.outputs_before[i] <= slot
                solution[states + row, i] = where(
                    is_new, derived[row, i], solution[states + row, i]
                )
        if tape is not None:
            entry = add_entry(tape, OUTPUT, slot, solution, 0)
            for i in lane_groups():
                chosen = (w.outputs_before[i] <= slot) & (w.outputs_done[i] > slot)
                tape.rows[entry + DONE, i] = where(chosen, 1.0, 0.0)
