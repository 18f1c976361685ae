"""Euler's and the classical Runge-Kutta method on given steps, for a block of runs at a time.

Besides the stocks, which are integrated, the states are memories, which take a new value at each
step, and fixed delays. All else lies in rows of the kernel's parameters. A kernel cannot search a
table, so a routine is a series of its tasks, after each of which the loop makes the lookups whose
arguments that task gave.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import Array
from uqlab.native.compiling import call_kernel, entry_point, inlined, not_inlined
from uqlab.native.simd import LaneArray, aligned, bitmask, lane_groups, lanes_where, maximum, where

Indices: TypeAlias = NDArray[np.int64]

# The routines.
CONSTANTS = 0  # what follows from the parameters alone
START = 1  # the first states, and the lengths of the delays
STEP = 2  # everything at the beginning of a step
RATES = 3  # the rates alone, within a Runge-Kutta step

# What a table gives between its points. Only the second is not level beyond its ends.
LINEAR = 0
EXTRAPOLATED = 1
EARLIER = 2
LATER = 3
MISSING = 4

NOT_AVAILABLE = -(2.0**110)  # the number that stands for a missing value, as in Vensim


class Lookups(NamedTuple):
    ends: Indices  # the lookups after task k are those from ends[k] up to ends[k + 1]
    entries: Indices  # each one's kind, first point, end of its points, argument row and result row
    x: Array
    y: Array


class Program(NamedTuple):
    """A model. Rows are those of the parameters."""

    tasks: Indices  # those of routine k are from tasks[k] up to tasks[k + 1]
    targets: Indices  # for each task, the first row that it writes
    lookups: Lookups
    first: Indices  # for each state, the row of its first value
    inputs: Indices  # and of its rate, its next value, or what enters the delay
    rates: Indices  # for each stock, the row of its rate within a step; none for Euler's method
    floors: Array  # for each stock, the least that it can hold
    lengths: Indices  # for each delay, the row of its length in steps
    fault: int  # the row which is not 0 once a run has failed


class Parameters(NamedTuple):
    """A term takes a parameter p to p (level scale + 1 - level) + level shift."""

    shared: Array  # (row), for all runs
    varied_rows: Indices
    varied: Array  # (varied row, run)
    starts: Indices  # the step at which each period begins, and then -1
    levels: Array  # (period, term)
    term_rows: Indices
    scales: Array  # (term, run)
    shifts: Array


class Plan(NamedTuple):
    address: int  # of the kernel
    times: Array  # at which the steps begin; the last one is not made
    steps: Array  # their lengths
    readings: Indices  # by rising step: it, a column, and whether to add to that; and then -1
    weights: Array  # of each reading
    wanted: Indices  # the rows to report


class Record(NamedTuple):
    """What the loop fills in. The last axis is the run."""

    values: Array  # (output, column)
    faults: Indices  # the first that was not 0
    failed_in: Indices  # and its step


class Work(NamedTuple):
    t: LaneArray
    y: LaneArray
    p: LaneArray
    trial: LaneArray  # the states within a Runge-Kutta step
    slopes: LaneArray  # (stage, stock)
    ring: LaneArray  # what is on its way through the delays
    slots: Indices  # (delay, lane): the first of its rows of `ring`, their end, and the next to use
    alike: NDArray[np.bool_]  # for each delay, whether all lanes have the slots of the first

    @classmethod
    def of(cls, program: Program, rows: int, lanes: int) -> "Work":
        """With an empty ring."""
        states = len(program.first)
        shapes = (), (states,), (rows,), (states,), (3, len(program.rates)), (0,)
        t, y, p, trial, slopes, delayed = (aligned(*shape, lanes=lanes) for shape in shapes)
        slots = np.zeros((len(program.lengths), lanes, 3), np.int64)
        return cls(t, y, p, trial, slopes, delayed, slots, np.zeros(len(slots), bool))


@inlined
def look_up(kind: int, x: Array, y: Array, at: float) -> float:
    """By bisection for the last point that is not beyond `at`, or else the first."""
    if np.isnan(at):
        return at
    last = len(x) - 1
    point = 0
    end = last + 1
    while end - point > 1:
        middle = (point + end) >> 1
        if x[middle] <= at:
            point = middle
        else:
            end = middle
    if at == x[point]:
        return y[point]
    if kind == MISSING:
        return NOT_AVAILABLE
    is_outside = at < x[0] or point == last
    if kind == EARLIER or last == 0 or (is_outside and kind != EXTRAPOLATED):
        return y[point]
    if kind == LATER:
        return y[point + 1]
    left = min(point, last - 1)
    return (y[left + 1] - y[left]) / (x[left + 1] - x[left]) * (at - x[point]) + y[point]


@inlined
def _interpolate(x: Array, y: Array, at: LaneArray, values: LaneArray) -> None:
    """A linear `look_up` in all lanes at once, to the same bits, by trying each segment in turn."""
    last = len(x) - 1
    for i in lane_groups():
        values[i] = where(at[i] == at[i], y[0], at[i])
    for point in range(last):
        slope = (y[point + 1] - y[point]) / (x[point + 1] - x[point])
        for i in lane_groups():
            values[i] = where(at[i] >= x[point], slope * (at[i] - x[point]) + y[point], values[i])
    for i in lane_groups():
        values[i] = where(at[i] >= x[last], y[last], values[i])


@not_inlined
def _look_up_all(lookups: Lookups, task: int, p: LaneArray) -> None:
    for lookup in range(lookups.ends[task], lookups.ends[task + 1]):
        entry = lookups.entries[lookup]
        x = lookups.x[entry[1] : entry[2]]
        y = lookups.y[entry[1] : entry[2]]
        if entry[0] == LINEAR and len(x) <= p.shape[-1]:
            _interpolate(x, y, p[entry[3]], p[entry[4]])
            continue
        at = np.nan
        value = np.nan
        for lane in range(p.shape[-1]):
            if p[entry[3], lane] != at:  # all lanes ask the same of a time series
                at = p[entry[3], lane]
                value = look_up(entry[0], x, y, at)
            p[entry[4], lane] = value


@inlined
def _evaluate(program: Program, address: int, routine: int, y: LaneArray, w: Work) -> None:
    lookups = program.lookups
    for task in range(program.tasks[routine], program.tasks[routine + 1]):
        call_kernel(address, task, w.t, y, w.p, w.p[program.targets[task] :])
        if lookups.ends[task] < lookups.ends[task + 1]:
            _look_up_all(lookups, task, w.p)


@inlined
def _load(parameters: Parameters, period: int, first: int, count: int, p: LaneArray) -> None:
    """Idle lanes repeat the last run."""
    for row in range(len(parameters.shared)):
        for i in lane_groups():
            p[row, i] = parameters.shared[row]
    for position, row in enumerate(parameters.varied_rows):
        for lane in range(p.shape[-1]):
            p[row, lane] = parameters.varied[position, first + min(lane, count - 1)]
    for term, row in enumerate(parameters.term_rows):
        level = parameters.levels[period, term]
        for lane in range(p.shape[-1]):
            run = first + min(lane, count - 1)
            scale = level * parameters.scales[term, run] + (1 - level)
            p[row, lane] = p[row, lane] * scale + level * parameters.shifts[term, run]


@inlined
def _start(program: Program, steps: int, w: Work) -> int:
    """Set the states and fill the delays. Returns how many rows of the ring those need."""
    for state, row in enumerate(program.first):
        for i in lane_groups():
            w.y[state, i] = w.p[row, i]
    delays = len(program.first) - len(program.lengths)
    end = 0
    for delay, row in enumerate(program.lengths):
        begin = end
        w.alike[delay] = True
        for lane in range(len(w.t)):
            length = int(min(w.p[row, lane], steps)) if w.p[row, lane] > 1 else 1
            slots = w.slots[delay, lane]
            slots[0] = begin
            slots[1] = begin + length
            slots[2] = begin
            end = max(end, slots[1])
            if slots[1] != w.slots[delay, 0, 1]:
                w.alike[delay] = False
        for slot in range(begin, min(end, len(w.ring))):
            for i in lane_groups():
                w.ring[slot, i] = w.y[delays + delay, i]
    return end


@inlined
def _report(plan: Plan, reading: int, first: int, count: int, p: LaneArray, values: Array) -> None:
    weight = plan.weights[reading]
    for output, row in enumerate(plan.wanted):
        target = values[output, plan.readings[reading, 1], first:]
        if plan.readings[reading, 2]:
            for lane in range(count):
                target[lane] += weight * p[row, lane]
        elif count == p.shape[-1]:  # a loop of known length becomes vector code
            for lane in range(p.shape[-1]):
                target[lane] = weight * p[row, lane]
        else:
            for lane in range(count):
                target[lane] = weight * p[row, lane]


@inlined
def _note_faults(fault: LaneArray, step: int, first: int, count: int, record: Record) -> None:
    for i in lane_groups():
        failed = fault[i] != 0
        if bitmask(failed):
            for lane in lanes_where(i, failed):
                if lane < count and record.faults[first + lane] == 0:
                    record.faults[first + lane] = int(fault[lane])
                    record.failed_in[first + lane] = step


@inlined
def _euler(program: Program, dt: float, w: Work) -> None:
    for stock, floor in enumerate(program.floors):
        rate = program.inputs[stock]
        for i in lane_groups():
            w.y[stock, i] = maximum(floor, w.y[stock, i] + dt * w.p[rate, i])


@inlined
def _runge_kutta(program: Program, address: int, time: float, dt: float, w: Work) -> None:
    for state in range(len(program.floors), len(program.first)):
        for i in lane_groups():
            w.trial[state, i] = w.y[state, i]
    for stage in range(3):
        length = dt if stage == 2 else dt / 2
        for stock in range(len(program.floors)):
            rate = program.inputs[stock] if stage == 0 else program.rates[stock]
            for i in lane_groups():
                w.slopes[stage, stock, i] = w.p[rate, i]
                w.trial[stock, i] = w.y[stock, i] + length * w.p[rate, i]
        w.t[:] = time + length
        _evaluate(program, address, RATES, w.trial, w)
    for stock, floor in enumerate(program.floors):
        rate = program.rates[stock]
        for i in lane_groups():
            middle = w.slopes[1, stock, i] + w.slopes[2, stock, i]
            total = w.slopes[0, stock, i] + 2 * middle + w.p[rate, i]
            w.y[stock, i] = maximum(floor, w.y[stock, i] + dt / 6 * total)


@inlined
def _turn(slots: Indices) -> tuple[int, int]:
    """The row of the ring to write, and the following one, which is to be read."""
    slot = slots[2]
    slots[2] = slot + 1 if slot + 1 < slots[1] else slots[0]
    return slot, slots[2]


@inlined
def _remember(program: Program, w: Work) -> None:
    """Move the memories and the delays on by a step."""
    delays = len(program.first) - len(program.lengths)
    for state in range(len(program.floors), delays):
        row = program.inputs[state]
        for i in lane_groups():
            w.y[state, i] = w.p[row, i]
    for delay in range(len(program.lengths)):
        state = delays + delay
        row = program.inputs[state]
        if w.alike[delay]:
            slot, following = _turn(w.slots[delay, 0])
            for i in lane_groups():
                w.ring[slot, i] = w.p[row, i]
                w.y[state, i] = w.ring[following, i]
        else:
            for lane in range(len(w.t)):
                slot, following = _turn(w.slots[delay, lane])
                w.ring[slot, lane] = w.p[row, lane]
                w.y[state, lane] = w.ring[following, lane]


@entry_point
def run_steps(
    program: Program,
    plan: Plan,
    parameters: Parameters,
    w: Work,
    record: Record,
    begin: int,
    end: int,
) -> int:
    """Make the runs from `begin` up to `end`. Returns 0, or the rows that the ring must have."""
    lanes = len(w.t)
    last = len(plan.times) - 1
    for first in range(begin, end, lanes):
        count = min(lanes, end - first)
        period = 0
        reading = 0
        for step in range(last + 1):
            for i in lane_groups():
                w.t[i] = plan.times[step]
            if step == parameters.starts[period]:
                _load(parameters, period, first, count, w.p)
                _evaluate(program, plan.address, CONSTANTS, w.y, w)
                period += 1
            if step == 0:
                _evaluate(program, plan.address, START, w.y, w)
                needed = _start(program, last + 1, w)
                if needed > len(w.ring):
                    return needed
            _evaluate(program, plan.address, STEP, w.y, w)
            _note_faults(w.p[program.fault], step, first, count, record)
            while plan.readings[reading, 0] == step:
                _report(plan, reading, first, count, w.p, record.values)
                reading += 1
            if step == last:
                break
            if len(program.rates):
                _runge_kutta(program, plan.address, plan.times[step], plan.steps[step], w)
            else:
                _euler(program, plan.steps[step], w)
            _remember(program, w)
    return 0
