"""NumPy's shuffle of a long vector, in half its time and with the same result.

That is the Fisher-Yates shuffle (Durstenfeld 1964, Commun. ACM 7:420): from the last place down,
each is swapped with a random one up to itself. NumPy draws that by rejection, on a branch which the
processor cannot predict. Here the draws are sifted first, without a branch.
"""

import numpy as np
from numpy.typing import NDArray

from uqlab.core.numbers import Array
from uqlab.native.compiling import entry_point

LEFT_TO_NUMPY = 8192  # the first places, which are not worth further calls


def shuffle(values: Array, rng: np.random.Generator) -> None:
    """As `rng.shuffle(values)` for one from `default_rng`, which then goes on in the same way."""
    bits = rng.bit_generator
    left = len(values)
    if left > LEFT_TO_NUMPY and bits.state["has_uint32"]:  # half of its last 64 bits are unused
        left = _fill_from_end(values, rng.integers(2**32, size=1, dtype=np.uint32))
    while left > LEFT_TO_NUMPY:
        # Each place but the first takes at least one draw, so none of these is left over.
        draws = bits.random_raw((left - 1) // 2).view(np.uint32)
        left = _fill_from_end(values[:left], draws)
    rng.shuffle(values[:left])


@entry_point
def _fill_from_end(values: Array, draws: NDArray[np.uint32]) -> int:
    """For as long as the draws last, which are overwritten. Returns how many places are left."""
    last = len(values) - 1
    place = last
    mask = 2**32 - 1
    for draw in draws:
        while mask >> 1 >= place:
            mask >>= 1
        other = int(draw) & mask
        draws[last - place] = other
        place -= other <= place
    for done in range(last - place):
        other = int(draws[done])
        values[last - done], values[other] = values[other], values[last - done]
    return place + 1
