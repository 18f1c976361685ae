"""Points in the unit cube, as (dimension, point)."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Protocol, Self

import numpy as np

from uqlab.core.caveats import Caveat
from uqlab.core.memory import require_memory
from uqlab.core.numbers import Array
from uqlab.core.threads import thread_map

MANY_POINTS = 100_000  # which repay the loading of a compiled shuffle


def latin_hypercube(dimensions: int, n: int, seed: int) -> Array:
    """One point in each of n equal slices of every axis.

    McKay, Beckman and Conover (1979, Technometrics 21:239).
    """
    require_room(dimensions, n)
    points = np.empty((dimensions, n))
    slices = np.arange(n, dtype=float)
    streams = np.random.default_rng(seed).spawn(dimensions)

    # By hand, because SciPy's takes as long as a small model's runs (benchmarks/by_hand.py).
    def fill(axis: int) -> None:
        row = streams[axis].random(out=points[axis])
        row += slices
        row /= n
        _shuffle(row, streams[axis])

    list(thread_map(fill, range(dimensions)))
    return points


def _shuffle(row: Array, rng: np.random.Generator) -> None:
    if len(row) < MANY_POINTS:
        rng.shuffle(row)
    else:
        from uqlab.execution.shuffling import shuffle

        shuffle(row, rng)


def sobol_sequence(dimensions: int, n: int, seed: int) -> Array:
    """The start of SciPy's scrambled Sobol sequence: for one seed, the one that SALib takes.

    Sobol' (1967, USSR Comput. Math. Math. Phys. 7:86), with the linear matrix scrambling of
    Matoušek (1998, J. Complexity 14:527).
    """
    require_room(dimensions, n)
    return _next_sobol(_sobol_engine(dimensions, seed), n)


class _SobolEngine(Protocol):
    def random(self, n: int) -> Array: ...


class _SelfSpawningSeed(np.random.SeedSequence):
    """A seed that spawns itself, as SciPy scrambles with a child of the given generator."""

    def spawn(self, n_children: int) -> list[Self]:
        return [self] * n_children


def _sobol_engine(dimensions: int, seed: int) -> _SobolEngine:
    """Scrambled by `default_rng(seed)`. With `rng=seed`, SciPy would give other points."""
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, rng=np.random.default_rng(_SelfSpawningSeed(seed)))


def _next_sobol(sequence: _SobolEngine, n: int) -> Array:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # see `balance_warnings`
        points = sequence.random(n)
    # The points are multiples of 2^-30, so one can be 0, where a normal quantile is infinite.
    return np.maximum(np.ascontiguousarray(points.T), 2.0**-31)


def random(dimensions: int, n: int, seed: int) -> Array:
    require_room(dimensions, n)
    return np.random.default_rng(seed).random((dimensions, n))


def design_blocks(design: str, dimensions: int, n: int, seed: int, most: int) -> Iterator[Array]:
    """The n points of a design in blocks of up to `most`, each of which covers the whole cube."""
    sizes = [min(most, n - first) for first in range(0, n, most)]
    if design == "lhs" or not dimensions:
        yield from _hypercube_blocks(dimensions, n, seed, most)
    elif design == "sobol":
        sequence = _sobol_engine(dimensions, seed)
        yield from (_next_sobol(sequence, size) for size in sizes)
    else:
        rng = np.random.default_rng(seed)
        yield from (rng.random((dimensions, size)) for size in sizes)


def _hypercube_blocks(dimensions: int, n: int, seed: int, most: int) -> Iterator[Array]:
    """One true Latin hypercube of n points, of which no more than a block is ever held.

    An axis is cut into stretches with as many of its n slices as there are blocks. Every block
    takes one slice of each stretch, and they take turns from a random start.
    """
    count = -(-n // most)
    streams = np.random.default_rng(seed).spawn(dimensions)
    whole, spare = divmod(n, count)  # the first blocks each take one of the spare slices
    starts = [stream.integers(count, size=whole, dtype=np.int32) for stream in streams]
    spares = [stream.permutation(spare) for stream in streams]

    def fill(points: Array, block: int, axis: int) -> None:
        row = streams[axis].random(out=points[axis])
        row[:whole] += np.arange(whole) * count + (starts[axis] + block) % count
        row[whole:] += whole * count + spares[axis][block : block + 1]
        row /= n
        _shuffle(row, streams[axis])

    for block in range(count):
        size = whole + 1 if block < spare else whole
        points = np.empty((dimensions, size))
        list(thread_map(partial(fill, points, block), range(dimensions)))
        yield points


def require_room(dimensions: int, n: int) -> None:
    require_memory(dimensions * n, f"A design of {n:,} points", "lower n")


def balance_warnings(n: int) -> list[Caveat]:
    if n & (n - 1) == 0:
        return []
    return [
        Caveat(
            "not-power-of-two",
            f"n = {n:,} is not a power of two, so the Sobol sequence covers the inputs less evenly "
            f"than it could; use n = {2 ** n.bit_length():,}.",
        )
    ]


class Design(NamedTuple):
    generate: Callable[[int, int, int], Array]  # from the dimensions, n and the seed
    text: str  # as a report names it


# By their names in `design=`.
DESIGNS = {
    "lhs": Design(latin_hypercube, "a Latin hypercube"),
    "sobol": Design(sobol_sequence, "a scrambled Sobol sequence"),
    "random": Design(random, "plain random sampling"),
}
