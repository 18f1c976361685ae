"""Absolute tolerances for states that start at zero or come near it.

Each state without a given `atol` has a `floor`, and below that it is *small*. A small state has
either pure relative error control, with the least `atol` there is, or mixed control, with
atol = rtol floor. Mixed control is far cheaper for a fast decay, but soon leaves only noise of the
state. That is harmless unless the noise grows back, as an epidemic does from a trough. A run in
which it does ends as `REGROWN`, and is solved again with relative control.
"""

import numpy as np

from uqlab.core.numbers import EPSILON
from uqlab.native.compiling import call_kernel, inlined
from uqlab.native.simd import (
    LaneGroup,
    Mask,
    Vector,
    bitmask,
    broadcast,
    lane_groups,
    maximum,
    minimum,
    no_lanes,
    sign,
    where,
)
from uqlab.solvers import rosenbrock
from uqlab.solvers.codes import DERIVATIVES, OK, REGROWN, TERM_SIZES
from uqlab.solvers.rosenbrock import Implicit
from uqlab.solvers.sparse_lu import factorise
from uqlab.solvers.workspace import SWITCHED, Plan, Work, fail, negligible_step, tolerance

FLOOR = 1e-12  # as a fraction of the state's initial value
FLOOR_FROM_ZERO = 1e-6  # for a state that starts at zero: of the smallest other, or of 1
LEAST_SHARE = 0.01  # of a guessed floor, that a state must reach for the guess to stand
QUICK_GROWTH = 0.2  # of a small state in one step, as a fraction
QUIET_STEPS = 10  # of slower growth, between two tests for instability
MANY_STEPS = 1000
LEAST_ATOL = 1e-307  # the absolute tolerance under relative control


@inlined
def set_tolerances(plan: Plan, w: Work) -> None:
    """Absolute ones, that follow the size of each state at the start, or else its `scale`."""
    for i in lane_groups():
        smallest = broadcast(np.inf)
        for s in range(len(w.y)):
            smallest = where(w.y[s, i] != 0, minimum(abs(w.y[s, i]), smallest), smallest)
        guessed_floor = FLOOR_FROM_ZERO * where(smallest < np.inf, smallest, 1.0)
        for s in range(len(w.y)):
            nonzero = w.y[s, i] != 0
            w.has_risen[s, i] = where(nonzero, 1.0, 0.0)
            w.worst_error[s, i] = 0.0
            if np.isnan(plan.atol[s]):
                size = where(nonzero, abs(w.y[s, i]), w.scale[s, i])
                floor = where(size != 0, FLOOR * size, guessed_floor)
                relative = (nonzero | plan.strict) & (plan.relative_steps[s] > 0)
                w.floor[s, i] = floor
                w.atol[s, i] = where(relative, LEAST_ATOL, maximum(plan.rtol * floor, LEAST_ATOL))
                w.scale[s, i] = where(size != 0, np.inf, 0.0)
            else:
                w.floor[s, i] = 0.0
                w.atol[s, i] = plan.atol[s]
                w.scale[s, i] = np.inf


@inlined
def needs_rescaling(plan: Plan, w: Work, implicit: Implicit | None) -> bool:
    """Whether a state that started at zero has stayed far below its guessed floor.

    It may be in other units. Then `scale` has its greatest size, for a second solution, and 0 for
    every other state. Until then, `scale` is infinite wherever the floor was no guess.

    Implicit steps need no second solution if their errors in each such state would have passed
    with the highest floor that its size allows.
    """
    any_rescaled = 0
    for i in lane_groups():
        needed = no_lanes()
        for s in range(len(w.y)):
            enough = LEAST_SHARE * w.atol[s, i] / plan.rtol
            size = maximum(w.scale[s, i], abs(w.y[s, i]))
            tiny = (w.status[i] == OK) & (size < enough)
            if bitmask(tiny):
                for moment in range(len(w.solution)):
                    reported = where(w.block.counts[i] > moment, w.solution[moment, s, i], 0.0)
                    size = maximum(size, abs(reported))
            w.scale[s, i] = where(tiny & (size < enough), size, 0.0)
            rescaled = w.scale[s, i] > 0
            if implicit is not None:
                rescaled &= ~(w.worst_error[s, i] <= plan.rtol / LEAST_SHARE * size)
            needed |= rescaled
        for s in range(len(w.y)):
            w.scale[s, i] = where(needed, w.scale[s, i], 0.0)
        any_rescaled |= bitmask(needed)
    return any_rescaled != 0


@inlined
def penalise_undershoot(plan: Plan, w: Work) -> None:
    """Count a negative value as error, if the right-hand side at zero is not negative.

    A saturated loss such as -x/(K + x) looks constant on both sides, and hides the turn between.
    """
    for i in lane_groups():
        for s in range(len(w.y)):
            fell = (w.y[s, i] >= 0) & (w.y_new[s, i] + tolerance(plan, w, s, i) < 0)
            w.y_temp[s, i] = where(fell, 0.0, w.y_new[s, i])
    call_kernel(plan.kernel, DERIVATIVES, w.t_new, w.y_temp, w.p, w.f_temp)
    for i in lane_groups():
        for s in range(len(w.y)):
            undershot = (w.y_temp[s, i] > w.y_new[s, i]) & (w.f_temp[s, i] >= 0)
            error = where(undershot, w.y_new[s, i] / tolerance(plan, w, s, i), 0.0)
            w.errors[s, i] = where(undershot, error, w.errors[s, i])
            w.error_norm[i] += error * error


@inlined
def allow_for_roundoff(plan: Plan, w: Work, implicit: Implicit | None) -> None:
    """In a struggling run, widen each tolerance by the round-off of the right-hand side."""
    call_kernel(plan.kernel, TERM_SIZES, w.t, w.y, w.p, w.f_temp)
    for i in lane_groups():
        chosen = is_struggling(plan, w, i)
        total = broadcast(0.0)
        for s in range(len(w.y)):
            memory = w.h[i] if implicit is None else rosenbrock.memory(w, implicit, s, i)
            allowed = 256 * EPSILON * memory * w.f_temp[s, i] / tolerance(plan, w, s, i)
            error = w.errors[s, i] / where(chosen & (allowed < np.inf), 1 + allowed, 1.0)
            w.errors[s, i] = error
            total += error * error
        w.error_norm[i] = where(chosen, total, w.error_norm[i])


@inlined
def is_struggling(plan: Plan, w: Work, i: LaneGroup) -> Mask:
    """After many steps, or where a very short one fails."""
    short = w.h[i] < 1e-8 * (w.t_end[i] - plan.start)
    slow = (w.steps[i] > MANY_STEPS) & (w.error_norm[i] > 0.01)
    return slow | (short & (w.error_norm[i] > 1))


@inlined
def relax_tolerances(plan: Plan, w: Work, i: LaneGroup, chosen: Mask) -> Mask:
    """Give mixed control to small states that err even in a negligible step. True where any did.

    Such a state is being filled from next to nothing, or is running out in finite time.
    """
    relaxed = no_lanes()
    for s in range(len(w.y)):
        atol = plan.rtol * w.floor[s, i]
        error = abs(w.errors[s, i])
        if plan.strict:
            atol = minimum(2 * error * tolerance(plan, w, s, i), atol)
        errs = chosen & is_small(w, s, i) & ~(error <= 1e-3) & (atol > w.atol[s, i])
        w.atol[s, i] = where(errs, atol, w.atol[s, i])
        relaxed |= errs
    return relaxed


@inlined
def follow(plan: Plan, w: Work, implicit: Implicit | None) -> None:
    """For the accepted steps: notice noise that grows, and set the next absolute tolerances."""
    any_climbing = 0
    any_changing = 0
    for s in range(len(w.y)):
        for i in lane_groups():
            small = (w.accepted[i] != 0) & is_small(w, s, i)
            if not bitmask(small):
                continue
            size = abs(w.y_new[s, i])
            at_an_edge = (size >= w.floor[s, i]) | ((size < LEAST_ATOL) & (w.y[s, i] != 0))
            is_relative = w.atol[s, i] < plan.rtol * w.floor[s, i]
            any_changing |= bitmask(small & (at_an_edge | is_relative))
            noise = small & _is_noise(plan, w, s, i) & (w.y[s, i] != 0)
            if bitmask(noise):
                any_climbing |= bitmask(noise & _climbs(plan, w, implicit, s, i))
                if implicit is not None:
                    _watch_damped_noise(plan, w, implicit, s, i, noise)
    if implicit is not None:
        _record_errors(plan, w, implicit)
    if any_climbing:
        _notice_regrowth(plan, w, implicit)
    if any_changing:
        _update_tolerances(plan, w)


@inlined
def _record_errors(plan: Plan, w: Work, implicit: Implicit) -> None:
    """Of the states that may need rescaling. One that can grow by itself may magnify any error.

    That shows as a negative pivot for a step as long as the run, which is looked for whenever one
    of them grows quickly, and at intervals. The factors of the step are lost.
    """
    any_due = 0
    for i in lane_groups():
        due = no_lanes()
        is_periodic = w.steps[i] >= w.next_stiffness_test[i]  # which implicit steps leave free
        for s in range(len(w.y)):
            watched = _is_watched(plan, w, s, i)
            error = abs(w.errors[s, i]) * tolerance(plan, w, s, i)
            error -= plan.rtol / LEAST_SHARE * abs(w.y_new[s, i])
            w.worst_error[s, i] = maximum(where(watched, error, 0.0), w.worst_error[s, i])
            growth = abs(w.y_new[s, i]) - abs(w.y[s, i])
            due |= watched & (growth > where(is_periodic, 0.0, QUICK_GROWTH * abs(w.y[s, i])))
        w.next_stiffness_test[i] = where(due, w.steps[i] + QUIET_STEPS, w.next_stiffness_test[i])
        implicit.lu.shift[i] = where(due, 1 / (w.t_end[i] - plan.start), np.inf)
        any_due |= bitmask(due)
    if any_due:
        factorise(implicit.lu, implicit.entries)
        for s in range(len(w.y)):
            for i in lane_groups():
                unstable = _is_watched(plan, w, s, i) & (implicit.lu.inverse_pivots[s, i] < 0)
                w.worst_error[s, i] = where(unstable, np.inf, w.worst_error[s, i])


@inlined
def _is_watched(plan: Plan, w: Work, s: int, i: LaneGroup) -> Mask:
    has_guessed_floor = w.scale[s, i] < np.inf
    is_empty = (w.y[s, i] == 0) & (w.y_new[s, i] == 0)
    return (w.accepted[i] != 0) & has_guessed_floor & is_small(w, s, i) & ~is_empty


@inlined
def _update_tolerances(plan: Plan, w: Work) -> None:
    """Move states between relative and mixed control, and keep a decay from underflowing."""
    for i in lane_groups():
        accepted = w.accepted[i] != 0
        negligible = accepted & (w.h_next[i] <= negligible_step(plan, w, i))
        if bitmask(negligible):
            relax_tolerances(plan, w, i, negligible)
        for s in range(len(w.y)):
            small = accepted & is_small(w, s, i)
            floor = w.floor[s, i]
            rises = small & (abs(w.y_new[s, i]) >= floor)
            relative = w.steps[i] < plan.relative_steps[s]
            # Far below its tolerance, a state would not hold the steps to its growth.
            mixed = small & ~relative & (abs(w.y[s, i]) > 0.01 * floor)
            atol = where(mixed, maximum(plan.rtol * floor, LEAST_ATOL), w.atol[s, i])
            w.atol[s, i] = where(rises & relative, LEAST_ATOL, atol)
            w.has_risen[s, i] = where(rises, 1.0, w.has_risen[s, i])
            # A decay that reached exactly zero could never show that it grows back.
            decayed = small & (w.has_risen[s, i] != 0) & (w.y[s, i] != 0)
            underflows = decayed & (w.accepted[i] != SWITCHED) & (abs(w.y_new[s, i]) < LEAST_ATOL)
            w.y_new[s, i] = where(underflows, LEAST_ATOL * sign(w.y[s, i]), w.y_new[s, i])


@inlined
def _watch_damped_noise(
    plan: Plan, w: Work, implicit: Implicit, s: int, i: LaneGroup, noise: Mask
) -> None:
    """A long implicit step damps growth too, which then shows only in the sign of a pivot.

    That is as of the step's start, so no step may go all the way to a breakpoint.
    """
    decayed = noise & (w.has_risen[s, i] != 0)
    unstable = noise & (implicit.lu.inverse_pivots[s, i] < 0)
    if bitmask(unstable):
        _end_as_regrown(plan, w, i, unstable, s)
    if bitmask(decayed):
        longest = maximum((w.t_stop[i] - w.t_new[i]) / 2, (w.t_end[i] - plan.start) / 1000)
        w.h_next[i] = where(decayed, minimum(w.h_next[i], longest), w.h_next[i])


@inlined
def _notice_regrowth(plan: Plan, w: Work, implicit: Implicit | None) -> None:
    """A state may climb out of the noise only if something other than noise has lifted it.

    The lift may come through other small states, as along a chain that is filling. So `y_temp` has
    zero for the noise at first, and gets back each state whose inflow explains its size and rise.
    """
    for i in lane_groups():
        for s in range(len(w.y)):
            w.y_temp[s, i] = where(_is_noise(plan, w, s, i), 0.0, w.y_new[s, i])
    goes_on = 1
    while goes_on:
        goes_on = 0
        call_kernel(plan.kernel, TERM_SIZES, w.t_new, w.y_temp, w.p, w.f_temp)
        for i in lane_groups():
            climbing = no_lanes()
            lifted = no_lanes()
            restored = no_lanes()
            for s in range(len(w.y)):
                climbs = _climbs(plan, w, implicit, s, i)
                climbing |= climbs & (w.y[s, i] != 0)
                inflow = w.f_temp[s, i]
                size = abs(w.y_new[s, i])
                lifted |= climbs & (inflow * w.h[i] > 0.1 * abs(w.y_new[s, i] - w.y[s, i]))
                is_fed = (w.y_temp[s, i] == 0) & (size > 0)
                is_fed &= inflow * w.h[i] > 0.1 * (size - abs(w.y[s, i]))
                is_fed &= inflow * (w.t_new[i] - plan.start) > 0.1 * size
                w.y_temp[s, i] = where(is_fed, w.y_new[s, i], w.y_temp[s, i])
                restored |= is_fed
            in_doubt = climbing & ~lifted
            goes_on |= bitmask(in_doubt & restored)
            if bitmask(in_doubt & ~restored):
                for s in range(len(w.y)):
                    from_noise = _climbs(plan, w, implicit, s, i) & (w.y[s, i] != 0)
                    _end_as_regrown(plan, w, i, from_noise & in_doubt & ~restored, s)


@inlined
def _end_as_regrown(plan: Plan, w: Work, i: LaneGroup, chosen: Mask, state: int) -> None:
    chosen &= w.status[i] == OK
    if plan.strict:  # then `relax_tolerances` allows only what a negligible step adds
        chosen &= (w.atol[state, i] <= LEAST_ATOL) & (w.has_risen[state, i] != 0)
    fail(w, i, chosen, REGROWN, state)


@inlined
def is_small(w: Work, s: int, i: LaneGroup) -> Mask:
    """Whether a state is below its floor."""
    return abs(w.y[s, i]) < w.floor[s, i]


@inlined
def _noise_level(plan: Plan, w: Work, s: int, i: LaneGroup) -> Vector:
    """Below it a state has lost two digits to its absolute tolerance."""
    return minimum(w.atol[s, i] * (1 / plan.rtol), w.floor[s, i]) * 0.01


@inlined
def _is_noise(plan: Plan, w: Work, s: int, i: LaneGroup) -> Mask:
    return abs(w.y[s, i]) < _noise_level(plan, w, s, i)


@inlined
def _climbs(plan: Plan, w: Work, implicit: Implicit | None, s: int, i: LaneGroup) -> Mask:
    """Whether an accepted step takes a state out of the noise."""
    above = abs(w.y_new[s, i]) >= _noise_level(plan, w, s, i)
    if implicit is not None:  # its noise sinks far below the tolerance, so any growth of it counts
        decayed = (w.has_risen[s, i] != 0) & (w.atol[s, i] > LEAST_ATOL)
        above |= decayed & (abs(w.y_new[s, i]) > 1.001 * abs(w.y[s, i]))
    return (w.accepted[i] != 0) & _is_noise(plan, w, s, i) & above
