"""Steps that fall between two runs.

Cross-validation can overlook a threshold in one input: each run beside it may be predicted well
from its own side, although nothing says where in the gap the step is.
"""

import numpy as np

from uqlab.core.numbers import Array
from uqlab.emulation.regression.surrogate import Surrogate

TAILS = 0.05  # the share of the runs at each end of an input, where gaps are wide
CONTRAST = 10  # how many times larger a step is than nine in ten of the changes
MAX_RUNS = 400  # with more, a gap holds too little of the prior to matter


def largest_jumps(surrogate: Surrogate) -> Array:
    """For each column, the largest step between runs that are neighbours in an input, or 0."""
    points = surrogate.points[np.isfinite(surrogate.validation.mean).any(axis=1)]
    jumps = np.zeros(len(surrogate.constants))
    if len(points) > MAX_RUNS:
        return jumps
    mean = surrogate.mean(points)
    deviations = np.abs(mean - np.median(mean, axis=0))
    for index, values in enumerate(points.T):
        if len(np.unique(values)) < max(len(values) / 2, 20):
            continue  # a discrete input moves by steps
        tail = int(TAILS * len(values))
        order = np.argsort(values)[tail : len(values) - tail]
        rows = order[:-1]
        moved = points[rows]
        moved[:, index] = values[order[1:]]
        changes = np.abs(surrogate.mean(moved) - mean[rows])
        # An extreme run changes by much wherever it moves, which is no step.
        is_step = changes > np.fmax(
            CONTRAST * np.quantile(changes, 0.9, axis=0), deviations[rows] / 3
        )
        jumps = np.fmax(jumps, np.where(is_step, changes, 0).max(axis=0))
    return jumps
