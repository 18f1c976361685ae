"""The Dormand-Prince 5(4) integrator with dense output, for blocks of trajectories.

Method and coefficients: Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I,
sections II.5 and II.6.

A block holds `LANES` trajectories, stored state by state so that loops over lanes vectorise. Each
lane has its own time and step, and reads nothing of another. There is no `fastmath`, so a
trajectory comes out the same to the last bit in any lane, block or thread.

All its compiled code stands in this file, because Numba's cache watches one file per function.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

from uqlab.core.numbers import Array

LANES = 32

# What a kernel can be asked for.
DERIVATIVES, INITIAL, OUTPUTS, TIME_SIGNATURE, STATE_SIGNATURE = range(5)
# How a trajectory ended.
OK, BAD_INITIAL, BAD_DERIVATIVE, STEP_TOO_SMALL, TOO_MANY_STEPS, TOO_FAST = range(6)

_EPSILON = float(np.finfo(float).eps)
_WEIGHTS = (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)
_ERROR = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_DENSE = (
    -12715105075 / 11282082432,
    0.0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)


class Schedule(NamedTuple):
    """Periods that begin at `starts`, and the parameters in each. See `parameter_in`."""

    starts: Array
    shift: Array  # (period, parameter)
    source: NDArray[np.int64]  # (period, parameter): the row of `changed` that replaces it, or -1
    changed: Array  # (row, run)

    def of(self, parameters: Array, periods: Any) -> Array:
        """`parameters` as (row, run) in these periods, for one run or for one period."""
        values, source = parameters + self.shift[periods].T, self.source[periods].T
        if not len(self.changed):
            return values
        return np.where(source < 0, values, self.changed[source, np.arange(parameters.shape[1])])


class Plan(NamedTuple):
    """What all trajectories share."""

    kernel: int  # the address of the model's compiled function
    times: Array  # to report, rising
    breaks: Array  # the start of each period, then the end of the last
    schedule: Schedule
    rtol: float
    atol: Array  # per state; NaN follows the size of the states
    max_step: float
    step_limit: int
    probes: int  # see `Switches`; 0 if nothing switches with time
    switches_on_state: bool
    watching: bool  # the last states are an integral, its integrand's peak, and the time of that


class Block(NamedTuple):
    """The working memory of one thread. The last axis of every array is the lane."""

    p: Array
    y: Array
    trial: Array  # the state at a stage; after the last, at the end of the step
    atol: Array
    k: Array  # (stage, state, lane)
    path: Array  # (time, state or derived output, lane)
    t: Array
    h: Array  # the step being tried; 0 in a lane that is waiting
    wish: Array  # the step that error control asks for
    error: Array  # squared, in units of the tolerance
    factor: Array
    at: Array  # the time handed to the kernel
    stop: Array  # the last moment before the next switch
    resume: Array  # the first moment after it
    signature: Array
    seen: Array  # the signature at another moment
    accepted: NDArray[np.int64]
    reported: NDArray[np.int64]  # how many of the times are done
    steps: NDArray[np.int64]
    status: NDArray[np.int64]
    culprit: NDArray[np.int64]  # the state that made the lane fail


def new_block(parameters: int, states: int, outputs: int, times: int) -> Block:
    """Working memory for a system of this size; `outputs` counts the states too."""
    return Block(
        np.zeros((parameters, LANES)),
        *np.zeros((3, states, LANES)),
        np.zeros((7, states, LANES)),
        np.zeros((times, outputs, LANES)),
        *np.zeros((10, LANES)),
        *np.zeros((5, LANES), dtype=np.int64),
    )  # type: ignore[call-arg]


def _compiled(function: Callable[..., Any]) -> Any:
    # Nothing here allocates, so reference counting (_nrt) would only cost time. A call that is not
    # inlined copies the descriptors of all the block's arrays.
    options = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(error_model="numpy", **options)(function)


@intrinsic
def call_kernel(typing: Any, address: Any, task: Any, t: Any, y: Any, p: Any, out: Any) -> Any:
    """Call a kernel by its address, so that one cached integrator serves every model."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        arrays = zip(signature.args[2:], values[2:], strict=True)
        pointers = [context.make_array(kind)(context, builder, each).data for kind, each in arrays]
        arguments = [values[1], *pointers]
        kernel = ir.FunctionType(ir.VoidType(), [each.type for each in arguments])
        builder.call(builder.inttoptr(values[0], kernel.as_pointer()), arguments)

    return numba.void(numba.int64, numba.int64, t, y, p, out), generate


@numba.njit(nogil=True, error_model="numpy", _nrt=False)
def integrate(
    plan: Plan, b: Block, parameters: Array, given: Array, values: Array, endings: Array
) -> None:
    """Solve for each column of `parameters`, from the states `given` unless that has no rows.

    Fills `values` (output, time, run) and `endings` (run; status, time reached, state at fault).
    """
    runs = parameters.shape[1]
    for first in range(0, runs, LANES):
        _solve_block(plan, b, parameters, given, first)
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


with suppress(RuntimeError, AttributeError):  # with no writable folder, or with Numba turned off
    integrate.enable_caching()


@_compiled
def parameter_in(schedule: Schedule, period: int, parameters: Array, row: int, run: int) -> float:
    if schedule.source[period, row] >= 0:
        return schedule.changed[schedule.source[period, row], run]
    return parameters[row, run] + schedule.shift[period, row]


@_compiled
def _solve_block(plan: Plan, b: Block, parameters: Array, given: Array, first: int) -> None:
    states, periods, moment = len(b.y), len(plan.schedule.starts), 0
    for period in range(periods):
        for row in range(len(b.p)):
            for i in range(LANES):  # spare lanes repeat the last run
                run = min(first + i, parameters.shape[1] - 1)
                b.p[row, i] = parameter_in(plan.schedule, period, parameters, row, run)
        if period == 0:
            _start(plan, b, given, first)

        end = plan.breaks[period + 1]
        while _find_stops(plan, b, end):
            _restart(plan, b)
            while _choose_steps(plan, b):
                _try_step(plan, b)
                _judge_step(plan, b)
                _advance(plan, b)
            for i in range(LANES):
                if b.status[i] == OK:
                    b.t[i] = b.resume[i]
                    _report_state(plan, b, i)

        while moment < len(plan.times) and (plan.times[moment] < end or period == periods - 1):
            for i in range(LANES):
                b.at[i] = plan.times[moment]
            call_kernel(plan.kernel, OUTPUTS, b.at, b.path[moment], b.p, b.path[moment, states:])
            moment += 1


@_compiled
def _start(plan: Plan, b: Block, given: Array, first: int) -> None:
    """Set the initial values, and absolute tolerances that follow their size."""
    for i in range(LANES):
        b.t[i], b.wish[i] = plan.breaks[0], 0.0
        b.status[i], b.steps[i], b.reported[i] = OK, 0, 0
    call_kernel(plan.kernel, INITIAL, b.t, b.y, b.p, b.y)
    for s in range(len(given)):
        for i in range(LANES):
            b.y[s, i] = given[s, min(first + i, given.shape[1] - 1)]
    for i in range(LANES):
        smallest = np.inf
        for s in range(len(b.y)):
            if not np.isfinite(b.y[s, i]):
                b.status[i], b.culprit[i] = BAD_INITIAL, s
            elif b.y[s, i] != 0:
                smallest = min(smallest, abs(b.y[s, i]))
        # An epidemic can come back from a trough far below its start, so the error stays relative
        # over 12 orders of magnitude. A state that starts empty borrows its size from the others.
        empty = 1e-6 * smallest if smallest < np.inf else 1e-100
        for s in range(len(b.y)):
            floor = 1e-12 * abs(b.y[s, i]) if b.y[s, i] != 0 else empty
            b.atol[s, i] = (
                max(plan.rtol * floor, 1e-300) if np.isnan(plan.atol[s]) else plan.atol[s]
            )
        _report_state(plan, b, i)


@_compiled
def _find_stops(plan: Plan, b: Block, end: float) -> bool:
    """Set each lane's `stop` and `resume` round its next switch. False once all are at `end`."""
    unfinished = False
    for i in range(LANES):
        going = b.status[i] == OK and b.t[i] < end
        unfinished |= going
        b.stop[i] = b.t[i] if going and plan.probes else end
        b.resume[i] = end
    if not unfinished or plan.probes == 0:
        return unfinished

    # Move `stop` on, grid point by grid point, until the signature differs at the next one.
    call_kernel(plan.kernel, TIME_SIGNATURE, b.t, b.y, b.p, b.signature)
    stride = (plan.breaks[-1] - plan.breaks[0]) / plan.probes
    moving = True
    while moving:
        for i in range(LANES):
            b.at[i] = min(max(b.stop[i] + stride, np.nextafter(b.stop[i], np.inf)), b.resume[i])
        moving = _narrow(plan, b)

    for _ in range(64):  # enough halvings to reach neighbouring floating-point numbers
        for i in range(LANES):
            b.at[i] = b.stop[i] + 0.5 * (b.resume[i] - b.stop[i])
        if not _narrow(plan, b):
            break
    return True


@_compiled
def _narrow(plan: Plan, b: Block) -> bool:
    """Move `stop` or `resume` to `at`, by the side of the switch it is on. True if any moved."""
    call_kernel(plan.kernel, TIME_SIGNATURE, b.at, b.y, b.p, b.seen)
    moved = False
    for i in range(LANES):
        if _differ(b.seen[i], b.signature[i]):
            moved |= b.resume[i] != b.at[i]
            b.resume[i] = b.at[i]
        else:
            moved |= b.stop[i] != b.at[i]
            b.stop[i] = b.at[i]
    return moved


@_compiled
def _differ(one: float, other: float) -> bool:
    return one != other and not (np.isnan(one) and np.isnan(other))


@_compiled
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
            b.wish[i] = max(guess, _brief(plan, b.t[i]))
        b.steps[i] += 1
        if b.steps[i] > plan.step_limit:
            b.status[i] = TOO_MANY_STEPS


@_compiled
def _brief(plan: Plan, t: float) -> float:
    """A step so short that a jump within it does no harm."""
    return max(1e-3 * plan.rtol * (plan.breaks[-1] - plan.breaks[0]), 256 * _EPSILON * abs(t))


@_compiled
def _choose_steps(plan: Plan, b: Block) -> bool:
    """Set each lane's step. False once all have reached their stops."""
    moving = 0
    for i in range(LANES):
        h = min(b.wish[i], plan.max_step, b.stop[i] - b.t[i])
        going = (b.status[i] == OK) & (h > 0)
        b.h[i] = h if going else 0.0
        moving += going
    return moving > 0


@_compiled
def _try_step(plan: Plan, b: Block) -> None:
    """Take a step into `trial`, estimate its error, and find the factor for the next step."""
    _stage(plan, b, 1 / 5, (1 / 5,))
    _stage(plan, b, 3 / 10, (3 / 40, 9 / 40))
    _stage(plan, b, 4 / 5, (44 / 45, -56 / 15, 32 / 9))
    _stage(plan, b, 8 / 9, (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729))
    _stage(plan, b, 1.0, (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656))
    _stage(plan, b, 1.0, _WEIGHTS)
    for i in range(LANES):
        b.error[i] = 0.0
    for s in range(len(b.y)):
        for i in range(LANES):
            b.error[i] += _error(plan, b, s, i) ** 2
    for i in range(LANES):
        # Square roots vectorise and pow does not: 1/16 + 1/32 stands in for the exponent 1/10.
        root = np.sqrt(np.sqrt(np.sqrt(np.sqrt(np.float32(b.error[i])))))
        factor = np.float32(0.9) / (root * np.sqrt(root))
        b.factor[i] = min(factor, 10.0) if factor > 0.2 else 0.2


@_compiled
def _stage(plan: Plan, b: Block, fraction: float, weights: tuple[float, ...]) -> None:
    for i in range(LANES):
        b.at[i] = min(b.t[i] + fraction * b.h[i], b.stop[i])
    for s in range(len(b.y)):
        for i in range(LANES):
            b.trial[s, i] = b.y[s, i] + b.h[i] * _combine(b.k, weights, s, i)
    call_kernel(plan.kernel, DERIVATIVES, b.at, b.trial, b.p, b.k[len(weights)])


@_compiled
def _combine(k: Array, weights: tuple[float, ...], s: int, i: int) -> float:
    total = weights[0] * k[0, s, i]
    for stage in range(1, len(weights)):
        total += weights[stage] * k[stage, s, i]
    return total


@_compiled
def _error(plan: Plan, b: Block, s: int, i: int) -> float:
    """One state's error in units of its tolerance; NaN if the step left the finite numbers."""
    tolerance = b.atol[s, i] + plan.rtol * max(abs(b.y[s, i]), abs(b.trial[s, i]))
    return b.h[i] * _combine(b.k, _ERROR, s, i) / tolerance + 0.0 * b.trial[s, i]


@_compiled
def _judge_step(plan: Plan, b: Block) -> None:
    """Accept or reject each lane's step, and set the next."""
    if plan.switches_on_state:
        call_kernel(plan.kernel, STATE_SIGNATURE, b.at, b.trial, b.p, b.seen)
    for i in range(LANES):
        b.accepted[i] = False
        if b.h[i] == 0:
            continue
        accepted, wish = b.error[i] <= 1, b.h[i] * b.factor[i]
        crossed = plan.switches_on_state and _differ(b.seen[i], b.signature[i])
        if crossed or not accepted:
            if b.h[i] > _brief(plan, b.t[i]):
                accepted, wish = False, min(wish, b.h[i] / 2) if crossed else wish
            elif (crossed and not np.isnan(b.error[i])) or _only_empty_states_err(plan, b, i):
                accepted, wish = True, b.h[i]
        if accepted and b.h[i] < b.wish[i]:  # cut short by a stop, which says nothing of the next
            wish = max(wish, b.wish[i])
        if accepted and crossed:
            b.signature[i] = b.seen[i]
        b.accepted[i], b.wish[i] = accepted, wish
        b.steps[i] += 1
        if b.steps[i] > plan.step_limit:
            b.status[i] = TOO_MANY_STEPS
        elif wish <= 4 * _EPSILON * abs(b.t[i]) + 1e-300:
            _give_up(plan, b, i)


@_compiled
def _only_empty_states_err(plan: Plan, b: Block, i: int) -> bool:
    """A state that leaves exactly zero has no size for its error to be relative to."""
    for s in range(len(b.y)):
        error = abs(_error(plan, b, s, i))
        if np.isnan(error) or (error > 1 and b.y[s, i] != 0):
            return False
    return True


@_compiled
def _give_up(plan: Plan, b: Block, i: int) -> None:
    for stage in range(len(b.k)):
        for s in range(len(b.y)):
            if np.isnan(b.k[stage, s, i]):
                b.status[i], b.culprit[i] = BAD_DERIVATIVE, s
                return
    b.status[i], b.culprit[i] = STEP_TOO_SMALL, 0
    for s in range(len(b.y)):
        if not abs(_error(plan, b, s, i)) <= abs(_error(plan, b, b.culprit[i], i)):
            b.culprit[i] = s


@_compiled
def _advance(plan: Plan, b: Block) -> None:
    """Report the times that accepted steps have passed, and move to the steps' ends."""
    for i in range(LANES):
        if b.accepted[i]:
            reached = b.stop[i] if b.h[i] == b.stop[i] - b.t[i] else b.at[i]
            while b.reported[i] < len(plan.times) and plan.times[b.reported[i]] < reached:
                _report_interpolated(plan, b, i)
            if plan.watching:
                _note_peak(plan, b, i, reached)
            b.t[i] = reached
    for s in range(len(b.y)):
        for i in range(LANES):
            old, new, old_slope, new_slope = b.y[s, i], b.trial[s, i], b.k[0, s, i], b.k[6, s, i]
            b.y[s, i] = new if b.accepted[i] else old
            b.k[0, s, i] = new_slope if b.accepted[i] else old_slope


@_compiled
def _note_peak(plan: Plan, b: Block, i: int, reached: float) -> None:
    """Within a step, the integrand is the slope of its integral's dense output, a cubic."""
    s = len(b.y) - 3
    first, last, dense = b.k[0, s, i], b.k[6, s, i], _combine(b.k, _DENSE, s, i)
    mean = _combine(b.k, _WEIGHTS, s, i)
    twist = 2 * mean - first - last
    linear, square, cube = 2 * (mean - first + twist + dense), -3 * twist - 6 * dense, 4 * dense
    x = linear / (np.sqrt(square**2 - 3 * linear * cube) - square)  # where the cubic has its top
    if not 0 < x < 1 or b.h[i] <= _brief(plan, b.t[i]):  # a step that short may hold a jump
        x = 0.0
    top = first + x * (linear + x * (square + x * cube))
    if b.t[i] == plan.breaks[0]:
        b.trial[s + 1, i], b.trial[s + 2, i] = first, b.t[i]
    for height, time in ((first, b.t[i]), (top, b.t[i] + x * b.h[i]), (last, reached)):
        if height > b.trial[s + 1, i]:
            b.trial[s + 1, i], b.trial[s + 2, i] = height, time


@_compiled
def _report_interpolated(plan: Plan, b: Block, i: int) -> None:
    moment, h = b.reported[i], b.h[i]
    x = (plan.times[moment] - b.t[i]) / h
    for s in range(len(b.y)):
        rise = b.trial[s, i] - b.y[s, i]
        bend = h * b.k[0, s, i] - rise
        twist = rise - h * b.k[6, s, i] - bend + (1 - x) * h * _combine(b.k, _DENSE, s, i)
        b.path[moment, s, i] = b.y[s, i] + x * (rise + (1 - x) * (bend + x * twist))
    b.reported[i] += 1


@_compiled
def _report_state(plan: Plan, b: Block, i: int) -> None:
    while b.reported[i] < len(plan.times) and plan.times[b.reported[i]] <= b.t[i]:
        for s in range(len(b.y)):
            b.path[b.reported[i], s, i] = b.y[s, i]
        b.reported[i] += 1
