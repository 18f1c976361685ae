"""Where an emulator's further runs help most."""

from collections.abc import Mapping

import numpy as np

from uqlab.core.errors import UsageError
from uqlab.core.numbers import Array
from uqlab.emulation.regression.sequential import choose_runs
from uqlab.emulation.stored import Fitted
from uqlab.execution.sampling import Inputs, sample

CANDIDATES = 2000  # and ten more for each run that is wanted


def next_points(
    fitted: Fitted, inputs: Inputs, nominal: Mapping[str, float], n: int, seed: int
) -> dict[str, Array]:
    """n draws of the `inputs`, none from a region in which runs have failed.

    `nominal` has each parameter of the emulator, with its value where it is not drawn.
    """
    if not inputs.names:
        raise UsageError("All the parameters are fixed, so there is no run to choose; free some.")
    size = CANDIDATES + 10 * n
    theta = sample(inputs, size, "lhs", seed).theta
    points = np.column_stack([theta.get(name, np.full(size, at)) for name, at in nominal.items()])
    may_run = np.full(size, True)
    for region in fitted.domain.among_failures(points):
        may_run &= ~region.runs
    if may_run.sum() >= n:
        points = points[may_run]
    chosen = points[choose_runs(fitted.surrogate, points, n)]
    return dict(zip(nominal, chosen.T, strict=True))
