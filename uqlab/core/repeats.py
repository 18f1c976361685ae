"""Find the runs of a batch that repeat an earlier one, so that each is made only once."""

from functools import lru_cache

import numpy as np

from uqlab.core.numbers import Array


def first_equal(columns: Array) -> np.ndarray:
    """For each column, the position of the first that is the same to the last bit.

    They are matched by a multiply-shift hash, and then compared. So a collision, which is very
    rare, only leaves a column that stands for itself.
    """
    positions = np.arange(columns.shape[1])
    if len(positions) < 2:
        return positions
    bits = np.ascontiguousarray(columns).view(np.uint64)
    hashes = np.einsum("r,rc->c", _multipliers(len(bits)), bits ^ (bits >> np.uint64(32)))
    _, firsts, inverse = np.unique(hashes, return_index=True, return_inverse=True)
    if len(firsts) == len(positions):
        return positions
    firsts = firsts[inverse]
    return np.where((bits == bits.take(firsts, axis=1)).all(axis=0), firsts, positions)


@lru_cache(maxsize=16)
def _multipliers(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64) | np.uint64(1)
