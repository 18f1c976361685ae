"""The integrator: adaptive steps, switches, events and reporting, for blocks of trajectories."""

from typing import TypeAlias

import numpy as np

from uqlab.core.numbers import Array
from uqlab.engine import dormand_prince, rosenbrock
from uqlab.engine.block import (
    BAD_DERIVATIVE,
    BAD_EVENT,
    BAD_INITIAL,
    DERIVATIVES,
    ENDLESS_EVENTS,
    EVENTS,
    INITIAL,
    LANES,
    OK,
    OUTPUTS,
    STATE_SIGNATURE,
    STEP_TOO_SMALL,
    TOO_MANY_STEPS,
    Block,
    Plan,
    parameter_in,
    tolerance,
)
from uqlab.engine.compiling import call_kernel, entry_point, inlined, pasted
from uqlab.engine.stops import differ, find_stops

# None is the explicit method. Numba compiles the integrator for each on first use.
Method: TypeAlias = rosenbrock.Implicit | None

CROSSED = 2  # marks an accepted step that has passed a switch on the states
MOST_IN_TURN = 100  # events that set each other off at one moment
_EPSILON = float(np.finfo(float).eps)


@entry_point
def integrate(
    plan: Plan, b: Block, w: Method, parameters: Array, given: Array, values: Array, endings: Array
) -> None:
    """Solve for each column of `parameters`, from the states `given` unless that has no rows.

    Fills `values` (output, time, run) and `endings` (run; status, time reached, state at fault).
    """
    runs = parameters.shape[1]
    for first in range(0, runs, LANES):
        _solve_block(plan, b, w, parameters, given, first)
        width = min(LANES, runs - first)
        for output in range(values.shape[0]):
            for moment in range(values.shape[1]):
                row = values[output, moment, first:]
                for i in range(width):
                    row[i] = b.path[moment, output, i]
        for i in range(width):
            endings[first + i, 0] = b.status[i]
            endings[first + i, 1] = b.t[i]
            endings[first + i, 2] = b.culprit[i]


@pasted
def _solve_block(
    plan: Plan, b: Block, w: Method, parameters: Array, given: Array, first: int
) -> None:
    states, periods, moment = len(b.y), len(plan.schedule.starts), 0
    for period in range(periods):
        for row in range(len(parameters)):
            for i in range(LANES):  # spare lanes repeat the last run
                run = min(first + i, parameters.shape[1] - 1)
                b.p[row, i] = parameter_in(plan.schedule, period, parameters, row, run)
        if period == 0:
            _start(plan, b, given, first)

        end = plan.breaks[period + 1]
        while _arrive(plan, b, end, period == periods - 1):
            _restart(plan, b)
            while _choose_steps(plan, b, w):
                _try_step(plan, b, w)
                crossed = _judge_step(plan, b, w)
                _advance(plan, b, w)
                if crossed and len(plan.armed):
                    _fire_on_the_way(plan, b)

        while moment < len(plan.times) and (plan.times[moment] < end or period == periods - 1):
            for i in range(LANES):
                b.at[i] = plan.times[moment]
            call_kernel(plan.kernel, OUTPUTS, b.at, b.path[moment], b.p, b.path[moment, states:])
            moment += 1


@inlined
def _arrive(plan: Plan, b: Block, end: float, final: bool) -> bool:
    """Take the lanes that are at a stop past it, let events fire, and set the next stops."""
    for i in range(LANES):
        if b.status[i] == OK and b.t[i] == b.stop[i]:
            b.t[i] = b.resume[i]
            _report_state(plan, b, i, np.nextafter(b.t[i], -np.inf))
    _fire(plan, b)
    for i in range(LANES):
        if b.status[i] == OK and (b.t[i] < end or final):
            _report_state(plan, b, i, b.t[i])
    return find_stops(plan, b, end)


@inlined
def _fire(plan: Plan, b: Block) -> None:
    """Apply each event whose trigger has risen, until none has."""
    states, events = len(b.y), len(plan.armed)
    for turn in range(MOST_IN_TURN if events else 0):
        call_kernel(plan.kernel, EVENTS, b.t, b.y, b.p, b.after)
        again = False
        for i in range(LANES):
            if b.status[i] != OK:
                continue
            for event in range(events):
                b.p[len(b.p) - events + event, i] = b.after[states + event, i]
            for s in range(states):
                if b.after[s, i] != b.y[s, i]:
                    b.y[s, i], again = b.after[s, i], True
                    if turn == MOST_IN_TURN - 1 or not np.isfinite(b.y[s, i]):
                        b.status[i] = ENDLESS_EVENTS if np.isfinite(b.y[s, i]) else BAD_EVENT
                        b.culprit[i] = s
        if not again:
            break


@inlined
def _fire_on_the_way(plan: Plan, b: Block) -> None:
    """For the lanes whose last step has crossed a switch. The others must notice nothing."""
    _fire(plan, b)
    call_kernel(plan.kernel, DERIVATIVES, b.t, b.y, b.p, b.trial)
    call_kernel(plan.kernel, STATE_SIGNATURE, b.t, b.y, b.p, b.seen)
    for i in range(LANES):
        if b.accepted[i] == CROSSED:
            b.signature[i] = b.seen[i]
            for s in range(len(b.y)):
                b.k[0, s, i] = b.trial[s, i]


@inlined
def _start(plan: Plan, b: Block, given: Array, first: int) -> None:
    """Set the initial values, and absolute tolerances that follow their size."""
    for i in range(LANES):
        b.t[i], b.wish[i] = plan.breaks[0], 0.0
        b.stop[i] = b.resume[i] = b.t[i]
        b.status[i], b.steps[i], b.reported[i], b.stiffness[i] = OK, 0, 0, 0
        for event in range(len(plan.armed)):
            b.p[len(b.p) - len(plan.armed) + event, i] = 0.0 if plan.armed[event] else np.inf
    call_kernel(plan.kernel, INITIAL, b.t, b.y, b.p, b.y)
    for s in range(len(given)):
        for i in range(LANES):
            b.y[s, i] = given[s, min(first + i, given.shape[1] - 1)]
    for s in range(len(b.y)):
        for i in range(LANES):
            if not np.isfinite(b.y[s, i]):
                b.status[i], b.culprit[i] = BAD_INITIAL, s
    _fire(plan, b)
    for i in range(LANES):
        smallest = np.inf
        for s in range(len(b.y)):
            if b.y[s, i] != 0:
                smallest = min(smallest, abs(b.y[s, i]))
        # An epidemic can come back from a trough far below its start, so the error stays relative
        # over 12 orders of magnitude. A state that starts empty borrows its size from the others.
        empty = 1e-6 * smallest if smallest < np.inf else 1e-100
        for s in range(len(b.y)):
            floor = 1e-12 * abs(b.y[s, i]) if b.y[s, i] != 0 else empty
            b.atol[s, i] = (
                max(plan.rtol * floor, 1e-300) if np.isnan(plan.atol[s]) else plan.atol[s]
            )


@inlined
def _restart(plan: Plan, b: Block) -> None:
    """Take the derivatives afresh, and guess a first step where there has been none."""
    call_kernel(plan.kernel, DERIVATIVES, b.t, b.y, b.p, b.k[0])
    if plan.switches_on_state:
        call_kernel(plan.kernel, STATE_SIGNATURE, b.t, b.y, b.p, b.signature)
    span, caution = plan.breaks[-1] - plan.breaks[0], plan.rtol**0.2
    for i in range(LANES):
        if b.status[i] != OK or b.t[i] >= b.resume[i]:
            continue
        guess = span / 16
        for s in range(len(b.y)):
            if not np.isfinite(b.k[0, s, i]):
                b.status[i], b.culprit[i] = BAD_DERIVATIVE, s
            elif b.y[s, i] != 0:
                guess = min(guess, caution * abs(b.y[s, i] / b.k[0, s, i]))
        if b.wish[i] == 0:
            b.wish[i] = max(guess, _brief(plan, b, i))
        b.steps[i] += 1
        if b.steps[i] > plan.step_limit:
            b.status[i] = TOO_MANY_STEPS


@inlined
def _brief(plan: Plan, b: Block, i: int) -> float:
    """A step so short that a jump within it does no harm, not even to the next report."""
    reach = _next_report(plan, b, i) - plan.breaks[0]
    return max(1e-3 * plan.rtol * reach, 256 * _EPSILON * abs(b.t[i]))


@inlined
def _next_report(plan: Plan, b: Block, i: int) -> float:
    moment = min(b.reported[i], len(plan.times) - 1)
    return plan.times[min(moment + (plan.times[moment] <= b.t[i]), len(plan.times) - 1)]


@inlined
def _choose_steps(plan: Plan, b: Block, w: Method) -> bool:
    """Set each lane's step. False once all have reached their stops."""
    moving = 0
    for i in range(LANES):
        h = min(b.wish[i], plan.max_step, b.stop[i] - b.t[i])
        if w is not None:  # error control does not see how a very fast state moves within a step
            h = min(h, _next_report(plan, b, i) - b.t[i])
        going = (b.status[i] == OK) & (h > 0)
        b.h[i] = h if going else 0.0
        moving += going
    return moving > 0


@inlined
def _try_step(plan: Plan, b: Block, w: Method) -> None:
    """Take a step into `trial`, estimate its error, and find the factor for the next step."""
    if w is None:
        dormand_prince.try_step(plan, b)
    else:
        rosenbrock.try_step(plan, b, w)
    for i in range(LANES):
        b.error[i] = 0.0
    for s in range(len(b.y)):
        for i in range(LANES):
            b.error[i] += _error(plan, b, w, s, i) ** 2
    for i in range(LANES):
        # Square roots vectorise and pow does not: 1/16 + 1/32 stands in for the exponent 1/10.
        root = np.sqrt(np.sqrt(np.sqrt(np.sqrt(np.float32(b.error[i])))))
        factor = np.float32(0.9) / (root * np.sqrt(root))
        b.factor[i] = min(factor, 10.0) if factor > 0.2 else 0.2


@inlined
def _error(plan: Plan, b: Block, w: Method, s: int, i: int) -> float:
    """One state's error in units of its tolerance; NaN if the step left the finite numbers."""
    error = dormand_prince.error(b, s, i) if w is None else rosenbrock.error(b, s, i)
    return error / tolerance(plan, b, s, i) + 0.0 * b.trial[s, i]


@inlined
def _shape(b: Block, w: Method, s: int, i: int) -> tuple[float, float, float, float]:
    """By the part x of a step, a state moves x (rise + (1-x) (bend + x (twist + (1-x) dense)))."""
    return dormand_prince.shape(b, s, i) if w is None else rosenbrock.shape(b, s, i)


@inlined
def _judge_step(plan: Plan, b: Block, w: Method) -> bool:
    """Accept or reject each lane's step, and set the next. True if any has passed a switch."""
    passed = False
    if plan.switches_on_state:
        call_kernel(plan.kernel, STATE_SIGNATURE, b.at, b.trial, b.p, b.seen)
    for i in range(LANES):
        b.accepted[i] = False
        if b.h[i] == 0:
            continue
        accepted, wish = b.error[i] <= 1, b.h[i] * b.factor[i]
        crossed = plan.switches_on_state and differ(b.seen[i], b.signature[i])
        if crossed or not accepted:
            if b.h[i] > _brief(plan, b, i):
                accepted, wish = False, min(wish, b.h[i] / 2) if crossed else wish
            elif (crossed and not np.isnan(b.error[i])) or _only_empty_states_err(plan, b, w, i):
                accepted, wish = True, b.h[i]
        if accepted and b.h[i] < b.wish[i]:  # cut short by a stop, which says nothing of the next
            wish = max(wish, b.wish[i])
        if accepted and crossed:
            b.signature[i], passed = b.seen[i], True
        b.accepted[i], b.wish[i] = CROSSED if accepted and crossed else accepted, wish
        b.steps[i] += 1
        if b.steps[i] > plan.step_limit:
            b.status[i] = TOO_MANY_STEPS
        elif wish <= 4 * _EPSILON * abs(b.t[i]) + 1e-300:
            _give_up(plan, b, w, i)
        elif w is None and b.steps[i] % 8 == 0 and b.steps[i] > 40 and accepted:
            dormand_prince.watch_stiffness(plan, b, i)
    return passed


@inlined
def _only_empty_states_err(plan: Plan, b: Block, w: Method, i: int) -> bool:
    """A state that leaves exactly zero has no size for its error to be relative to."""
    for s in range(len(b.y)):
        error = abs(_error(plan, b, w, s, i))
        if np.isnan(error) or (error > 1 and b.y[s, i] != 0):
            return False
    return True


@inlined
def _give_up(plan: Plan, b: Block, w: Method, i: int) -> None:
    for stage in range(7 if w is None else 8):
        for s in range(len(b.y)):
            if np.isnan(b.k[stage, s, i]):
                b.status[i], b.culprit[i] = BAD_DERIVATIVE, s
                return
    b.status[i], b.culprit[i] = STEP_TOO_SMALL, 0
    for s in range(len(b.y)):
        if not abs(_error(plan, b, w, s, i)) <= abs(_error(plan, b, w, b.culprit[i], i)):
            b.culprit[i] = s


@inlined
def _advance(plan: Plan, b: Block, w: Method) -> None:
    """Report the times that accepted steps have passed, and move to the steps' ends."""
    for i in range(LANES):
        if b.accepted[i]:
            reached = b.stop[i] if b.h[i] == b.stop[i] - b.t[i] else b.at[i]
            while b.reported[i] < len(plan.times) and plan.times[b.reported[i]] < reached:
                _report_interpolated(plan, b, w, i)
            if plan.watching:
                _note_peak(plan, b, w, i, reached)
            b.t[i] = reached
    for s in range(len(b.y)):
        for i in range(LANES):
            old, new, old_slope, new_slope = b.y[s, i], b.trial[s, i], b.k[0, s, i], b.k[6, s, i]
            b.y[s, i] = new if b.accepted[i] else old
            b.k[0, s, i] = new_slope if b.accepted[i] else old_slope


@inlined
def _note_peak(plan: Plan, b: Block, w: Method, i: int, reached: float) -> None:
    """Within a step, the integrand is the slope of its integral's dense output, a cubic."""
    s = len(b.y) - 3
    h, (rise, bend, twist, dense) = b.h[i], _shape(b, w, s, i)
    first, last = (rise + bend) / h, (rise - bend - twist) / h
    linear, square, cube = (
        2 * (twist + dense - bend) / h,
        -3 * (twist + 2 * dense) / h,
        4 * dense / h,
    )
    x = linear / (np.sqrt(square**2 - 3 * linear * cube) - square)  # where the cubic has its top
    if not 0 < x < 1 or b.h[i] <= _brief(plan, b, i):  # a step that short may hold a jump
        x = 0.0
    top = first + x * (linear + x * (square + x * cube))
    if b.t[i] == plan.breaks[0]:
        b.trial[s + 1, i], b.trial[s + 2, i] = first, b.t[i]
    for height, time in ((first, b.t[i]), (top, b.t[i] + x * b.h[i]), (last, reached)):
        if height > b.trial[s + 1, i]:
            b.trial[s + 1, i], b.trial[s + 2, i] = height, time


@inlined
def _report_interpolated(plan: Plan, b: Block, w: Method, i: int) -> None:
    moment, h = b.reported[i], b.h[i]
    x = (plan.times[moment] - b.t[i]) / h
    for s in range(len(b.y)):
        rise, bend, twist, dense = _shape(b, w, s, i)
        b.path[moment, s, i] = b.y[s, i] + x * (
            rise + (1 - x) * (bend + x * (twist + (1 - x) * dense))
        )
    b.reported[i] += 1


@inlined
def _report_state(plan: Plan, b: Block, i: int, until: float) -> None:
    while b.reported[i] < len(plan.times) and plan.times[b.reported[i]] <= until:
        for s in range(len(b.y)):
            b.path[b.reported[i], s, i] = b.y[s, i]
        b.reported[i] += 1
