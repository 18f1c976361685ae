"""Python's arguments as a row of 64-bit *words*, from which a compiled solver loads them.

A number takes one word. An array takes one for its address, and one for each axis. A solver has
about a hundred arrays, which Python would take longer to lay out than a small model takes to solve.
So a compiled function does it, and also writes a *signature* of their types. Only for a signature
that is new does Python `describe` the arguments.
"""

import ctypes
from collections.abc import Iterable
from functools import cache
from itertools import count
from typing import NamedTuple, TypeAlias

import numpy as np
from llvmlite import binding, ir

from uqlab.native import machine_code
from uqlab.native.operations import DOUBLE, INT64, POINTER, bound_table, declared, repeat
from uqlab.native.values import ELEMENTS, Kind, Value, View, Word, like

Words: TypeAlias = "ctypes.Array[ctypes.c_int64]"

RESULT_KIND = 0  # the slots of what a solver returns
RESULT = 1
_FIRST_SLOT = 2
_MOST_SLOTS = 900
_SIGNATURE = 1024  # its first slot, which leaves room for one more array with all its axes
_BUFFER = ctypes.c_int64 * (4 * _SIGNATURE)

_SCALARS: dict[Kind, tuple[type, ...]] = {
    Kind.BOOL: (bool, np.bool_),
    Kind.FLOAT: (float, np.floating),
    Kind.UINT: (np.uint64,),
    Kind.INT: (int, np.integer),
}
_CLASSES = [("array", (np.ndarray,)), ("tuple", (tuple,)), *_SCALARS.items()]
_INT32 = ir.IntType(32)
_PYTHON_FUNCTIONS = {
    "PyType_IsSubtype": _INT32,
    "PyObject_IsTrue": _INT32,
    "PyFloat_AsDouble": DOUBLE,
    "PyLong_AsUnsignedLongLongMask": INT64,
    "PyTuple_Size": INT64,
    "PyTuple_GetItem": POINTER,
}
_HEAD = object.__basicsize__  # the bytes with which every object starts, ending with its class


class _ArrayFields(ctypes.Structure):
    """What follows the head of an array, as fixed by NumPy's binary interface."""

    _fields_ = (
        ("data", ctypes.c_void_p),
        ("rank", ctypes.c_int),
        ("shape", ctypes.c_void_p),
        ("strides", ctypes.c_void_p),
        ("base", ctypes.c_void_p),
        ("dtype", ctypes.c_void_p),
        ("flags", ctypes.c_int),
    )


_DTYPE_LETTERS = _HEAD + 8  # where a dtype has its kind, its code and its byte order
_CONTIGUOUS_AND_ALIGNED = 0x101


class NotContiguous(TypeError):
    """Compiled code knows no strides."""


class Description(NamedTuple):
    values: tuple[Value, ...]
    lane_slots: tuple[int, ...]  # the last axis of each array that is annotated as a `LaneArray`


def lay_out(arguments: tuple[object, ...]) -> tuple[Words, bytes]:
    """The words and the signature. The words hold no reference to the arrays."""
    words = _BUFFER()
    reader = _reader()  # held during the call, as threads that start together each load their own
    length = reader.call(arguments, words)
    return words, ctypes.string_at(ctypes.addressof(words) + 8 * _SIGNATURE, 8 * length)


def describe(arguments: Iterable[tuple[str, object, object]]) -> Description:
    """From the name, the annotation and the value of each."""
    slots = count(_FIRST_SLOT)
    items = count()
    lane_slots = []

    def described(name: str, annotation: object, value: object) -> Value:
        next(items)
        if isinstance(value, np.ndarray):
            dtype = value.dtype.str[1:]
            if dtype not in ELEMENTS or not value.dtype.isnative:
                raise TypeError(f"Compiled code cannot take {name}, an array of {value.dtype}.")
            if not is_plain(value):
                raise NotContiguous(f"Compiled code needs {name} to be contiguous; pass a copy.")
            data = Word(Kind.POINTER, next(slots))
            shape = tuple(Word(Kind.INT, next(slots), natural=True) for _ in value.shape)
            if "LaneArray" in str(annotation):
                lane_slots.append(shape[-1].slot)
            return View(dtype, data, shape)
        if isinstance(value, tuple):
            fields = getattr(value, "_fields", range(len(value)))
            annotations = getattr(type(value), "__annotations__", {})
            members = (
                described(f"{name}.{field}", annotations.get(field, annotation), member)
                for field, member in zip(fields, value, strict=True)
            )
            return like(value, members)
        for kind, classes in _SCALARS.items():
            if isinstance(value, classes):
                return Word(kind, next(slots))
        if value is not None:
            raise TypeError(f"Compiled code cannot take {name}, which is a {type(value).__name__}.")
        return None

    values = tuple(described(*argument) for argument in arguments)
    if max(next(slots), next(items)) > _MOST_SLOTS:
        raise TypeError("Compiled code cannot take so many arguments; gather them into arrays.")
    return Description(values, tuple(lane_slots))


def is_plain(array: np.ndarray) -> bool:
    return array.flags.c_contiguous and array.flags.aligned


@cache
def _reader() -> machine_code.Function:
    for name in _PYTHON_FUNCTIONS:
        address = ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value
        binding.add_symbol(name, address)
    addresses = [id(cls) for _, classes in _CLASSES for cls in classes]
    tables = {"classes": np.array(addresses, np.uint64).tobytes()}
    prototype = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.py_object, ctypes.c_void_p)
    return machine_code.load(f"arguments {_HEAD}", _reader_module, tables, prototype)


def _reader_module() -> ir.Module:
    """With `kernel(arguments, words)`, which returns the length of the signature."""
    module = ir.Module()
    kernel = ir.Function(module, ir.FunctionType(INT64, [POINTER, POINTER]), "kernel")
    read = ir.Function(module, ir.FunctionType(ir.VoidType(), [POINTER] * 4), "read")
    read.linkage = "internal"
    _Reader(read).write()
    builder = ir.IRBuilder(kernel.append_basic_block())
    cursors = builder.alloca(INT64), builder.alloca(INT64)
    for cursor, first in zip(cursors, (_FIRST_SLOT, _SIGNATURE), strict=True):
        builder.store(INT64(first), cursor)
    builder.call(read, [*kernel.args, *cursors])
    builder.ret(builder.sub(builder.load(cursors[1], typ=INT64), INT64(_SIGNATURE)))
    return module


class _Reader:
    """Writes `read(item, words, next word, next of the signature)`, which is recursive."""

    def __init__(self, function: ir.Function) -> None:
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.item, self.words, self.next_word, self.next_sign = function.args

    def write(self) -> None:
        builder = self.builder
        for cursor, end in ((self.next_word, _MOST_SLOTS), (self.next_sign, 4 * _SIGNATURE - 8)):
            with builder.if_then(builder.icmp_signed(">", self._at(cursor, 0, INT64), INT64(end))):
                builder.ret_void()
        table = bound_table(builder, "classes")
        offsets = count(0, 8)
        cls = self._at(self.item, _HEAD - 8, POINTER)
        self._append(self.next_sign, cls)
        for what, classes in _CLASSES:
            for _ in classes:
                base = self._at(table, next(offsets), POINTER)
                is_one = self._python("PyType_IsSubtype", cls, base)
                with builder.if_then(builder.icmp_signed("!=", is_one, _INT32(0))):
                    self._read_as(what)
                    builder.ret_void()
        builder.ret_void()

    def _read_as(self, what: object) -> None:
        builder = self.builder
        if what == "array":
            self._read_array()
        elif what == "tuple":
            length = self._python("PyTuple_Size", self.item)
            self._append(self.next_sign, length)

            def read_member(position: ir.Value) -> None:
                member = self._python("PyTuple_GetItem", self.item, position)
                builder.call(builder.function, [member, *builder.function.args[1:]])

            repeat(builder, INT64(0), length, 1, read_member)
        else:
            names = {Kind.BOOL: "PyObject_IsTrue", Kind.FLOAT: "PyFloat_AsDouble"}
            name = names.get(what, "PyLong_AsUnsignedLongLongMask")  # type: ignore[call-overload]
            self._append(self.next_word, self._python(name, self.item))

    def _read_array(self) -> None:
        builder = self.builder

        def field(name: str, kind: ir.Type) -> ir.Value:
            return self._at(self.item, _HEAD + getattr(_ArrayFields, name).offset, kind)

        rank = builder.zext(field("rank", _INT32), INT64)
        letters = self._at(field("dtype", POINTER), _DTYPE_LETTERS, ir.IntType(24))
        flags = builder.and_(field("flags", _INT32), _INT32(_CONTIGUOUS_AND_ALIGNED))
        for sign in (rank, letters, flags):
            self._append(self.next_sign, sign)
        self._append(self.next_word, field("data", POINTER))

        def read_axis(axis: ir.Value) -> None:
            address = builder.gep(field("shape", POINTER), [axis], source_etype=INT64)
            self._append(self.next_word, builder.load(address, typ=INT64))

        repeat(builder, INT64(0), rank, 1, read_axis)

    def _at(self, pointer: ir.Value, offset: int, kind: ir.Type) -> ir.Value:
        address = self.builder.gep(pointer, [INT64(offset)], source_etype=ir.IntType(8))
        return self.builder.load(address, typ=kind)

    def _append(self, cursor: ir.Value, value: ir.Value) -> None:
        builder = self.builder
        if isinstance(value.type, ir.IntType):
            value = builder.zext(value, INT64)
        slot = builder.load(cursor, typ=INT64)
        builder.store(value, builder.gep(self.words, [slot], source_etype=INT64))
        builder.store(builder.add(slot, INT64(1)), cursor)

    def _python(self, name: str, *arguments: ir.Value) -> ir.Value:
        takes = [argument.type for argument in arguments]
        function = declared(self.builder.module, name, _PYTHON_FUNCTIONS[name], takes)
        return self.builder.call(function, arguments)
