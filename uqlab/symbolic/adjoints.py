"""Vector-Jacobian products of formulas, as more nodes of their graph.

By reverse-mode automatic differentiation (Griewank and Walther 2008, Evaluating Derivatives, 2nd
edition, chapters 3 and 4). The *adjoint* of a node is the derivative of some result by that node.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from uqlab.symbolic.derivatives import partial
from uqlab.symbolic.graph import Graph

_CHOICES = ("if", "min", "max", "and", "or")


def pull_back(
    graph: Graph, seeds: Iterable[tuple[int, int]], leaves: Sequence[int], guarded: bool = True
) -> list[int]:
    """The adjoints of the `leaves`, which may be any nodes, from pairs of a formula and its own.

    A branch that is not taken has an adjoint of 0, and passes that on even if its derivative is
    not finite. If `guarded`, so does every other node.
    """
    terms = defaultdict[int, list[int]](list)
    for formula, adjoint in seeds:
        terms[formula].append(adjoint)
    formulas = list(terms)
    active = graph.continuous_in(leaves, formulas)
    may_vanish = set(formulas) if guarded else set()
    products = defaultdict[int, list[tuple[int, int]]](list)  # by vector: adjoints, other vectors
    # A long sum would be a dot product, and a network's kernel is far quicker without any.
    has_dots = any(graph.nodes[node].operation == "dot" for node in active)
    total = graph.sum if has_dots else graph.running_sum
    for node in sorted(active.difference(leaves), reverse=True):
        operation, arguments, _ = graph.nodes[node]
        if node in may_vanish or operation in _CHOICES:
            may_vanish.update(arguments)
        if node in products:
            adjoints, others = zip(*products[node], strict=True)
            for position, element in enumerate(arguments):
                if element in active:
                    factors = [graph.elements(other)[position] for other in others]
                    terms[element].append(graph.dot(factors, adjoints))
        elif terms[node] and operation == "dot":
            adjoint = total(terms[node])
            for vector, other in (arguments, arguments[::-1]):
                products[vector].append((adjoint, other))
        elif terms[node]:
            adjoint = total(terms[node])
            for position, term in _passed_on(graph, node, adjoint, active, node in may_vanish):
                terms[arguments[position]].append(term)
    return [total(terms[leaf]) for leaf in leaves]


def _passed_on(
    graph: Graph, node: int, adjoint: int, active: set[int], may_vanish: bool
) -> Iterator[tuple[int, int]]:
    """The position of each active argument, and what it gets of the node's adjoint.

    At a kink itself, the derivative is that of the side to which `switches` counts it. So all the
    stages of a step that starts or ends there are on one side.
    """
    operation, arguments, _ = graph.nodes[node]
    zero = graph.number(0)
    for position, argument in enumerate(arguments):
        match operation, position:
            case _ if argument not in active:
                continue
            case "if", 0:
                continue
            case "if", _:
                sides = (adjoint, zero) if position == 1 else (zero, adjoint)
                term = graph.add("if", arguments[0], *sides)
            case "min" | "max", _:
                if_less = (operation == "min") == (position == 0)
                sides = (adjoint, zero) if if_less else (zero, adjoint)
                term = graph.add("if", graph.add("<", *arguments), *sides)
            case "abs", _:
                is_negative = graph.add("<", argument, zero)
                term = graph.add("if", is_negative, graph.add("negative", adjoint), adjoint)
            case ("+", _) | ("-", 0):
                term = adjoint
            case "-" | "negative", _:
                term = graph.add("negative", adjoint)
            case _:
                term = graph.add("*", partial(graph, node, position), adjoint)
                if may_vanish:
                    term = graph.add("if", adjoint, term, zero)
        yield position, term
