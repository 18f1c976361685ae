"""The discrete adjoint of a Rosenbrock step.

See Sandu, Daescu and Carmichael 2003, Atmospheric Environment 37:5083.

In the terms of `rosenbrock`, the step adds Σ m[n] k[n] to y, and stage n evaluates f at Y[n]. From
the adjoint λ at the step's end, the stages are passed from the last to the first:

    (I/(γh) - J)ᵀ u[n] = m[n] λ + Σ (a[j,n] v[j] + c[j,n] u[j] / h),    v[n] = ∂f/∂y(Y[n])ᵀ u[n].

The adjoint at its start is λ + Σ v[n], and a term in the second derivatives of f, as J and ∂f/∂t
depend on y too. Their own adjoints are Σ u[n] k[n]ᵀ and h Σ γ[n] u[n], which are pulled back once
for the whole step, on the entries that are not always 0.
"""

from typing import NamedTuple

import numpy as np

from uqlab.native.compiling import call_kernel, inlined, not_inlined
from uqlab.native.simd import LaneArray, aligned, fma, lane_groups, minimum, where
from uqlab.solvers.adjoint_work import BY_RHS, DIRECT, INCREMENT, RHS, Backward
from uqlab.solvers.rosenbrock import (
    ALPHAS,
    GAMMAS,
    STAGES,
    WEIGHTS,
    A,
    C,
    Implicit,
    Jacobian,
    factorise_at,
    interpolant,
    new_implicit,
)
from uqlab.solvers.sparse_lu import solve, solve_transposed
from uqlab.solvers.workspace import weighted_stages

# The tasks of the Jacobian's kernel. The second takes the states and then the adjoints of the
# entries, and gives those of the states and then of the constants.
JACOBIAN = 0
BY_JACOBIAN = 1

MOST_GROWTH = 1e8  # of a pivot, beyond which the solves have lost too many digits
_LAST = STAGES - 1

_ROWS = tuple(zip(ALPHAS, GAMMAS, A, C, strict=True))
_COLUMNS = tuple(  # of the coefficients, from the last stage back
    (WEIGHTS[n], tuple(row[n] for row in A[:n:-1]), tuple(row[n] for row in C[:n:-1]))
    for n in reversed(range(STAGES))
)
_GAMMAS_FROM_LAST = GAMMAS[::-1]


class Stiff(NamedTuple):
    """One thread's further work arrays, for implicit steps."""

    implicit: Implicit
    h: LaneArray
    k: LaneArray  # (stage, state, lane)
    times: LaneArray  # (stage, lane); this and the next two go from the last stage to the first
    stages: LaneArray  # (stage; Y, then u; lane)
    pulled: LaneArray  # (stage, and then the Jacobian; v, then the adjoints of the constants; lane)
    by_entries: LaneArray  # the states at the start, and then the adjoints of the entries


def new_stiff(kernel: int, jacobian: Jacobian, constants: int, lanes: int) -> Stiff:
    """`kernel` is the address of the Jacobian's, for so many lanes."""
    states = len(jacobian.pattern.order)
    return Stiff(
        new_implicit(kernel, jacobian, lanes),
        h=aligned(lanes=lanes),
        k=aligned(STAGES, states, lanes=lanes),
        times=aligned(STAGES, lanes=lanes),
        stages=aligned(STAGES, 2 * states, lanes=lanes),
        pulled=aligned(STAGES + 1, states + constants, lanes=lanes),
        by_entries=aligned(states + len(jacobian.indices), lanes=lanes),
    )


@inlined
def pass_step(b: Backward, stiff: Stiff, start: LaneArray) -> None:
    """From `t_end` back to `t`, when the states were `start`.

    An output time lies at one end of the step, but for round-off, so needs no dense output.
    """
    states = len(b.adjoint)
    _repeat_step(b, stiff, b.t, b.t_end, start)
    for s in range(states):
        for i in lane_groups():
            b.terms[INCREMENT, s, i] += b.adjoint[s, i]
    for weight, a, c in _COLUMNS:
        _pass_stage(b, stiff, weight, a, c)
    _pass_jacobian(b, stiff, start)
    pulled = stiff.pulled
    for s in range(pulled.shape[1]):
        for i in lane_groups():
            # Like the Jacobian, its derivative counts as 0 where it is infinite.
            total = where(abs(pulled[STAGES, s, i]) < np.inf, pulled[STAGES, s, i], 0.0)
            for stage in range(STAGES):
                total += pulled[stage, s, i]
            total = where(stiff.implicit.lu.growth[i] > MOST_GROWTH, np.nan, total)
            moved = stiff.h[i] > 0
            if s < states:
                b.adjoint[s, i] += where(moved, total + b.terms[DIRECT, s, i], 0.0)
            else:
                b.by_constants[s - states, i] += where(moved, total, 0.0)


@inlined
def final_slopes(
    b: Backward, stiff: Stiff, t: LaneArray, t_end: LaneArray, start: LaneArray, slopes: LaneArray
) -> None:
    """Of the dense output at the end of a step, in the lanes that took it.

    The right-hand side there would multiply the error of a stiff state by its fast rate.
    """
    _repeat_step(b, stiff, t, t_end, start)
    for s in range(len(b.adjoint)):
        for i in lane_groups():
            c1, c2, c3, _ = interpolant(stiff.k, s, i)
            slopes[s, i] = where(stiff.h[i] > 0, (c1 - c2 - c3) / stiff.h[i], slopes[s, i])


@not_inlined
def _repeat_step(
    b: Backward, stiff: Stiff, t: LaneArray, t_end: LaneArray, start: LaneArray
) -> None:
    """Its factors and its stages."""
    for i in lane_groups():
        stiff.h[i] = t_end[i] - t[i]
    factorise_at(stiff.implicit, t, start, b.p, stiff.h)
    for alpha, gamma, a, c in _ROWS:
        for i in lane_groups():
            stiff.times[_LAST - len(a), i] = minimum(t[i] + alpha * stiff.h[i], t_end[i])
        _repeat_stage(b, stiff, start, gamma, a, c)


@inlined
def _repeat_stage(
    b: Backward,
    stiff: Stiff,
    start: LaneArray,
    gamma: float,
    a: tuple[float, ...],
    c: tuple[float, ...],
) -> None:
    implicit = stiff.implicit
    k = stiff.k[len(a)]
    y = stiff.stages[_LAST - len(a)]
    for s in range(len(k)):
        for i in lane_groups():
            y[s, i] = start[s, i]
            if len(a):
                y[s, i] += weighted_stages(stiff.k, a, s, i)
    call_kernel(b.kernel, RHS, stiff.times[_LAST - len(a)], y, b.p, k)
    for s in range(len(k)):
        for i in lane_groups():
            total = k[s, i]
            if len(c):
                total = fma(weighted_stages(stiff.k, c, s, i), implicit.inverse_h[i], total)
            if gamma != 0:
                total = fma(gamma * stiff.h[i], implicit.time_derivative[s, i], total)
            k[s, i] = total
    solve(implicit.lu, k)


@inlined
def _pass_stage(
    b: Backward, stiff: Stiff, weight: float, a: tuple[float, ...], c: tuple[float, ...]
) -> None:
    """From its weight, and its coefficients in the stages that have been passed."""
    states = len(b.adjoint)
    stage = len(a)
    u = stiff.stages[stage, states:]
    for s in range(states):
        for i in lane_groups():
            total = weight * b.terms[INCREMENT, s, i]
            if len(a):
                total += weighted_stages(stiff.pulled, a, s, i)
                coupling = weighted_stages(stiff.stages, c, states + s, i)
                total = fma(coupling, stiff.implicit.inverse_h[i], total)
            u[s, i] = total
    solve_transposed(stiff.implicit.lu, u)
    call_kernel(b.kernel, BY_RHS, stiff.times[stage], stiff.stages[stage], b.p, stiff.pulled[stage])


@inlined
def _pass_jacobian(b: Backward, stiff: Stiff, start: LaneArray) -> None:
    """Into the last row of `pulled`."""
    states = len(b.adjoint)
    indices = stiff.implicit.indices
    stiff.by_entries[:states] = start[:states]
    for entry in range(len(indices)):
        row = states + indices[entry, 0]
        column = indices[entry, 1]
        for i in lane_groups():
            if column == states:
                total = stiff.h[i] * weighted_stages(stiff.stages, _GAMMAS_FROM_LAST, row, i)
            else:
                total = stiff.stages[_LAST, row, i] * stiff.k[0, column, i]
                for stage in range(1, STAGES):
                    u = stiff.stages[_LAST - stage, row, i]
                    total = fma(u, stiff.k[stage, column, i], total)
            stiff.by_entries[states + entry, i] = total
    call_kernel(
        stiff.implicit.kernel, BY_JACOBIAN, b.t, stiff.by_entries, b.p, stiff.pulled[STAGES]
    )
