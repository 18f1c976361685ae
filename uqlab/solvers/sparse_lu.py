"""The factors L D U of σI - J in each lane, on a fixed `Pattern`, and the solves with them.

Each column is found from those to its left, in a dense vector (Gilbert and Peierls 1988, SIAM J Sci
Stat Comput 9:862). No rows are swapped. So all lanes do the same operations, the units of the
states do not matter, and round-off cannot reach a state that is exactly zero and has no inflow.

That is stable where σ is large, and for any σ in a network of flows between compartments. Elsewhere
a small pivot can make later ones grow. `growth` shows that, and `solution_error` what it has cost.
"""

from typing import NamedTuple

from uqlab.core.numbers import EPSILON
from uqlab.native.compiling import inlined, not_inlined
from uqlab.native.simd import LaneArray, aligned, bitmask, fma, lane_groups, maximum, where
from uqlab.solvers.sparsity import Pattern

# As a share of the diagonal's terms. A conservation law leaves a pivot of about σ, which in a very
# long step is lost in their round-off, and could come out as zero or negative.
LEAST_PIVOT = 4 * EPSILON


class Factors(NamedTuple):
    """One thread's arrays. L and U have ones on their diagonals."""

    pattern: Pattern
    shift: LaneArray  # σ
    lower: LaneArray  # the entries of -L
    upper: LaneArray  # the entries of -U
    inverse_pivots: LaneArray  # by state
    growth: LaneArray  # the greatest ratio of a pivot to σ + |J| on its diagonal
    column: LaneArray  # scratch, which is zero between columns


def new_factors(pattern: Pattern, lanes: int) -> Factors:
    states = len(pattern.order)
    return Factors(
        pattern,
        shift=aligned(lanes=lanes),
        lower=aligned(len(pattern.lower.rows), lanes=lanes),
        upper=aligned(len(pattern.upper.rows), lanes=lanes),
        inverse_pivots=aligned(states, lanes=lanes),
        growth=aligned(lanes=lanes),
        column=aligned(states, lanes=lanes),
    )


@not_inlined
def factorise(lu: Factors, entries: LaneArray) -> None:
    """For the present `shift`, and the entries of J as they were listed for the pattern."""
    order, steps, given, sources, lower, upper = lu.pattern
    x = lu.column
    for i in lane_groups():
        lu.growth[i] = 0.0
    for step in range(len(order)):
        state = order[step]
        for entry in range(given.starts[step], given.starts[step + 1]):
            for i in lane_groups():
                x[given.rows[entry], i] = entries[sources[entry], i]
        for i in lane_groups():
            lu.inverse_pivots[state, i] = lu.shift[i] + abs(x[state, i])  # until it is known
        for above in range(upper.starts[step], upper.starts[step + 1]):
            row = upper.rows[above]
            first = lower.starts[steps[row]]
            end = lower.starts[steps[row] + 1]
            for i in lane_groups():
                factor = x[row, i]
                x[row, i] = 0.0
                lu.upper[above, i] = factor * lu.inverse_pivots[row, i]
                if bitmask(factor != 0):  # a matrix of parameters may be mostly zeros
                    for below in range(first, end):
                        target = lower.rows[below]
                        x[target, i] = fma(lu.lower[below, i], factor, x[target, i])
        for i in lane_groups():
            terms = lu.inverse_pivots[state, i]
            pivot = lu.shift[i] - x[state, i]
            x[state, i] = 0.0
            lu.growth[i] = maximum(abs(pivot) / terms, lu.growth[i])
            inverse = 1.0 / where(abs(pivot) < LEAST_PIVOT * terms, LEAST_PIVOT * terms, pivot)
            lu.inverse_pivots[state, i] = inverse
            for below in range(lower.starts[step], lower.starts[step + 1]):
                lu.lower[below, i] = x[lower.rows[below], i] * inverse
                x[lower.rows[below], i] = 0.0


@not_inlined
def solve(lu: Factors, x: LaneArray) -> None:
    """Replace x by (σI - J)⁻¹ x."""
    lower = lu.pattern.lower
    upper = lu.pattern.upper
    for entry in range(len(lu.lower)):
        _add_multiple(x, lower.rows[entry], lu.lower, entry, lower.columns[entry])
    _divide_by_pivots(lu, x)
    for entry in reversed(range(len(lu.upper))):
        _add_multiple(x, upper.rows[entry], lu.upper, entry, upper.columns[entry])


@not_inlined
def solve_transposed(lu: Factors, x: LaneArray) -> None:
    """Replace x by (σI - J)⁻ᵀ x."""
    lower = lu.pattern.lower
    upper = lu.pattern.upper
    for entry in upper.by_row:
        _add_multiple(x, upper.columns[entry], lu.upper, entry, upper.rows[entry])
    _divide_by_pivots(lu, x)
    for position in reversed(range(len(lu.lower))):
        entry = lower.by_row[position]
        _add_multiple(x, lower.columns[entry], lu.lower, entry, lower.rows[entry])


@not_inlined
def solution_error(lu: Factors, entries: LaneArray, x: LaneArray, b: LaneArray) -> None:
    """Replace b by the error of the x that `solve` gave for it, as iterative refinement sees it."""
    given = lu.pattern.given
    for s in range(len(lu.column)):
        for i in lane_groups():
            b[s, i] -= lu.shift[i] * x[s, i]
    for entry in range(len(given.rows)):
        row = given.rows[entry]
        for i in lane_groups():
            derivative = entries[lu.pattern.sources[entry], i]
            b[row, i] = fma(derivative, x[given.columns[entry], i], b[row, i])
    solve(lu, b)


@inlined
def _add_multiple(x: LaneArray, target: int, factors: LaneArray, entry: int, source: int) -> None:
    for i in lane_groups():
        x[target, i] = fma(factors[entry, i], x[source, i], x[target, i])


@inlined
def _divide_by_pivots(lu: Factors, x: LaneArray) -> None:
    for s in range(len(lu.inverse_pivots)):
        for i in lane_groups():
            x[s, i] *= lu.inverse_pivots[s, i]
