"""Steps of the Rosenbrock method Rodas5P, for stiff systems.

Method and coefficients: Steinebach 2023, BIT Numerical Mathematics 63:27,
doi:10.1007/s10543-023-00967-x. It is L-stable, of order 5, and needs the exact Jacobian J but no
iteration. Stage n solves, with one LU factorisation for the whole step,

    (I/(γh) - J) k[n] = f(t + α[n] h, y + Σ a[n,j] k[j]) + Σ c[n,j] k[j] / h + γ[n] h ∂f/∂t.
"""

from threading import Lock
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from uqlab.core.memory import require_memory
from uqlab.core.numbers import EPSILON
from uqlab.native.compiling import call_kernel, inlined
from uqlab.native.kernel import Kernel
from uqlab.native.simd import (
    LaneArray,
    LaneGroup,
    Mask,
    Vector,
    aligned,
    bitmask,
    fma,
    lane_groups,
    minimum,
    where,
)
from uqlab.solvers.codes import DERIVATIVES
from uqlab.solvers.sparse_lu import Factors, factorise, new_factors, solution_error, solve
from uqlab.solvers.sparsity import Pattern
from uqlab.solvers.workspace import Plan, Work, weighted_stages

STAGES = 8
HARMLESS_GROWTH = 1e3  # of a pivot, up to which the solves are taken to be accurate
_LOOSE_RTOL = 1e-3  # from which the error estimate counts in full
_LEAST_WEIGHT = 0.1  # of that estimate, which gains less than an order in a stiff component
_DRIFT = EPSILON / 2  # the round-off of a step, as a share of h f
_AMPLIFICATION = 100.0  # of an error in the first stage by the later ones: the size of the c[n,j]

_ALLOCATING = Lock()  # so that each thread sees the memory that the others have taken


# fmt: off
_GAMMA = 0.21193756319429014
ALPHAS = (0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
           1.0, 1.0, 1.0)
GAMMAS = (_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
           2.325825639765069, 0.0, 0.0, 0.0)
_A6 = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
       0.030198172008377946)
A = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _A6,
    (*_A6, 1.0),
    (*_A6, 1.0, 1.0),
)
C = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627),
)
WEIGHTS = (*_A6, 1.0, 1.0, 1.0)
_DENSE = (
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722),
)
# fmt: on
_LATER_STAGES = tuple(zip(ALPHAS, GAMMAS, A, C, strict=True))[1:]


class Jacobian(NamedTuple):
    """The entries of [∂f/∂y, ∂f/∂t] that are not always 0."""

    kernel: Kernel
    indices: NDArray[np.int64]  # of each: its row, and its column, which is last for ∂f/∂t
    pattern: Pattern
    of_time: NDArray[np.int64]  # the entries that add up to ∂f/∂t


class Implicit(NamedTuple):
    """The Jacobian's kernel, and one thread's work arrays for the linear algebra."""

    kernel: int  # fills `entries`
    task: int  # of that kernel
    indices: NDArray[np.int64]  # this and the next are those of the `Jacobian`
    of_time: NDArray[np.int64]
    entries: LaneArray
    lu: Factors  # of I/(γh) - J
    time_derivative: LaneArray  # ∂f/∂t
    solve_error: LaneArray  # of the first stage
    inverse_h: LaneArray
    error_weight: float  # of the last stage, as an estimate of the step's error


def error_weight(rtol: float) -> float:
    """For steps of which only the ends are used, and not the interpolant.

    The last stage is the error of a solution of order 4, and the step's end has order 5. The ratio
    of their errors falls with the step size, and so as rtol^(1/5).
    """
    return min(max((rtol / _LOOSE_RTOL) ** 0.2, _LEAST_WEIGHT), 1.0)


def new_implicit(kernel: int, jacobian: Jacobian, lanes: int, weight: float = 1.0) -> Implicit:
    """`kernel` is the address of the Jacobian's, for so many lanes; see also `error_weight`."""
    states = len(jacobian.pattern.order)
    with _ALLOCATING:
        require_memory(
            lanes * (jacobian.pattern.size + len(jacobian.indices)) / 2,  # and nothing more
            f"Solving {states:,} stiff equations",
            "set UQLAB_THREADS to 1, merge some groups, or set stiff=False",
        )
        implicit = Implicit(
            kernel,
            0,
            jacobian.indices,
            jacobian.of_time,
            entries=aligned(len(jacobian.indices), lanes=lanes),
            lu=new_factors(jacobian.pattern, lanes),
            time_derivative=aligned(states, lanes=lanes),
            solve_error=aligned(states, lanes=lanes),
            inverse_h=aligned(lanes=lanes),
            error_weight=weight,
        )
        for large in (implicit.entries, implicit.lu.lower, implicit.lu.upper):
            large[:] = 0.0  # which takes the pages
    return implicit


@inlined
def try_step(plan: Plan, w: Work, implicit: Implicit) -> None:
    """From `y` into `y_new`. The stages `k` are increments; the last estimates the error."""
    factorise_at(implicit, w.t, w.y, w.p, w.h)
    any_grown = 0
    for i in lane_groups():
        any_grown |= bitmask(_has_grown(w, implicit, i))
    call_kernel(plan.kernel, DERIVATIVES, w.t, w.y, w.p, w.k[0])
    for s in range(len(w.y)):
        for i in lane_groups():
            w.k[0, s, i] += _GAMMA * w.h[i] * implicit.time_derivative[s, i]
            # A long step over a fast transient adds up the round-off of a huge f. That breaks a
            # conservation law, and no later stage sees it.
            w.errors[s, i] = _DRIFT * w.h[i] * abs(w.k[0, s, i])
    if any_grown:
        implicit.solve_error[:] = w.k[0]
    solve(implicit.lu, w.k[0])
    for alpha, gamma, a, c in _LATER_STAGES:
        _stage(plan, w, implicit, alpha, gamma, a, c)
    for s in range(len(w.y)):
        for i in lane_groups():
            w.y_new[s, i] += w.k[STAGES - 1, s, i]
            # A negative pivot shows a growing mode that the step is too long for, and would damp.
            weight = where(implicit.lu.inverse_pivots[s, i] < 0, 1.0, implicit.error_weight)
            w.errors[s, i] += weight * abs(w.k[STAGES - 1, s, i])
    if any_grown:
        _add_solve_error(w, implicit)


@inlined
def factorise_at(
    implicit: Implicit, t: LaneArray, y: LaneArray, p: LaneArray, h: LaneArray
) -> None:
    """I/(γh) - J, and ∂f/∂t, at `t` and `y`."""
    entries = implicit.entries
    call_kernel(implicit.kernel, implicit.task, t, y, p, entries)
    for entry in range(len(entries)):
        for i in lane_groups():  # a derivative may be infinite where f is not, as for √x at 0
            entries[entry, i] = where(abs(entries[entry, i]) < np.inf, entries[entry, i], 0.0)
    for entry in implicit.of_time:
        for i in lane_groups():
            implicit.time_derivative[implicit.indices[entry, 0], i] = 0.0
    for entry in implicit.of_time:
        for i in lane_groups():
            implicit.time_derivative[implicit.indices[entry, 0], i] += entries[entry, i]
    for i in lane_groups():
        implicit.inverse_h[i] = where(h[i] > 0, 1.0 / h[i], 1e30)
        implicit.lu.shift[i] = implicit.inverse_h[i] * (1 / _GAMMA)
    factorise(implicit.lu, entries)


@inlined
def memory(w: Work, implicit: Implicit, s: int, i: LaneGroup) -> Vector:
    """The time for which an error in a state's derivative adds up: a stiff one soon forgets it."""
    return minimum(abs(implicit.lu.inverse_pivots[s, i]), w.h[i])


@inlined
def _stage(
    plan: Plan,
    w: Work,
    implicit: Implicit,
    alpha: float,
    gamma: float,
    a: tuple[float, ...],
    c: tuple[float, ...],
) -> None:
    """Solve for the next stage, from its coefficients."""
    k = w.k[len(a)]
    for i in lane_groups():
        w.t_new[i] = minimum(w.t[i] + alpha * w.h[i], w.t_stop[i])
    for s in range(len(w.y)):
        for i in lane_groups():
            state = w.y[s, i] + weighted_stages(w.k, a, s, i)
            coupling = weighted_stages(w.k, c, s, i) * implicit.inverse_h[i]
            if gamma != 0:
                coupling = fma(gamma * w.h[i], implicit.time_derivative[s, i], coupling)
            w.y_new[s, i] = state
            k[s, i] = coupling
    call_kernel(plan.kernel, DERIVATIVES, w.t_new, w.y_new, w.p, w.y_temp)
    for s in range(len(w.y)):
        for i in lane_groups():
            k[s, i] += w.y_temp[s, i]
    solve(implicit.lu, k)


@inlined
def _has_grown(w: Work, implicit: Implicit, i: LaneGroup) -> Mask:
    return (implicit.lu.growth[i] > HARMLESS_GROWTH) & (w.h[i] > 0)


@inlined
def _add_solve_error(w: Work, implicit: Implicit) -> None:
    """Count what small pivots have cost as an error of the step. A shorter one has none."""
    solution_error(implicit.lu, implicit.entries, w.k[0], implicit.solve_error)
    for i in lane_groups():
        grown = _has_grown(w, implicit, i)
        for s in range(len(w.y)):
            total = fma(_AMPLIFICATION, abs(implicit.solve_error[s, i]), w.errors[s, i])
            w.errors[s, i] = where(grown, total, w.errors[s, i])


@inlined
def interpolant(k: LaneArray, s: int, i: LaneGroup) -> tuple[Vector, Vector, Vector, Vector]:
    """The coefficients of one state's continuous extension; see `dense_output`."""
    highest = weighted_stages(k, _DENSE[2], s, i)
    c1 = weighted_stages(k, WEIGHTS, s, i)
    c2 = weighted_stages(k, _DENSE[0], s, i)
    c3 = weighted_stages(k, _DENSE[1], s, i) + highest
    return c1, c2, c3, 0.0 - highest
