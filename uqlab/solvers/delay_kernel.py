"""The method of steps for delay equations, as a kernel between the integrator and the model's.

It writes the delayed values into the delay states (see `symbolic.delays`) before it passes a task
on. Before each step it opens a piece of the history, and keeps the step clear of discontinuities.
After it, it samples the delayed formulas along the dense output, and rejects a step in which they
are not resolved. A step that is longer than a lag needs its own piece. That is predicted from the
last, and the step is repeated until the piece stops changing (Shampine and Thompson 2001, Applied
Numerical Mathematics 37:441).
"""

import numpy as np

from uqlab.core.numbers import EPSILON
from uqlab.native.callbacks import array_at
from uqlab.native.compiling import Callback, call_kernel, inlined
from uqlab.native.simd import LaneArray, broadcast, lane_groups, maximum, minimum
from uqlab.solvers import codes, rosenbrock, sparse_lu
from uqlab.solvers.dense_output import coefficients, interpolate
from uqlab.solvers.discontinuities import end_step_in_time, has_jumped, inherited_order
from uqlab.solvers.history import (
    INVERSE_H,
    MEMORY_ROW,
    NODES,
    ORDER,
    START,
    TERMS,
    History,
    fit,
    fraction_of,
    lag_of,
    look_up,
    look_up_rates,
    piece_of,
    round_off,
    value_at,
)
from uqlab.solvers.rosenbrock import Implicit
from uqlab.solvers.step_control import LEAST_FACTOR, SAFETY
from uqlab.solvers.workspace import SWITCHED, Plan, Work, tolerance

WORTH_ITERATING = 4.0  # lags in a step; up to that many, steps of one lag cost less
MOST_ITERATIONS = 8
FARTHEST_EXTRAPOLATION = 4.0  # in lengths of the last piece, from its start
NOISE = 0.01  # of the floor, as in `small_states`


@Callback
def delay_kernel(
    plan: Plan,
    w: Work,
    implicit: Implicit | None,
    past: History,
    task: int,
    t_data: int,
    y_data: int,
    out_data: int,
) -> None:
    t = array_at(t_data, w.t)
    y = array_at(y_data, w.y)
    out = array_at(out_data, w.y)  # only passed on, so its rows do not matter
    if task == codes.BEFORE_STEP:
        _before_step(plan, w, past)
    elif task == codes.AFTER_STEP:
        _after_step(plan, w, implicit, past)
    elif task == codes.JACOBIAN:
        if implicit is not None:
            _jacobian(plan, w, implicit, past)
    else:
        if task == codes.OUTPUTS:
            for lane in range(len(past.pieces)):
                _complete_outputs(plan, w, past, lane)
        elif task not in (codes.INITIAL, codes.CONSTANTS, codes.SIGNATURE):
            _fill_delay_states(plan, w, past, t, y)
        if task == codes.TERM_SIZES:
            _drop_noise(past, y)
        call_kernel(past.kernel, task, t, y, w.p, out)
        if task == codes.INITIAL:
            _reset(plan, w, past)


@inlined
def _reset(plan: Plan, w: Work, past: History) -> None:
    """Before the start, each formula has its initial value, which no event has yet changed."""
    for lane in range(len(w.t)):
        if lane >= len(past.pieces):
            w.status[lane] = codes.IDLE
        past.oldest[lane] = 0
        past.newest[lane] = -1
        past.t_stop[lane] = plan.start
        past.outputs_done[lane] = 0.0
        for lag in range(len(past.cursors)):
            past.cursors[lag, lane] = 0
        for j in range(len(past.initial)):
            past.initial[j, lane] = w.y[j, lane]
            past.largest[j, lane] = abs(w.y[j, lane])


@inlined
def _fill_delay_states(plan: Plan, w: Work, past: History, t: LaneArray, y: LaneArray) -> None:
    """At either end of a step, a delayed value that jumps is taken from within the step."""
    for lane in range(len(past.pieces)):
        if w.status[lane] == codes.OK:
            side = min(t[lane], w.t_stop[lane] - round_off(plan, w.t_stop[lane]))
            side = max(side, w.t[lane] + round_off(plan, w.t[lane]))
            look_up(plan, w, past, lane, t[lane], side, y)


@inlined
def _complete_outputs(plan: Plan, w: Work, past: History, lane: int) -> None:
    """Give the output times that have passed their delayed values, from after any jump."""
    if w.status[lane] == codes.OK:
        for moment in range(int(past.outputs_done[lane]), int(w.outputs_done[lane])):
            t = w.block.times[moment, lane]
            look_up(plan, w, past, lane, t, t + round_off(plan, t), w.solution[moment])
        past.outputs_done[lane] = w.outputs_done[lane]


@inlined
def _drop_noise(past: History, y: LaneArray) -> None:
    """So that `small_states` does not take a state that grows from its own past noise as fed."""
    for lane in range(len(past.pieces)):
        for j in range(len(past.largest)):
            if abs(y[j, lane]) < NOISE * past.floor * past.largest[j, lane]:
                y[j, lane] = 0.0


@inlined
def _jacobian(plan: Plan, w: Work, implicit: Implicit, past: History) -> None:
    """A delayed value z is a known function of the time, so ∂f/∂z z' is a part of ∂f/∂t."""
    _fill_delay_states(plan, w, past, w.t, w.y)
    for lane in range(len(past.pieces)):
        if w.h[lane] > 0:
            look_up_rates(plan, w, past, lane)
    call_kernel(past.jacobian, 0, w.t, w.y, w.p, implicit.entries)
    for entry in range(len(past.entry_rows)):
        for i in lane_groups():
            if past.entry_rows[entry] < len(past.rates):
                implicit.entries[entry, i] = 0.0
            elif past.entry_columns[entry] < len(past.rates):
                implicit.entries[entry, i] *= past.rates[past.entry_columns[entry], i]


@inlined
def _before_step(plan: Plan, w: Work, past: History) -> None:
    if past.is_nested:
        _fill_delay_states(plan, w, past, w.t, w.y)
    call_kernel(past.kernel, codes.DELAYED, w.t, w.y, w.p, past.samples[0])
    for lane in range(len(past.pieces)):
        if not w.h[lane] > 0:
            continue
        _complete_outputs(plan, w, past, lane)
        t = w.t[lane]
        is_new = past.newest[lane] < 0 or t > piece_of(past, lane, past.newest[lane])[START]
        if is_new and not _open_piece(plan, w, past, lane):
            w.status[lane] = codes.HISTORY_FULL
            w.h[lane] = 0.0
            continue
        piece = piece_of(past, lane, past.newest[lane])
        has_switched = w.accepted[lane] == SWITCHED or t >= past.t_stop[lane]
        if has_switched or piece[ORDER] == 1:
            piece[ORDER] = 0.0 if has_jumped(plan, w, past, lane) else min(piece[ORDER], 1.0)

        shortest = _shortest_lag(w, past, lane)
        if shortest < w.h[lane] <= WORTH_ITERATING * shortest:
            w.h[lane] = shortest
        end_step_in_time(plan, w, past, lane)
        past.t_stop[lane] = w.t_stop[lane]
        if is_new or has_switched or np.isnan(past.change[lane]):
            _predict(w, past, lane, w.h[lane] > shortest)


@inlined
def _open_piece(plan: Plan, w: Work, past: History, lane: int) -> bool:
    """At the lane's time, in place of those that no lag reaches. False if there is no room."""
    t = w.t[lane]
    order = inherited_order(plan, w, past, lane)
    needed_from = t - w.p[MEMORY_ROW, lane] - 4 * round_off(plan, t)
    while (
        past.oldest[lane] < past.newest[lane]
        and piece_of(past, lane, past.oldest[lane] + 1)[START] < needed_from
    ):
        past.oldest[lane] += 1
    past.newest[lane] += 1
    piece = piece_of(past, lane, past.newest[lane])
    piece[START] = t
    piece[ORDER] = order
    for j in range(len(past.largest)):
        past.largest[j, lane] = max(past.largest[j, lane], abs(past.samples[0, j, lane]))
    return bool(past.newest[lane] - past.oldest[lane] < past.pieces.shape[1])


@inlined
def _shortest_lag(w: Work, past: History, lane: int) -> float:
    """Of those that a step depends on."""
    shortest = np.inf
    for lag in range(len(past.feeds_back)):
        if past.feeds_back[lag] and lag_of(w, lag, lane) > 0:
            shortest = min(shortest, lag_of(w, lag, lane))
    return shortest


@inlined
def _predict(w: Work, past: History, lane: int, overlaps: bool) -> None:
    """The newest piece: constant, or extrapolated from the last if the step `overlaps` it."""
    piece = piece_of(past, lane, past.newest[lane])
    before = piece_of(past, lane, past.newest[lane] - 1)
    t = w.t[lane]
    h = w.h[lane]
    continues = overlaps and past.newest[lane] > 0 and piece[ORDER] > 0
    extrapolates = continues and fraction_of(before, t + h) <= FARTHEST_EXTRAPOLATION
    piece[INVERSE_H] = 1 / h
    for j in range(len(past.initial)):
        for k in range(1, TERMS):
            value = past.samples[0, j, lane]
            if extrapolates:
                value = value_at(before, j, fraction_of(before, t + NODES[k] * h))
            past.samples[k, j, lane] = value
        fit(piece, j, past.samples, lane)
    past.iterations[lane] = 0.0
    past.change[lane] = np.inf


@inlined
def _after_step(plan: Plan, w: Work, implicit: Implicit | None, past: History) -> None:
    for i in lane_groups():
        past.defect_norm[i] = 0.0
    for k in range(1, TERMS):
        for i in lane_groups():
            past.t[i] = minimum(w.t[i] + NODES[k] * w.h[i], w.t_stop[i])
            interpolate(plan, w, implicit, i, NODES[k] * w.h[i])
        if past.is_nested or implicit is not None:
            _fill_delay_states(plan, w, past, past.t, w.y_temp)
        call_kernel(past.kernel, codes.DELAYED, past.t, w.y_temp, w.p, past.samples[k])
        if k == 1:
            call_kernel(past.kernel, codes.TERM_SIZES, past.t, w.y_temp, w.p, past.sizes)
        if implicit is not None and k in (2, 3):
            _measure_defect(plan, w, implicit, past, NODES[k])
    for lane in range(len(past.pieces)):
        if w.h[lane] > 0:
            _judge(plan, w, past, lane)


@inlined
def _measure_defect(plan: Plan, w: Work, implicit: Implicit, past: History, x: float) -> None:
    """The error of the dense output u, which in a stiff state can far exceed that of the step.

    It is about (I/(γh) - J)⁻¹ (f(u) - u'), after the fraction x of the step.
    """
    call_kernel(past.kernel, codes.DERIVATIVES, past.t, w.y_temp, w.p, past.defects)
    for i in lane_groups():
        for s in range(len(past.initial)):
            past.defects[s, i] = 0.0
        for s in range(len(past.initial), len(w.y)):
            c1, c2, c3, c4 = coefficients(w, implicit, s, i)
            slope = c1 + (1 - 2 * x) * (c2 + 2 * x * (1 - x) * c4) + x * (2 - 3 * x) * c3
            past.defects[s, i] -= slope * implicit.inverse_h[i]
    sparse_lu.solve(implicit.lu, past.defects)
    for i in lane_groups():
        worst = broadcast(0.0)
        for s in past.sources:
            memory = rosenbrock.memory(w, implicit, s, i)
            allowed = tolerance(plan, w, s, i) + 256 * EPSILON * memory * past.sizes[s, i]
            worst = maximum(abs(past.defects[s, i]) / allowed, worst)
        past.defect_norm[i] = maximum(worst, past.defect_norm[i])


@inlined
def _judge(plan: Plan, w: Work, past: History, lane: int) -> None:
    """Store the step's piece, and count its error and its change as errors of the step."""
    piece = piece_of(past, lane, past.newest[lane])
    t = w.t[lane]
    h = w.h[lane]
    overlaps = h > _shortest_lag(w, past, lane) + round_off(plan, t + h)
    error = past.defect_norm[lane]
    change = 0.0
    is_finite = True
    for j in range(len(past.initial)):
        size = past.floor * past.largest[j, lane]
        moved = 0.0
        for k in range(TERMS):
            value = past.samples[k, j, lane]
            size = max(size, abs(value))
            if overlaps:
                moved = max(moved, abs(value - value_at(piece, j, NODES[k] * h * piece[INVERSE_H])))
        allowed = plan.rtol * size + 1e-307
        if past.sizes[j, lane] < np.inf:
            allowed += 16 * EPSILON * past.sizes[j, lane]
        last_term = abs(fit(piece, j, past.samples, lane))
        is_finite &= last_term < np.inf
        error = max(error, last_term / allowed)
        change = max(change, moved / allowed)
    piece[INVERSE_H] = 1 / h

    if error * error > w.error_norm[lane]:
        w.error_norm[lane] = error * error
        if error * w.factor[lane] ** 5 > SAFETY**5:  # a power is slow, so only if it counts
            w.factor[lane] = min(w.factor[lane], max(SAFETY * error**-0.2, LEAST_FACTOR))
    iterates = change > 1 and change * change > w.error_norm[lane]
    converges = past.iterations[lane] < MOST_ITERATIONS and change < 0.5 * past.change[lane]
    past.iterations[lane] = past.iterations[lane] + 1 if iterates else 0.0
    past.change[lane] = change if iterates else np.inf
    if iterates:
        w.error_norm[lane] = 2.0
        w.factor[lane] = 1.0
    if not is_finite:
        w.error_norm[lane] = np.nan
    if not is_finite or (iterates and not converges):
        w.factor[lane] = LEAST_FACTOR
        past.change[lane] = np.nan
