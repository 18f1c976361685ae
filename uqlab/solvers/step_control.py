"""Try a step by one of the three methods, accept or reject it, and choose the next step size.

A step is accepted if err ≤ 1, where err is the Euclidean norm of its local errors in units of their
tolerances. The next step size is h min(10, max(0.2, 0.9 err^(-1/5))), with 3/16 in place of 1/5.
This is the elementary controller (Hairer, Nørsett and Wanner 1993, Solving Ordinary Differential
Equations I, section II.4).
"""

import numpy as np

from uqlab.core.numbers import EPSILON
from uqlab.native.compiling import call_kernel, inlined
from uqlab.native.simd import (
    LaneGroup,
    Mask,
    bitmask,
    broadcast,
    fma,
    lane_groups,
    maximum,
    minimum,
    no_lanes,
    tenth_root,
    where,
)
from uqlab.solvers import dormand_prince, rosenbrock, small_states, taylor
from uqlab.solvers.codes import (
    BAD_DERIVATIVE,
    DERIVATIVES,
    OK,
    STEP_TOO_SMALL,
    STIFF,
    TOO_MANY_STEPS,
)
from uqlab.solvers.event_location import Locator, count_chatter
from uqlab.solvers.rosenbrock import Implicit
from uqlab.solvers.workspace import (
    SWITCHED,
    Plan,
    Work,
    fail,
    negligible_step,
    next_output_time,
    tolerance,
)

SAFETY = 0.9
LEAST_FACTOR = 0.2
GREATEST_FACTOR = 10.0

FIRST_STIFFNESS_TEST = 48  # steps
STIFFNESS_TEST_INTERVAL = 8  # steps
STIFF_COUNT = 5  # the excess of positive tests over negative ones at which a run is stiff


@inlined
def restart(plan: Plan, w: Work) -> None:
    """Evaluate the right-hand side afresh, and choose a first step size where there is none.

    That is rtol^(1/5) times the shortest time scale |y / f| of the states.
    """
    call_kernel(plan.kernel, DERIVATIVES, w.t, w.y, w.p, w.k[0])
    caution = plan.rtol**0.2
    for i in lane_groups():
        active = (w.status[i] == OK) & (w.t[i] < w.t_resume[i])
        if not bitmask(active):
            continue
        first = (w.t_end[i] - plan.start) / 16
        for s in range(len(w.y)):
            infinite = active & ~(abs(w.k[0, s, i]) < np.inf)
            if bitmask(infinite):
                fail(w, i, infinite, BAD_DERIVATIVE, s)
            natural = caution * abs(w.y[s, i] / w.k[0, s, i])
            first = where(w.y[s, i] != 0, minimum(natural, first), first)
        first = maximum(first, negligible_step(plan, w, i))
        w.h_next[i] = where(active & (w.h_next[i] == 0), first, w.h_next[i])
        _count_step(plan, w, i, active)


@inlined
def choose_step_sizes(plan: Plan, w: Work, implicit: Implicit | None) -> bool:
    """Set each lane's `h`. False once all have reached their breakpoints."""
    any_active = 0
    for i in lane_groups():
        h = minimum(minimum(w.h_next[i], plan.max_step), w.t_stop[i] - w.t[i])
        if implicit is not None:  # error control does not see a stiff component within a step
            h = minimum(h, next_output_time(w, i) - w.t[i])
        active = (w.status[i] == OK) & (h > 0)
        w.h[i] = where(active, h, 0.0)
        any_active |= bitmask(active)
    return any_active != 0


@inlined
def try_step(plan: Plan, w: Work, implicit: Implicit | None) -> bool:
    """Take a step into `y_new`, and set `error_norm` and `factor`. True if any state is small."""
    if implicit is not None:
        rosenbrock.try_step(plan, w, implicit)
    elif plan.taylor:
        taylor.try_step(plan, w)
    else:
        dormand_prince.try_step(plan, w)
    any_negative = 0
    any_small = 0
    any_struggling = 0
    for i in lane_groups():
        total = broadcast(0.0)
        turns_negative = no_lanes()
        small = no_lanes()
        for s in range(len(w.y)):
            # In units of the tolerance, and NaN if the step has left the finite numbers.
            error = fma(0.0, w.y_new[s, i], w.errors[s, i] / tolerance(plan, w, s, i))
            w.errors[s, i] = error
            total = fma(error, error, total)
            turns_negative |= (w.y[s, i] >= 0) & (w.y_new[s, i] < 0)
            small |= small_states.is_small(w, s, i)
        w.error_norm[i] = total
        any_negative |= bitmask(turns_negative)
        any_small |= bitmask(small & (w.h[i] > 0))
        any_struggling |= bitmask(small_states.is_struggling(plan, w, i))
    if any_negative:
        small_states.penalise_undershoot(plan, w)
    if any_struggling:
        small_states.allow_for_roundoff(plan, w, implicit)
    for i in lane_groups():
        factor = SAFETY / tenth_root(w.error_norm[i])
        w.factor[i] = minimum(maximum(factor, LEAST_FACTOR), GREATEST_FACTOR)
    return any_small != 0


@inlined
def accept_or_reject(plan: Plan, w: Work, implicit: Implicit | None, g: Locator | None) -> bool:
    """Set each lane's `accepted` and `h_next`. True if any has crossed a root."""
    any_crossed = 0
    for i in lane_groups():
        h = w.h[i]
        active = h > 0
        h_next = h * w.factor[i]
        accepted = active & (w.error_norm[i] <= 1)
        mark = broadcast(1.0)
        if bitmask(active & ~accepted):
            negligible = active & ~accepted & (h <= negligible_step(plan, w, i))
            if bitmask(negligible):
                forced = negligible & _errs_only_from_zero(w, i)
                relaxed = small_states.relax_tolerances(plan, w, i, negligible)
                h_next = where(relaxed | forced, h, h_next)
                accepted |= forced
        if g is not None:
            crossed = g.crossed[i] != 0
            h_next = where(crossed & ~accepted, h, h_next)
            accepted = (accepted & (g.rejected[i] == 0)) | crossed
            mark = where(crossed, SWITCHED, mark)
            any_crossed |= bitmask(crossed)
            count_chatter(w, g, i, accepted)
        # A step that a breakpoint has cut short says nothing of the next.
        h_next = where(accepted & (h < w.h_next[i]), maximum(h_next, w.h_next[i]), h_next)
        w.accepted[i] = where(accepted, mark, 0.0)
        w.h_next[i] = where(active, h_next, w.h_next[i])
        _count_step(plan, w, i, active)
        underflow = active & (h_next <= 4 * EPSILON * abs(w.t[i]) + 1e-300)
        if bitmask(underflow):
            _give_up(w, implicit, i, underflow & (w.status[i] == OK))
        if implicit is None:
            due = accepted & (w.steps[i] >= w.next_stiffness_test[i])
            if bitmask(due):
                _test_stiffness(plan, w, i, due)
    return any_crossed != 0


@inlined
def _count_step(plan: Plan, w: Work, i: LaneGroup, active: Mask) -> None:
    w.steps[i] += where(active, 1.0, 0.0)
    exhausted = active & (w.steps[i] > plan.step_limit)
    if bitmask(exhausted):
        w.status[i] = where(exhausted, TOO_MANY_STEPS, w.status[i])


@inlined
def _test_stiffness(plan: Plan, w: Work, i: LaneGroup, due: Mask) -> None:
    """End a run as `STIFF` if stability keeps limiting its step size, with many steps to go."""
    stiff = due & (w.status[i] == OK) & (w.t_end[i] - w.t[i] > plan.stiff_steps * w.h[i])
    if bitmask(stiff) and plan.taylor:
        stiff &= taylor.is_stability_limited(plan, w, i)
    elif bitmask(stiff):
        stiff &= dormand_prince.is_stability_limited(plan, w, i)
    count = where(stiff, w.stiff_count[i] + 1, maximum(w.stiff_count[i] - 1, 0))
    w.stiff_count[i] = where(due, count, w.stiff_count[i])
    w.status[i] = where(stiff & (count == STIFF_COUNT), STIFF, w.status[i])
    next_test = w.steps[i] + STIFFNESS_TEST_INTERVAL
    w.next_stiffness_test[i] = where(due, next_test, w.next_stiffness_test[i])


@inlined
def _errs_only_from_zero(w: Work, i: LaneGroup) -> Mask:
    """A state that leaves exactly zero has no size for its error to be relative to."""
    only = w.h[i] > 0
    for s in range(len(w.y)):
        error = abs(w.errors[s, i])
        only &= (error <= 1) | ((error > 1) & (w.y[s, i] == 0))
    return only


@inlined
def _give_up(w: Work, implicit: Implicit | None, i: LaneGroup, stuck: Mask) -> None:
    """The fault is the first derivative that is NaN, or else the state that errs most."""
    worst = where(stuck, -1.0, np.inf)
    for s in range(len(w.y)):
        error = abs(w.errors[s, i])
        worse = stuck & ~(error <= worst)
        worst = where(worse, error, worst)
        fail(w, i, worse, STEP_TOO_SMALL, s)
    for stage in range(dormand_prince.STAGES if implicit is None else rosenbrock.STAGES):
        for s in range(len(w.y)):
            is_nan = stuck & (w.k[stage, s, i] != w.k[stage, s, i])
            stuck &= ~is_nan
            fail(w, i, is_nan, BAD_DERIVATIVE, s)
