"""The source of the solvers' functions, and a digest of all that one of them contains."""

import builtins
import hashlib
import linecache
from collections import ChainMap
from collections.abc import Iterator, Mapping
from types import FunctionType, ModuleType
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np


class Source(NamedTuple):
    lines: list[str]  # of the whole file
    is_inlined: bool


SOURCES: WeakKeyDictionary[FunctionType, Source] = WeakKeyDictionary()


def register(function: object, is_inlined: bool) -> None:
    """The file is read at once, as it may have been edited by the time of the translation."""
    assert isinstance(function, FunctionType)
    file = function.__code__.co_filename
    linecache.checkcache(file)
    SOURCES[function] = Source(linecache.getlines(file, function.__globals__), is_inlined)


def scope_of(function: FunctionType) -> Mapping[str, object]:
    """What the names that are not its own stand for."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    enclosing = {name: cell.cell_contents for name, cell in cells}
    return ChainMap(enclosing, function.__globals__, vars(builtins))


def digest(function: FunctionType) -> str:
    """Changes with the bytecode of any function that it reaches, or a constant that they read."""
    return hashlib.sha256(repr([*_contents(function, (), {})]).encode()).hexdigest()


def _contents(value: object, names: tuple[str, ...], seen: dict[object, int]) -> Iterator[object]:
    """`names` are those in the function that refers to the value, which may be a module's."""
    if isinstance(value, FunctionType) and value in SOURCES:
        is_new = value not in seen
        yield seen.setdefault(value, len(seen))
        if is_new:
            yield from _function_contents(value, seen)
    elif isinstance(value, ModuleType):
        for name in filter(vars(value).__contains__, names):
            others = tuple(other for other in names if other != name)
            yield name, [*_contents(vars(value)[name], others, seen)]
    elif isinstance(value, tuple):
        yield getattr(value, "_fields", ()), [[*_contents(item, (), seen)] for item in value]
    elif isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, value.tobytes()
    elif callable(value):
        yield [getattr(value, name, None) for name in ("__name__", "_fields", "_field_defaults")]
        yield getattr(value, "__module__", None)
    elif isinstance(value, int | float | np.generic | str | slice | None):
        yield value  # the names of keywords are constants too, and from Python 3.14 so are slices


def _function_contents(function: FunctionType, seen: dict[object, int]) -> Iterator[object]:
    code = function.__code__
    names = code.co_names + code.co_freevars
    yield SOURCES[function].is_inlined, code.co_code, code.co_varnames, names
    defaults = function.__defaults__, tuple((function.__kwdefaults__ or {}).items())
    constants = tuple(None if item is function.__doc__ else item for item in code.co_consts)
    yield from _contents((constants, defaults), (), seen)
    scope = scope_of(function)
    for name in filter(scope.__contains__, names):
        yield from _contents(scope[name], names, seen)
