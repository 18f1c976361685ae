"""Steps of the Rosenbrock method Rodas5P, for stiff systems.

Method and coefficients: Steinebach 2023, BIT Numerical Mathematics 63:27,
doi:10.1007/s10543-023-00967-x. It is L-stable, of order 5, and needs the exact Jacobian J but no
iteration. Stage n solves, with one LU factorisation for the whole step,

    (I/(γh) - J) k[n] = f(t + α[n] h, y + Σ a[n,j] k[j]) + Σ c[n,j] k[j] / h + γ[n] h ∂f/∂t.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import Array
from uqlab.native.compiling import call_kernel, inlined
from uqlab.native.simd import (
    LaneArray,
    LaneGroup,
    Vector,
    aligned,
    bitmask,
    broadcast,
    fma,
    lane_groups,
    lanes_where,
    minimum,
    where,
)
from uqlab.solvers.codes import DERIVATIVES
from uqlab.solvers.workspace import Plan, Work, weighted_stages

STAGES = 8


def _lower_triangle(*rows: list[float]) -> Array:
    return np.array([row + [0.0] * (STAGES - len(row)) for row in rows])


# fmt: off
_GAMMA = 0.21193756319429014
_ALPHAS = np.array(
    [0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1]
)
_GAMMAS = np.array(
    [_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069,
     0, 0, 0]
)
_A6 = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
       0.030198172008377946]
_A = _lower_triangle(
    [],
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _A6,
    [*_A6, 1],
    [*_A6, 1, 1],
)
_C = _lower_triangle(
    [],
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627],
)
_WEIGHTS = (*_A6, 1.0, 1.0, 1.0)
_DENSE = (
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722),
)
# fmt: on


class Implicit(NamedTuple):
    """The Jacobian's kernel, and one thread's work arrays for the linear algebra."""

    kernel: int  # fills `entries`
    task: int  # of that kernel
    indices: NDArray[np.int64]  # of each entry: its row, and its column, which is last for ∂f/∂t
    entries: LaneArray
    matrix: LaneArray  # (row, column, lane), and then its LU factors
    pivots: LaneArray
    sizes: LaneArray  # of the state that each row belongs to
    inverse_h: LaneArray
    swapped: NDArray[np.bool_]  # by row: whether any lane took its pivot from another
    # The sparsity of the factors. For each diagonal entry, a count and then the indices of:
    below: NDArray[np.int64]  # the rows below it where some lane is not zero
    right: NDArray[np.int64]  # likewise the columns to its right


def new_implicit(kernel: int, indices: NDArray[np.int64], states: int, lanes: int) -> Implicit:
    return Implicit(
        kernel,
        0,
        indices,
        entries=aligned(len(indices), lanes=lanes),
        matrix=aligned(states, states + 1, lanes=lanes),
        pivots=aligned(states, lanes=lanes),
        sizes=aligned(states, lanes=lanes),
        inverse_h=aligned(lanes=lanes),
        swapped=np.zeros(states, dtype=bool),
        below=np.zeros((states, states), dtype=np.int64),
        right=np.zeros((states, states), dtype=np.int64),
    )


@inlined
def try_step(plan: Plan, w: Work, lu: Implicit) -> None:
    """From `y` into `y_new`. The stages `k` are increments; the last estimates the error."""
    states = len(w.y)
    _fill_matrix(w, lu)
    _factorise(lu)
    for stage in range(STAGES):
        for i in lane_groups():
            w.t_new[i] = minimum(w.t[i] + _ALPHAS[stage] * w.h[i], w.t_stop[i])
            for s in range(states):
                state = w.y[s, i]
                coupling = broadcast(0.0)
                for j in range(stage):
                    state = fma(_A[stage, j], w.k[j, s, i], state)
                    coupling = fma(_C[stage, j], w.k[j, s, i], coupling)
                time_term = _GAMMAS[stage] * w.h[i] * lu.matrix[s, states, i]
                w.y_new[s, i] = state
                w.k[stage, s, i] = fma(coupling, lu.inverse_h[i], time_term)
        call_kernel(plan.kernel, DERIVATIVES, w.t_new, w.y_new, w.p, w.y_temp)
        for s in range(states):
            for i in lane_groups():
                w.k[stage, s, i] += w.y_temp[s, i]
        substitute(lu, w.k[stage])
    for s in range(states):
        for i in lane_groups():
            w.y_new[s, i] += w.k[STAGES - 1, s, i]
            w.errors[s, i] = w.k[STAGES - 1, s, i]


@inlined
def interpolant(w: Work, s: int, i: LaneGroup) -> tuple[Vector, Vector, Vector, Vector]:
    """The coefficients of one state's continuous extension; see `dense_output`."""
    highest = weighted_stages(w.k, _DENSE[2], s, i)
    c1 = weighted_stages(w.k, _WEIGHTS, s, i)
    c2 = weighted_stages(w.k, _DENSE[0], s, i)
    c3 = weighted_stages(w.k, _DENSE[1], s, i) + highest
    return c1, c2, c3, 0.0 - highest


@inlined
def _fill_matrix(w: Work, lu: Implicit) -> None:
    """I/(γh) - J, and ∂f/∂t as a last column."""
    states = len(w.y)
    call_kernel(lu.kernel, lu.task, w.t, w.y, w.p, lu.entries)
    for i in lane_groups():
        lu.inverse_h[i] = where(w.h[i] > 0, 1.0 / w.h[i], 1e30)
    for row in range(states):
        for column in range(states + 1):
            for i in lane_groups():
                lu.matrix[row, column, i] = 0.0
        for i in lane_groups():
            lu.matrix[row, row, i] = lu.inverse_h[i] * (1 / _GAMMA)
            lu.sizes[row, i] = abs(w.y[row, i])
    for entry in range(len(lu.indices)):
        row = lu.indices[entry, 0]
        column = lu.indices[entry, 1]
        sign = 1.0 if column == states else -1.0
        for i in lane_groups():  # a derivative may be infinite where f is not, as for √x at 0
            derivative = lu.entries[entry, i]
            lu.matrix[row, column, i] += where(abs(derivative) < np.inf, sign * derivative, 0.0)


@inlined
def _factorise(lu: Implicit) -> None:
    """LU with threshold partial pivoting, lane by lane. The diagonal is inverted.

    A pivot must also be the better one relative to the sizes of the states. Otherwise a large
    state's round-off would reach one that is tiny, or exactly zero.
    """
    m = lu.matrix
    states = len(lu.matrix)
    for step in range(states):
        lu.swapped[step] = False
        for i in lane_groups():
            diagonal = abs(m[step, step, i])
            size = lu.sizes[step, i]
            to_beat = 10 * diagonal
            pivot = broadcast(step)
            for row in range(step + 1, states):
                entry = abs(m[row, step, i])
                if bitmask(entry > to_beat):
                    larger = (entry > to_beat) & (entry * size > diagonal * lu.sizes[row, i])
                    pivot = where(larger, row, pivot)
                    to_beat = where(larger, entry, to_beat)
            lu.pivots[step, i] = pivot
            for lane in lanes_where(i, pivot != step):
                lu.swapped[step] = True
                _swap(lu.sizes[step], lu.sizes[int(lu.pivots[step, lane])], lane)
                for column in range(step, states):
                    _swap(m[step, column], m[int(lu.pivots[step, lane]), column], lane)
            m[step, step, i] = 1.0 / m[step, step, i]
        below = 0
        right = 0
        for other in range(step + 1, states):
            if _any_nonzero(m[other, step]):
                below += 1
                lu.below[step, below] = other
            if _any_nonzero(m[step, other]):
                right += 1
                lu.right[step, right] = other
        lu.below[step, 0] = below
        lu.right[step, 0] = right
        for row in lu.below[step, 1 : 1 + below]:
            for i in lane_groups():
                m[row, step, i] *= 0.0 - m[step, step, i]
            for column in lu.right[step, 1 : 1 + right]:
                for i in lane_groups():
                    multiplier = m[row, step, i]
                    m[row, column, i] = fma(multiplier, m[step, column, i], m[row, column, i])


@inlined
def _swap(one: LaneArray, other: LaneArray, lane: int) -> None:
    kept = one[lane]
    one[lane] = other[lane]
    other[lane] = kept


@inlined
def _any_nonzero(row: LaneArray) -> bool:
    nonzero = 0
    for i in lane_groups():
        nonzero |= bitmask(row[i] != 0)
    return nonzero != 0


@inlined
def substitute(lu: Implicit, x: LaneArray) -> None:
    """Solve in place, by forward and then back substitution."""
    m = lu.matrix
    states = len(lu.matrix)
    for step in range(states):
        if lu.swapped[step]:
            for i in lane_groups():
                for lane in lanes_where(i, lu.pivots[step, i] != step):
                    _swap(x[step], x[int(lu.pivots[step, lane])], lane)
        for n in range(lu.below[step, 0]):
            row = lu.below[step, 1 + n]
            for i in lane_groups():
                x[row, i] = fma(m[row, step, i], x[step, i], x[row, i])
    for row in range(states - 1, -1, -1):
        for n in range(lu.right[row, 0]):
            column = lu.right[row, 1 + n]
            for i in lane_groups():
                x[row, i] -= m[row, column, i] * x[column, i]
        for i in lane_groups():
            x[row, i] *= m[row, row, i]
