"""A few order statistics of many values, without sorting them all.

As in the selection of Floyd and Rivest (1975, Commun. ACM 18:165, doi:10.1145/360680.360691), a
sorted sample brackets the wanted ranks, and only the values within the bracket are sorted.
"""

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import Array

FEWEST_TO_SELECT = 30_000  # fewer values are sorted sooner
STRIDE = 32  # between the values of the sample
MARGIN = 4  # of a bracket, in standard deviations of a rank in the sample


def order_statistics(rows: Array, ranks: NDArray[np.intp]) -> Array:
    """The same as `np.sort(rows)[:, ranks]`. Each row of `ranks` holds some that lie close."""
    if rows.shape[1] < FEWEST_TO_SELECT:
        return np.sort(rows)[:, ranks]
    selected = np.empty((len(rows), *ranks.shape))
    for values, statistics in zip(rows, selected, strict=True):
        sample = np.sort(values[::STRIDE])
        statistics[:] = [_select(values, sample, neighbours) for neighbours in ranks]
    return selected


def _select(values: Array, sample: Array, ranks: NDArray[np.intp]) -> Array:
    share = ranks.mean() / len(values)
    margin = 2 + int(MARGIN * np.sqrt(len(sample) * share * (1 - share)))
    first = ranks.min() // STRIDE - margin
    last = ranks.max() // STRIDE + margin
    below = values < (sample[first] if first >= 0 else -np.inf)
    up_to = values <= (sample[last] if last < len(sample) else np.inf)
    bracket = values.compress(up_to & ~below)
    within = ranks - np.count_nonzero(below)
    if within.min() < 0 or within.max() >= len(bracket):  # the sample was not a fair one
        return np.sort(values)[ranks]
    bracket.sort()
    return bracket[within]
