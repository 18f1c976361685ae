"""The discrete adjoint of the Dormand-Prince steps on a tape, and of their dense output.

From the derivatives of one result by the outputs, it gives those by all the parameters, with the
step sizes held (Hager 2000, Numer Math 87:247; Sandu 2006, On the properties of Runge-Kutta
discrete adjoints, ICCS, LNCS 3994:550). Each step's stages are computed again from its start.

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
    fma,
    lane_groups,
    minimum,
    no_lanes,
    where,
)
from uqlab.solvers.dormand_prince import A2, A3, A4, A5, A6, DENSE, NODES, B
from uqlab.solvers.schedule import Schedule
from uqlab.solvers.tape import AFTER, BEFORE, DONE, OUTPUT, PERIOD, STATES, STEP, Tape, copy_rows
from uqlab.solvers.timetable import Block, Timetable, load_block, load_period
from uqlab.solvers.workspace import weighted_stages

# The tasks of the kernel. One that is `BY_` something takes the states and then the adjoints of
# that, and gives those of the states and then of the parameters; see `adjoint_kernel`.
RHS = 0
CONSTANTS = 1
BY_RHS = 2  # it gives those of the constants in place of the parameters
BY_CONSTANTS = 3
BY_INITIAL = 4
BY_OUTPUTS = 5
BY_SWITCH = 6  # it takes the rows of a `saltation.Switch`

# The rows of `Backward.terms`: the adjoints of a step's increment, of the last coefficient of its
# dense output, and of the states at the stages from the sixth down to the first.
_INCREMENT = 0
_QUARTIC = 1
_FIRST_STAGE = 7  # until then, the adjoint of h k₁ in the dense output
_LAST_STAGE = 8  # the seventh; until then, likewise
_DIRECT = 9  # of the states at the step's start, in the dense output
TERMS = 10

# For each stage, the weights of those rows in the adjoint of its right-hand side.
_W6 = (B[5], DENSE[5])
_W5 = (B[4], DENSE[4], A6[4])
_W4 = (B[3], DENSE[3], A6[3], A5[3])
_W3 = (B[2], DENSE[2], A6[2], A5[2], A4[2])
_W2 = (B[1], DENSE[1], A6[1], A5[1], A4[1], A3[1])
_W1 = (B[0], DENSE[0], A6[0], A5[0], A4[0], A3[0], A2[0], 1.0)


class Backward(NamedTuple):
    """The kernel, and the work arrays of one thread. In the functions here it is `b`."""

    kernel: int
    jumps: bool  # whether it has the task `BY_SWITCH`
    clears: bool  # whether the forward sweep has set faded states to zero
    roots: int
    targets: NDArray[np.int64]  # (period, parameter that is differentiated): its row of `sums`
    p: LaneArray
    memory: LaneArray  # the rows of `p` that hold the triggers and the locks
    constants: LaneArray  # and those that follow

    seeds: LaneArray  # (slot; states, then observed derived outputs; lane): their adjoints
    stages: LaneArray  # (stage; states, then the adjoints of the right-hand side; lane)
    k: LaneArray  # (stage, state, lane)
    terms: LaneArray  # (term; states, then constants; lane)
    given: LaneArray  # scratch for what a task takes
    pulled: LaneArray  # and gives

    adjoint: LaneArray  # of the states
    later: LaneArray  # the states at the entry that was last passed
    by_constants: LaneArray
    by_parameters: LaneArray  # in this period
    sums: LaneArray

    # A number for each lane.
    t: LaneArray
    t_end: LaneArray  # of the step
    t_stage: LaneArray
    t_out: LaneArray
    pending: LaneArray  # the count of output times that are still to be passed
    chosen: LaneArray


@entry_point
def backward_sweep(
    b: Backward,
    schedule: Schedule,
    timetable: Timetable,
    block: Block,
    tape: Tape,
    runs: NDArray[np.int64],
    parameters: Array,
    by_values: Array,
    gradient: Array,
) -> None:
    """Fill `gradient` (row of `sums`, run), from the adjoints of the forward sweep's values."""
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
                _pass_step(b, tape, row, any_within)
            elif kind == PERIOD:
                period = index
                _restore(b, tape, row)
            else:
                _pass_switch(b, tape, row)
            copy_rows(tape.rows, row + STATES, b.later, 0, tape.states)
        _finish(b)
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
def _finish(b: Backward) -> None:
    """Pass the outputs at the start, and the initial values."""
    states = len(b.adjoint)
    for lane in range(len(b.t)):
        for slot in range(int(b.pending[lane])):
            for s in range(states):
                b.adjoint[s, lane] += b.seeds[slot, s, lane]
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
            for term in (_INCREMENT, _QUARTIC, _FIRST_STAGE, _LAST_STAGE, _DIRECT):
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
                terms[_DIRECT, s, i] += seed
                terms[_INCREMENT, s, i] += (x - square + 2 * cube) * seed
                terms[_QUARTIC, s, i] += square * square * seed
                terms[_FIRST_STAGE, s, i] += (square - cube) * seed
                terms[_LAST_STAGE, s, i] -= cube * seed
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
def _pass_step(b: Backward, tape: Tape, row: int, any_within: bool) -> None:
    states = len(b.adjoint)
    terms = b.terms
    if any_within:
        _pass_last_stage(b)
    for s in range(states):
        for i in lane_groups():
            terms[_INCREMENT, s, i] += b.adjoint[s, i]
            b.stages[0, s, i] = tape.rows[row + STATES + s, i]
    call_kernel(b.kernel, RHS, b.t, b.stages[0], b.p, b.k[0])
    _repeat_stage(b, NODES[1], A2)
    _repeat_stage(b, NODES[2], A3)
    _repeat_stage(b, NODES[3], A4)
    _repeat_stage(b, NODES[4], A5)
    _repeat_stage(b, NODES[5], A6)
    _pass_stage(b, 5, NODES[5], _W6)
    _pass_stage(b, 4, NODES[4], _W5)
    _pass_stage(b, 3, NODES[3], _W4)
    _pass_stage(b, 2, NODES[2], _W3)
    _pass_stage(b, 1, NODES[1], _W2)
    _pass_stage(b, 0, NODES[0], _W1)
    for i in lane_groups():
        moved = b.t_end[i] > b.t[i]
        for s in range(terms.shape[1]):
            total = terms[_FIRST_STAGE, s, i]
            for term in range(_QUARTIC + 1, _FIRST_STAGE):
                total += terms[term, s, i]
            if s < states:
                b.adjoint[s, i] += where(moved, total + terms[_DIRECT, s, i], 0.0)
            else:
                b.by_constants[s - states, i] += where(moved, total, 0.0)


@inlined
def _pass_last_stage(b: Backward) -> None:
    """The right-hand side at the step's end, which only the dense output uses."""
    states = len(b.adjoint)
    terms = b.terms
    for i in lane_groups():
        h = b.t_end[i] - b.t[i]
        for s in range(states):
            b.given[s, i] = b.later[s, i]
            weighted = fma(DENSE[6], terms[_QUARTIC, s, i], terms[_LAST_STAGE, s, i])
            b.given[states + s, i] = h * weighted
    call_kernel(b.kernel, BY_RHS, b.t_end, b.given, b.p, b.pulled)
    for i in lane_groups():
        chosen = b.chosen[i] != 0
        for s in range(states):
            b.adjoint[s, i] += where(chosen, b.pulled[s, i], 0.0)
        for constant in range(len(b.by_constants)):
            b.by_constants[constant, i] += where(chosen, b.pulled[states + constant, i], 0.0)


@inlined
def _repeat_stage(b: Backward, c: float, a: tuple[float, ...]) -> None:
    """From its node c and its row a of the Butcher tableau."""
    stage = len(a)
    for i in lane_groups():
        h = b.t_end[i] - b.t[i]
        b.t_stage[i] = minimum(b.t[i] + c * h, b.t_end[i])
        for s in range(len(b.adjoint)):
            b.stages[stage, s, i] = fma(h, weighted_stages(b.k, a, s, i), b.stages[0, s, i])
    if stage < len(b.k):
        call_kernel(b.kernel, RHS, b.t_stage, b.stages[stage], b.p, b.k[stage])


@inlined
def _pass_stage(b: Backward, stage: int, c: float, weights: tuple[float, ...]) -> None:
    states = len(b.adjoint)
    for i in lane_groups():
        h = b.t_end[i] - b.t[i]
        b.t_stage[i] = minimum(b.t[i] + c * h, b.t_end[i])
        for s in range(states):
            b.stages[stage, states + s, i] = h * weighted_stages(b.terms, weights, s, i)
    call_kernel(b.kernel, BY_RHS, b.t_stage, b.stages[stage], b.p, b.terms[_FIRST_STAGE - stage])


@inlined
def _pass_switch(b: Backward, tape: Tape, row: int) -> None:
    states = len(b.adjoint)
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
    copy_rows(tape.rows, row + BEFORE, b.given, 5 * states, 1)
    copy_rows(tape.rows, marks + 1, b.given, 5 * states + 1, b.roots)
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
