"""What a name stands for while a solver is translated.

A constant stands for itself, and a tuple or a NamedTuple is a real one that holds other values. So
only single numbers and pointers, the *leaves*, ever reach the machine code.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeAlias

from llvmlite import ir

Value: TypeAlias = object
Scalar: TypeAlias = object  # a value that has a `Kind`


class Unsupported(Exception):
    """Python that has no translation. The statement that it is in adds its file and line."""


class Kind(IntEnum):
    """The type of a leaf. Each of the first five can widen to a later one."""

    BOOL = 1
    INT = 2
    UINT = 3
    FLOAT = 4
    VECTOR = 5
    MASK = 6
    GROUP = 7  # the first lane of one
    POINTER = 8


@dataclass(frozen=True, eq=False)
class Computed:
    """The result of an instruction."""

    kind: Kind
    code: ir.Value
    natural: bool = False  # it is known not to be negative


@dataclass(frozen=True)
class Word:
    """A part of the entry point's arguments, which any function can load; see `arguments`."""

    kind: Kind
    slot: int
    natural: bool = False


@dataclass(frozen=True)
class View:
    """A C-contiguous array."""

    dtype: str  # NumPy's letter for its kind, and its size in bytes
    data: Scalar
    shape: tuple[Scalar, ...]


# The kind of number that comes out of an array.
ELEMENTS = {
    "b1": Kind.BOOL,
    "f4": Kind.FLOAT,
    "f8": Kind.FLOAT,
    "u8": Kind.UINT,
    **dict.fromkeys(("i1", "i2", "i4", "i8", "u1", "u2", "u4"), Kind.INT),
}
_CONSTANTS = {bool: Kind.BOOL, int: Kind.INT, float: Kind.FLOAT}


def is_constant(value: Value) -> bool:
    return type(value) in _CONSTANTS


def kind_if_any(value: Value) -> Kind | None:
    return value.kind if isinstance(value, Computed | Word) else _CONSTANTS.get(type(value))


def kind_of(value: Value) -> Kind:
    kind = kind_if_any(value)
    if kind is None:
        what = "an array" if isinstance(value, View) else f"a {type(value).__name__}"
        raise Unsupported(f"a number is needed here, and this is {what}")
    return kind


def is_natural(value: Value) -> bool:
    if isinstance(value, Computed | Word):
        return value.natural or value.kind in (Kind.BOOL, Kind.UINT)
    return isinstance(value, int) and value >= 0


def wider(one: Kind, other: Kind) -> Kind | None:
    """The kind that holds both, if there is one."""
    low, high = sorted((one, other))
    fits = low == high or high <= Kind.VECTOR or (low, high) == (Kind.BOOL, Kind.MASK)
    return high if fits else None


def map_leaves(change: Callable[..., Value], *values: Value) -> Value:
    """Call `change` with the leaves in the same place of each value. All must be of one build."""
    first = values[0]
    if len({_build(value) for value in values}) > 1:
        raise Unsupported("these values are of different types")
    if isinstance(first, View):
        members = [(value.data, value.shape) for value in values if isinstance(value, View)]
        return View(first.dtype, *map_leaves(change, *members))  # type: ignore[misc]
    if isinstance(first, tuple):
        return like(first, (map_leaves(change, *group) for group in zip(*values, strict=True)))
    return change(*values)


def leaves(value: Value) -> list[Value]:
    collected: list[Value] = []
    map_leaves(collected.append, value)
    return collected


def like(model: tuple[object, ...], members: Iterable[Value]) -> tuple[Value, ...]:
    """A tuple of the same class."""
    return tuple.__new__(type(model), members)


def _build(value: Value) -> object:
    if isinstance(value, View):
        return value.dtype
    return (type(value), len(value)) if isinstance(value, tuple) else None
