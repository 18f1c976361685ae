"""Steps of the linearly implicit method Rodas5P, for stiff systems, with dense output.

Method and coefficients: Steinebach (2023), BIT Numerical Mathematics 63:27. It is L-stable, of
order 5, and needs the exact Jacobian but no iteration.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import Array
from uqlab.engine.block import DERIVATIVES, LANES, Block, Plan, combine
from uqlab.engine.compiling import call_kernel, inlined, pasted

# fmt: off
_GAMMA = 0.21193756319429014
_FRACTIONS = np.array(
    [0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1]
)
_OF_TIME = np.array(
    [_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069,
     0, 0, 0]
)
_LAST = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
         0.030198172008377946]
_INTO_STATE, _INTO_SLOPE = (np.array([[*row, *[0] * (8 - len(row))] for row in rows]) for rows in [
    [
        [],
        [3.0],
        [2.849394379747939, 0.45842242204463923],
        [-6.954028509809101, 2.489845061869568, -10.358996098473584],
        [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
        _LAST,
        [*_LAST, 1],
        [*_LAST, 1, 1],
    ],
    [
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
    ],
])
_WEIGHTS = (*_LAST, 1.0, 1.0, 1.0)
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
    """The Jacobian's kernel, and one thread's working memory for it."""

    kernel: int  # fills `entries`
    places: NDArray[np.int64]  # of each entry: its row, and its column, which is last for the time
    entries: Array
    matrix: Array  # (row, column, lane), and then its LU factors
    filled: NDArray[np.bool_]  # (row, column): whether any lane's factors have a number there
    pivots: NDArray[np.int64]
    per_step: Array  # 1 / h
    to_beat: Array  # the size beyond which an entry becomes the pivot


def new_implicit(kernel: int, places: NDArray[np.int64], states: int) -> Implicit:
    return Implicit(
        kernel,
        places,
        np.zeros((len(places), LANES)),
        np.zeros((states, states + 1, LANES)),
        np.zeros((states, states), dtype=bool),
        np.zeros((states, LANES), dtype=np.int64),
        *np.zeros((2, LANES)),
    )


@pasted
def try_step(plan: Plan, b: Block, w: Implicit) -> None:
    """From `y` into `trial`. The stages `k` are changes of the states; the last is the error."""
    states = len(b.y)
    _fill_matrix(b, w)
    _factorise(w)
    for stage in range(len(b.k)):
        for i in range(LANES):
            b.at[i] = min(b.t[i] + _FRACTIONS[stage] * b.h[i], b.stop[i])
        for s in range(states):
            for i in range(LANES):
                b.trial[s, i] = b.y[s, i]
            for earlier in range(stage):
                _add(b.trial[s], _INTO_STATE[stage, earlier], b.k[earlier, s])
        call_kernel(plan.kernel, DERIVATIVES, b.at, b.trial, b.p, b.k[stage])
        for s in range(states):
            own, of_time = b.k[stage, s], _OF_TIME[stage]
            for i in range(LANES):
                own[i] += of_time * b.h[i] * w.matrix[s, states, i]
            for earlier in range(stage):
                weight, other = _INTO_SLOPE[stage, earlier], b.k[earlier, s]
                for i in range(LANES):
                    own[i] += weight * w.per_step[i] * other[i]
        _substitute(w, b.k[stage])
    for s in range(states):
        _add(b.trial[s], 1.0, b.k[7, s])


@inlined
def error(b: Block, s: int, i: int) -> float:
    return b.k[7, s, i]


@inlined
def shape(b: Block, s: int, i: int) -> tuple[float, float, float, float]:
    """The coefficients of one state's course within the step."""
    rise, last = combine(b.k, _WEIGHTS, s, i), combine(b.k, _DENSE[2], s, i)
    return rise, combine(b.k, _DENSE[0], s, i), combine(b.k, _DENSE[1], s, i) + last, -last


@inlined
def _add(target: Array, weight: float, source: Array) -> None:
    for i in range(LANES):
        target[i] += weight * source[i]


@inlined
def _subtract_product(target: Array, one: Array, other: Array) -> None:
    for i in range(LANES):
        target[i] -= one[i] * other[i]


@inlined
def _fill_matrix(b: Block, w: Implicit) -> None:
    """1/(γh) less the Jacobian, and in the last column the slopes with time."""
    states = len(b.y)
    call_kernel(w.kernel, 0, b.t, b.y, b.p, w.entries)
    for i in range(LANES):
        w.per_step[i] = 1 / b.h[i] if b.h[i] else 1e30
    for row in range(states):
        for column in range(states + 1):
            for i in range(LANES):
                w.matrix[row, column, i] = w.per_step[i] / _GAMMA if row == column else 0.0
    for entry in range(len(w.places)):
        row, column = w.places[entry, 0], w.places[entry, 1]
        sign = 1.0 if column == states else -1.0
        for i in range(LANES):  # a slope is infinite where the model need not be, as for √x at 0
            slope = w.entries[entry, i]
            w.matrix[row, column, i] += sign * slope if abs(slope) < np.inf else 0.0


@inlined
def _factorise(w: Implicit) -> None:
    """Gaussian elimination, in which each lane has pivots of its own. The diagonal is inverted."""
    m, states = w.matrix, len(w.matrix)
    for step in range(states):
        for i in range(LANES):
            w.pivots[step, i], w.to_beat[i] = step, 10 * abs(m[step, step, i])
        for row in range(step + 1, states):
            for i in range(LANES):
                larger = abs(m[row, step, i]) > w.to_beat[i]
                w.pivots[step, i] = row if larger else w.pivots[step, i]
                w.to_beat[i] = abs(m[row, step, i]) if larger else w.to_beat[i]
        for i in range(LANES):
            pivot = w.pivots[step, i]
            for column in range(step, states if pivot != step else step):
                _swap(m[step, column], m[pivot, column], i)
        for i in range(LANES):
            m[step, step, i] = 1 / m[step, step, i]
        for other in range(step + 1, states):
            w.filled[step, other] = _any(m[step, other])
            w.filled[other, step] = _any(m[other, step])
        for row in range(step + 1, states):
            if w.filled[row, step]:
                for i in range(LANES):
                    m[row, step, i] *= m[step, step, i]
                for column in range(step + 1, states):
                    if w.filled[step, column]:
                        _subtract_product(m[row, column], m[row, step], m[step, column])


@inlined
def _swap(one: Array, other: Array, i: int) -> None:
    one[i], other[i] = other[i], one[i]


@inlined
def _any(lanes: Array) -> bool:
    count = 0
    for i in range(LANES):
        count += lanes[i] != 0
    return count > 0


@inlined
def _substitute(w: Implicit, x: Array) -> None:
    """Solve in place, by the factors."""
    m, states = w.matrix, len(w.matrix)
    for step in range(states):
        swaps = 0
        for i in range(LANES):
            swaps += w.pivots[step, i] != step
        for i in range(LANES if swaps else 0):
            _swap(x[step], x[w.pivots[step, i]], i)
        for row in range(step + 1, states):
            if w.filled[row, step]:
                _subtract_product(x[row], m[row, step], x[step])
    for row in range(states - 1, -1, -1):
        for column in range(row + 1, states):
            if w.filled[row, column]:
                _subtract_product(x[row], m[row, column], x[column])
        for i in range(LANES):
            x[row, i] *= m[row, row, i]
