"""What the two sweeps of a gradient share: each lane's output times, and the tape between them.

The runs are those of the first experiment, then those of the next, and so on. They fill the lanes
of the blocks in that order, so a block may hold one experiment or 32.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import Array
from uqlab.native.compiling import inlined
from uqlab.native.simd import LANES, LaneArray, aligned, lane_groups
from uqlab.solvers.schedule import Schedule

# The kinds of entry on the tape.
STEP = 0
SWITCH = 1  # as things were before it
OUTPUT = 2  # the derived outputs at one output time
PERIOD = 3  # the end of one

# The rows of an entry. The states come next. For a switch or a period, the kernel's triggers and
# locks follow them, and for a switch, which lanes pass it and which roots they have crossed.
BEFORE = 0  # the time
AFTER = 1
DONE = 2  # the count of output times so far; for `OUTPUT`, which lanes it is for
STATES = 3


class Timetable(NamedTuple):
    """What is asked of the runs."""

    times: Array  # the rising output times of each experiment in turn
    offsets: NDArray[np.int64]  # where those of each experiment begin, and then their number
    observed: NDArray[np.int64]  # the rows to report, among the states and then the derived outputs
    varying: NDArray[np.int64]  # the rows of the parameters that differ between periods


class Lanes(NamedTuple):
    """The timetable of one block."""

    times: LaneArray  # (slot, lane), in which a lane's last time repeats
    counts: LaneArray
    places: NDArray[np.int64]  # of each lane's first value, in an array of (time, run) laid flat


class Tape(NamedTuple):
    """With too few `rows` it only counts, and with no `states` it is not written at all."""

    rows: LaneArray
    entries: NDArray[np.int64]  # (entry; kind, period or slot, first row)
    used: NDArray[np.int64]  # the counts of entries and of rows, and the most rows there have been
    states: int


def new_lanes(slots: int) -> Lanes:
    return Lanes(aligned(slots + 2), aligned(), np.zeros(LANES, np.int64))


def new_tape(rows: int, states: int) -> Tape:
    entries = np.zeros((rows // (STATES + states) + 1, 3), np.int64)
    return Tape(aligned(rows), entries, np.zeros(3, np.int64), states)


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
def copy_rows(source: LaneArray, first: int, target: LaneArray, to: int, count: int) -> None:
    for row in range(count):
        for i in lane_groups():
            target[to + row, i] = source[first + row, i]


@inlined
def load_times(timetable: Timetable, lanes: Lanes, runs: int, first: int) -> None:
    """For the runs from `first` on. Spare lanes repeat the last run."""
    size = runs // (len(timetable.offsets) - 1)
    experiment = first // size
    for lane in range(len(lanes.counts)):
        run = min(first + lane, runs - 1)
        if run == (experiment + 1) * size:
            experiment += 1
        offset = timetable.offsets[experiment]
        count = timetable.offsets[experiment + 1] - offset
        lanes.counts[lane] = count
        lanes.places[lane] = (offset - experiment) * size + run
        for slot in range(len(lanes.times)):
            lanes.times[slot, lane] = timetable.times[offset + min(slot, count - 1)]


@inlined
def load_row(
    schedule: Schedule, period: int, parameters: Array, row: int, first: int, p: LaneArray
) -> None:
    """One of the kernel's parameters during a period; see `schedule.parameter_in`."""
    source = schedule.source[period, row]
    values = parameters[row] if source < 0 else schedule.changed[source]
    shift = schedule.shift[period, row] if source < 0 else 0.0
    for lane in range(p.shape[1]):
        p[row, lane] = values[min(first + lane, len(values) - 1)] + shift
