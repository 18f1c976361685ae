"""Each run's output times, and how runs are put into the lanes of a block and taken out again.

A *course* is a list of output times. The runs are numbered through the points of the first course,
then through those of the next, and so on. Any of them may share a block, in any order.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import Array
from uqlab.native.compiling import inlined
from uqlab.native.simd import LaneArray, aligned
from uqlab.solvers.schedule import Schedule


class Timetable(NamedTuple):
    """What is asked of the runs."""

    times: Array  # the rising output times of each course in turn
    offsets: NDArray[np.int64]  # where those of each course begin, and then their number
    observed: NDArray[np.int64]  # the rows to report, among the states and then the derived outputs
    derives: bool  # whether any of those is a derived output


class Block(NamedTuple):
    """The runs in the lanes, and their output times."""

    times: LaneArray  # (slot, lane), in which a lane's last time repeats
    counts: LaneArray
    runs: NDArray[np.int64]
    courses: NDArray[np.int64]
    points: NDArray[np.int64]


def new_timetable(times: Sequence[Array], observed: Sequence[int], states: int) -> Timetable:
    if not all(map(len, times)):  # compiled code checks no bounds
        raise ValueError("Each course needs at least one output time.")
    offsets = np.array([0, *accumulate(map(len, times))], np.int64)
    rows = np.array(observed, np.int64)
    return Timetable(np.concatenate(times), offsets, rows, max(observed, default=0) >= states)


def new_block(slots: int, lanes: int) -> Block:
    """For one timetable, whose longest course has so many `slots`."""
    times = aligned(slots + 3, lanes=lanes)
    return Block(times[1:], times[0], *np.full((3, lanes), -1, np.int64))


@inlined
def load_block(timetable: Timetable, points: int, runs: NDArray[np.int64], block: Block) -> None:
    """With the first of these `runs`. Spare lanes repeat the last."""
    for lane in range(len(block.counts)):
        run = runs[min(lane, len(runs) - 1)]
        course = 0 if run < points else run // points
        block.runs[lane] = run
        block.points[lane] = run - course * points
        if block.courses[lane] != course:
            block.courses[lane] = course
            offset = timetable.offsets[course]
            count = timetable.offsets[course + 1] - offset
            block.counts[lane] = count
            for slot in range(len(block.times)):
                block.times[slot, lane] = timetable.times[offset + min(slot, count - 1)]


@inlined
def load_period(
    schedule: Schedule, period: int, loaded: int, parameters: Array, block: Block, p: LaneArray
) -> None:
    """The kernel's parameters, where they differ from those of the period that is `loaded`.

    That is -1 if there is none. See `schedule.parameter_in`.
    """
    for row in range(len(parameters)):
        source = schedule.source[period, row]
        shift = schedule.shift[period, row]
        is_loaded = loaded >= 0 and source == schedule.source[loaded, row]
        if is_loaded and shift == schedule.shift[loaded, row]:
            continue
        if source < 0:
            for lane in range(len(block.counts)):
                p[row, lane] = parameters[row, block.runs[lane]] + shift
        else:
            for lane in range(len(block.counts)):
                p[row, lane] = schedule.changed[source, block.runs[lane]]
