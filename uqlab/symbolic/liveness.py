"""Which parameters can move some formulas, given the values of those that are known.

This is live-variable analysis with conditional constant propagation (Wegman and Zadeck 1991, ACM
Transactions on Programming Languages and Systems 13:181), for many cases at once. It follows the
two ways in which a known number picks among parameters: `a if on else b`, and `(which == 2)*a`.
"""

from collections.abc import Iterable

import numpy as np

from uqlab.core.numbers import Array
from uqlab.symbolic.graph import Graph


def parameter_rows(graph: Graph, formulas: Iterable[int]) -> set[int]:
    """The rows of all the parameters that these formulas are computed from."""
    nodes = (graph.nodes[node] for node in graph.needed_by(formulas))
    return {int(node.value) for node in nodes if node.operation == "parameter"}


def live_parameters(graph: Graph, formulas: Iterable[int], known: Array) -> np.ndarray:
    """As (row, case), like `known`, which is NaN where a parameter may have any finite value."""
    live = np.zeros(known.shape, bool)
    # A set of cases is a whole number with a bit for each.
    everywhere = (1 << known.shape[1]) - 1
    cases = dict.fromkeys(formulas, everywhere)
    for position in reversed(graph.needed_by(cases)):
        operation, arguments, row = graph.nodes[position]
        reached = cases.get(position, 0)
        if operation == "parameter" and row < len(known):
            live[int(row)] = _as_mask(reached, known.shape[1])
        idle = [0] * len(arguments)
        if operation == "if":
            test = _known_value(graph, arguments[0], known)
            idle[1:] = _as_bits(test == 0), _as_bits(np.abs(test) > 0)
        elif operation == "*":
            for side, factor in enumerate(arguments):
                if graph.nodes[factor].operation == "parameter" and not any(idle):
                    idle[side] = _as_bits(_known_value(graph, arguments[1 - side], known) == 0)
        for argument, without in zip(arguments, idle, strict=True):
            cases[argument] = cases.get(argument, 0) | (reached & ~without)
    return live


def _known_value(graph: Graph, position: int, known: Array) -> Array:
    """In each case; NaN where it is not known."""
    operation, arguments, value = graph.nodes[position]
    if operation == "parameter" and value < len(known):
        return np.asarray(known[int(value)])
    if operation == "==":
        left, right = (_known_value(graph, argument, known) for argument in arguments)
        return np.where(np.isnan(left) | np.isnan(right), np.nan, left == right)
    return np.full(known.shape[1], value if operation == "number" else np.nan)


def _as_bits(mask: np.ndarray) -> int:
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def _as_mask(bits: int, count: int) -> np.ndarray:
    packed = np.frombuffer(bits.to_bytes(-(-count // 8), "little"), np.uint8)
    return np.unpackbits(packed, count=count, bitorder="little")
