"""The past of the delayed formulas, as a polynomial for each step, and how it is looked up.

Each lane keeps its *pieces* in a ring, and drops those that its longest lag has passed. A piece
holds from its start until the next one's. Its polynomials have degree 5, and are in Newton's form
on the Chebyshev-Lobatto points of the step. Lanes are at different places in their pasts, so this
code takes them one by one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import EPSILON, Array
from uqlab.native.compiling import inlined
from uqlab.native.simd import LaneArray
from uqlab.solvers.workspace import Plan, Work

# The first rows of a lowered system's parameters. The lags follow, and then the system's own.
CONTEXT_ROW = 0  # where `delay_kernel` finds its arrays
MEMORY_ROW = 1  # the longest lag that a run ever has, of those that end within it
FIRST_LAG_ROW = 2

TERMS = 6  # of a polynomial
NODES = np.array([(1 - np.cos(np.pi * k / 5)) / 2 for k in (0, 5, 2, 3, 1, 4)])  # the ends first
_INVERSE_GAPS = 1 / (NODES[:, None] - NODES + np.eye(TERMS))
SAME_TIME = 256 * EPSILON  # the relative round-off of a sum of lags

# The numbers of a piece. The coefficients of each delayed formula follow.
START = 0
INVERSE_H = 1
ORDER = 2  # the lowest derivative that may jump at the start; see `discontinuities`
HEADER = 3


class History(NamedTuple):
    """One thread's arrays for a system with `Delays`. In the solver it is `past`."""

    kernel: int  # the addresses of the model's own two
    jacobian: int
    firsts: NDArray[np.int64]  # this and the next two are as in `Delays`
    feeds_back: NDArray[np.bool_]
    sources: NDArray[np.int64]
    is_nested: bool
    highest_order: int  # of the discontinuities that are tracked
    floor: float  # the fraction of its `largest` value below which a formula may be noise
    entry_rows: NDArray[np.int64]  # of the Jacobian's entries
    entry_columns: NDArray[np.int64]

    pieces: Array  # (lane, place in the ring, number), for the lanes that have a run
    oldest: NDArray[np.int64]  # by lane, counting all the pieces that there have been
    newest: NDArray[np.int64]  # that of the step being tried, or of the last one
    cursors: NDArray[np.int64]  # (lag, lane): the piece that was last looked up

    samples: LaneArray  # (node, formula, lane)
    initial: LaneArray  # this and the next two have a row for each formula
    largest: LaneArray  # in magnitude, so far
    rates: LaneArray  # the time derivatives of the delayed values
    sizes: LaneArray  # for each state, of the terms of its derivative
    defects: LaneArray  # for each state

    # A number for each lane.
    t: LaneArray
    t_stop: LaneArray  # as it was in the last step
    outputs_done: LaneArray  # the output times whose delayed values have been looked up
    iterations: LaneArray  # of a step that is longer than a lag
    change: LaneArray  # of its piece in the last iteration; NaN if that is no use as a predictor
    defect_norm: LaneArray


@inlined
def round_off(plan: Plan, t: float) -> float:
    """Times that differ by less are the same."""
    return SAME_TIME * max(abs(t), abs(plan.start))


@inlined
def lag_of(w: Work, lag: int, lane: int) -> float:
    return float(w.p[FIRST_LAG_ROW + lag, lane])


@inlined
def piece_of(past: History, lane: int, index: int) -> Array:
    """The length of the ring is a power of 2."""
    return past.pieces[lane, index & (past.pieces.shape[1] - 1)]


@inlined
def find_piece(past: History, lag: int, lane: int, t: float) -> int:
    """The last that starts no later than t, or else the oldest."""
    index = max(past.cursors[lag, lane], past.oldest[lane])
    while index < past.newest[lane] and piece_of(past, lane, index + 1)[START] <= t:
        index += 1
    while index > past.oldest[lane] and piece_of(past, lane, index)[START] > t:
        index -= 1
    past.cursors[lag, lane] = index
    return int(index)


@inlined
def fraction_of(piece: Array, t: float) -> float:
    return float((t - piece[START]) * piece[INVERSE_H])


@inlined
def value_at(piece: Array, j: int, x: float) -> float:
    """Of formula j, after the fraction x of the step."""
    first = HEADER + TERMS * j
    value = piece[first + TERMS - 1]
    for k in range(TERMS - 2, -1, -1):
        value = value * (x - NODES[k]) + piece[first + k]
    return float(value)


@inlined
def fit(piece: Array, j: int, samples: LaneArray, lane: int) -> float:
    """Interpolate formula j by divided differences. Gives its last Chebyshev coefficient."""
    first = HEADER + TERMS * j
    for k in range(TERMS):
        difference = samples[k, j, lane]
        for lower in range(k):
            difference = (difference - piece[first + lower]) * _INVERSE_GAPS[k, lower]
        piece[first + k] = difference
    return float(piece[first + TERMS - 1] / 512)


@inlined
def look_up(
    plan: Plan, w: Work, past: History, lane: int, t: float, side: float, y: LaneArray
) -> None:
    """Write the delayed values at t into the first rows of `y`.

    `side` is within round-off of t, and says on which side of a jump they are taken.
    """
    for lag in range(len(past.feeds_back)):
        length = lag_of(w, lag, lane)
        if length == 0 or side - length < plan.start:  # the kernel itself sees to a lag of 0
            for j in range(past.firsts[lag], past.firsts[lag + 1]):
                y[j, lane] = past.initial[j, lane]
            continue
        piece = piece_of(past, lane, find_piece(past, lag, lane, side - length))
        x = min(max(fraction_of(piece, t - length), 0.0), 1.0)
        for j in range(past.firsts[lag], past.firsts[lag + 1]):
            value = value_at(piece, j, x)
            if value < 0 and _only_errs_below_zero(plan, past, piece, j, lane, value):
                value = 0.0
            y[j, lane] = value


@inlined
def look_up_rates(plan: Plan, w: Work, past: History, lane: int) -> None:
    """The derivatives of the delayed values just after the lane's time, into `rates`."""
    side = w.t[lane] + round_off(plan, w.t[lane])
    for lag in range(len(past.feeds_back)):
        length = lag_of(w, lag, lane)
        piece = piece_of(past, lane, find_piece(past, lag, lane, side - length))
        x = max(fraction_of(piece, w.t[lane] - length), 0.0)
        is_constant = length == 0 or side - length < plan.start
        for j in range(past.firsts[lag], past.firsts[lag + 1]):
            value = 0.0
            derivative = 0.0
            for k in range(TERMS - 1, -1, -1):
                derivative = derivative * (x - NODES[k]) + value
                value = value * (x - NODES[k]) + piece[HEADER + TERMS * j + k]
            past.rates[j, lane] = 0.0 if is_constant else derivative * piece[INVERSE_H]


@inlined
def _only_errs_below_zero(
    plan: Plan, past: History, piece: Array, j: int, lane: int, value: float
) -> bool:
    """A polynomial may dip where a formula leaves zero, and a root or a power of that is NaN."""
    at_start = piece[HEADER + TERMS * j]
    at_end = at_start + piece[HEADER + TERMS * j + 1]
    return bool(at_start >= 0 and at_end >= 0 and -value <= plan.rtol * past.largest[j, lane])
