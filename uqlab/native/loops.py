"""Write a rolled program as LLVM IR: a loop over its table of steps, with a branch for each shape.

The tables are not in the module, which only has a pointer to each, so its size does not depend on
the lengths of a model's axes. A step acts on a whole strip of columns, which pays for its dispatch.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import count, product

from llvmlite import ir

from uqlab.native.operations import (
    DOUBLE,
    INT64,
    POINTER,
    Operations,
    bound_table,
    declared,
    repeat,
)
from uqlab.native.simd import LANES, WIDTH
from uqlab.symbolic.rolling import Assignment, Rolled, Tile, Tree

TABLES = ("steps", "elements", "numbers")  # the fields of `Rolled` that are bound after loading

_INT32 = ir.IntType(32)
_CACHE_LINE = 64  # bytes


def write_rolled(
    builder: ir.IRBuilder,
    program: Rolled,
    arrays: Mapping[str, ir.Value],
    columns: ir.Value,
    shared: bool,
) -> None:
    """The body of a function. With `shared`, the time and the parameters have a single column."""
    tables = {name: bound_table(builder, f"{builder.function.name}.{name}") for name in TABLES}
    is_fixed = isinstance(columns, ir.Constant)
    strip = math.gcd(columns.constant, LANES) if is_fixed else WIDTH
    if program.spare is None:
        size = INT64(8 * strip * program.scratch_rows + _CACHE_LINE)
        memory = _call_libc(builder, "malloc", POINTER, size)
        end_of_line = builder.or_(builder.ptrtoint(memory, INT64), INT64(_CACHE_LINE - 1))
        scratch = builder.inttoptr(builder.add(end_of_line, INT64(1)), POINTER)
    else:
        scratch = _offset(builder, arrays["parameter"], INT64(program.spare * strip))

    def run(first: ir.Value, end: ir.Value, size: int) -> None:
        def body(column: ir.Value) -> None:
            places = {"scratch": (scratch, INT64(size)), "number": (tables["numbers"], None)}
            for name, array in arrays.items():
                is_single = shared and name in ("time", "parameter")
                start = array if is_single else _offset(builder, array, column)
                places[name] = start, None if is_single else columns
            _Strip(builder, places, tables, size).write(program.shapes)

        repeat(builder, first, end, size, body)

    in_strips = builder.and_(columns, INT64(-strip))
    run(INT64(0), in_strips, strip)
    if not is_fixed:
        run(in_strips, columns, 1)
    if program.spare is None:
        _call_libc(builder, "free", ir.VoidType(), memory)


class _Strip:
    """Writes the steps for `size` adjacent columns.

    `places` has the start of each array and the length of its rows, which is None if all columns
    share one number.
    """

    def __init__(
        self,
        builder: ir.IRBuilder,
        places: Mapping[str, tuple[ir.Value, ir.Value | None]],
        tables: Mapping[str, ir.Value],
        size: int,
    ) -> None:
        self.builder = builder
        self.places = places
        self.tables = tables
        self.size = size
        self.operations = Operations(builder, min(size, WIDTH))  # of the step being written

    def write(self, shapes: Sequence[Assignment | Tile]) -> None:
        builder = self.builder
        before, dispatch, after = _enter_loop(builder)
        step = builder.phi(POINTER)
        step.add_incoming(self.tables["steps"], before)
        choice = builder.switch(self._entry(step, INT64(0)), after)
        for position, shape in enumerate(shapes):
            start = builder.append_basic_block()
            choice.add_case(INT64(position), start)
            builder.position_at_end(start)
            current = builder.phi(POINTER)
            current.add_incoming(step, dispatch)
            following = self._step(shape, current)
            for pointer in (step, current):
                pointer.add_incoming(following, builder.block)
            # Steps of one shape make a loop, which is far quicker than the switch.
            repeats = builder.icmp_signed("==", self._entry(following, INT64(0)), INT64(position))
            builder.cbranch(repeats, start, dispatch)
        builder.position_at_end(after)

    def _step(self, shape: Assignment | Tile, step: ir.Value) -> ir.Value:
        """Returns where the next step starts."""
        width = WIDTH if isinstance(shape, Tile) else 2 * WIDTH  # as the registers allow
        self.operations = Operations(self.builder, min(self.size, width))
        positions = count(1)
        operands = (self._entry(step, INT64(position)) for position in positions)

        def body(column: ir.Value) -> None:
            if isinstance(shape, Tile):
                self._tile(shape, operands, column)
            else:
                value = self._evaluate(shape.tree, operands, column)
                self.builder.store(value, self._address(shape.target, next(operands), column), 8)

        repeat(self.builder, INT64(0), INT64(self.size), self.operations.width, body)
        return self.builder.gep(step, [INT64(next(positions))], source_etype=_INT32)

    def _evaluate(self, tree: Tree, operands: Iterator[ir.Value], column: ir.Value) -> ir.Value:
        if isinstance(tree, str):
            return self._load(tree, next(operands), column)
        if not isinstance(tree, tuple):
            return self.operations.number(tree)
        operation, *branches = tree
        arguments = [self._evaluate(branch, operands, column) for branch in branches]
        return self.operations.apply(str(operation), *arguments)

    def _tile(self, tile: Tile, operands: Iterator[ir.Value], column: ir.Value) -> None:
        """Each sum starts at -0, to which adding the first product gives just that product."""
        builder = self.builder
        operations = self.operations
        arrays = [*tile.left, *tile.right]
        length = next(operands)
        vectors = [
            builder.gep(self.tables["elements"], [next(operands)], source_etype=_INT32)
            for _ in arrays
        ]
        before, body, after = _enter_loop(builder)
        index = builder.phi(INT64)
        sums = [builder.phi(operations.type) for _ in product(tile.left, tile.right)]
        elements = [
            self._load(array, self._entry(vector, index), column)
            for array, vector in zip(arrays, vectors, strict=True)
        ]
        if tile.operation == "absolute dot":
            elements = [operations.apply("abs", element) for element in elements]
        pairs = product(elements[: len(tile.left)], elements[len(tile.left) :])
        totals = []
        for so_far, pair in zip(sums, pairs, strict=True):
            totals.append(operations.apply("fma", *pair, so_far))
            so_far.add_incoming(operations.number(-0.0), before)
            so_far.add_incoming(totals[-1], body)
        following = builder.add(index, INT64(1))
        index.add_incoming(INT64(0), before)
        index.add_incoming(following, body)
        builder.cbranch(builder.icmp_signed("<", following, length), body, after)
        builder.position_at_end(after)
        for total in totals:
            builder.store(total, self._address("scratch", next(operands), column), 8)

    def _entry(self, table: ir.Value, position: ir.Value) -> ir.Value:
        address = self.builder.gep(table, [position], source_etype=_INT32)
        return self.builder.sext(self.builder.load(address, typ=_INT32), INT64)

    def _address(self, array: str, row: ir.Value, column: ir.Value) -> ir.Value:
        builder = self.builder
        start, length = self.places[array]
        if length is None:
            return _offset(builder, start, row)
        return _offset(builder, _offset(builder, start, column), builder.mul(row, length))

    def _load(self, array: str, row: ir.Value, column: ir.Value) -> ir.Value:
        address = self._address(array, row, column)
        if self.places[array][1] is None:
            single = self.builder.load(address, align=8, typ=ir.VectorType(DOUBLE, 1))
            return self.operations.broadcast(single)
        return self.builder.load(address, align=8, typ=self.operations.type)


def _enter_loop(builder: ir.IRBuilder) -> tuple[ir.Block, ir.Block, ir.Block]:
    """The blocks before, in and after a loop that runs at least once."""
    before = builder.block
    body = builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    return before, body, builder.append_basic_block()


def _offset(builder: ir.IRBuilder, array: ir.Value, by: ir.Value) -> ir.Value:
    return builder.gep(array, [by], source_etype=DOUBLE)


def _call_libc(builder: ir.IRBuilder, name: str, gives: ir.Type, argument: ir.Value) -> ir.Value:
    return builder.call(declared(builder.module, name, gives, [argument.type]), [argument])
