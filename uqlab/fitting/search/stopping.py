"""When each of some searches ends, and whether it has then converged.

A search has converged only if its quadratic model promises little from a whole step. One that stops
for want of progress while the model promises more is stuck, however long it has gone on.
"""

from collections import deque

import numpy as np

from uqlab.core.numbers import Array
from uqlab.fitting.search.objective import Objective

MOST_STALLS = 5  # iterations without gain, after which a search ends
LITTLE_GAIN = 0.1  # that may still be promised to one that has stalled, in place of the tolerance
FIRST_JUDGED = 5  # the iteration from which a search may be too slow for its goal
# In a long, flat valley every iteration gains a little, without end. So a search that is large or
# rough has also stalled if a window of iterations gains less than `CREEP` tolerances or `FLAT`.
WINDOW = 8
CREEP = 100
FLAT = 1e-3
PATIENCE = 3 * WINDOW  # iterations, after which ten times that counts as flat
HOPELESS = 0.005  # or it is given up, if rough, for gaining only this share of its gap to the best


class Stopping:
    """For `count` searches. One is given up if it is too slow to get below the cost `goal`."""

    def __init__(self, objective: Objective, count: int, tolerance: float, goal: float) -> None:
        self.converged = np.full(count, False)
        self._is_rough = objective.is_rough
        self._may_creep = objective.is_rough or objective.is_large
        self._tolerance = max(tolerance, objective.resolution)
        self._goal = goal
        self._stalls = np.zeros(count)
        self._last_gain = np.zeros(count)
        self._iterations = 0
        self._past: deque[Array] = deque(maxlen=WINDOW)  # the costs before the last iterations

    def active(self, cost: Array) -> np.ndarray:
        """The positions of those that go on."""
        return np.flatnonzero(np.isfinite(cost) & ~self.converged & (self._stalls < MOST_STALLS))

    def update(self, active: np.ndarray, before: Array, after: Array, promised: Array) -> None:
        """With the costs of all searches round an iteration, and what it `promised` the active."""
        tolerance = self._tolerance
        cost = after[active]
        gain = before[active] - cost
        stalls = np.where(gain < tolerance, self._stalls[active] + 1, 0)
        is_too_slow = (gain > 0) & (cost - 10 * gain > self._goal)
        is_too_slow &= self._iterations >= FIRST_JUDGED
        self._iterations += 1
        self._past.append(before)
        if self._may_creep and len(self._past) == WINDOW:
            progress = self._past[0][active] - cost
            flat = FLAT if self._iterations < PATIENCE else 10 * FLAT
            stalls[progress < max(CREEP * tolerance, flat)] = MOST_STALLS
            if self._is_rough:
                is_too_slow |= progress < HOPELESS * (cost - after.min())
        converged = promised < np.where(stalls < MOST_STALLS, tolerance, LITTLE_GAIN)
        stalls[is_too_slow] = MOST_STALLS
        if self._is_rough:
            # Where a logarithm leaves a plateau the gains are minute, but multiply with each step.
            gathers_pace = gain > np.maximum(2 * self._last_gain[active], 1e-12 * np.abs(cost))
            gathers_pace &= gain < CREEP * tolerance
            converged[gathers_pace] = False
            stalls[gathers_pace] = 0
            self._last_gain[active] = gain
        self.converged[active] = converged
        self._stalls[active] = stalls
