"""Shares of a variance as ratios of two means, which Sobol indices and Shapley effects both are."""

from collections.abc import Sequence

import numpy as np

from uqlab.core.numbers import Array


def ratio_of_means(numerators: Array, denominator: Array, blocks: int = 0) -> Array:
    """r = mean(u) / mean(v) for each row u of `numerators`, and its standard error.

    By the delta method that is sd(u - r v) / (√n mean(v)). It overwrites `numerators`.

    That takes the rows as independent, which overstates the error of a Sobol sequence many times.
    With `blocks`, only so many stretches of the rows are, each of which fills the cube evenly.
    """
    mean = denominator.mean()
    if not mean:
        return np.full((2, len(numerators)), np.nan)
    ratios = numerators.mean(axis=1) / mean
    numerators -= ratios[:, None] * denominator
    if blocks and not len(denominator) % blocks:
        means = numerators.reshape(len(numerators), blocks, -1).mean(axis=2)
        return np.array([ratios, means.std(axis=1, ddof=1) / np.sqrt(blocks) / mean])
    errors = np.sqrt(np.einsum("ij,ij->i", numerators, numerators)) / len(denominator) / mean
    return np.array([ratios, errors])


def centred(runs: Sequence[Array], cell: int, precision: float) -> tuple[float, Array]:
    """A cell's size, and its runs in that unit about their mean; all 0 if they hardly vary."""
    values = np.array([batch[cell] for batch in runs])
    size = np.abs(values).max() or 1
    values /= size  # so that squares neither overflow nor underflow
    mean = values.mean()
    values -= mean
    error = precision * abs(mean)
    if values[:2].std() <= error:
        # A rare event may show only in the other runs.
        level = values[:2].mean()
        values = np.where(np.abs(values - level) > 1000 * error, values - level, 0)
    return size, values
