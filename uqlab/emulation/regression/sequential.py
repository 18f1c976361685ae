"""Where further runs help most."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from uqlab.core.numbers import Array
from uqlab.emulation.regression.surrogate import Surrogate

NEIGHBOURS = 2
EXPLORATION = 0.15  # the share of the mean error that is assumed where none was seen
BEYOND = 0.5  # sds of the runs, by which a prediction must pass them all to be tried for that


def choose_runs(surrogate: Surrogate, candidates: Array, count: int) -> NDArray[np.intp]:
    """The indices of the `count` candidate points at which to run the simulator next.

    A stationary model's variance sees only gaps in the design, so it is weighted by the
    cross-validated errors of the nearest runs (after Le Gratiet and Cannamela 2015, Technometrics
    57:418). Each point chosen lowers the merit of those near it, which spreads a batch. Failed
    runs count as chosen, and lower the merit around them, so that they are not tried over and over.

    The first are those with the most extreme predictions, where these lie well beyond every run:
    the errors of the runs say nothing of a steep corner that none of them is in.
    """
    if count > len(candidates):
        raise ValueError(f"Cannot choose {count} runs from {len(candidates)} candidates.")
    weights = _relevance(surrogate)
    runs = surrogate.field.inputs(surrogate.points) * weights
    z = surrogate.field.inputs(candidates) * weights
    distances = cdist(z, runs, "sqeuclidean")
    gaps = distances.min(axis=1)
    merit = _local_error(surrogate, distances)
    extreme = _most_extreme(surrogate, candidates)[: count // 3]
    chosen = np.empty(count, dtype=np.intp)
    for k in range(count):
        scores = merit * gaps
        scores[chosen[:k]] = -1
        chosen[k] = extreme[k] if k < len(extreme) else np.argmax(scores)
        gaps = np.minimum(gaps, np.sum((z - z[chosen[k]]) ** 2, axis=1))
    return chosen


def _most_extreme(surrogate: Surrogate, candidates: Array) -> list[int]:
    """The candidates that lie furthest beyond the runs in some column, the furthest first."""
    columns = np.flatnonzero(np.isfinite(surrogate.validation.q2))
    if not len(columns):
        return []
    observed = surrogate.validation.observed[:, columns]
    size = np.nanmax(np.abs(observed), axis=0)
    observed = observed / size
    predicted = surrogate.mean(candidates, columns) / size
    beyond = np.fmax(
        predicted - np.nanmax(observed, axis=0), np.nanmin(observed, axis=0) - predicted
    ) / np.nanstd(observed, axis=0).clip(min=1e-100)
    furthest = beyond.max(axis=0)
    order = np.argsort(-furthest)[: (furthest > BEYOND).sum()]
    return list(dict.fromkeys(beyond.argmax(axis=0)[order].tolist()))


def _relevance(surrogate: Surrogate) -> Array:
    """A weight for the distance along each input: the root mean square slope of the levels."""
    inputs = surrogate.field.inputs
    slopes = np.zeros(len(inputs.varying))
    points = surrogate.points[:200]
    for block in surrogate.blocks:
        levels = block.levels(points)
        for k, index in enumerate(inputs.varying):
            moved = points.copy()
            moved[:, index] = np.roll(points[:, index], 1)
            slopes[k] += np.mean((block.levels(moved) - levels) ** 2)
    return (slopes / (slopes.max() + 1e-100) + 1e-4) ** 0.25


def _local_error(surrogate: Surrogate, distances: Array) -> Array:
    """The squared error of the runs nearest to each candidate, over the outputs' variance."""
    validation = surrogate.validation
    failed = np.isfinite(validation.mean).sum(axis=1) == 0
    columns = np.flatnonzero(np.isfinite(validation.q2))
    errors = np.zeros(len(failed))
    if len(columns):
        observed = validation.observed[:, columns]
        size = np.nanmax(np.abs(observed), axis=0)
        spread = size * np.nanstd(observed / size, axis=0)
        sd = validation.sd[:, columns]
        error_part = sd / (np.hypot(sd, validation.noise[:, columns]) + np.finfo(float).tiny)
        residuals = (observed - validation.mean[:, columns]) * error_part / spread
        errors = np.nansum(residuals**2, axis=1)
    errors = errors + EXPLORATION * errors.mean() + 1e-100
    nearest = np.argpartition(distances, NEIGHBOURS, axis=1)[:, :NEIGHBOURS]
    return errors[nearest].mean(axis=1) * np.where(failed[distances.argmin(axis=1)], 0.01, 1)
