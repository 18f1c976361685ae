"""Explicit SIMD vectors for the solvers.

The last axis of a `LaneArray` is the lane, and its length is a constant of the compiled code. In
`for i in lane_groups()`, each `i` stands for up to `WIDTH` adjacent lanes, and `array[..., i]` is a
`Vector`, on which arithmetic and comparisons act lane by lane. LLVM's own vectoriser cannot tell
that the arrays do not alias, and gives up on loops that branch.

`translator.library` writes the instructions of the functions here. Their bodies say what they mean
for a block of one lane, on which a solver also runs as plain Python.
"""

import ctypes
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, Protocol, TypeAlias, cast, overload

import numpy as np

LANE_COUNTS = (1, 4, 8, 32)  # that a block may have
LANES = LANE_COUNTS[-1]
WIDTH = 8  # of a vector; with AVX2 that is two registers, which is still quicker than one
_OVERHEAD = 3  # the time that a block takes whatever its width, in lanes

Operand: TypeAlias = "Vector | float"  # a number stands for itself in every lane


class LaneGroup:
    """The index of adjacent lanes. It exists only in compiled code."""


class Mask(Protocol):
    """A truth value for each lane of a group. It exists only in compiled code."""

    def __and__(self, other: "Mask | bool") -> "Mask": ...
    def __or__(self, other: "Mask | bool") -> "Mask": ...
    def __xor__(self, other: "Mask | bool") -> "Mask": ...
    def __invert__(self) -> "Mask": ...


class Vector(Protocol):
    """A number for each lane of a group. It exists only in compiled code."""

    def __add__(self, other: Operand) -> "Vector": ...
    def __radd__(self, other: float) -> "Vector": ...
    def __sub__(self, other: Operand) -> "Vector": ...
    def __rsub__(self, other: float) -> "Vector": ...
    def __mul__(self, other: Operand) -> "Vector": ...
    def __rmul__(self, other: float) -> "Vector": ...
    def __truediv__(self, other: Operand) -> "Vector": ...
    def __rtruediv__(self, other: float) -> "Vector": ...
    def __pow__(self, other: Operand) -> "Vector": ...
    def __neg__(self) -> "Vector": ...
    def __abs__(self) -> "Vector": ...
    def __lt__(self, other: Operand) -> Mask: ...
    def __le__(self, other: Operand) -> Mask: ...
    def __gt__(self, other: Operand) -> Mask: ...
    def __ge__(self, other: Operand) -> Mask: ...
    def __eq__(self, other: Operand) -> Mask: ...  # type: ignore[override]
    def __ne__(self, other: Operand) -> Mask: ...  # type: ignore[override]


_VectorIndex: TypeAlias = LaneGroup | tuple[int, LaneGroup] | tuple[int, int, LaneGroup]
_PlainIndex: TypeAlias = int | slice | tuple[int | slice, ...]


class LaneArray(Protocol):
    """A NumPy array from `aligned`, as compiled code may use it."""

    shape: tuple[int, ...]

    @overload
    def __getitem__(self, index: _VectorIndex) -> Vector: ...
    @overload
    def __getitem__(self, index: _PlainIndex) -> Any: ...  # a number or a view, by the rank
    def __setitem__(self, index: _VectorIndex | _PlainIndex, value: Operand) -> None: ...
    def __iter__(self) -> Iterator["LaneArray"]: ...
    def __len__(self) -> int: ...


@lru_cache(maxsize=256)
def lanes_for(runs: int) -> int:
    """The lanes of the blocks in which so many runs are made soonest. Idle lanes cost as much."""

    def cost(lanes: int) -> int:
        return -(-max(runs, 1) // lanes) * (lanes + _OVERHEAD)

    return min(LANE_COUNTS, key=cost)


def aligned(*rows: int, lanes: int = LANES) -> LaneArray:
    """Zeros with these axes and then the lanes, placed so that no vector spans two cache lines."""
    buffer = np.zeros(lanes * math.prod(rows) + 8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(buffer.data))  # sooner than `.ctypes`
    return cast(LaneArray, np.ndarray((*rows, lanes), float, buffer, -address % 64))


def lane_groups() -> Iterator[LaneGroup]:
    """All the lane groups of a block."""
    yield cast(LaneGroup, 0)


def lanes_where(group: LaneGroup, mask: Mask) -> Iterator[int]:
    """The single lanes of a group for which a mask holds."""
    if mask:
        yield cast(int, group)


def first_lane(group: LaneGroup, mask: Mask) -> int:
    """The first lane of a group for which a mask holds. There must be one."""
    return next(lanes_where(group, mask))


def no_lanes() -> Mask:
    """A mask that is false in every lane."""
    return cast(Mask, np.False_)


def broadcast(number: Operand) -> Vector:
    """A vector with this number in every lane."""
    return cast(Vector, np.float64(cast(float, number)))


def bitmask(mask: Mask) -> int:
    """A whole number with a bit for each lane, which is 0 if the mask holds for none."""
    return 1 if mask else 0


def where(mask: Mask, one: Operand, other: Operand) -> Vector:
    return broadcast(one if mask else other)


def minimum(x: Operand, y: Operand) -> Vector:
    """Gives y where either is NaN, as `maximum` does."""
    return where(broadcast(x) < y, x, y)


def maximum(x: Operand, y: Operand) -> Vector:
    return where(broadcast(x) > y, x, y)


def sign(x: Vector) -> Vector:
    return where(x > 0, 1.0, where(x < 0, -1.0, x))


def fma(x: Operand, y: Operand, z: Operand) -> Vector:
    """x y + z, which compiled code rounds only once where the processor can."""
    return broadcast(x) * y + z


def sqrt(x: Vector) -> Vector:
    return broadcast(np.sqrt(cast(float, x)))


def tenth_root(x: Vector) -> Vector:
    """Roughly, as x^(1/16 + 1/32) in single precision, since square roots are fast."""
    root = np.float32(cast(float, x))
    for _ in range(4):
        root = np.sqrt(root)
    return broadcast(float(root * np.sqrt(root)))
