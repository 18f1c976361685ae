"""Exact derivatives of a graph's nodes, by the chain rule."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from uqlab.engine.expressions import parse
from uqlab.engine.graph import JUMPS, Graph
from uqlab.engine.system import System

# The slope of f(x) with x, or of f(x, y) with x and with y. What only jumps has none.
_SLOPES = {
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
_RULES = {name: [parse(text, "a derivative") for text in each] for name, each in _SLOPES.items()}


def tangents(graph: Graph, roots: Sequence[int], moves: Mapping[int, int]) -> list[int]:
    """How fast each of `roots` changes when the leaves in `moves` change at those rates."""
    rates, zero = dict(moves), graph.number(0)
    for at in graph.needed_by(roots):
        operation, arguments, _ = graph.nodes[at]
        if operation in JUMPS or not any(each in rates for each in arguments):
            continue
        if operation == "if":
            branches = (rates.get(each, zero) for each in arguments[1:])
            rates[at] = graph.add("if", arguments[0], *branches)
            continue
        scope = dict(zip("xy", arguments, strict=False)) | {"f": at}
        first, *second = (
            graph.add("*", graph.add_expression(rule, scope), rates[each])
            for rule, each in zip(_RULES[operation], arguments, strict=True)
            if each in rates
        )
        rates[at] = graph.add("+", first, *second) if second else first
    return [rates.get(at, zero) for at in roots]


def jacobian(system: System, roots: Sequence[int]) -> list[int]:
    """The slope of each of `roots` with each state, root by root."""
    graph, one = system.graph, system.graph.number(1)
    columns = [tangents(graph, roots, {leaf: one}) for leaf in system.leaves]
    return [at for row in zip(*columns, strict=True) for at in row]


def has_moving_jump(system: System, parameters: Sequence[int]) -> bool:
    """Whether the derivatives jump at a moment that the states or these parameters decide."""
    graph = system.graph
    leaves = {graph.add("parameter", value=row) for row in parameters}
    return any(
        at in graph.on_state or (at in graph.on_time and leaves & {*graph.needed_by([at])})
        for at in graph.needed_by(system.derivatives)
        if graph.nodes[at].operation in (*JUMPS, "%")
    )


def with_sensitivities(system: System, parameters: Sequence[int]) -> System:
    """With the slopes of the states, parameter by parameter, as more states; and outputs alike."""
    graph, count = system.graph, len(system.states)
    derivatives, initial, outputs = [*system.derivatives], [*system.initial], [*system.outputs]
    for row in parameters:
        moves = {graph.add("parameter", value=row): graph.number(1)}
        initial += tangents(graph, system.initial, moves)
        for state in range(count):
            moves[graph.add("state", value=state)] = graph.add(
                "state", value=len(derivatives) + state
            )
        derivatives += tangents(graph, system.derivatives, moves)
        outputs += tangents(graph, system.outputs, moves)
    states = system.states + tuple(f"the slope of {name}" for name in system.states) * len(
        parameters
    )
    return replace(system, states=states, derivatives=derivatives, initial=initial, outputs=outputs)
