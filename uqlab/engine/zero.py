"""States that start at zero, or come down to it, where error control alone is blind."""

import numpy as np

from uqlab.engine.block import DERIVATIVES, OK, Block, Plan, tolerance
from uqlab.engine.compiling import call_kernel, inlined
from uqlab.engine.packs import LANES, packs, where

DEPTH = 1e-12  # an epidemic can come back from a deep trough, so errors stay relative down to this
BORROWED = 1e-6  # or, for a state that starts empty, down to this part of the smallest other


@inlined
def set_tolerances(plan: Plan, b: Block) -> None:
    """Absolute ones, that follow the size of each state at the start, or else its `peak`."""
    for i in range(LANES):
        smallest = np.inf
        for s in range(len(b.y)):
            if b.y[s, i] != 0:
                smallest = min(smallest, abs(b.y[s, i]))
        empty = BORROWED * smallest if smallest < np.inf else 1e-100
        for s in range(len(b.y)):
            size = abs(b.y[s, i]) if b.y[s, i] != 0 else b.peak[s, i]
            floor = DEPTH * size if size != 0 else empty
            b.atol[s, i] = (
                max(plan.rtol * floor, 1e-300) if np.isnan(plan.atol[s]) else plan.atol[s]
            )
            b.peak[s, i] = 0.0 if size == 0 and np.isnan(plan.atol[s]) else np.inf


@inlined
def borrowed_too_much(plan: Plan, b: Block) -> bool:
    """Whether an empty state has stayed far below the size that it borrowed, as in other units.

    Then `peak` has its own size for a second solution, and 0 for every other state.
    """
    found = False
    for s in range(len(b.y)):
        for i in range(LANES):
            enough, peak = 0.01 * b.atol[s, i] / plan.rtol, max(b.peak[s, i], abs(b.y[s, i]))
            for moment in range(len(plan.times) if peak < enough and b.status[i] == OK else 0):
                peak = max(peak, abs(b.path[moment, s, i]))
            b.peak[s, i] = peak if peak < enough and b.status[i] == OK else 0.0
            found |= b.peak[s, i] > 0
    return found


@inlined
def refuse_leaps(plan: Plan, b: Block) -> None:
    """A state cannot fall through zero if it does not fall there, so all below is error.

    A saturated loss such as -x/(K + x) looks constant on both sides, and hides the turn between.
    """
    for i in packs():
        for s in range(len(b.y)):
            fell = (b.y[s, i] >= 0) & (b.trial[s, i] + tolerance(plan, b, s, i) < 0)
            b.after[s, i] = where(fell, 0.0, b.trial[s, i])
    call_kernel(plan.kernel, DERIVATIVES, b.at, b.after, b.p, b.slopes)
    for i in packs():
        for s in range(len(b.y)):
            leapt = (b.after[s, i] > b.trial[s, i]) & (b.slopes[s, i] >= 0)
            error = where(leapt, b.trial[s, i] / tolerance(plan, b, s, i), 0.0)
            b.errors[s, i] = where(leapt, error, b.errors[s, i])
            b.error[i] += error * error
