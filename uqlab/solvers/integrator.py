"""The main loop of the ODE integrator, which takes blocks of trajectories from start to end.

It restarts at each period of the schedule and at each breakpoint. Between those it tries a step,
looks for events within it, accepts or rejects it, and interpolates the output times that it passed.

The branches of an argument that is None are not compiled, so the loop has four variants: for the
explicit and the implicit methods, each with and without event location. Delays need no
variant, as their history stands between this loop and the model's kernel (see `delay_kernel`).
"""

import numpy as np

from uqlab.core.numbers import EPSILON, Array
from uqlab.native.compiling import call_kernel, entry_point, inlined
from uqlab.native.simd import bitmask, broadcast, lane_groups, where
from uqlab.solvers import small_states, step_control
from uqlab.solvers.breakpoints import find_breakpoints
from uqlab.solvers.codes import (
    AFTER_STEP,
    BAD_INITIAL,
    BEFORE_STEP,
    CHATTER,
    CONSTANTS,
    DERIVATIVES,
    HISTORY_FULL,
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
from uqlab.solvers.schedule import parameter_in
from uqlab.solvers.workspace import SWITCHED, Plan, Work, fail


@entry_point
def integrate(
    plan: Plan,
    w: Work,
    implicit: Implicit | None,
    g: Locator | None,
    parameters: Array,
    given: Array,
    values: Array,
    outcomes: Array,
) -> None:
    """Solve for each column of `parameters`, from the states `given` unless that has no rows.

    Fills `values` (output, time, run) and `outcomes` (run; status, time reached, state at fault).
    """
    for first in range(0, parameters.shape[1], len(w.t)):
        for s in range(len(w.y)):
            for i in lane_groups():
                w.scale[s, i] = 0.0
        for attempt in range(2):
            _solve_block(plan, w, implicit, g, parameters, given, first)
            _copy_out(w, values, outcomes, first, is_retry=attempt > 0)
            if attempt > 0 or not small_states.needs_rescaling(plan, w):
                break


@inlined
def _copy_out(w: Work, values: Array, outcomes: Array, first: int, is_retry: bool) -> None:
    """The first solution stands if a retry fails, unless that can be solved in another way."""
    width = min(len(w.t), len(outcomes) - first)
    for output in range(values.shape[0]):
        for moment in range(values.shape[1]):
            row = values[output, moment, first:]
            for lane in range(width):
                if not is_retry or w.status[lane] == OK:
                    row[lane] = w.solution[moment, output, lane]
    for lane in range(width):
        if not is_retry or w.status[lane] in (STIFF, CHATTER, REGROWN, HISTORY_FULL):
            outcomes[first + lane, 0] = w.status[lane]
            outcomes[first + lane, 1] = w.t[lane]
            outcomes[first + lane, 2] = w.culprit[lane]


@inlined
def _solve_block(
    plan: Plan,
    w: Work,
    implicit: Implicit | None,
    g: Locator | None,
    parameters: Array,
    given: Array,
    first: int,
) -> None:
    """For the runs from `first` on. Spare lanes repeat the last run."""
    periods = len(plan.schedule.starts)
    moment = 0
    for period in range(periods):
        for row in range(len(parameters)):
            for lane in range(len(w.t)):
                run = min(first + lane, parameters.shape[1] - 1)
                w.p[row, lane] = parameter_in(plan.schedule, period, parameters, row, run)
        call_kernel(plan.kernel, CONSTANTS, w.t, w.y, w.p, w.constants)
        if period == 0:
            initialise(plan, w, g, given, first)

        is_last = period == periods - 1
        end = plan.end if is_last else plan.schedule.starts[period + 1]
        while _pass_breakpoints(plan, w, g, end, is_last):
            step_control.restart(plan, w)
            while step_control.choose_step_sizes(plan, w, implicit):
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
                _advance(plan, w, implicit, g)
                if g is not None and any_crossed:
                    pass_crossings(plan, w, g)

        # The derived outputs, while the parameters are still those of this period.
        while moment < len(plan.times) and (plan.times[moment] < end or is_last):
            for i in lane_groups():
                w.t_new[i] = plan.times[moment]
            derived = w.solution[moment, len(w.y) :]
            call_kernel(plan.kernel, OUTPUTS, w.t_new, w.solution[moment], w.p, derived)
            moment += 1


@inlined
def initialise(plan: Plan, w: Work, g: Locator | None, given: Array, first: int) -> None:
    """Set the initial values, and absolute tolerances that follow their size."""
    for i in lane_groups():
        w.t[i] = plan.start
        w.t_stop[i] = plan.start
        w.t_resume[i] = plan.start
        w.h_next[i] = 0.0
        w.status[i] = OK
        w.steps[i] = 0
        w.stiff_count[i] = 0
        w.next_stiffness_test[i] = step_control.FIRST_STIFFNESS_TEST
        w.outputs_done[i] = 0
        w.t_out[i] = plan.times[0]
        w.t_out_next[i] = plan.times[min(1, len(plan.times) - 1)]
        for event in range(len(plan.armed)):
            w.triggers[event, i] = 0.0 if plan.armed[event] else np.inf
        if g is not None:
            g.chatter[i] = 0.0
            for surface in range(len(w.sliding)):
                w.sliding[surface, i] = 0.0
            for event in range(len(plan.armed)):
                g.last_fired[event, i] = -np.inf
    call_kernel(plan.kernel, INITIAL, w.t, w.y, w.p, w.y)
    for s in range(len(given)):
        for lane in range(len(w.t)):
            w.y[s, lane] = given[s, min(first + lane, given.shape[1] - 1)]
    for s in range(len(w.y)):
        for i in lane_groups():
            infinite = ~(abs(w.y[s, i]) < np.inf)
            if bitmask(infinite):
                fail(w, i, infinite, BAD_INITIAL, s)
    _switch_lanes(plan, w, g, np.inf)
    small_states.set_tolerances(plan, w)


@inlined
def _pass_breakpoints(plan: Plan, w: Work, g: Locator | None, end: float, is_last: bool) -> bool:
    """Take the lanes at a breakpoint past it, and find the next. False once all are at `end`.

    An output time at a breakpoint gets the states from after its events.
    """
    for i in lane_groups():
        arrived = (w.status[i] == OK) & (w.t[i] == w.t_stop[i])
        w.t[i] = where(arrived, w.t_resume[i], w.t[i])
        output_present_state(plan, w, i, arrived, inclusive=False)
    _switch_lanes(plan, w, g, np.inf if is_last else end)
    for i in lane_groups():
        in_period = (w.status[i] == OK) & ((w.t[i] < end) | is_last)
        output_present_state(plan, w, i, in_period, inclusive=True)
    return find_breakpoints(plan, w, end)


@inlined
def _switch_lanes(plan: Plan, w: Work, g: Locator | None, end: float) -> None:
    """Those before `end`. At a period's end, events wait for the parameters of the next."""
    if g is not None or len(plan.armed):
        for i in lane_groups():
            w.accepted[i] = where(w.t[i] < end, SWITCHED, 0.0)
        pass_switch(plan, w, g, at_root=False)


@inlined
def pass_crossings(plan: Plan, w: Work, g: Locator) -> None:
    """For the lanes whose last step has ended at a root. The others must notice nothing."""
    pass_switch(plan, w, g, at_root=True)
    call_kernel(plan.kernel, DERIVATIVES, w.t, w.y, w.p, w.y_new)
    for i in lane_groups():
        for s in range(len(w.y)):
            w.k[0, s, i] = where(w.accepted[i] == SWITCHED, w.y_new[s, i], w.k[0, s, i])


@inlined
def _advance(plan: Plan, w: Work, implicit: Implicit | None, g: Locator | None) -> None:
    """Output the times that accepted steps have passed, and move to the steps' ends."""
    for i in lane_groups():
        accepted = w.accepted[i] != 0
        t = w.t[i]
        fraction = broadcast(1.0) if g is None else where(accepted, g.high[i], 1.0)
        at_stop = (w.h[i] == w.t_stop[i] - t) & (fraction == 1)
        reached = where(accepted, where(at_stop, w.t_stop[i], w.t_new[i]), t)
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
