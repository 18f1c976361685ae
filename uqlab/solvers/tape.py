"""The tape on which the integrator keeps its steps and switches, for `backward_sweep`.

It is the same for the explicit and the implicit method. A step's entry has only its two times and
the states at its start, from which its stages can be computed again.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import EPSILON
from uqlab.native.compiling import inlined, not_inlined
from uqlab.native.simd import LaneArray, aligned, lane_groups, sign, where
from uqlab.solvers.bernstein import SAMPLES
from uqlab.solvers.codes import OK
from uqlab.solvers.event_location import Locator
from uqlab.solvers.workspace import SWITCHED, Work, differ

# The kinds of entry on the tape.
STEP = 0
SWITCH = 1  # as things were before it
OUTPUT = 2  # the derived outputs at one output time
PERIOD = 3  # the end of one

# The rows of an entry. The states come next. For a switch or a period, the kernel's triggers and
# locks follow them, and for a switch, which lanes pass it and which roots they have crossed.
BEFORE = 0  # the time
AFTER = 1  # which is the same in a lane that has taken no step
DONE = 2  # the count of output times so far; for `OUTPUT`, which lanes it is for
STATES = 3


class Tape(NamedTuple):
    """With too few `rows` it only counts."""

    rows: LaneArray
    entries: NDArray[np.int64]  # (entry; kind, period or slot, first row)
    used: NDArray[np.int64]  # the counts of entries and of rows, and the most rows there have been
    ends: NDArray[np.int64]  # the count of entries after each block
    states: int  # how many of the first are kept
    rough: bool  # see `rough_solutions`


def new_tape(rows: int, states: int, rough: bool, lanes: int) -> Tape:
    entries = np.zeros((rows // (STATES + states) + 1, 3), np.int64)
    counts = np.zeros(3, np.int64), np.zeros(0, np.int64)
    return Tape(aligned(rows, lanes=lanes), entries, *counts, states, rough)


@inlined
def add_entry(tape: Tape, kind: int, index: int, y: LaneArray, more: int) -> int:
    """With the states `y`, and room for so many `more` rows. Returns its first row."""
    entry = tape.used[0]
    first = tape.used[1]
    tape.used[0] += 1
    tape.used[1] += STATES + tape.states + more
    tape.used[2] = max(tape.used[1], tape.used[2])
    if tape.used[1] > len(tape.rows):
        return 0
    tape.entries[entry, 0] = kind
    tape.entries[entry, 1] = index
    tape.entries[entry, 2] = first
    copy_rows(y, 0, tape.rows, first + STATES, tape.states)
    return first


@inlined
def nudge_probes(w: Work, tape: Tape) -> None:
    """After an explicit step, by some units of round-off. See `symbolic.probes`.

    States that are exactly at rest would allow steps in which their derivatives are unstable.
    """
    for s in range(tape.states, len(w.y)):
        factor = 1 + 8 * EPSILON * (3 + s % 7)
        for i in lane_groups():
            w.y[s, i] = where(w.accepted[i] != 0, factor * w.y[s, i], w.y[s, i])


@inlined
def copy_rows(source: LaneArray, first: int, target: LaneArray, to: int, count: int) -> None:
    for row in range(count):
        for i in lane_groups():
            target[to + row, i] = source[first + row, i]


@not_inlined
def record_switch(w: Work, g: Locator | None, tape: Tape, before: LaneArray, at_root: bool) -> None:
    """For the lanes marked `SWITCHED`, whose time was `before`."""
    roots = 0 if g is None else len(g.sides)
    row = record_memory(w, tape, SWITCH, 0, before, 1 + roots)
    for i in lane_groups():
        tape.rows[row, i] = where((w.status[i] == OK) & (w.accepted[i] == SWITCHED), 1.0, 0.0)
        if g is not None:
            for j in range(roots):
                crossed = differ(sign(g.samples[SAMPLES - 1, j, i]), g.sides[j, i]) & at_root
                tape.rows[row + 1 + j, i] = where(crossed, 1.0, 0.0)


@inlined
def record_memory(w: Work, tape: Tape, kind: int, index: int, before: LaneArray, more: int) -> int:
    """An entry with the triggers and the locks. Returns the first of so many `more` rows."""
    triggers = len(w.triggers)
    locks = len(w.locks)
    first = add_entry(tape, kind, index, w.y, triggers + locks + more)
    for i in lane_groups():
        tape.rows[first + BEFORE, i] = before[i]
        tape.rows[first + AFTER, i] = w.t[i]
        tape.rows[first + DONE, i] = w.outputs_done[i]
    row = first + STATES + tape.states
    copy_rows(w.triggers, 0, tape.rows, row, triggers)
    copy_rows(w.locks, 0, tape.rows, row + triggers, locks)
    return row + triggers + locks
