"""What happens between two steps at a switch: branches are locked afresh, and events fire."""

import numpy as np

from uqlab.core.numbers import EPSILON
from uqlab.native.compiling import call_kernel, inlined, not_inlined
from uqlab.native.simd import bitmask, broadcast, lane_groups, lanes_where, sign, where
from uqlab.solvers.codes import (
    ACCUMULATING_EVENTS,
    BAD_EVENT,
    CONSTANTS,
    ENDLESS_EVENTS,
    EVENTS,
    EXIT_TESTS,
    LOCKS,
    MONITORS,
    OK,
)
from uqlab.solvers.event_location import Locator
from uqlab.solvers.workspace import SWITCHED, Plan, Work

LONGEST_CASCADE = 100  # events that set each other off at one moment, besides a few turns for each


@not_inlined
def pass_switch(plan: Plan, w: Work, g: Locator | None, at_root: bool) -> None:
    """For the lanes marked `SWITCHED`. Each event whose trigger has risen fires, until none has.

    After a crossing, triggers first see the sides from before it. That lets `a == b` fire.
    """
    turns = LONGEST_CASCADE + 8 * len(plan.armed)
    for turn in range(turns):
        stale = at_root and turn == 0
        if g is not None and not stale:
            _lock_branches(plan, w, g)
        changed = False
        if len(plan.armed):
            call_kernel(plan.kernel, EVENTS, w.t, w.y, w.p, w.y_temp)
            if g is not None and at_root:
                _refuse_accumulation(plan, w, g)
            changed = _apply(w, is_last_turn=turn == turns - 1)
        if not (changed or stale):
            break


@inlined
def _apply(w: Work, is_last_turn: bool) -> bool:
    """Take the states after the events. True if any has changed."""
    states = len(w.y)
    changed = False
    for lane in range(len(w.t)):
        if w.status[lane] != OK or w.accepted[lane] != SWITCHED:
            continue
        for event in range(len(w.triggers)):
            w.triggers[event, lane] = w.y_temp[states + event, lane]
        for s in range(states):
            if w.y_temp[s, lane] != w.y[s, lane]:
                w.y[s, lane] = w.y_temp[s, lane]
                changed = True
                if is_last_turn or not np.isfinite(w.y[s, lane]):
                    w.status[lane] = ENDLESS_EVENTS if np.isfinite(w.y[s, lane]) else BAD_EVENT
                    w.culprit[lane] = s
    return changed


@inlined
def _refuse_accumulation(plan: Plan, w: Work, g: Locator) -> None:
    """Zeno behaviour: an event that recurs ever sooner, like a bounce, would soon be missed."""
    for i in lane_groups():
        t = w.t[i]
        chosen = (w.status[i] == OK) & (w.accepted[i] == SWITCHED)
        soon = 1e-10 * (t - plan.start) + 8192 * EPSILON * abs(t)
        for event in range(len(w.triggers)):
            fires = chosen & (w.y_temp[len(w.y) + event, i] > w.triggers[event, i])
            since = t - g.last_fired[event, i]
            too_soon = fires & (since > 0) & (since < soon)
            w.status[i] = where(too_soon, ACCUMULATING_EVENTS, w.status[i])
            g.last_fired[event, i] = where(fires, t, g.last_fired[event, i])


@inlined
def _lock_branches(plan: Plan, w: Work, g: Locator) -> None:
    """Every surface that the states are on is flagged for sliding, until it proves otherwise."""
    if not len(g.sides):
        return
    call_kernel(plan.kernel, LOCKS, w.t, w.y, w.p, g.new_locks)
    for row in range(len(w.locks)):
        for i in lane_groups():
            w.locks[row, i] = where(w.accepted[i] == SWITCHED, g.new_locks[row, i], w.locks[row, i])
    while len(w.sliding) and _leave_one_surface(plan, w, g):
        pass
    call_kernel(plan.kernel, CONSTANTS, w.t, w.y, w.p, w.constants)
    call_kernel(plan.kernel, MONITORS, w.t, w.y, w.p, g.samples[0])
    for j in range(len(g.sides)):
        for i in lane_groups():
            side = sign(g.samples[0, j, i])
            g.sides[j, i] = where(w.accepted[i] == SWITCHED, side, g.sides[j, i])


@inlined
def _leave_one_surface(plan: Plan, w: Work, g: Locator) -> bool:
    """In each lane, the one that fails its exit test worst, as the others depend on it.

    True if any lane has left one.
    """
    call_kernel(plan.kernel, EXIT_TESTS, w.t, w.y, w.p, g.samples[0])
    any_left = 0
    for i in lane_groups():
        chosen = w.accepted[i] == SWITCHED
        worst = broadcast(0.0)
        surface = broadcast(-1.0)
        for j in range(len(w.sliding)):
            exit_test = g.samples[0, j, i]
            worse = chosen & (w.sliding[j, i] != 0) & ~(exit_test > worst)
            worst = where(worse, exit_test, worst)
            surface = where(worse, j, surface)
        g.fraction[i] = surface
        for lane in lanes_where(i, surface >= 0):
            w.sliding[int(g.fraction[lane]), lane] = 0.0
        any_left |= bitmask(surface >= 0)
    return any_left != 0
