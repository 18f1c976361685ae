"""A long program rolled up into a few shapes of step, and tables of what each step acts on.

The elements of an array are computed alike, so a model has the same few shapes whatever the lengths
of its axes, and only the shapes are compiled. They are superoperators (Proebsting 1995, Optimizing
an ANSI C interpreter with superoperators, POPL 22:322). Each operation has the arguments that it
has in the straight-line program, so both give the same bits.
"""

from array import array
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from operator import itemgetter
from typing import NamedTuple, TypeAlias

from uqlab.symbolic.graph import DOTS
from uqlab.symbolic.programs import Program

# The operations from which an expression is a step of its own. Short steps have fewer shapes.
STEP_SIZES = (24, 6)
STEP_SIZES_OF_NETWORKS = (24, 3)  # without dot products, such as those of reactions
LEAST_REPEATS = 20  # of their shapes on average, below which shorter steps are tried
MOST_COMPILED = 1000  # operands of all the shapes, beyond which shorter steps are tried
MOST_SUMS = 6  # of a tile, which keeps them in registers

# The name of the array from which an operand is read, a literal, or an operation and its arguments.
Tree: TypeAlias = "str | float | tuple[Tree, ...]"


class Assignment(NamedTuple):
    """A step that has a row for each operand, from left to right, and then one of `target`."""

    tree: Tree
    target: str


class Tile(NamedTuple):
    """A step with the dot product of each of some vectors and each of some others.

    It has their length, each one's start in `Rolled.elements`, and a scratch row for each product.
    """

    operation: str
    left: tuple[str, ...]  # the array that holds each vector
    right: tuple[str, ...]


class Rolled(NamedTuple):
    """The arrays are a kernel's own, with "number" for `numbers`, and "scratch"."""

    shapes: tuple[Assignment | Tile, ...]
    scratch_rows: int
    spare: int | None  # the row of the parameters at which the scratch starts; None to allocate it
    steps: bytes  # 32-bit: each step's position in `shapes` and what that shape takes; then -1
    elements: bytes  # 32-bit: the rows of each vector
    numbers: bytes


def rolled(program: Program, spare: int | None) -> Rolled:
    has_dots = any(node.operation in DOTS for node in program)
    for most_operations in STEP_SIZES if has_dots else STEP_SIZES_OF_NETWORKS:
        steps = _Steps(program, most_operations)
        shapes = {tree: len(steps.operands[line]) for line, tree in steps.trees.items()}
        recur = has_dots or len(steps.trees) >= LEAST_REPEATS * len(shapes)
        if sum(shapes.values()) <= MOST_COMPILED and recur:
            break
    tables = _Tables(steps)
    for step in _in_order(steps) if has_dots else _by_shape(steps):
        tables.append(*step)
    tables.steps.append(-1)
    contents = bytes(tables.steps), bytes(tables.elements), bytes(steps.numbers)
    return Rolled(tuple(tables.shapes), tables.scratch_rows, spare, *contents)


class _Steps:
    """A program cut into steps, by line. What is used only once stays within the step that uses it.

    A vector is a step that does nothing, but is ready once its elements are, and keeps them alive.
    """

    def __init__(self, program: Program, most_operations: int) -> None:
        self.program = program
        self._most_operations = most_operations
        self.numbers = array("d")
        self.arrays: dict[int, str] = {}  # that hold each leaf, and each step's result
        self.rows: dict[int, int] = {}  # in those, but for the scratch
        self.operands: dict[int, Sequence[int]] = {}
        self.trees: dict[int, Tree] = {}  # of the assignments
        self._within: dict[int, tuple[Tree, list[int], int]] = {}  # tree, operands and size

        uses = [0] * len(program)
        for operation, arguments, _ in program:
            weight = 2 if operation in ("vector", "out") else 1
            for argument in arguments:
                uses[argument] += weight
        for line, (operation, arguments, value) in enumerate(program):
            if operation == "number":
                self.arrays[line] = operation
                self.rows[line] = len(self.numbers)
                self.numbers.append(value)
            elif not arguments:
                self.arrays[line] = operation
                self.rows[line] = int(value)
            elif operation == "out":
                self._add_output(line, arguments[0], int(value))
            elif operation == "vector":
                self._add_vector(line, arguments)
            elif operation in DOTS:
                self.arrays[line] = "scratch"
                self.operands[line] = arguments
            else:
                self._add_operation(line, is_shared=uses[line] > 1)

    def _add_operation(self, line: int, is_shared: bool) -> None:
        operation, arguments, _ = self.program[line]
        branches: list[Tree] = [operation]
        operands = []
        size = 1
        for argument in arguments:
            if argument in self._within:
                branch, inner, count = self._within.pop(argument)
                branches.append(branch)
                operands += inner
                size += count
            else:
                branches.append(self.arrays[argument])
                operands.append(argument)
        if operation == "pow" and branches[2] == "number":  # a small whole power is multiplied out
            exponent = self.program[arguments[1]].value
            if exponent in (2, 3, 4):
                branches[2] = exponent
                operands.pop()
        if is_shared or size >= self._most_operations:
            self._assign(line, tuple(branches), operands)
        else:
            self._within[line] = tuple(branches), operands, size

    def _add_output(self, line: int, source: int, row: int) -> None:
        """The first output of an assignment follows it at once, and becomes its target."""
        if source == line - 1 and source in self.trees:
            line = source
        else:
            self._assign(line, self.arrays[source], [source])
        self.arrays[line] = "out"
        self.rows[line] = row

    def _add_vector(self, line: int, elements: Sequence[int]) -> None:
        """Elements from several arrays are copied into one."""
        if len({self.arrays[element] for element in elements}) > 1:
            elements = [self._in_scratch(element) for element in elements]
        self.arrays[line] = self.arrays[elements[0]]
        self.operands[line] = elements

    def _in_scratch(self, line: int) -> int:
        if self.arrays[line] == "scratch":
            return line
        copy = len(self.program) + line
        self._assign(copy, self.arrays[line], [line])
        return copy

    def _assign(self, line: int, tree: Tree, operands: Sequence[int]) -> None:
        self.arrays[line] = "scratch"
        self.trees[line] = tree
        self.operands[line] = operands


# The lines that a step computes, and for a tile its vectors on the left and on the right.
_Step: TypeAlias = tuple[Sequence[int], Sequence[int], Sequence[int]]


class _Precedence:
    """Which steps are ready as others are done (Kahn 1962, Comm ACM 5:558)."""

    def __init__(self, steps: _Steps) -> None:
        self._users = defaultdict(list)
        self._awaited = {}
        for line, operands in steps.operands.items():
            sources = steps.operands.keys() & operands
            self._awaited[line] = len(sources)
            for source in sources:
                self._users[source].append(line)
        self.first = [line for line, count in self._awaited.items() if not count]

    def released_by(self, lines: Sequence[int]) -> Iterator[int]:
        for line in lines:
            for user in reversed(self._users.pop(line, ())):
                self._awaited[user] -= 1
                if not self._awaited[user]:
                    yield user


def _in_order(steps: _Steps) -> Iterator[_Step]:
    """A topological order that uses a value while it is in the cache.

    Dot products wait until nothing else can be done, so that those of one matrix come together.
    """
    precedence = _Precedence(steps)
    ready = precedence.first[::-1]
    while ready:
        dots = []
        while ready:
            line = ready.pop()
            if line in steps.trees:
                yield [line], (), ()
            elif steps.program[line].operation in DOTS:
                dots.append(line)
                continue
            ready += precedence.released_by([line])
        yield from _tiles(steps.program, dots)
        ready += precedence.released_by(sorted(dots, reverse=True))


def _by_shape(steps: _Steps) -> Iterator[_Step]:
    """A topological order in which steps of one shape come together, the commonest first.

    The processor then predicts the branch to each, which would otherwise take most of the time.
    """
    precedence = _Precedence(steps)
    ready = defaultdict[Assignment, list[int]](list)
    released = precedence.first
    while released or ready:
        for line in released:
            ready[Assignment(steps.trees[line], steps.arrays[line])].append(line)
        lines = ready.pop(max(ready, key=lambda shape: len(ready[shape])))
        for line in lines:
            yield [line], (), ()
        released = [*precedence.released_by(lines)]


def _tiles(program: Program, dots: Sequence[int]) -> Iterator[_Step]:
    """Vectors that meet the same others make a product of matrices, which is cut into tiles.

    A tile loads each element once for several sums (Goto and van de Geijn 2008, ACM Trans Math
    Softw 34:12).
    """
    partners: dict[tuple[str, int], dict[int, int]] = defaultdict(dict)
    for line in dots:
        operation, (left, right), _ = program[line]
        partners[operation, left][right] = line
    matrices: dict[tuple[str, tuple[int, ...]], list[int]] = defaultdict(list)
    for (operation, left), by_right in partners.items():
        matrices[operation, tuple(sorted(by_right))].append(left)
    for (operation, rights), lefts in matrices.items():
        width = min(len(rights), max(MOST_SUMS // len(lefts), 2))
        pairs = product(_cut(sorted(lefts), MOST_SUMS // width), _cut(rights, width))
        # The smaller matrix is the one that is read again and again.
        for rows, columns in sorted(pairs, key=itemgetter(len(lefts) < len(rights))):
            lines = [partners[operation, row][column] for row in rows for column in columns]
            yield lines, rows, columns


def _cut(vectors: Sequence[int], most: int) -> list[Sequence[int]]:
    return [vectors[first : first + most] for first in range(0, len(vectors), most)]


class _Tables:
    """Writes the steps down. A row of the scratch is used again once its last reader has run."""

    def __init__(self, steps: _Steps) -> None:
        self.shapes: dict[Assignment | Tile, int] = {}
        self.steps = array("i")
        self.elements = array("i")
        self.scratch_rows = 0
        self._source = steps
        self._rows = dict(steps.rows)
        self._starts: dict[int, int] = {}  # of the vectors
        self._free: list[int] = []
        self._readers = {line: 0 for line in steps.operands if steps.arrays[line] == "scratch"}
        for operands in steps.operands.values():
            for operand in filter(self._readers.__contains__, operands):
                self._readers[operand] += 1

    def append(self, lines: Sequence[int], left: Sequence[int], right: Sequence[int]) -> None:
        source = self._source
        first = lines[0]
        shape: Assignment | Tile
        if left:
            arrays = (tuple(source.arrays[vector] for vector in side) for side in (left, right))
            shape = Tile(source.program[first].operation, *arrays)
            operands = [len(source.operands[left[0]]), *map(self._start_of, [*left, *right])]
        else:
            shape = Assignment(source.trees[first], source.arrays[first])
            operands = [self._rows[operand] for operand in source.operands[first]]
        self.steps.append(self.shapes.setdefault(shape, len(self.shapes)))
        self.steps.extend(operands)
        self.steps.extend(map(self._target_of, lines))
        for line in lines:
            self._finish(line)

    def _start_of(self, vector: int) -> int:
        if vector not in self._starts:
            self._starts[vector] = len(self.elements)
            self.elements.extend(map(self._rows.__getitem__, self._source.operands[vector]))
        return self._starts[vector]

    def _target_of(self, line: int) -> int:
        if line not in self._rows:
            if not self._free:
                self._free.append(self.scratch_rows)
                self.scratch_rows += 1
            self._rows[line] = self._free.pop()
        return self._rows[line]

    def _finish(self, line: int) -> None:
        for operand in filter(self._readers.__contains__, self._source.operands[line]):
            self._readers[operand] -= 1
            if self._readers[operand]:
                continue
            if operand in self._starts:
                self._finish(operand)
            else:
                self._free.append(self._rows[operand])
