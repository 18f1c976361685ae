"""Find the next time at which the equations switch, by bisection on their signature.

See `symbolic.switches`. A step ends just before such a breakpoint, and the next starts just after.
"""

from uqlab.native.compiling import call_kernel, inlined
from uqlab.native.simd import bitmask, lane_groups, minimum, where
from uqlab.solvers.codes import OK, SIGNATURE
from uqlab.solvers.workspace import Plan, Work, differ


@inlined
def find_breakpoints(plan: Plan, w: Work, end: float) -> bool:
    """Bracket each lane's next one by `t_stop` and `t_resume`. False once none is left.

    The `end` of the period is one, and so is the end of the lane.
    """
    any_active = 0
    for i in lane_groups():
        last = minimum(w.t_end[i], end)
        active = (w.status[i] == OK) & (w.t[i] < last)
        any_active |= bitmask(active)
        w.t_stop[i] = where(active & plan.has_breakpoints, w.t[i], last)
        w.t_resume[i] = last
        w.t_new[i] = last
    if not (any_active and plan.has_breakpoints):
        return any_active != 0

    call_kernel(plan.kernel, SIGNATURE, w.t, w.y, w.p, w.signature)
    _narrow(plan, w)
    for _ in range(64):  # enough halvings to reach neighbouring floating-point numbers
        for i in lane_groups():
            w.t_new[i] = w.t_stop[i] + 0.5 * (w.t_resume[i] - w.t_stop[i])
        if not _narrow(plan, w):
            break
    return True


@inlined
def _narrow(plan: Plan, w: Work) -> bool:
    """Move the end of each bracket that is on the side of `t_new` to there. True if any moved."""
    call_kernel(plan.kernel, SIGNATURE, w.t_new, w.y, w.p, w.probed_signature)
    any_moved = 0
    for i in lane_groups():
        probe = w.t_new[i]
        beyond = differ(w.probed_signature[i], w.signature[i])
        any_moved |= bitmask(probe != where(beyond, w.t_resume[i], w.t_stop[i]))
        w.t_resume[i] = where(beyond, probe, w.t_resume[i])
        w.t_stop[i] = where(beyond, w.t_stop[i], probe)
    return any_moved != 0
