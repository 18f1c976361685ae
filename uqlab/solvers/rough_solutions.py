"""Rough solutions, for the gradients that only steer a sampler.

A rough solution does not follow a state far below its greatest size so far, which `Work.scale`
holds. An explicit one sets the state to zero once it has faded. A dose that has long been absorbed
then does not keep the steps short.
"""

from uqlab.native.compiling import call_kernel, inlined
from uqlab.native.simd import bitmask, lane_groups, maximum, where
from uqlab.solvers.codes import DERIVATIVES
from uqlab.solvers.workspace import SWITCHED, Plan, Work

ROUGH = 0.01  # a state's atol over rtol times its greatest size
FADED = 0.1  # and likewise the size below which it becomes zero


@inlined
def begin(w: Work) -> None:
    """No state counts as small."""
    for s in range(len(w.y)):
        for i in lane_groups():
            w.floor[s, i] = 0.0
            w.scale[s, i] = 0.0


@inlined
def widen_tolerances(plan: Plan, w: Work) -> None:
    for s in range(len(w.y)):
        for i in lane_groups():
            w.scale[s, i] = maximum(abs(w.y[s, i]), w.scale[s, i])
            w.atol[s, i] = maximum(ROUGH * plan.rtol * w.scale[s, i], w.atol[s, i])


@inlined
def clear_faded_states(plan: Plan, w: Work) -> None:
    """After a step. A state that merely passes through zero has not faded."""
    any_faded = 0
    for s in range(len(w.y)):
        for i in lane_groups():
            size = maximum(abs(w.y[s, i]), 0.25 * w.h[i] * abs(w.k[0, s, i]))
            faded = (size < FADED * plan.rtol * w.scale[s, i]) & (w.y[s, i] != 0)
            faded &= w.accepted[i] != 0
            w.y[s, i] = where(faded, 0.0, w.y[s, i])
            w.accepted[i] = where(faded, SWITCHED, w.accepted[i])
            any_faded |= bitmask(faded)
    if any_faded:
        call_kernel(plan.kernel, DERIVATIVES, w.t, w.y, w.p, w.f_temp)
        for i in lane_groups():
            for s in range(len(w.y)):
                w.k[0, s, i] = where(w.accepted[i] == SWITCHED, w.f_temp[s, i], w.k[0, s, i])
