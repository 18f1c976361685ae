"""The solution between the ends of a step: at the output times, and at an output's peak.

After the fraction x of a Dormand-Prince or a Rosenbrock step, a state is

    y + x (c1 + (1 - x) (c2 + x (c3 + (1 - x) c4))),

with the coefficients of that method's continuous extension. A Taylor step is its own interpolant.
"""

from typing import TypeVar

import numpy as np

from uqlab.native.compiling import inlined
from uqlab.native.simd import (
    LaneArray,
    LaneGroup,
    Mask,
    Vector,
    bitmask,
    first_lane,
    fma,
    lanes_where,
    sqrt,
    where,
)
from uqlab.solvers import dormand_prince, rosenbrock, taylor
from uqlab.solvers.rosenbrock import Implicit
from uqlab.solvers.workspace import Plan, Work, negligible_step

_Lanes = TypeVar("_Lanes", LaneGroup, int)


@inlined
def interpolate(
    plan: Plan, w: Work, implicit: Implicit | None, i: LaneGroup, elapsed: Vector
) -> None:
    """The states at `t + elapsed`, into `y_temp`."""
    if implicit is None and plan.taylor:
        x = elapsed / w.taylor_step[i]
        for s in range(len(w.y)):
            w.y_temp[s, i] = taylor.state_at(w, s, i, x)
    else:
        x = elapsed / w.h[i]
        for s in range(len(w.y)):
            c1, c2, c3, c4 = coefficients(w, implicit, s, i)
            secant = fma(1 - x, fma(x, fma(1 - x, c4, c3), c2), c1)
            w.y_temp[s, i] = fma(x, secant, w.y[s, i])


@inlined
def output_within_step(
    plan: Plan, w: Work, implicit: Implicit | None, i: LaneGroup, chosen: Mask
) -> None:
    """Store the solution at `t_out`, which lies within the step."""
    elapsed = w.t_out[i] - w.t[i]
    states = w.y  # implicit steps mostly start at an output time
    if bitmask(chosen & (elapsed != 0)):
        interpolate(plan, w, implicit, i, elapsed)
        states = w.y_temp
    _store(plan, w, i, chosen, states)


@inlined
def output_present_state(plan: Plan, w: Work, i: LaneGroup, chosen: Mask, inclusive: bool) -> None:
    """Store `y` for all output times before `t`, and if `inclusive` at `t` too."""
    while True:
        passed = (w.t_out[i] < w.t[i]) | ((w.t_out[i] == w.t[i]) & inclusive)
        due = chosen & passed & (w.outputs_done[i] < w.block.counts[i])
        if not bitmask(due):
            break
        _store(plan, w, i, due, w.y)


@inlined
def track_peak(
    plan: Plan, w: Work, implicit: Implicit | None, i: LaneGroup, reached: Vector, fraction: Vector
) -> None:
    """Update the integrand's peak and its time, over the `fraction` of the step that is taken.

    The integrand is the derivative of its integral's interpolant, and so a cubic in x.
    """
    s = len(w.y) - 3
    t = w.t[i]
    h = w.h[i]
    c1, c2, c3, c4 = coefficients(w, implicit, s, i)
    at_start = (c1 + c2) / h
    linear = 2 * (c3 + c4 - c2) / h
    square = -3 * (c3 + 2 * c4) / h
    cube = 4 * c4 / h
    at_end = at_start + fraction * (linear + fraction * (square + fraction * cube))
    x = linear / (sqrt(square * square - 3 * linear * cube) - square)  # the cubic's local maximum
    is_smooth = h > negligible_step(plan, w, i)  # a negligible step may hold a jump
    x = where((x > 0) & (x < fraction) & is_smooth, x, 0.0)
    at_maximum = at_start + x * (linear + x * (square + x * cube))
    peak = where(t == plan.start, -np.inf, w.y_new[s + 1, i])
    peak_time = w.y_new[s + 2, i]
    for value, time in ((at_start, t), (at_maximum, t + x * h), (at_end, reached)):
        peak_time = where(value > peak, time, peak_time)
        peak = where(value > peak, value, peak)
    w.y_new[s + 1, i] = peak
    w.y_new[s + 2, i] = peak_time


@inlined
def coefficients(
    w: Work, implicit: Implicit | None, s: int, i: LaneGroup
) -> tuple[Vector, Vector, Vector, Vector]:
    if implicit is None:
        return dormand_prince.interpolant(w, s, i)
    return rosenbrock.interpolant(w.k, s, i)


@inlined
def _store(plan: Plan, w: Work, i: LaneGroup, chosen: Mask, states: LaneArray) -> None:
    """At each chosen lane's next output time: as a vector, if all lanes are at the same one."""
    moment = int(w.outputs_done[first_lane(i, chosen)])
    if not bitmask(~chosen | (w.outputs_done[i] != moment)):
        _store_at(plan, w, i, moment, states)
    else:
        for lane in lanes_where(i, chosen):
            _store_at(plan, w, lane, int(w.outputs_done[lane]), states)


@inlined
def _store_at(plan: Plan, w: Work, i: _Lanes, moment: int, states: LaneArray) -> None:
    for s in range(len(w.y)):
        w.solution[moment, s, i] = states[s, i]
    first_flag = w.solution.shape[1] - len(w.sliding)
    for surface in range(len(w.sliding)):
        w.solution[moment, first_flag + surface, i] = w.sliding[surface, i]
    # This falls between two steps, as a system with accumulators has a period for each output time.
    for s in range(len(w.y) - plan.accumulators, len(w.y)):
        w.y[s, i] = 0.0
    w.outputs_done[i] = moment + 1
    w.t_out[i] = w.block.times[moment + 1, i]
    w.t_out_next[i] = w.block.times[moment + 2, i]
