"""One function of LLVM IR as it is written: the instructions that a leaf stands for."""

from collections.abc import Sequence

import numpy as np
from llvmlite import ir

from uqlab.native.operations import DOUBLE, INT64, POINTER, Operations, declared
from uqlab.native.simd import WIDTH
from uqlab.native.values import (
    ELEMENTS,
    Computed,
    Kind,
    Scalar,
    Unsupported,
    Value,
    View,
    Word,
    kind_of,
    like,
    wider,
)

BIT = ir.IntType(1)


class Unit:
    """What the functions of one module share."""

    def __init__(self, lanes: int) -> None:
        self.module = ir.Module()
        self.lanes = lanes
        self.width = min(lanes, WIDTH)
        self.types = {
            **dict.fromkeys((Kind.INT, Kind.UINT, Kind.GROUP), INT64),
            Kind.BOOL: BIT,
            Kind.FLOAT: DOUBLE,
            Kind.VECTOR: ir.VectorType(DOUBLE, self.width),
            Kind.MASK: ir.VectorType(BIT, self.width),
            Kind.POINTER: POINTER,
        }
        # For a function that is not inlined and its arguments' types: its code and its result's.
        self.functions: dict[tuple[object, str], tuple[ir.Function, Value]] = {}
        self.active: set[object] = set()  # the functions that are being written
        self._tables: dict[tuple[str, bytes], Computed] = {}

    def new_function(self, name: str, takes: Sequence[ir.Type]) -> ir.Function:
        kind = ir.FunctionType(ir.VoidType(), takes)
        function = ir.Function(self.module, kind, self.module.get_unique_name(name))
        function.attributes.add("nounwind")
        return function

    def constant(self, value: object) -> Value:
        """The value that stands for an object of Python's."""
        if isinstance(value, tuple):
            return like(value, map(self.constant, value))
        if isinstance(value, np.ndarray) and value.dtype.str[1:] in ELEMENTS:
            return View(value.dtype.str[1:], self._table(value), value.shape)
        if isinstance(value, np.uint64):
            return Computed(Kind.UINT, INT64(int(value)))
        if isinstance(value, np.generic):
            return value.item()
        return int(value) if isinstance(value, int) and not isinstance(value, bool) else value

    def _table(self, array: np.ndarray) -> Computed:
        key = array.dtype.str, array.tobytes()
        if key not in self._tables:
            kind = ir.ArrayType(ir.IntType(8), array.nbytes)
            table = ir.GlobalVariable(self.module, kind, f"table.{len(self._tables)}")
            table.initializer = kind(bytearray(key[1]))
            table.global_constant = True
            table.linkage = "internal"
            table.align = 8
            table.type = POINTER  # llvmlite's own may still say what it points to
            self._tables[key] = Computed(Kind.POINTER, table)
        return self._tables[key]


class Emitter:
    """The `prologue` runs first, so what it computes can be used anywhere. It sets `words`."""

    words: ir.Value

    def __init__(self, unit: Unit, function: ir.Function) -> None:
        self.unit = unit
        self.prologue = ir.IRBuilder(function.append_basic_block())
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.vectors = Operations(self.builder, unit.width)
        self._loaded: dict[Word, ir.Value] = {}

    def finish(self) -> None:
        self.prologue.branch(self.builder.function.blocks[1])

    def code(self, value: Scalar, kind: Kind | None = None) -> ir.Value:
        """Of a leaf, which is widened to this kind."""
        given = kind_of(value)
        kind = kind or given
        if wider(given, kind) != kind:
            raise Unsupported(f"{kind.name} is needed here, and this is {given.name}")
        if isinstance(value, Word):
            return self._widened(self._load(value), given, kind)
        if isinstance(value, Computed):
            return self._widened(value.code, given, kind)
        assert isinstance(value, int | float)
        number = float(value) if kind in (Kind.FLOAT, Kind.VECTOR) else int(value)
        is_vector = kind in (Kind.VECTOR, Kind.MASK)
        return self.unit.types[kind]([number] * self.unit.width if is_vector else number)

    def call(self, name: str, kind: Kind, *arguments: ir.Value) -> Computed:
        """Of a function of LLVM's or of the C library's."""
        takes = [argument.type for argument in arguments]
        function = declared(self.unit.module, name, self.unit.types[kind], takes)
        return Computed(kind, self.builder.call(function, arguments))

    def splat(self, code: ir.Value, width: int) -> ir.Value:
        single = self.builder.insert_element(ir.VectorType(code.type, 1)(None), code, INT64(0))
        return single if width == 1 else Operations(self.builder, width).broadcast(single)

    def _widened(self, code: ir.Value, given: Kind, kind: Kind) -> ir.Value:
        if given == kind:
            return code
        if kind in (Kind.INT, Kind.UINT):
            return self.builder.zext(code, INT64)
        if kind != Kind.MASK and given != Kind.FLOAT:
            convert = self.builder.sitofp if given == Kind.INT else self.builder.uitofp
            code = convert(code, DOUBLE)
        return code if kind == Kind.FLOAT else self.splat(code, self.unit.width)

    def _load(self, word: Word) -> ir.Value:
        if word not in self._loaded:
            builder = self.prologue
            address = builder.gep(self.words, [INT64(word.slot)], True, source_etype=INT64)
            kind = INT64 if word.kind == Kind.BOOL else self.unit.types[word.kind]
            code = builder.load(address, align=8, typ=kind)
            code.set_metadata("invariant.load", self.unit.module.add_metadata([]))
            self._loaded[word] = builder.trunc(code, BIT) if word.kind == Kind.BOOL else code
        return self._loaded[word]
