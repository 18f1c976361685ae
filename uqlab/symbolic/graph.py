"""Expressions as a directed acyclic graph of operations, in which equal subexpressions are shared.

A node is referred to by its position in the graph, so a formula is an `int` throughout this folder.

Every node is a number, but for a "vector", which lists the factors on one side of a "dot" product.
A row of a matrix is thus one node, and a pass over the graph meets each of its elements just once.
"""

import ast
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

from uqlab.symbolic.expressions import OPERATORS, Expression

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# Operations that are piecewise constant.
STEP_FUNCTIONS = (*COMPARISONS, "not", "floor", "ceil", "sign", "//")
DOTS = ("dot", "absolute dot")  # of two vectors: Σ x y, and Σ |x y|
SHORTEST_VECTOR = 4


class Node(NamedTuple):
    """An operation on earlier nodes, or a leaf: a number, the time, a state or a parameter."""

    operation: str
    arguments: tuple[int, ...] = ()
    value: float = 0  # a number's value, or the position of a state or a parameter


class Graph:
    """Nodes in topological order: arguments always come before the nodes that use them."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.on_time: set[int] = set()  # nodes that depend on the time itself
        self.continuous_in_time: set[int] = set()  # those of them that also change between jumps
        self.on_state: set[int] = set()
        self.origin: dict[int, Expression] = {}  # to quote in errors
        self._positions: dict[Node, int] = {}
        self._given: set[int] = set()  # the numbers and the parameters

    def add(self, operation: str, *arguments: int, value: float = 0) -> int:
        """The position of this node, which is appended if it is new."""
        node = Node(operation, arguments, value)
        position = self._positions.setdefault(node, len(self.nodes))
        if position < len(self.nodes):
            return position
        self.nodes.append(node)
        if operation in ("number", "parameter"):
            self._given.add(position)
        if operation == "state" or not self.on_state.isdisjoint(arguments):
            self.on_state.add(position)
        if operation == "time" or not self.on_time.isdisjoint(arguments):
            self.on_time.add(position)
            inherits = not self.continuous_in_time.isdisjoint(arguments)
            if operation == "time" or (inherits and operation not in STEP_FUNCTIONS):
                self.continuous_in_time.add(position)
        return position

    def copy(self) -> "Graph":
        other = Graph()
        vars(other).update({name: container.copy() for name, container in vars(self).items()})
        return other

    def number(self, value: float) -> int:
        return self.add("number", value=float(value))

    def states(self, count: int) -> list[int]:
        return [self.add("state", value=row) for row in range(count)]

    def sum(self, terms: Sequence[int]) -> int:
        """The sum of any number of terms."""
        if len(terms) >= SHORTEST_VECTOR:
            return self.dot([self.number(1)] * len(terms), terms)
        return self.running_sum(terms)

    def running_sum(self, terms: Sequence[int]) -> int:
        """The same by additions alone."""
        return self._chain("+", list(terms)) if terms else self.number(0)

    def dot(self, left: Sequence[int], right: Sequence[int]) -> int:
        """The sum of the products of `left` and `right`, pair by pair."""
        assert len(left) == len(right)
        if len(left) >= SHORTEST_VECTOR:
            return self.add("dot", self.add("vector", *left), self.add("vector", *right))
        return self.sum([self.add("*", *pair) for pair in zip(left, right, strict=True)])

    def elements(self, vector: int) -> tuple[int, ...]:
        return self.nodes[vector].arguments

    def add_expression(self, expression: Expression, scope: Mapping[str, int]) -> int:
        """Add an expression whose names stand for the nodes in `scope`."""
        added: dict[ast.AST, int] = {}
        # Children before parents and without recursion, as a sum of 1,000 terms is that deep.
        for part in reversed(list(ast.walk(expression.tree))):
            if isinstance(part, ast.Name):
                added[part] = scope.get(part.id, -1)  # a function's name is in no scope
            elif isinstance(part, ast.expr):
                added[part] = self._add_part(part, added)
        for position in range(len(self.origin), len(self.nodes)):
            self.origin[position] = expression
        return added[expression.tree]

    def needed_by(self, formulas: Iterable[int], known: Collection[int] = ()) -> list[int]:
        """These nodes and all that they are computed from, in order; none in or behind `known`."""
        nodes = self.nodes
        needed = set[int]()
        front = set(formulas).difference(known)
        while front:
            needed |= front
            front = set[int]().union(*[nodes[node].arguments for node in front])
            front = front.difference(needed).difference(known)
        return sorted(needed)

    def operations_of(self, formulas: Iterable[int]) -> list[int]:
        """As `needed_by`, without the numbers and parameters, of which a matrix has so many."""
        return self.needed_by(formulas, known=self._given)

    def continuous_in(self, leaves: Iterable[int], formulas: Iterable[int]) -> set[int]:
        """These leaves, and the nodes behind `formulas` that vary with them between jumps."""
        continuous = set(leaves)
        for node in self.operations_of(formulas):
            operation, arguments, _ = self.nodes[node]
            if not continuous.isdisjoint(arguments) and operation not in STEP_FUNCTIONS:
                continuous.add(node)
        return continuous

    def substitute(self, formulas: Sequence[int], replacements: Mapping[int, int]) -> list[int]:
        """These formulas, with each node in `replacements` replaced by the one that it maps to."""
        replaced = dict(replacements)
        for node in self.needed_by(formulas):
            if node not in replaced:
                operation, arguments, value = self.nodes[node]
                operands = tuple(map(replaced.__getitem__, arguments))
                is_same = operands == arguments
                replaced[node] = node if is_same else self.add(operation, *operands, value=value)
        return [replaced[node] for node in formulas]

    def constant_parts(self, formulas: Sequence[int]) -> list[int]:
        """The largest subexpressions of these formulas that depend on neither time nor states."""
        varying = self.on_time | self.on_state
        parts = set(formulas)
        for node in varying.intersection(self.operations_of(formulas)):
            parts.update(self.nodes[node].arguments)
        for vector in [node for node in parts if self.nodes[node].operation == "vector"]:
            parts.remove(vector)
            parts.update(self.elements(vector))
        return sorted(node for node in parts - varying if self.nodes[node].arguments)

    def _add_part(self, part: ast.expr, added: Mapping[ast.AST, int]) -> int:
        match part:
            case ast.Constant(value=int() | float() as value):
                return self.number(value)
            case ast.UnaryOp(op, operand):
                return self.add(OPERATORS[type(op)], added[operand])
            case ast.BinOp(left, op, right):
                return self.add(OPERATORS[type(op)], added[left], added[right])
            case ast.BoolOp(op, values):
                return self._chain(OPERATORS[type(op)], [added[argument] for argument in values])
            case ast.IfExp(test, body, orelse):
                return self.add("if", added[test], added[body], added[orelse])
            case ast.Compare(left, ops, comparators):
                pairs = zip(ops, pairwise([left, *comparators]), strict=True)
                tests = [self.add(OPERATORS[type(op)], added[a], added[b]) for op, (a, b) in pairs]
                return self._chain("and", tests)
            case ast.Call(ast.Name(name), [argument]):
                return self.add(name, added[argument])
            case ast.Call(ast.Name(name), arguments):
                return self._chain(name, [added[argument] for argument in arguments])
        raise AssertionError(f"the parser let {part} through")

    def _chain(self, operation: str, arguments: list[int]) -> int:
        return reduce(lambda left, right: self.add(operation, left, right), arguments)
