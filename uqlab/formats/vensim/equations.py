"""A model's equations on the engine's graph, before its variables are written out.

Variables refer to each other in loops, so each is a leaf, "variable", with a definition apart.
Besides the engine's operations there are these, which `lowering` takes away again:

- "stock" (rate, floor, first), "previous" (value, first) and "lag" (value, steps, first): states.
- "initially" (value, first) is another formula while the first values are worked out.
- "held" (value) stays as it was at the beginning of a time step.
- "cut" (outflow, request) and "supply" (value) belong to `non_negative` stocks.

A "lookup" (argument) has the position of its table as its value. The solver's loop makes it.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial, reduce

import numpy as np

from uqlab.core.errors import ModelError
from uqlab.formats.vensim.source import Table
from uqlab.symbolic.evaluation import NUMPY_FUNCTIONS
from uqlab.symbolic.graph import Graph

MOST_OPERATIONS = 1_000_000
STATES = ("stock", "previous", "lag")


def computed(operation: str, operands: Iterable[float]) -> float:
    """One of the engine's operations on numbers."""
    with np.errstate(all="ignore"):
        return float(NUMPY_FUNCTIONS[operation](*map(np.float64, operands)))


def number_in(graph: Graph, node: int) -> float | None:
    operation, _, value = graph.nodes[node]
    return value if operation == "number" else None


def folded(graph: Graph, operation: str, *arguments: int) -> int:
    """Add an operation, or else its result if numbers alone settle that."""
    if graph.nodes[arguments[0]].operation == "number":
        if operation == "if":
            return arguments[1 if number_in(graph, arguments[0]) else 2]
        operands = [graph.nodes[argument] for argument in arguments]
        if all(operand.operation == "number" for operand in operands):
            return graph.number(computed(operation, (operand.value for operand in operands)))
    return graph.add(operation, *arguments)


class Equations:
    """`complete` is called with a variable's leaf when its definition is needed."""

    def __init__(self, complete: Callable[[int], None]) -> None:
        self.graph = Graph()
        self.complete = complete
        self.definitions: dict[int, int] = {}  # by leaf
        self.names: dict[int, str] = {}
        self.constants: list[tuple[str, float]] = []  # by parameter, its name and the file's value
        self.structural: set[str] = set()  # those that shape the model, and so cannot vary
        self.tables: list[Table] = []
        self.guards: dict[int, str] = {}  # a run fails, for this reason, once the node is not 0
        self.owner = ""  # the variable that is being added
        self.start = math.nan
        self._table_positions: dict[Table, int] = {}
        self._work = 0
        self.time = self.add("time")
        self.dt = self.variable("the time step")

    def add(self, operation: str, *arguments: int, value: float = 0) -> int:
        self._count()
        return self.graph.add(operation, *arguments, value=value)

    def apply(self, operation: str, *arguments: int) -> int:
        """One of the engine's operations."""
        self._count()
        return folded(self.graph, operation, *arguments)

    def combine(self, operation: str, nodes: Iterable[int]) -> int:
        """From left to right."""
        return reduce(partial(self.apply, operation), nodes)

    def number(self, value: float) -> int:
        return self.add("number", value=float(value))

    def variable(self, name: str = "") -> int:
        """A leaf to `define` later, which is how loops are closed."""
        leaf = self.add("variable", value=len(self.names))
        self.names[leaf] = name
        return leaf

    def define(self, leaf: int, formula: int) -> int:
        self.definitions[leaf] = formula
        return leaf

    def parameter(self, name: str, value: float) -> int:
        self.constants.append((name, value))
        return self.add("parameter", value=len(self.constants) - 1)

    def lookup(self, table: Table, argument: int) -> int:
        position = self._table_positions.setdefault(table, len(self.tables))
        if position == len(self.tables):
            self.tables.append(table)
        return self.add("lookup", argument, value=position)

    def stock(self, rate: int, first: int, floor: float = -math.inf) -> int:
        return self.add("stock", rate, self.number(floor), first)

    def previous(self, value: int, first: int) -> int:
        return self.add("previous", value, first)

    def lag(self, value: int, time: int, first: int) -> int:
        """A fixed delay, of the nearest whole number of steps."""
        steps = self.apply("+", self.apply("/", time, self.dt), self.number(0.5 + 1e-6))
        return self.add("lag", value, self.apply("floor", steps), first)

    def initially(self, value: int, first: int) -> int:
        return self.add("initially", value, first)

    def held(self, value: int) -> int:
        return self.add("held", value)

    def _count(self) -> None:
        self._work += 1
        if self._work > MOST_OPERATIONS:
            raise ModelError(
                f"The model has more than {MOST_OPERATIONS:,} operations; choose fewer outputs."
            )
