"""Where the LU factors of σI - J are not zero, which is worked out once for a model.

The pivots are on the diagonal. Each is the one whose row and column have the least product of their
counts of other entries (Markowitz 1957, Management Science 3:255), which keeps the fill-in small.
"""

import heapq
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Indices: TypeAlias = NDArray[np.uint32]

DENSE = 0.9  # the share of its entries from which what is left of a matrix counts as full


class Triangle(NamedTuple):
    """Entries of a matrix, column by column in the order of elimination.

    Rows and columns keep the numbers of their states, so no vector has to be permuted.
    """

    rows: Indices
    columns: Indices
    starts: Indices  # of the column of each step, and then the end of the last
    by_row: Indices  # their positions, row by row in that order


class Pattern(NamedTuple):
    """The tables that `sparse_lu` follows. Their size is that of the factors."""

    order: Indices  # the state that each step eliminates
    steps: Indices  # the step that eliminates each state
    given: Triangle  # the entries of J, on both sides of the diagonal and on it
    sources: Indices  # the position of each of those among the entries as they were listed
    lower: Triangle
    upper: Triangle

    @property
    def size(self) -> int:
        """The numbers in the factors."""
        return len(self.order) + len(self.lower.rows) + len(self.upper.rows)


def pattern_of(indices: NDArray[np.int64], states: int) -> Pattern:
    """For entries at these (row, column), of which those in further columns are passed over."""
    sources = np.flatnonzero(indices[:, 1] < states)
    order, filled = _eliminate(indices[sources], states)
    steps = np.argsort(order)

    def by_column(entries: NDArray[np.int64]) -> tuple[Triangle, NDArray[np.intp]]:
        ranks = np.lexsort(steps[entries].T)
        rows, columns = entries[ranks].T
        starts = np.searchsorted(steps[columns], np.arange(states + 1))
        by_row = np.argsort(steps[rows], kind="stable")
        return Triangle(*map(_as_table, (rows, columns, starts, by_row))), ranks

    given, ranks = by_column(indices[sources])
    is_below = steps[filled[:, 0]] > steps[filled[:, 1]]
    lower, _ = by_column(filled[is_below])
    upper, _ = by_column(filled[~is_below])
    listed = _as_table(sources[ranks])
    return Pattern(_as_table(order), _as_table(steps), given, listed, lower, upper)


def _eliminate(
    indices: NDArray[np.int64], states: int
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The order of the pivots, and the (row, column) of the factors' entries off the diagonal."""
    in_row = [{state} for state in range(states)]  # the columns, among the states that are left
    in_column = [{state} for state in range(states)]
    for row, column in indices.tolist():
        in_row[row].add(column)
        in_column[column].add(row)

    def cost(state: int) -> int:
        return (len(in_row[state]) - 1) * (len(in_column[state]) - 1)

    left = set(range(states))
    queue = sorted((cost(state), state) for state in left)
    order = []
    filled = []
    while left:
        updates, pivot = heapq.heappop(queue)
        if pivot not in left or updates != cost(pivot):
            continue  # its cost has changed, and was queued again
        if updates >= DENSE * (len(left) - 1) ** 2:
            break
        left.remove(pivot)
        order.append(pivot)
        rows = in_column[pivot] - {pivot}
        columns = in_row[pivot] - {pivot}
        for row in rows:
            in_row[row] |= columns
            in_row[row].remove(pivot)
            filled.append((row, pivot))
        for column in columns:
            in_column[column] |= rows
            in_column[column].remove(pivot)
            filled.append((pivot, column))
        for state in rows | columns:
            heapq.heappush(queue, (cost(state), state))
    rest = sorted(left)
    block = np.take(rest, np.argwhere(~np.eye(len(rest), dtype=bool)))
    return np.array(order + rest), np.vstack([np.array(filled, np.int64).reshape(-1, 2), block])


def _as_table(numbers: NDArray[np.int64]) -> Indices:
    return np.ascontiguousarray(numbers, np.uint32)
