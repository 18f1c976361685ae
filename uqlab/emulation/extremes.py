"""What cross-validation cannot show about the ends of an output's range."""

import numpy as np

from uqlab.core.numbers import Array
from uqlab.emulation.regression.surrogate import Surrogate
from uqlab.parameters.joint import normal_scores

FEW = 20  # runs for each parameter, below which a steep corner can lie between them all
PROBES = 2000
ATOM = 0.1  # the share of the runs with one value, from which that value matters


def unseen_reach(surrogate: Surrogate, points: Array, observed: Array) -> Array:
    """By cell, how far it predicts beyond all of a few runs, at parameters like theirs.

    `points` are (run, parameter), and `observed` is (cell, run). The probes have the runs' own
    marginals and a Gaussian copula, so they stay within the design.
    """
    n, p = points.shape
    if n >= FEW * p or surrogate.noisy:
        return np.zeros(len(observed))
    scores = normal_scores((points.argsort(axis=0).argsort(axis=0) + 0.5) / n)
    normals = np.random.default_rng(0).standard_normal((PROBES, n)) @ scores
    ranks = normals.argsort(axis=0).argsort(axis=0) * n // PROBES
    predicted = surrogate.mean(np.take_along_axis(np.sort(points, axis=0), ranks, axis=0))
    above = predicted.max(axis=0) - np.nanmax(observed, axis=1)
    below = np.nanmin(observed, axis=1) - predicted.min(axis=0)
    return np.fmax(np.fmax(above, below), 0)


def blurred_share(observed: Array, predicted: Array) -> Array:
    """By cell, the share of the runs that sit exactly at a floor or a cap, less that predicted to.

    Both are (cell, run). A value that is common only through rounding is no floor.
    """
    shares = np.zeros(len(observed))
    for cell, (runs, predictions) in enumerate(zip(observed, predicted, strict=True)):
        values, counts = np.unique(runs[np.isfinite(runs)], return_counts=True)
        top = counts.argmax()
        if len(values) < 3 or top not in (0, len(values) - 1):
            continue
        if counts[top] >= max(ATOM * counts.sum(), 4 * np.delete(counts, top).max()):
            shares[cell] = (counts[top] - (predictions == values[top]).sum()) / counts.sum()
    return shares
