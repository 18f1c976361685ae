"""Write a kernel's programs as LLVM code, which takes several columns in each instruction.

Numba would do this from Python source, but takes minutes over a few hundred equations
(benchmarks/by_hand.py).
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from llvmlite import ir

from uqlab.engine.graph import Node
from uqlab.engine.operations import DOUBLE, WHOLE, Operations
from uqlab.engine.packs import LANES, WIDTH

LONG = 1000  # lines, from which wide vectors only crowd the registers


class Style(NamedTuple):
    """How a kernel finds its numbers. Arrays hold a row per quantity and a column per point."""

    columns: int | None  # None if `t` starts with their number
    shared: bool  # all columns have one time and one set of parameters


LANE = Style(LANES, shared=False)  # a block of trajectories
POINTS = Style(None, shared=False)
COHORTS = Style(None, shared=True)


def module(programs: Mapping[int, Sequence[Node]], style: Style) -> ir.Module:
    """With the function `kernel`. A program's arguments are the positions of earlier lines."""
    made = ir.Module()
    signature = ir.FunctionType(ir.VoidType(), [WHOLE, *[DOUBLE.as_pointer()] * 4])
    kernel = ir.Function(made, signature, "kernel")
    kernel.attributes.add("nounwind")
    kernel.attributes.alignstack = 64  # for the values that find no register
    entry, unknown = kernel.append_basic_block(), kernel.append_basic_block()
    ir.IRBuilder(unknown).ret_void()
    choice = ir.IRBuilder(entry).switch(kernel.args[0], unknown)
    for task, program in programs.items():
        choice.add_case(WHOLE(task), start := kernel.append_basic_block())
        _Task(ir.IRBuilder(start), program, style).write()
    return made


class _Task:
    def __init__(self, builder: ir.IRBuilder, program: Sequence[Node], style: Style) -> None:
        self.builder, self.program, self.style = builder, program, style
        _, self.t, self.y, self.p, self.out = builder.function.args
        self.once: dict[int, Any] = {}  # by line, the values that all columns share
        if style.columns:
            self.columns = WHOLE(style.columns)
        else:
            self.columns = builder.fptosi(builder.load(self.t), WHOLE)
            self.t = builder.gep(self.t, [WHOLE(1)])

    def write(self) -> None:
        builder, single = self.builder, Operations(self.builder, 1)
        for line, node in enumerate(self.program if self.style.shared else ()):
            if node.operation not in ("state", "out") and all(
                a in self.once for a in node.arguments
            ):
                self.once[line] = self._compute(single, node, WHOLE(0), self.once)
        width = WIDTH if len(self.program) < LONG else WIDTH // 2
        packed = builder.and_(self.columns, WHOLE(-width))
        self._loop(WHOLE(0), packed, width)
        if not self.style.columns:
            self._loop(packed, self.columns, 1)
        builder.ret_void()

    def _loop(self, first: Any, end: Any, width: int) -> None:
        builder, operations = self.builder, Operations(self.builder, width)
        before, body, after = builder.block, *(builder.append_basic_block() for _ in range(2))
        builder.cbranch(builder.icmp_signed("<", first, end), body, after)
        builder.position_at_end(body)
        column, values = builder.phi(WHOLE), {}
        for line, node in enumerate(self.program):
            if line in self.once and node.operation != "number":
                values[line] = operations.spread(self.once[line])
            else:
                values[line] = self._compute(operations, node, column, values)
        following = builder.add(column, WHOLE(width))
        column.add_incoming(first, before)
        column.add_incoming(following, builder.block)
        builder.cbranch(builder.icmp_signed("<", following, end), body, after)
        builder.position_at_end(after)

    def _compute(self, operations: Operations, node: Node, column: Any, values: Any) -> Any:
        builder, arguments = self.builder, [values[each] for each in node.arguments]
        if node.operation == "number":
            return operations.number(node.value)
        arrays = {"time": self.t, "state": self.y, "parameter": self.p, "out": self.out}
        if node.operation not in arrays:
            return operations.apply(node.operation, *arguments)
        row = WHOLE(int(node.value))
        if not self.style.shared or node.operation in ("state", "out"):
            row = builder.mul(row, self.columns)
        start = builder.gep(builder.gep(arrays[node.operation], [column]), [row])
        place = builder.bitcast(start, operations.type.as_pointer())
        return builder.store(*arguments, place, 8) if arguments else builder.load(place, align=8)
