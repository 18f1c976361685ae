"""A problem's derivatives at a point, and the errors that follow from them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from uqlab.core.numbers import Array


class Slopes(NamedTuple):
    jacobian: Array  # (prediction, parameter)
    scales: Array  # for each parameter, a change that is neither lost in round-off nor large


def differentiate(
    predict: Callable[[Array], Array], theta: Array, limits: Array, typical: Array, precision: float
) -> Slopes:
    """Central differences in one batch, and one-sided at a limit or beside a failed run.

    `predict` maps (parameter, run) to (prediction, run). A step is relative to its parameter, and
    grows towards the `typical` size while it moves nothing, as near a value of zero.
    """
    fraction, count = max(6e-6, np.sqrt(precision)), len(theta)
    largest = 100 * np.maximum(typical, np.abs(theta))
    scales = np.where(theta != 0, np.abs(theta), typical)
    while True:
        steps = np.diag(fraction * scales)
        points = theta[:, None] + np.hstack([np.zeros((count, 1)), steps, -steps])
        points = np.clip(points, limits[:, :1], limits[:, 1:])
        values = predict(points)
        failed = np.isnan(values).any(axis=0)
        values[:, failed], points[:, failed] = values[:, :1], theta[:, None]
        rise = values[:, 1 : count + 1] - values[:, count + 1 :]
        run = np.diag(points[:, 1 : count + 1] - points[:, count + 1 :])
        moved = (np.abs(rise) / (np.abs(values[:, :1]) + 1e-300)).max(axis=0)
        faint = (moved < 1e-3 * fraction) & (scales < largest)
        if not faint.any():
            rise[:, moved < 1e-14] = 0  # round-off
            return Slopes(rise / np.where(run > 0, run, 1), scales)
        scales = np.where(faint, np.minimum(1000 * scales, largest), scales)


class Errors(NamedTuple):
    covariance: Array  # a pseudo-inverse: valid for all that the data determine
    undetermined: np.ndarray
    leverage: Array  # of each observation; they sum to the number of determined directions


def errors(weighted: Array, precision: float) -> Errors:
    """From the Jacobian over the sds. Its columns are normalised, so units play no part."""
    norms = np.linalg.norm(weighted, axis=0)
    norms[norms == 0] = 1
    left, singular, right = np.linalg.svd(weighted / norms, full_matrices=False)
    kept = singular > max(1e-8, 0.1 * np.sqrt(precision))
    root = right[kept].T / singular[kept] / norms[:, None]
    undetermined = 1 - (right[kept] ** 2).sum(axis=0) > 1e-6
    return Errors(root @ root.T, undetermined, (left[:, kept] ** 2).sum(axis=1))
