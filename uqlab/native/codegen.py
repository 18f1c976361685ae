"""Write a kernel's programs as LLVM IR, vectorised across the columns of its arrays.

Numba would do this from Python source, but far more slowly (benchmarks/by_hand.py).
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from llvmlite import ir

from uqlab.native.loops import TABLES, write_rolled
from uqlab.native.operations import DOUBLE, INT64, POINTER, Operations, repeat
from uqlab.native.simd import LANES, WIDTH
from uqlab.symbolic.graph import Node
from uqlab.symbolic.programs import Program
from uqlab.symbolic.rolling import Rolled

Piece: TypeAlias = Program | Rolled

LONG_PROGRAM = 600  # lines, from which wide vectors only spill from the registers


class Style(NamedTuple):
    """How a kernel finds its numbers. Arrays hold a row per quantity and a column per point."""

    columns: int | None  # None if `t` starts with their number
    shared: bool  # all columns have one time and one set of parameters


BLOCK = Style(LANES, shared=False)  # a block of trajectories
POINTS = Style(None, shared=False)  # any number of unrelated points
COHORTS = Style(None, shared=True)  # any number of states of one run


def module(pieces: Mapping[int, Sequence[Piece]], style: Style) -> ir.Module:
    """With the function `kernel`, which runs a task's pieces in turn."""
    code = ir.Module()
    arrays = [POINTER] * 4
    kernel = ir.Function(code, ir.FunctionType(ir.VoidType(), [INT64, *arrays]), "kernel")
    kernel.attributes.add("nounwind")
    entry = kernel.append_basic_block()
    unknown = kernel.append_basic_block()
    ir.IRBuilder(unknown).ret_void()
    choice = ir.IRBuilder(entry).switch(kernel.args[0], unknown)
    for task, programs in pieces.items():
        start = kernel.append_basic_block()
        choice.add_case(INT64(task), start)
        builder = ir.IRBuilder(start)
        for n, program in enumerate(programs):
            piece = ir.Function(code, ir.FunctionType(ir.VoidType(), arrays), f"piece.{task}.{n}")
            piece.linkage = "internal"
            piece.attributes.alignstack = 64  # for vectors that spill there
            piece.attributes.add("nounwind")
            _Piece(piece, style).write(program)
            builder.call(piece, kernel.args[1:], tail=True)
        builder.ret_void()
    return code


def tables(pieces: Mapping[int, Sequence[Piece]]) -> dict[str, bytes]:
    """What each pointer of the module is to point to."""
    return {
        f"piece.{task}.{n}.{name}": getattr(program, name)
        for task, programs in pieces.items()
        for n, program in enumerate(programs)
        if isinstance(program, Rolled)
        for name in TABLES
    }


class _Piece:
    """Writes one program as a loop over the columns, with what they share hoisted out of it."""

    def __init__(self, function: ir.Function, style: Style) -> None:
        builder = ir.IRBuilder(function.append_basic_block())
        self.builder = builder
        self.style = style
        self.arrays = dict(zip(("time", "state", "parameter", "out"), function.args, strict=True))
        self.hoisted: dict[int, ir.Value] = {}  # by line, the values that all columns share
        if style.columns:
            self.columns = INT64(style.columns)
        else:
            self.columns = builder.fptosi(builder.load(self.arrays["time"], typ=DOUBLE), INT64)
            self.arrays["time"] = builder.gep(self.arrays["time"], [INT64(1)], source_etype=DOUBLE)

    def write(self, program: Piece) -> None:
        if isinstance(program, Rolled):
            write_rolled(self.builder, program, self.arrays, self.columns, self.style.shared)
        else:
            self._write_straight(program)
        self.builder.ret_void()

    def _write_straight(self, program: Program) -> None:
        builder = self.builder
        scalar = Operations(builder, 1)
        for line, node in enumerate(program if self.style.shared else ()):
            if node.operation not in ("state", "out") and {*node.arguments} <= self.hoisted.keys():
                self.hoisted[line] = self._compute(scalar, node, INT64(0), self.hoisted)
        width = WIDTH if len(program) < LONG_PROGRAM else WIDTH // 2
        width = min(width, self.style.columns or width)
        vectorised = builder.and_(self.columns, INT64(-width))
        self._loop(program, INT64(0), vectorised, width)
        if not self.style.columns:
            self._loop(program, vectorised, self.columns, 1)  # the remainder

    def _loop(self, program: Program, first: ir.Value, end: ir.Value, width: int) -> None:
        operations = Operations(self.builder, width)

        def body(column: ir.Value) -> None:
            values = {}
            for line, node in enumerate(program):
                if line in self.hoisted and node.operation != "number":
                    values[line] = operations.broadcast(self.hoisted[line])
                else:
                    values[line] = self._compute(operations, node, column, values)

        repeat(self.builder, first, end, width, body)

    def _compute(
        self, operations: Operations, node: Node, column: ir.Value, values: Mapping[int, ir.Value]
    ) -> ir.Value:
        builder = self.builder
        arguments = [values[argument] for argument in node.arguments]
        if node.operation == "number":
            return operations.number(node.value)
        if node.operation not in self.arrays:
            return operations.apply(node.operation, *arguments)
        row = INT64(int(node.value))
        if not self.style.shared or node.operation in ("state", "out"):
            row = builder.mul(row, self.columns)
        address = self.arrays[node.operation]
        for offset in (column, row):
            address = builder.gep(address, [offset], source_etype=DOUBLE)
        if arguments:
            return builder.store(*arguments, address, 8)
        return builder.load(address, align=8, typ=operations.type)
