"""Sobol indices for all outputs at once, where SALib takes one per call (benchmarks/by_hand.py).

The estimators are SALib's: Saltelli et al. (2010, Comput. Phys. Commun. 181:259) for the first
order and Jansen's for the total, on centred outputs. Each index is a ratio of two means, so the
delta method gives in one pass the standard error that SALib finds by bootstrap.
"""

from collections.abc import Sequence

import numpy as np

from uqlab.core.numbers import Array
from uqlab.core.threads import thread_map


def estimate(a: Array, b: Array, mixed: Sequence[Array], precision: float) -> Array:
    """Indices as (S1 or ST, estimate or standard error, cell, factor).

    `a` and `b` are the runs of the two base samples as (cell, run), and `mixed[j]` those of `a`
    with factor j taken from `b`. A cell whose relative spread is below `precision` gets NaN.
    """

    def of_cell(cell: int) -> Array:
        runs = np.array([a[cell], b[cell], *(each[cell] for each in mixed)])
        runs /= np.abs(runs).max() or 1  # so that squares neither overflow nor underflow
        centre = runs.mean()
        runs -= centre
        squares = ((runs[:2] - runs[:2].mean()) ** 2).mean(axis=0)
        variance = squares.mean()
        if np.sqrt(variance) <= precision * abs(centre):
            return np.full((2, 2, len(mixed)), np.nan)
        change = runs[2:] - runs[0]
        terms = np.array([runs[1] * change, change**2 / 2]) / variance
        indices = terms.mean(axis=2)
        terms -= indices[..., None] * (squares / variance)
        errors = np.sqrt(np.einsum("ijk,ijk->ij", terms, terms)) / len(squares)
        return np.stack([indices, errors], axis=1)

    return np.stack(list(thread_map(of_cell, range(len(a)))), axis=2)
