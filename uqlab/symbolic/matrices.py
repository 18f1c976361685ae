"""Find the products of a matrix and a vector that a model's formulas write out term by term.

As dot products they are compiled sooner, and their sums are computed side by side (see `rolling`).
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

from uqlab.symbolic.graph import SHORTEST_VECTOR, Graph

FEWEST_ROWS = 4


def with_matrices(graph: Graph, formulas: Sequence[int]) -> list[int]:
    """These formulas, with a dot product for each of several sums that weigh the same nodes."""
    nodes = {
        node: graph.nodes[node] for node in graph.operations_of(formulas) if node in graph.on_state
    }
    sums = {
        node: arguments for node, (operation, arguments, _) in nodes.items() if operation == "+"
    }
    if len(sums) < FEWEST_ROWS * (SHORTEST_VECTOR - 1):
        return list(formulas)
    uses = Counter(argument for node in nodes.values() for argument in node.arguments)
    # A sum that others share stays whole, as it would otherwise be computed for each of them.
    partial_sums = {left for left, _ in sums.values() if left in sums and uses[left] == 1}
    matrices = defaultdict[tuple[int, ...], dict[int, tuple[int, ...]]](dict)
    for total in sorted(sums.keys() - partial_sums):
        terms = [*reversed(sums[total])]
        while terms[-1] in partial_sums:
            terms += reversed(sums[terms.pop()])
        if len(terms) >= SHORTEST_VECTOR:
            pairs = [_weight_and_element(graph, term) for term in reversed(terms)]
            weights, vector = zip(*pairs, strict=True)
            matrices[vector][total] = weights
    products = {
        total: graph.dot(weights, vector)
        for vector, rows in matrices.items()
        if len(rows) >= FEWEST_ROWS
        for total, weights in rows.items()
    }
    return graph.substitute(formulas, products) if products else list(formulas)


def _weight_and_element(graph: Graph, term: int) -> tuple[int, int]:
    """A weight is a factor that does not depend on the states."""
    operation, arguments, _ = graph.nodes[term]
    if operation == "*":
        for weight, element in (arguments, arguments[::-1]):
            if weight not in graph.on_state:
                return weight, element
    return graph.number(1), term
