"""What the parts of the ODE integrator share: the plan of a batch, and the work arrays.

A block of trajectories is solved at once, one in each SIMD lane (see `native.simd`). Each
lane has its own time and step size, and reads nothing of another. There is no `fastmath`, so a
trajectory comes out the same to the last bit in any lane, block or thread, and in a block of any
width.

Throughout the integrator, `w` is the `Work`, `s` indexes a state, and `i` a group of lanes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import EPSILON, Array
from uqlab.native.compiling import inlined
from uqlab.native.simd import LaneArray, LaneGroup, Mask, Vector, aligned, fma, maximum, where
from uqlab.solvers.schedule import Schedule
from uqlab.solvers.timetable import Block, new_block

TAYLOR_ORDER = 12
SWITCHED = 2  # in `Work.accepted`, marks a lane that has just passed a switch


class Plan(NamedTuple):
    """What all trajectories of a batch share."""

    kernel: int  # the address of the model's compiled function
    start: float
    schedule: Schedule
    rtol: float
    atol: Array  # by state; NaN follows the size of the states
    max_step: float
    step_limit: int
    relative_steps: Array  # by state, how long it has relative error control; see `small_states`
    strict: bool  # that holds from the start for a state that starts at zero, too
    has_breakpoints: bool
    has_delays: bool  # the kernel is then a `delay_kernel`
    accumulators: int  # see `System`
    tracks_peak: bool  # the last states are an integral, its integrand's peak, and the time of that
    armed: NDArray[np.bool_]  # for each event, whether it fires if its trigger holds at the start
    taylor: bool  # explicit steps follow a Taylor series, not the Dormand-Prince pair
    stiff_steps: float  # the explicit steps still to go at which a stiff trajectory is given up


class Work(NamedTuple):
    """The work arrays of one thread. The last axis of each is the lane."""

    # The kernel's parameters, and views of the rows that follow the model's.
    p: LaneArray
    triggers: LaneArray  # each event's, as it was last seen
    locks: LaneArray  # see `symbolic.branches`
    sliding: LaneArray  # the last rows of `locks`: whether the states slide along each surface
    taylor_step: LaneArray  # the step size for which the Taylor terms were computed
    constants: LaneArray  # of the right-hand side, and then rows that the kernel spills to

    block: Block
    derived: LaneArray  # scratch for the derived outputs
    y_temp: LaneArray  # scratch for the states, with further rows for the triggers
    solution: LaneArray  # (output time; states, derived outputs and `sliding`; lane)
    k: LaneArray  # (stage or order, state, lane)

    # A row for each state.
    y: LaneArray
    y_new: LaneArray  # at a stage; after the last stage, at the end of the step
    f_temp: LaneArray  # scratch for the right-hand side, or the sizes of its terms
    errors: LaneArray  # the local error estimates
    atol: LaneArray
    floor: LaneArray  # this and the next three belong to `small_states`
    has_risen: LaneArray  # whether the state has been above its floor
    scale: LaneArray
    worst_error: LaneArray  # of an implicit step, beyond the relative error allowed

    # A number for each lane.
    t: LaneArray
    t_new: LaneArray  # the time of `y_new`
    h: LaneArray  # the size of the step being tried; 0 in a lane that is waiting
    h_next: LaneArray  # the step size that the controller proposes
    error_norm: LaneArray  # squared, in units of the tolerance
    factor: LaneArray  # h_next / h
    accepted: LaneArray  # 0, 1 or `SWITCHED`
    t_end: LaneArray  # the last output time
    t_stop: LaneArray  # the last floating-point time before the next breakpoint
    t_resume: LaneArray  # the first after it
    signature: LaneArray
    probed_signature: LaneArray
    outputs_done: LaneArray  # a count of the output times
    outputs_before: LaneArray  # that count at the start of the period
    t_out: LaneArray  # the first output time that is not done, or the last
    t_out_next: LaneArray  # the one after that, or the last
    steps: LaneArray
    next_stiffness_test: LaneArray  # as a count of steps
    stiff_count: LaneArray  # how often stability has lately limited the step size
    status: LaneArray
    culprit: LaneArray  # the state that made the lane fail


def new_work(
    *,
    parameters: int,
    events: int,
    locks: int,
    surfaces: int,
    kernel_rows: int,
    states: int,
    outputs: int,
    times: int,
    lanes: int,
) -> Work:
    """Work arrays for these counts. `outputs` counts the states too, and `locks` the `surfaces`."""
    first_lock = parameters + events
    step_row = first_lock + locks
    p = aligned(max(kernel_rows, step_row + 1), lanes=lanes)
    by_state = aligned(9, states, lanes=lanes)
    by_lane = aligned(21, lanes=lanes)
    return Work(
        p,
        p[parameters:first_lock],
        p[first_lock:step_row],
        p[step_row - surfaces : step_row],
        p[step_row],
        p[step_row + 1 :],
        new_block(times, lanes),
        aligned(outputs - states, lanes=lanes),
        aligned(states + events, lanes=lanes),
        aligned(times, outputs + surfaces, lanes=lanes),
        aligned(1 + TAYLOR_ORDER, states, lanes=lanes),
        *by_state,
        *by_lane,
    )


@inlined
def tolerance(plan: Plan, w: Work, s: int, i: LaneGroup) -> Vector:
    """The local error that one state may have: atol + rtol max(|y|, |y_new|)."""
    return fma(plan.rtol, maximum(abs(w.y[s, i]), abs(w.y_new[s, i])), w.atol[s, i])


@inlined
def next_output_time(w: Work, i: LaneGroup) -> Vector:
    """The first that lies ahead, or the last."""
    return where(w.t_out[i] <= w.t[i], w.t_out_next[i], w.t_out[i])


@inlined
def negligible_step(plan: Plan, w: Work, i: LaneGroup) -> Vector:
    """A step so short that a jump within it does no harm, not even to the next output."""
    horizon = next_output_time(w, i) - plan.start
    return maximum(1e-3 * plan.rtol * horizon, 256 * EPSILON * abs(w.t[i]))


@inlined
def fail(w: Work, i: LaneGroup, failing: Mask, status: int, culprit: int) -> None:
    """End the runs in these lanes."""
    w.status[i] = where(failing, status, w.status[i])
    w.culprit[i] = where(failing, culprit, w.culprit[i])


@inlined
def differ(one: Vector, other: Vector) -> Mask:
    """As `!=`, except that NaN equals NaN. They may also be numbers."""
    return (one != other) & ((one == one) | (other == other))


@inlined
def weighted_stages(k: LaneArray, weights: tuple[float, ...], s: int, i: LaneGroup) -> Vector:
    """The sum of weights[j] k[j], for one state."""
    total = weights[0] * k[0, s, i]
    for stage in range(1, len(weights)):
        if weights[stage] != 0:
            total = fma(weights[stage], k[stage, s, i], total)
    return total
