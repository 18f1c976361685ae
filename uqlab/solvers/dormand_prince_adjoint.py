"""The discrete adjoint of a Dormand-Prince step, and of its dense output.

See Hager 2000, Numer Math 87:247, and Sandu 2006, On the properties of Runge-Kutta discrete
adjoints, ICCS, LNCS 3994:550.
"""

from uqlab.native.compiling import call_kernel, inlined
from uqlab.native.simd import LaneArray, fma, lane_groups, minimum, where
from uqlab.solvers.adjoint_work import (
    BY_RHS,
    DIRECT,
    FIRST_STAGE,
    INCREMENT,
    LAST_STAGE,
    QUARTIC,
    RHS,
    Backward,
)
from uqlab.solvers.dormand_prince import A2, A3, A4, A5, A6, DENSE, NODES, B
from uqlab.solvers.workspace import weighted_stages

# For each stage, the weights of the rows of `Backward.terms` in the adjoint of its right-hand side.
_W6 = (B[5], DENSE[5])
_W5 = (B[4], DENSE[4], A6[4])
_W4 = (B[3], DENSE[3], A6[3], A5[3])
_W3 = (B[2], DENSE[2], A6[2], A5[2], A4[2])
_W2 = (B[1], DENSE[1], A6[1], A5[1], A4[1], A3[1])
_W1 = (B[0], DENSE[0], A6[0], A5[0], A4[0], A3[0], A2[0], 1.0)


@inlined
def pass_step(b: Backward, start: LaneArray, any_within: bool) -> None:
    """From `t_end` back to `t`, when the states were `start`."""
    states = len(b.adjoint)
    terms = b.terms
    if any_within:
        _pass_last_stage(b)
    for s in range(states):
        for i in lane_groups():
            terms[INCREMENT, s, i] += b.adjoint[s, i]
            b.stages[0, s, i] = start[s, i]
    call_kernel(b.kernel, RHS, b.t, b.stages[0], b.p, b.k[0])
    _repeat_stage(b, NODES[1], A2)
    _repeat_stage(b, NODES[2], A3)
    _repeat_stage(b, NODES[3], A4)
    _repeat_stage(b, NODES[4], A5)
    _repeat_stage(b, NODES[5], A6)
    _pass_stage(b, 5, NODES[5], _W6)
    _pass_stage(b, 4, NODES[4], _W5)
    _pass_stage(b, 3, NODES[3], _W4)
    _pass_stage(b, 2, NODES[2], _W3)
    _pass_stage(b, 1, NODES[1], _W2)
    _pass_stage(b, 0, NODES[0], _W1)
    for i in lane_groups():
        moved = b.t_end[i] > b.t[i]
        for s in range(terms.shape[1]):
            total = terms[FIRST_STAGE, s, i]
            for term in range(QUARTIC + 1, FIRST_STAGE):
                total += terms[term, s, i]
            if s < states:
                b.adjoint[s, i] += where(moved, total + terms[DIRECT, s, i], 0.0)
            else:
                b.by_constants[s - states, i] += where(moved, total, 0.0)


@inlined
def _pass_last_stage(b: Backward) -> None:
    """The right-hand side at the step's end, which only the dense output uses."""
    states = len(b.adjoint)
    terms = b.terms
    for i in lane_groups():
        h = b.t_end[i] - b.t[i]
        for s in range(states):
            b.given[s, i] = b.later[s, i]
            weighted = fma(DENSE[6], terms[QUARTIC, s, i], terms[LAST_STAGE, s, i])
            b.given[states + s, i] = h * weighted
    call_kernel(b.kernel, BY_RHS, b.t_end, b.given, b.p, b.pulled)
    for i in lane_groups():
        chosen = b.chosen[i] != 0
        for s in range(states):
            b.adjoint[s, i] += where(chosen, b.pulled[s, i], 0.0)
        for constant in range(len(b.by_constants)):
            b.by_constants[constant, i] += where(chosen, b.pulled[states + constant, i], 0.0)


@inlined
def _repeat_stage(b: Backward, c: float, a: tuple[float, ...]) -> None:
    """From its node c and its row a of the Butcher tableau."""
    stage = len(a)
    for i in lane_groups():
        h = b.t_end[i] - b.t[i]
        b.t_stage[i] = minimum(b.t[i] + c * h, b.t_end[i])
        for s in range(len(b.adjoint)):
            b.stages[stage, s, i] = fma(h, weighted_stages(b.k, a, s, i), b.stages[0, s, i])
    if stage < len(b.k):
        call_kernel(b.kernel, RHS, b.t_stage, b.stages[stage], b.p, b.k[stage])


@inlined
def _pass_stage(b: Backward, stage: int, c: float, weights: tuple[float, ...]) -> None:
    states = len(b.adjoint)
    for i in lane_groups():
        h = b.t_end[i] - b.t[i]
        b.t_stage[i] = minimum(b.t[i] + c * h, b.t_end[i])
        for s in range(states):
            b.stages[stage, states + s, i] = h * weighted_stages(b.terms, weights, s, i)
    call_kernel(b.kernel, BY_RHS, b.t_stage, b.stages[stage], b.p, b.terms[FIRST_STAGE - stage])
