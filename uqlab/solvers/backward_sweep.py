"""The backward sweep over a tape: the discrete adjoint of its steps, outputs and switches.

From the derivatives of one result by the outputs, it gives those by all the parameters, with the
step sizes held. Each step's stages are computed again from its start.

Between two switches, the right-hand side depends on the parameters only through its *constants*.
The steps add up the adjoints of those, which go on to the parameters once, at the switch.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import Array
from uqlab.native.compiling import call_kernel, entry_point, inlined, not_inlined
from uqlab.native.simd import (
    LaneArray,
    LaneGroup,
    Mask,
    bitmask,
    first_lane,
    lane_groups,
    no_lanes,
    sign,
    where,
)
from uqlab.solvers import dormand_prince_adjoint, rosenbrock_adjoint
from uqlab.solvers.adjoint_work import (
    BY_CONSTANTS,
    BY_INITIAL,
    BY_OUTPUTS,
    BY_SWITCH,
    CONSTANTS,
    DIRECT,
    FIRST_STAGE,
    INCREMENT,
    LAST_STAGE,
    QUARTIC,
    RHS,
    Backward,
)
from uqlab.solvers.rosenbrock_adjoint import Stiff
from uqlab.solvers.schedule import Schedule
from uqlab.solvers.tape import AFTER, BEFORE, DONE, OUTPUT, PERIOD, STATES, STEP, Tape, copy_rows
from uqlab.solvers.timetable import Block, Timetable, load_block, load_period

# A state that no parameter can move from zero does not limit the steps, so its adjoint may be
# unstable. That is only ever multiplied by 0, and is held at this size so that it stays finite.
HUGE = 1e150


class Chain(NamedTuple):
    """The runs of a forward sweep, and the derivatives of one result along them."""

    schedule: Schedule
    timetable: Timetable
    parameters: Array  # (row, run)
    kept: Array  # (state, run): 1 if it was given, and 0 if it had its initial value; or no rows
    by_values: Array  # like the values
    by_parameters: Array  # (row of `sums`, run), to be filled
    by_given: Array  # like `kept`, to be filled


@entry_point
def backward_sweep(
    b: Backward,
    stiff: Stiff | None,
    block: Block,
    tape: Tape,
    runs: NDArray[np.int64],
    chain: Chain,
) -> None:
    """For these runs of the `chain`. Their steps are implicit if there is `stiff`."""
    schedule, timetable, parameters, _, by_values, gradient, _ = chain
    lanes = len(b.t)
    for number, end in enumerate(tape.ends):
        first = number * lanes
        load_block(timetable, by_values.shape[2], runs[first:], block)
        _start(b, timetable, block, by_values)
        period = -1
        for entry in range(end - 1, (tape.ends[number - 1] if number else 0) - 1, -1):
            kind = tape.entries[entry, 0]
            index = tape.entries[entry, 1]
            row = tape.entries[entry, 2]
            if kind == OUTPUT:
                _pass_derived_outputs(b, block, tape, row, index)
                continue
            if kind == PERIOD:
                if period >= 0:
                    _close_period(b, period)
                load_period(schedule, index, period, parameters, block, b.p)
            for i in lane_groups():
                b.t_end[i] = tape.rows[row + AFTER, i]
                b.t[i] = tape.rows[row + BEFORE, i] if kind == STEP else b.t_end[i]
                if period < 0:
                    b.pending[i] = tape.rows[row + DONE, i]
            if kind == STEP and b.clears:
                _pass_clearing(b, tape, row)
            any_within = _pass_outputs(b, block, tape.rows[row + DONE])
            if kind == STEP:
                _pass_step(b, stiff, tape.rows[row + STATES :], any_within)
            elif kind == PERIOD:
                period = index
                _restore(b, tape, row)
            else:
                _pass_switch(b, stiff, tape, entry)
            copy_rows(tape.rows, row + STATES, b.later, 0, tape.states)
        _finish(b, block, chain)
        _close_period(b, period)
        for target in range(len(gradient)):
            for lane in range(min(lanes, len(runs) - first)):
                gradient[target, block.runs[lane]] = b.sums[target, lane]


@inlined
def _start(b: Backward, timetable: Timetable, block: Block, by_values: Array) -> None:
    _clear(b.adjoint)
    _clear(b.by_constants)
    _clear(b.by_parameters)
    _clear(b.sums)
    for slot in range(len(b.seeds)):
        _clear(b.seeds[slot])
    for row in range(len(by_values)):
        observed = timetable.observed[row]
        for lane in range(len(b.t)):
            offset = timetable.offsets[block.courses[lane]]
            for slot in range(int(block.counts[lane])):
                b.seeds[slot, observed, lane] = by_values[row, offset + slot, block.points[lane]]


@inlined
def _finish(b: Backward, block: Block, chain: Chain) -> None:
    """Pass the outputs at the start, and the given states or the initial values."""
    states = len(b.adjoint)
    for lane in range(len(b.t)):
        for slot in range(int(b.pending[lane])):
            for s in range(states):
                b.adjoint[s, lane] += b.seeds[slot, s, lane]
        run = block.runs[lane]
        for s in range(len(chain.kept)):
            is_kept = chain.kept[s, run] != 0
            chain.by_given[s, run] = b.adjoint[s, lane] if is_kept else 0.0
            b.adjoint[s, lane] = 0.0 if is_kept else b.adjoint[s, lane]
    copy_rows(b.adjoint, 0, b.given, states, states)
    call_kernel(b.kernel, BY_INITIAL, b.t, b.given, b.p, b.pulled)
    for i in lane_groups():
        b.chosen[i] = 1.0
    _add_to_parameters(b)


@inlined
def _clear(rows: LaneArray) -> None:
    for row in range(len(rows)):
        for i in lane_groups():
            rows[row, i] = 0.0


@inlined
def _pass_outputs(b: Backward, block: Block, done: LaneArray) -> bool:
    """Take in the seeds of the output times from the count `done` on. True if any is in the step.

    Those within the step go to the `terms` of its dense output, and the others to the `adjoint`.
    """
    states = len(b.adjoint)
    terms = b.terms
    any_within = 0
    for i in lane_groups():
        h = b.t_end[i] - b.t[i]
        for s in range(states):
            for term in (INCREMENT, QUARTIC, FIRST_STAGE, LAST_STAGE, DIRECT):
                terms[term, s, i] = 0.0
        has_output = no_lanes()
        while bitmask(b.pending[i] > done[i]):
            due = b.pending[i] > done[i]
            _fetch_seeds(b, block, i, due)
            within = due & (h > 0) & (b.t_out[i] < b.t_end[i])
            has_output |= within
            x = where(within, (b.t_out[i] - b.t[i]) / h, 0.0)
            square = x * (1 - x)
            cube = x * square
            for s in range(states):
                seed = where(within, b.given[s, i], 0.0)
                b.adjoint[s, i] += where(due & ~within, b.given[s, i], 0.0)
                terms[DIRECT, s, i] += seed
                terms[INCREMENT, s, i] += (x - square + 2 * cube) * seed
                terms[QUARTIC, s, i] += square * square * seed
                terms[FIRST_STAGE, s, i] += (square - cube) * seed
                terms[LAST_STAGE, s, i] -= cube * seed
        b.chosen[i] = where(has_output, 1.0, 0.0)
        any_within |= bitmask(has_output)
    return any_within != 0


@inlined
def _fetch_seeds(b: Backward, block: Block, i: LaneGroup, due: Mask) -> None:
    """Count each due lane's last pending output off, with its seeds in `given`."""
    pending = where(due, b.pending[i] - 1, b.pending[i])
    b.pending[i] = pending
    while bitmask(due):
        slot = int(b.pending[first_lane(i, due)])
        here = due & (pending == slot)
        b.t_out[i] = where(here, block.times[slot, i], b.t_out[i])
        for s in range(len(b.adjoint)):
            b.given[s, i] = where(here, b.seeds[slot, s, i], b.given[s, i])
        due &= ~here


@inlined
def _pass_clearing(b: Backward, tape: Tape, row: int) -> None:
    """A state that is set to zero after a step has no effect on what follows."""
    for s in range(len(b.adjoint)):
        for i in lane_groups():
            cleared = (b.later[s, i] == 0) & (tape.rows[row + STATES + s, i] != 0)
            b.adjoint[s, i] = where(cleared, 0.0, b.adjoint[s, i])


@inlined
def _pass_step(b: Backward, stiff: Stiff | None, start: LaneArray, any_within: bool) -> None:
    any_moved = 0
    for i in lane_groups():
        any_moved |= bitmask(b.t_end[i] > b.t[i])
    if not any_moved:
        return
    if stiff is None:
        dormand_prince_adjoint.pass_step(b, start, any_within)
    else:
        rosenbrock_adjoint.pass_step(b, stiff, start)
    for s in range(len(b.adjoint)):
        for i in lane_groups():
            adjoint = b.adjoint[s, i]
            overflows = (start[s, i] == 0) & (abs(adjoint) > HUGE)
            b.adjoint[s, i] = where(overflows, HUGE * sign(adjoint), adjoint)


@inlined
def _pass_switch(b: Backward, stiff: Stiff | None, tape: Tape, entry: int) -> None:
    states = len(b.adjoint)
    row = tape.entries[entry, 2]
    marks = row + STATES + states + len(b.memory)
    for i in lane_groups():
        b.chosen[i] = tape.rows[marks, i]
    _pass_constants(b)
    if b.jumps:
        call_kernel(b.kernel, RHS, b.t, b.later, b.p, b.given[4 * states :])
    _restore(b, tape, row)
    if not b.jumps:
        return
    copy_rows(tape.rows, row + STATES, b.given, 0, states)
    copy_rows(b.adjoint, 0, b.given, states, states)
    copy_rows(b.later, 0, b.given, 2 * states, states)
    call_kernel(b.kernel, RHS, b.t, b.given, b.p, b.given[3 * states :])
    copy_rows(b.given, 3 * states, b.given, 5 * states, states)
    if stiff is not None and b.roots > 0 and entry > 0 and tape.entries[entry - 1, 0] == STEP:
        step = tape.rows[tape.entries[entry - 1, 2] :]
        slopes = b.given[5 * states :]
        rosenbrock_adjoint.final_slopes(b, stiff, step[BEFORE], step[AFTER], step[STATES:], slopes)
    copy_rows(tape.rows, row + BEFORE, b.given, 6 * states, 1)
    copy_rows(tape.rows, marks + 1, b.given, 6 * states + 1, b.roots)
    call_kernel(b.kernel, BY_SWITCH, b.t_end, b.given, b.p, b.pulled)
    for s in range(states):
        for i in lane_groups():
            b.adjoint[s, i] = where(b.chosen[i] != 0, b.pulled[s, i], b.adjoint[s, i])
    _add_to_parameters(b)


@inlined
def _restore(b: Backward, tape: Tape, row: int) -> None:
    """The time, the triggers, the locks and the constants, as they were before this entry."""
    for i in lane_groups():
        b.t[i] = tape.rows[row + BEFORE, i]
    copy_rows(tape.rows, row + STATES + tape.states, b.memory, 0, len(b.memory))
    call_kernel(b.kernel, CONSTANTS, b.t, b.later, b.p, b.constants)


@inlined
def _pass_derived_outputs(b: Backward, block: Block, tape: Tape, row: int, slot: int) -> None:
    """Their seeds become those of the states at that time."""
    states = len(b.adjoint)
    seeds = b.seeds[slot]
    copy_rows(tape.rows, row + STATES, b.given, 0, states)
    copy_rows(seeds, states, b.given, states, len(seeds) - states)
    call_kernel(b.kernel, BY_OUTPUTS, block.times[slot], b.given, b.p, b.pulled)
    for i in lane_groups():
        b.chosen[i] = tape.rows[row + DONE, i]
        for s in range(states):
            seeds[s, i] += where(b.chosen[i] != 0, b.pulled[s, i], 0.0)
    _add_to_parameters(b)


@not_inlined
def _close_period(b: Backward, period: int) -> None:
    for i in lane_groups():
        b.chosen[i] = 1.0
    _pass_constants(b)
    for parameter in range(len(b.by_parameters)):
        for i in lane_groups():
            b.sums[b.targets[period, parameter], i] += b.by_parameters[parameter, i]
            b.by_parameters[parameter, i] = 0.0


@not_inlined
def _pass_constants(b: Backward) -> None:
    """In the `chosen` lanes, hand the adjoints of the constants on to the parameters."""
    states = len(b.adjoint)
    for constant in range(len(b.by_constants)):
        for i in lane_groups():
            b.given[states + constant, i] = b.by_constants[constant, i]
            b.by_constants[constant, i] = where(b.chosen[i] != 0, 0.0, b.by_constants[constant, i])
    call_kernel(b.kernel, BY_CONSTANTS, b.t, b.given, b.p, b.pulled)
    _add_to_parameters(b)


@not_inlined
def _add_to_parameters(b: Backward) -> None:
    """What a task has `pulled` back to them, in the `chosen` lanes."""
    states = len(b.adjoint)
    for parameter in range(len(b.by_parameters)):
        for i in lane_groups():
            pulled = b.pulled[states + parameter, i]
            b.by_parameters[parameter, i] += where(b.chosen[i] != 0, pulled, 0.0)
