"""Event location: find the first zero crossing of a root function within a step, and end it there.

The kernel's *monitors* are the root functions (see `symbolic.branches`), and then the indicators of
narrow pulses (see `symbolic.pulses`). They are sampled along the dense output. A step that does not
resolve them all is rejected (see `bernstein`), so that no pair of crossings is missed. Otherwise a
change of sign brackets a root, which is then refined.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import EPSILON, Array
from uqlab.native.compiling import call_kernel, inlined
from uqlab.native.simd import (
    LaneArray,
    LaneGroup,
    Mask,
    Vector,
    aligned,
    bitmask,
    broadcast,
    lane_groups,
    maximum,
    minimum,
    no_lanes,
    sign,
    where,
)
from uqlab.solvers.bernstein import ROUNDOFF, SAMPLES, is_unresolved
from uqlab.solvers.codes import CHATTER, MONITOR_SIZES, MONITORS, OK, ROOT_RATES
from uqlab.solvers.dense_output import interpolate
from uqlab.solvers.rosenbrock import Implicit
from uqlab.solvers.workspace import Plan, Work, differ, negligible_step, next_output_time

_LAST = SAMPLES - 1
_AT_ONCE = 2.0  # marks a crossing at the very start of its step


class Monitors(NamedTuple):
    """What is known of the functions that the kernel's task `MONITORS` gives."""

    pinned: NDArray[np.int64]  # for each root function, the state projected onto its zero, or -1
    limits: Array  # for each indicator, on its absolute and its relative change in a step
    accuracy: Array  # for each function, relative to its terms, if round-off is not the limit
    on_states: bool  # whether any depends on the states


class Locator(NamedTuple):
    """One thread's work arrays for a system with `Monitors`. In the integrator it is `g`."""

    monitors: Monitors
    most_chatter: int
    samples: LaneArray  # (sample, function, lane); then the first and the last are a bracket's ends
    sizes: LaneArray  # of each function's terms
    sides: LaneArray  # the sign of each root function
    new_locks: LaneArray  # what the rows of `Work.locks` are to hold next
    last_fired: LaneArray  # when a crossing last set each event off

    # A number for each lane.
    rejected: LaneArray  # the step may hide something, or is to end nearer to its crossing
    crossed: LaneArray  # 0, 1 or `_AT_ONCE`
    low: LaneArray  # a bracket round the crossing, in fractions of the step
    high: LaneArray  # 1 if there is none
    fraction: LaneArray  # of the step, at which the monitors are evaluated next
    bias: LaneArray  # of the secant towards the bracket's low end, as in the Illinois method
    t: LaneArray
    chatter: LaneArray  # how many crossings in a row came at once after the one before


def new_locator(
    monitors: Monitors, most_chatter: int, locks: int, events: int, lanes: int
) -> Locator:
    count = len(monitors.accuracy)
    return Locator(
        monitors,
        most_chatter,
        aligned(SAMPLES, count, lanes=lanes),
        aligned(count, lanes=lanes),
        aligned(len(monitors.pinned), lanes=lanes),
        aligned(locks, lanes=lanes),
        aligned(events, lanes=lanes),
        *aligned(8, lanes=lanes),
    )


@inlined
def locate_events(plan: Plan, w: Work, implicit: Implicit | None, g: Locator) -> None:
    """For the step that was tried. A lane that has `crossed` ends its step at the crossing."""
    roots = len(g.sides)
    call_kernel(plan.kernel, MONITOR_SIZES, w.t, w.y, w.p, g.sizes)
    call_kernel(plan.kernel, MONITORS, w.t, w.y, w.p, g.samples[0])
    call_kernel(plan.kernel, MONITORS, w.t_new, w.y_new, w.p, g.samples[_LAST])
    for sample in range(1, _LAST):
        for i in lane_groups():
            g.fraction[i] = sample / _LAST
        _evaluate(plan, w, implicit, g, g.samples[sample])

    any_crossed = 0
    for i in lane_groups():
        h = w.h[i]
        rejected = no_lanes()
        crossed = no_lanes()
        for j in range(len(g.sizes)):
            noise = _noise(g, j, i, ROUNDOFF + g.monitors.accuracy[j])
            rejected |= is_unresolved(g.samples, j, i, noise, g.monitors.limits)
            if j < roots:
                crossed |= _has_crossed(g, _LAST, j, i)
        if bitmask(rejected | crossed):
            rejected &= h > _resolution_limit(plan, w, i)
            # A jump that is not locked can keep the error too large, however short the step.
            negligible = (h <= negligible_step(plan, w, i)) & (w.error_norm[i] < np.inf)
            sound = (w.error_norm[i] <= 1) | negligible
            w.factor[i] = where(rejected, minimum(w.factor[i], 0.25), w.factor[i])
            if implicit is not None:  # the interpolant has the whole of the estimated error
                rough = crossed & (w.error_norm[i] > implicit.error_weight**2) & sound & ~negligible
                w.factor[i] = where(rough, minimum(w.factor[i], 0.5), w.factor[i])
                rejected |= rough
            crossed &= (h > 0) & sound & ~rejected
        g.rejected[i] = where(rejected, 1.0, 0.0)
        g.crossed[i] = where(crossed, 1.0, 0.0)
        g.low[i] = 0.0
        g.high[i] = 1.0
        g.bias[i] = 1.0
        any_crossed |= bitmask(crossed)
    if any_crossed and implicit is not None:
        _reject_overshoots(plan, w, g)
    if any_crossed:
        _refine_roots(plan, w, implicit, g)
        _truncate_step(plan, w, implicit, g)


@inlined
def _reject_overshoots(plan: Plan, w: Work, g: Locator) -> None:
    """An implicit step may pass a level that the states only approach. They then head back."""
    call_kernel(plan.kernel, ROOT_RATES, w.t_new, w.y_new, w.p, g.samples[1])
    for i in lane_groups():
        overshot = no_lanes()
        for j in range(len(g.sides)):
            value = g.samples[_LAST, j, i]
            noise = _noise(g, j, i, ROUNDOFF + g.monitors.accuracy[j])
            slight = (abs(value) <= noise) & (abs(g.samples[0, j, i]) <= noise)
            back = _has_crossed(g, _LAST, j, i) & (sign(value) * g.samples[1, j, i] < 0)
            if j < len(w.sliding):
                back &= w.sliding[j, i] == 0
            overshot |= slight & back
        overshot &= (g.crossed[i] != 0) & (w.h[i] > negligible_step(plan, w, i))
        w.factor[i] = where(overshot, 0.25, w.factor[i])
        g.rejected[i] = where(overshot, 1.0, g.rejected[i])
        g.crossed[i] = where(overshot, 0.0, g.crossed[i])


@inlined
def count_chatter(w: Work, g: Locator, i: LaneGroup, accepted: Mask) -> None:
    """End a run as `CHATTER` if its crossings follow each other without end."""
    at_once = g.crossed[i] == _AT_ONCE
    if not bitmask(at_once | (g.chatter[i] != 0)):
        return
    g.chatter[i] = where(accepted, where(at_once, g.chatter[i] + 1, 0.0), g.chatter[i])
    endless = (w.status[i] == OK) & (g.chatter[i] > g.most_chatter)
    w.status[i] = where(endless, CHATTER, w.status[i])


@inlined
def _resolution_limit(plan: Plan, w: Work, i: LaneGroup) -> Vector:
    """A step so short that nothing can hide in it."""
    ahead = 1e-20 * (next_output_time(w, i) - plan.start)
    return 1e-13 * (w.t[i] - plan.start) + ahead + ROUNDOFF * abs(w.t[i])


@inlined
def _noise(g: Locator, j: int, i: LaneGroup, relative: float) -> Vector:
    """The uncertainty of a monitor, from one that is `relative` to its terms."""
    return where(g.sizes[j, i] < np.inf, relative * g.sizes[j, i], 0.0)


@inlined
def _has_crossed(g: Locator, sample: int, j: int, i: LaneGroup) -> Mask:
    return differ(sign(g.samples[sample, j, i]), g.sides[j, i])


@inlined
def _evaluate(plan: Plan, w: Work, implicit: Implicit | None, g: Locator, out: LaneArray) -> None:
    """The monitors after `fraction` of the step."""
    for i in lane_groups():
        g.t[i] = minimum(w.t[i] + g.fraction[i] * w.h[i], w.t_stop[i])
        if g.monitors.on_states:
            interpolate(plan, w, implicit, i, g.fraction[i] * w.h[i])
    call_kernel(plan.kernel, MONITORS, g.t, w.y_temp, w.p, out)


@inlined
def _refine_roots(plan: Plan, w: Work, implicit: Implicit | None, g: Locator) -> None:
    """Narrow each bracket until its `high` end is past the first crossing by round-off alone.

    By the Illinois variant of regula falsi (Dowell and Jarratt 1971, BIT 11:168), with a bisection
    in every fourth iteration.
    """
    for iteration in range(256):
        searching = 0
        for i in lane_groups():
            low = g.low[i]
            high = g.high[i]
            bias = g.bias[i]
            estimate = broadcast(1.0)
            far = no_lanes()
            for j in range(len(g.sides)):
                crossed = _has_crossed(g, _LAST, j, i)
                margin = _noise(g, j, i, 2 * EPSILON)
                before = abs(g.samples[0, j, i]) + margin
                past = abs(g.samples[_LAST, j, i]) - margin
                beyond = crossed & ~(past <= 7 * margin)
                secant = before / (before + bias * past)
                secant = where(secant >= 0, secant, 0.5)
                estimate = where(beyond, minimum(secant, estimate), estimate)
                far |= beyond
            least_width = EPSILON * (abs(w.t[i]) / w.h[i] + 4 * maximum(high, 1e-6))
            active = (g.crossed[i] != 0) & far & (high - low > least_width)
            x = low + (high - low) * where(active & (iteration % 4 == 3), 0.5, estimate)
            x = maximum(minimum(x, high - least_width / 2), low + least_width / 2)
            g.fraction[i] = where(active, x, high)
            searching |= bitmask(active)
        if not searching:
            break
        _evaluate(plan, w, implicit, g, g.samples[1])
        for i in lane_groups():
            active = g.fraction[i] < g.high[i]
            crossed = no_lanes()
            for j in range(len(g.sides)):
                crossed |= _has_crossed(g, 1, j, i)
            for j in range(len(g.sides)):
                value = g.samples[1, j, i]
                g.samples[0, j, i] = where(active & ~crossed, value, g.samples[0, j, i])
                g.samples[_LAST, j, i] = where(active & crossed, value, g.samples[_LAST, j, i])
            g.low[i] = where(active & ~crossed, g.fraction[i], g.low[i])
            g.high[i] = where(active & crossed, g.fraction[i], g.high[i])
            g.bias[i] = where(crossed, maximum(g.bias[i], 0.5) * 2, minimum(g.bias[i], 2.0) / 2)


@inlined
def _truncate_step(plan: Plan, w: Work, implicit: Implicit | None, g: Locator) -> None:
    """End the step at the crossing, and project pinned states onto their thresholds."""
    for i in lane_groups():
        h = w.h[i]
        x = g.high[i]
        negligible = negligible_step(plan, w, i)
        crossed = g.crossed[i] != 0
        from_root = no_lanes()
        clearly = no_lanes()
        for j in range(len(g.sides)):
            noise = _noise(g, j, i, ROUNDOFF)
            here = _has_crossed(g, _LAST, j, i)
            from_root |= here & (abs(g.samples[0, j, i]) <= noise) & (x < 1e-3)
            clearly |= here & (abs(g.samples[3, j, i]) > 1e3 * noise)
        if implicit is not None:  # a stiff component is accurate only near the end of a step
            retry = crossed & clearly & (x < 0.9) & (h > negligible)
            w.factor[i] = where(retry, maximum(1.05 * x, 1 / 64), w.factor[i])
            g.rejected[i] = where(retry, 1.0, g.rejected[i])
            crossed &= ~retry
        at_once = from_root | (x * h <= negligible)
        g.crossed[i] = where(crossed, where(at_once, _AT_ONCE, 1.0), 0.0)

        inside = crossed & (x < 1)
        interpolate(plan, w, implicit, i, x * h)
        w.t_new[i] = where(inside, minimum(w.t[i] + x * h, w.t_stop[i]), w.t_new[i])
        for s in range(len(w.y)):
            w.y_new[s, i] = where(inside, w.y_temp[s, i], w.y_new[s, i])
        for j in range(len(g.sides)):
            state = g.monitors.pinned[j]
            value = g.samples[_LAST, j, i]
            arrived = crossed & _has_crossed(g, _LAST, j, i) & (abs(g.sides[j, i]) == 1)
            if j < len(w.sliding):
                arrived &= w.sliding[j, i] == 0
            if state >= 0:
                w.y_new[state, i] -= where(arrived & (abs(value) < np.inf), value, 0.0)
