"""Find the next moment at which the equations switch with time. See `switches`."""

from typing import Any

import numpy as np

from uqlab.engine.block import OK, TIME_SIGNATURE, Block, Plan
from uqlab.engine.compiling import call_kernel, inlined
from uqlab.engine.packs import LANES


@inlined
def find_stops(plan: Plan, b: Block, end: float) -> bool:
    """Set each lane's `stop` and `resume` round its next switch. False once all are at `end`."""
    unfinished = False
    for i in range(LANES):
        going = b.status[i] == OK and b.t[i] < end
        unfinished |= going
        b.stop[i] = b.t[i] if going and plan.probes else end
        b.resume[i] = end
    if not unfinished or plan.probes == 0:
        return unfinished

    # Move `stop` on, grid point by grid point, until the signature differs at the next one.
    call_kernel(plan.kernel, TIME_SIGNATURE, b.t, b.y, b.p, b.signature)
    stride = (plan.breaks[-1] - plan.breaks[0]) / plan.probes
    moving = True
    while moving:
        for i in range(LANES):
            b.at[i] = min(max(b.stop[i] + stride, np.nextafter(b.stop[i], np.inf)), b.resume[i])
        moving = _narrow(plan, b)

    for _ in range(64):  # enough halvings to reach neighbouring floating-point numbers
        for i in range(LANES):
            b.at[i] = b.stop[i] + 0.5 * (b.resume[i] - b.stop[i])
        if not _narrow(plan, b):
            break
    return True


@inlined
def _narrow(plan: Plan, b: Block) -> bool:
    """Move `stop` or `resume` to `at`, by the side of the switch it is on. True if any moved."""
    call_kernel(plan.kernel, TIME_SIGNATURE, b.at, b.y, b.p, b.seen)
    moved = False
    for i in range(LANES):
        if differ(b.seen[i], b.signature[i]):
            moved |= b.resume[i] != b.at[i]
            b.resume[i] = b.at[i]
        else:
            moved |= b.stop[i] != b.at[i]
            b.stop[i] = b.at[i]
    return moved


@inlined
def differ(one: Any, other: Any) -> Any:
    """For numbers or vectors, where NaN equals NaN."""
    return (one != other) & ((one == one) | (other == other))
