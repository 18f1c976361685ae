"""The decorators of the solvers, whose Python `translator` turns into machine code.

A solver is compiled at its first call with each set of types and each number of lanes, and is kept
on disk. Its parts stay plain functions, which Python can run too; see `simd`.
"""

import ctypes
import inspect
import struct
import sys
from collections.abc import Callable
from functools import cache
from operator import itemgetter
from types import FunctionType
from typing import Generic, NamedTuple, ParamSpec, TypeVar, cast

import numpy as np
from llvmlite import ir

from uqlab.native import machine_code, sources
from uqlab.native.arguments import (
    RESULT,
    RESULT_KIND,
    Description,
    NotContiguous,
    Words,
    describe,
    is_plain,
    lay_out,
)
from uqlab.native.callbacks import call_kernel as call_kernel
from uqlab.native.simd import LANE_COUNTS
from uqlab.native.values import Kind, Value, Word, map_leaves

P = ParamSpec("P")
R = TypeVar("R")

_SOLVER = ctypes.CFUNCTYPE(None, ctypes.c_void_p)  # which releases the GIL
_RESULT_FORMATS = {Kind.BOOL: "?", Kind.INT: "q", Kind.UINT: "Q", Kind.FLOAT: "d"}


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """A part of a solver, which is written out at each of its calls."""
    sources.register(function, is_inlined=True)
    return function


def not_inlined(function: Callable[P, R]) -> Callable[P, R]:
    """A large part with several callers, which is compiled only once."""
    sources.register(function, is_inlined=False)
    return function


@cache
def _explain_the_wait() -> None:
    if sys.stderr and sys.stderr.isatty():
        print("uqlab: compiling solvers, which takes a few seconds once.", file=sys.stderr)


class _Variant(NamedTuple):
    """A function for one set of types."""

    description: Description
    lanes_in: Callable[[Words], object]
    by_lanes: dict[object, machine_code.Function]


class _Compiled:
    """The machine code of a function, for all the arguments that it has met."""

    def __init__(self, function: Callable[..., object], is_callback: bool) -> None:
        self.function = cast(FunctionType, inlined(function))
        self._is_callback = is_callback
        self._variants: dict[bytes, _Variant] = {}

    def code_for(self, arguments: tuple[object, ...]) -> tuple[machine_code.Function, Words]:
        words, signature = lay_out(arguments)
        variant = self._variants.get(signature)
        if variant is None:
            variant = self._variants.setdefault(signature, self._new_variant(arguments))
        lanes = variant.lanes_in(words)
        if lanes not in variant.by_lanes:
            with machine_code.COMPILING:
                if lanes not in variant.by_lanes:
                    variant.by_lanes[lanes] = self._load(variant.description, words)
        return variant.by_lanes[lanes], words

    def _new_variant(self, arguments: tuple[object, ...]) -> _Variant:
        parameters = [*inspect.signature(self.function).parameters.values()]
        if len(arguments) > len(parameters):
            raise TypeError(f"{self.function.__name__} takes only {len(parameters)} arguments.")
        pairs = zip(parameters, arguments, strict=False)
        description = describe((given.name, given.annotation, value) for given, value in pairs)
        return _Variant(description, itemgetter(RESULT_KIND, *description.lane_slots), {})

    def _load(self, description: Description, words: Words) -> machine_code.Function:
        counts = {words[slot] for slot in description.lane_slots}
        if len(counts) > 1 or not counts <= {*LANE_COUNTS}:
            raise TypeError(
                f"The lane arrays of {self.function.__name__} have {sorted(counts)} lanes, and all "
                f"must have the same one of {LANE_COUNTS}."
            )
        lanes = max(counts, default=0)

        def with_lanes(leaf: Value) -> Value:
            return lanes if isinstance(leaf, Word) and leaf.slot in description.lane_slots else leaf

        values = [map_leaves(with_lanes, value) for value in description.values]

        def write() -> ir.Module:
            from uqlab.native.translator.functions import callback_module, solver_module

            _explain_the_wait()
            translate = callback_module if self._is_callback else solver_module
            return translate(self.function, values, lanes)

        digest = repr((sources.digest(self.function), values, self._is_callback))
        prototype = machine_code.KERNEL if self._is_callback else _SOLVER
        passes = machine_code.Passes.LIGHT if lanes else machine_code.Passes.VECTORISING
        return machine_code.load(digest, write, {}, prototype, passes)


class EntryPoint(Generic[P, R]):
    """A solver as Python calls it. It runs without the GIL, and takes its arguments by position."""

    def __init__(self, function: Callable[P, R]) -> None:
        self._compiled = _Compiled(function, is_callback=False)

    def __call__(self, *arguments: P.args, **named: P.kwargs) -> R:
        if named:
            raise TypeError("A compiled solver takes its arguments by position.")
        try:
            code, words = self._compiled.code_for(arguments)
        except NotContiguous:
            return self._call_with_copies(arguments)
        code.call(words)
        if not words[RESULT_KIND]:
            return cast(R, None)
        return struct.unpack_from(_RESULT_FORMATS[Kind(words[RESULT_KIND])], words, 8 * RESULT)[0]

    def _call_with_copies(self, arguments: tuple[object, ...]) -> R:
        """Of the arrays that are not contiguous, which the solver may only read."""
        copies = []

        def plain(leaf: Value) -> Value:
            if not isinstance(leaf, np.ndarray) or is_plain(leaf):
                return leaf
            copies.append((leaf, leaf.copy()))
            return copies[-1][1]

        result = self(*map_leaves(plain, arguments))  # type: ignore[misc, call-arg]
        if any(array.tobytes() != copy.tobytes() for array, copy in copies):
            raise NotContiguous("An array that a solver writes to must be contiguous.")
        return result


def entry_point(function: Callable[P, R]) -> EntryPoint[P, R]:
    return EntryPoint(function)


class Bound(NamedTuple):
    """A kernel that works on given arrays, for as long as this is referred to."""

    address: int
    context: int  # which the kernel's caller must put in the first of its parameters
    owners: tuple[object, ...]


class Callback:
    """A function of `(*held, task, t, y, out)` that a solver can call as it does any kernel.

    A kernel's arguments have no room for the `held` ones, so it finds them through its parameters.
    It gets `t`, `y` and `out` as addresses; see `callbacks.array_at`.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self._compiled = _Compiled(function, is_callback=True)

    def bind(self, *held: object) -> Bound:
        code, words = self._compiled.code_for(held)
        return Bound(code.address, ctypes.addressof(words), (words, held))
