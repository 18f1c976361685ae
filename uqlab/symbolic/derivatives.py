"""Exact derivatives of formulas, as more nodes of their graph.

By sparse forward-mode automatic differentiation (Griewank and Walther 2008, Evaluating Derivatives,
2nd edition, chapters 3 and 7).
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import product
from operator import or_

from uqlab.symbolic.expressions import parse
from uqlab.symbolic.graph import STEP_FUNCTIONS, Graph
from uqlab.symbolic.system import System

# The partial derivatives of f(x) or f(x, y), by x and by y. A step function's are 0.
_PARTIALS = {
    "+": ("1", "1"),
    "-": ("1", "-1"),
    "*": ("y", "x"),
    "/": ("1/y", "-f/y"),
    "%": ("1", "-(x // y)"),
    "pow": ("y * x^(y - 1) if y else 0", "f*log(x) if x > 0 else 0"),
    "min": ("x < y", "x >= y"),
    "max": ("x > y", "x <= y"),
    "and": ("not x", "x != 0"),
    "or": ("x != 0", "not x"),
    "negative": ("-1",),
    "positive": ("1",),
    "abs": ("sign(x)",),
    "exp": ("f",),
    "expm1": ("exp(x)",),
    "log": ("1/x",),
    "log1p": ("1/(1 + x)",),
    "log2": ("1/(x*log(2))",),
    "log10": ("1/(x*log(10))",),
    "sqrt": ("0.5/f",),
    "erf": ("exp(-x^2) / sqrt(atan(1))",),
    "sin": ("cos(x)",),
    "cos": ("-sin(x)",),
    "tan": ("1 + f^2",),
    "asin": ("1/sqrt(1 - x^2)",),
    "acos": ("-1/sqrt(1 - x^2)",),
    "atan": ("1/(1 + x^2)",),
    "sinh": ("cosh(x)",),
    "cosh": ("sinh(x)",),
    "tanh": ("1 - f^2",),
}
_RULES = {name: [parse(text, "a derivative") for text in row] for name, row in _PARTIALS.items()}

_COUNTED_COLUMNS = 4096  # more would make the memory of a count grow as the square of the states

Tangent = dict[int, int]  # a node's derivative in each direction where that is not always 0


def partial(graph: Graph, node: int, position: int) -> int:
    """The derivative of a function of one or two numbers by its argument at this position."""
    operation, arguments, _ = graph.nodes[node]
    if operation == "*":  # the commonest by far
        return arguments[1 - position]
    if operation == "+" or (operation == "-" and position == 0):
        return graph.number(1)
    if operation == "pow" and position == 0 and graph.nodes[arguments[1]].operation == "number":
        return _power_rule(graph, arguments[0], graph.nodes[arguments[1]].value)
    scope = dict(zip("xy", arguments, strict=False)) | {"f": node}
    return graph.add_expression(_RULES[operation][position], scope)


def _power_rule(graph: Graph, base: int, power: float) -> int:
    """The new power is a number too, so that a small whole one is computed as a product."""
    if power in (0, 1):
        return graph.number(power)
    lower = base if power == 2 else graph.add("pow", base, graph.number(power - 1))
    return graph.add("*", graph.number(power), lower)


def tangents(graph: Graph, formulas: Sequence[int], seeds: Mapping[int, Tangent]) -> list[Tangent]:
    """The directional derivatives of these formulas, given those of the leaves in `seeds`."""
    tangent = defaultdict(dict, seeds)
    vectors = _VectorTangents(graph)
    zero = graph.number(0)
    one = graph.number(1)
    minus_one = graph.add("negative", one)

    def times(left: int, right: int) -> int:
        if left == one:
            return right
        return left if right == one else graph.add("*", left, right)

    for node in graph.operations_of(formulas):
        operation, arguments, _ = graph.nodes[node]
        if operation == "dot":
            tangent[node] = vectors.of_dot(*arguments)
            continue
        if operation in STEP_FUNCTIONS or not any(map(tangent.get, arguments)):
            continue
        if operation == "vector":
            vectors.add(node, [tangent[element] for element in arguments])
            continue
        if operation == "if":
            test = arguments[0]
            yes = tangent[arguments[1]]
            no = tangent[arguments[2]]
            tangent[node] = {
                d: graph.add("if", test, yes.get(d, zero), no.get(d, zero)) for d in yes | no
            }
            continue
        total = tangent[node]
        for position, argument in enumerate(arguments):
            outer = partial(graph, node, position) if tangent[argument] else zero
            for d, inner in tangent[argument].items():
                if outer == minus_one and d in total:
                    total[d] = graph.add("-", total[d], inner)
                    continue
                term = times(outer, inner)
                total[d] = graph.add("+", total[d], term) if d in total else term
    return [tangent[node] for node in formulas]


class _VectorTangents:
    """In a direction in which most of a vector's elements change, its tangent is another vector.

    In the others, as in those of a Jacobian, only the elements that change are kept.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._dense: dict[int, Tangent] = defaultdict(dict)
        self._sparse: dict[int, dict[int, dict[int, int]]] = defaultdict(dict)  # lastly by position

    def add(self, vector: int, elements: Sequence[Tangent]) -> None:
        graph = self.graph
        zero = graph.number(0)
        by_direction = defaultdict[int, dict[int, int]](dict)
        for position, tangent in enumerate(elements):
            for d, inner in tangent.items():
                by_direction[d][position] = inner
        for d, changes in by_direction.items():
            if 2 * len(changes) > len(elements):
                padded = (changes.get(position, zero) for position in range(len(elements)))
                self._dense[vector][d] = graph.add("vector", *padded)
            else:
                self._sparse[vector][d] = changes

    def of_dot(self, left: int, right: int) -> Tangent:
        """By the product rule. Each vector stays on its side, so that the products line up."""
        graph = self.graph
        terms = defaultdict(list)
        for d, inner in self._dense[left].items():
            terms[d].append(graph.add("dot", inner, right))
        for d, inner in self._dense[right].items():
            terms[d].append(graph.add("dot", left, inner))
        for vector, other in ((left, right), (right, left)):
            for d, changes in self._sparse[vector].items():
                factors = [graph.elements(other)[position] for position in changes]
                terms[d].append(graph.dot(factors, [*changes.values()]))
        return {d: graph.sum(parts) for d, parts in terms.items()}


def time_derivatives(graph: Graph, formulas: Sequence[int], rhs: Sequence[int]) -> list[int]:
    """The total derivative dg/dt = ∂g/∂t + ∂g/∂y f of each formula g, along y' = f = `rhs`."""
    leaves = graph.states(len(rhs))
    seeds = {leaf: {0: derivative} for leaf, derivative in zip(leaves, rhs, strict=True)}
    seeds[graph.add("time")] = {0: graph.number(1)}
    return [tangent.get(0, graph.number(0)) for tangent in tangents(graph, formulas, seeds)]


def sparse_jacobian(
    graph: Graph, formulas: Sequence[int], leaves: Sequence[int]
) -> dict[tuple[int, int], int]:
    """The entries that are not always 0, by row (formula) and column (leaf)."""
    seeds = {leaf: {column: graph.number(1)} for column, leaf in enumerate(leaves)}
    rows = enumerate(tangents(graph, formulas, seeds))
    return {(row, column): entry for row, tangent in rows for column, entry in tangent.items()}


def count_entries(graph: Graph, formulas: Sequence[int], leaves: Sequence[int]) -> int:
    """How many `sparse_jacobian` has at most, found in a small part of its time.

    If there are over `_COUNTED_COLUMNS` leaves, some of them count as one.
    """
    columns = {leaf: 1 << column % _COUNTED_COLUMNS for column, leaf in enumerate(leaves)}  # bits
    for node in graph.operations_of(formulas):
        operation, arguments, _ = graph.nodes[node]
        if arguments and operation not in STEP_FUNCTIONS:
            columns[node] = reduce(or_, filter(None, map(columns.get, arguments)), 0)
    return sum(columns.get(node, 0).bit_count() for node in formulas)


def jacobian(system: System, formulas: Sequence[int]) -> list[int]:
    """The derivative of each formula by each state, row after row."""
    entries = sparse_jacobian(system.graph, formulas, system.leaves)
    zero = system.graph.number(0)
    indices = product(range(len(formulas)), range(len(system.states)))
    return [entries.get(index, zero) for index in indices]


def has_moving_jump(system: System, parameters: Sequence[int]) -> bool:
    """Whether the right-hand side jumps at a time that the states or these parameters decide."""
    graph = system.graph
    leaves = {graph.add("parameter", value=row) for row in parameters}
    return any(
        node in graph.on_state or (node in graph.on_time and leaves & {*graph.needed_by([node])})
        for node in graph.needed_by(system.derivatives)
        if graph.nodes[node].operation in (*STEP_FUNCTIONS, "%")
    )


def with_accumulators(system: System, names: Sequence[str]) -> System:
    """With an accumulator for each of these outputs: a last state, reset at each output time.

    It is the output's increment since the time before. That is integrated, so it suffers no
    cancellation. It holds what events do to the output, but no other jump of it (see
    `can_be_accumulated`).
    """
    system = replace(system, graph=system.graph.copy())  # other threads may be adding to it
    graph = system.graph
    count = len(system.states)
    outputs = [system.scope[name] for name in names]
    after = dict(system.after)
    jumped = graph.substitute(outputs, dict(zip(system.leaves, after.values(), strict=True)))
    for row, (before, then) in enumerate(zip(outputs, jumped, strict=True), count):
        after[row] = graph.add("+", graph.add("state", value=row), graph.add("-", then, before))
    return replace(
        system,
        states=(*system.states, *(f"the increment of {name}" for name in names)),
        derivatives=[*system.derivatives, *time_derivatives(graph, outputs, system.derivatives)],
        initial=[*system.initial, *[graph.number(0)] * len(names)],
        after=after,
        accumulators=len(names),
    )


def can_be_accumulated(system: System, name: str, parameters: int) -> bool:
    """Whether the output has no jump of its own, and no input (whose rows follow `parameters`)."""
    graph = system.graph
    for node in graph.needed_by([system.scope[name]]):
        operation, _, value = graph.nodes[node]
        if operation in (*STEP_FUNCTIONS, "%") and (
            node in graph.on_time or node in graph.on_state
        ):
            return False
        if operation == "parameter" and value >= parameters:
            return False
    return True


def with_sensitivities(system: System, parameters: Sequence[int]) -> System:
    """With the forward sensitivity equations s' = ∂f/∂y s + ∂f/∂p, for s = ∂y/∂p.

    The sensitivities follow the states, parameter by parameter, and those of the outputs likewise.
    """
    graph = system.graph
    count = len(system.states)
    directions = range(len(parameters))
    zero = graph.number(0)
    seeds = {
        graph.add("parameter", value=row): {d: graph.number(1)} for d, row in enumerate(parameters)
    }
    for state, leaf in enumerate(system.leaves):
        seeds[leaf] = {d: graph.add("state", value=(1 + d) * count + state) for d in directions}

    def extended(formulas: list[int]) -> list[int]:
        rows = tangents(graph, formulas, seeds)
        return formulas + [tangent.get(d, zero) for d in directions for tangent in rows]

    names = [f"the sensitivity of {name}" for _ in directions for name in system.states]
    return replace(
        system,
        states=(*system.states, *names),
        derivatives=extended(system.derivatives),
        initial=extended(system.initial),
        outputs=extended(system.outputs),
    )
