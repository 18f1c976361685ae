"""The Taylor coefficients of a solution, by automatic differentiation, as more nodes of its graph.

For y' = f, the terms in a step h follow from y[n+1] = h f[n] / (n + 1), and f[n] from one
recurrence for each operation (Jorba and Zou 2005, Experimental Mathematics 14:99,
doi:10.1080/10586458.2005.10128904). Functions that have no series at 0, such as a root, are left to
the other methods. So is exp: it can hide a pulse from a method whose steps are so long.
"""

from collections.abc import Iterable, Sequence
from itertools import accumulate

from uqlab.symbolic.graph import Graph, Node
from uqlab.symbolic.matrices import with_matrices

MOST_NODES = 20_000  # a longer series takes more time to compile than most studies gain by it
MOST_NODES_OF_ARRAYS = 600_000  # as their elements share their code, and a run takes far longer

Term = int | None  # a node, or None for one that is always 0


def taylor_terms(graph: Graph, rhs: Sequence[int], step: int, order: int) -> list[int]:
    """Each state's term in a step of this length, from order 1 to `order`. Empty if no series."""
    series = _Series(graph, step, order)
    rhs = with_matrices(graph, rhs)
    operations = [node for node in graph.operations_of(rhs) if graph.nodes[node].arguments]
    varying = [node for node in operations if series.varies(node)]
    if not all(map(series.has_recurrence, varying)):
        return []
    has_arrays = any(graph.nodes[node].operation == "dot" for node in varying)
    allowed = MOST_NODES_OF_ARRAYS if has_arrays else MOST_NODES
    most_nodes = len(graph.nodes) + allowed
    parts = list(dict.fromkeys(part for node in varying for part in series.parts(node)))
    states = [series.of(node) for node in graph.states(len(rhs))]
    for n in range(order):
        before = len(graph.nodes)
        if n > 0:
            for part in parts:
                series.extend(part, n)
        factor = graph.add("*", step, graph.number(1 / (n + 1)))
        for state, derivative in zip(states, rhs, strict=True):
            state[n + 1] = series.dot([(factor, series.of(derivative)[n])])
        to_come = (order - 1 - n) * (len(graph.nodes) - before)  # later orders take no fewer
        if len(graph.nodes) + to_come // 2 > most_nodes:
            return []
    return [series.as_node(state[n]) for n in range(1, order + 1) for state in states]


class _Series:
    def __init__(self, graph: Graph, step: int, order: int) -> None:
        self.graph = graph
        self._order = order
        self._terms = dict[int, list[Term]]()
        self.of(graph.add("time"))[1] = step

    def of(self, node: int) -> list[Term]:
        """A node's terms so far. The first is the node itself."""
        if node not in self._terms:
            self._terms[node] = [node, *[None] * self._order]
        return self._terms[node]

    def as_node(self, term: Term) -> int:
        return self.graph.number(0) if term is None else term

    def varies(self, node: int) -> bool:
        """Within a step. What only jumps with the time does so between steps."""
        return node in self.graph.on_state or node in self.graph.continuous_in_time

    def has_recurrence(self, node: int) -> bool:
        operation, arguments, _ = self.graph.nodes[node]
        if operation == "pow":
            return self.graph.nodes[arguments[1]] in [Node("number", value=n) for n in (2, 3, 4)]
        if operation == "if":
            return not self.varies(arguments[0])
        is_linear = operation in ("+", "-", "negative", "positive", "vector")
        return is_linear or operation in ("*", "dot", "/", "sin", "cos")

    def parts(self, node: int) -> list[int]:
        """The nodes to `extend` for this one."""
        graph = self.graph
        operation, arguments, _ = graph.nodes[node]
        if operation in ("sin", "cos"):
            return [graph.add("sin", *arguments), graph.add("cos", *arguments)]
        if operation != "pow":
            return [node]
        factors = [arguments[0]] * int(graph.nodes[arguments[1]].value)
        _, *products = accumulate(factors, lambda one, other: graph.add("*", one, other))
        self._terms[node] = self.of(products[-1])
        return products

    def extend(self, node: int, n: int) -> None:
        """Find a node's term of order n, from those of its arguments up to n."""
        graph = self.graph
        operation, arguments, _ = graph.nodes[node]
        x = self.of(arguments[0])
        y = self.of(arguments[-1])
        z = self.of(node)
        match operation:
            case "+" | "-":
                z[n] = self._add(x[n], y[n], operation)
            case "negative" | "positive":
                z[n] = self._add(None, x[n], "-" if operation == "negative" else "+")
            case "*":  # the Cauchy product, with the newest terms last, as they are ready last
                z[n] = self.dot((x[j], y[n - j]) for j in (*range(1, n), 0, n))
            case "vector":
                terms = [self.of(element)[n] for element in arguments]
                if any(term is not None for term in terms):
                    z[n] = graph.add("vector", *map(self.as_node, terms))
            case "dot":
                for left, right in zip(x[: n + 1], y[n::-1], strict=True):
                    if left is not None and right is not None:
                        z[n] = self._add(z[n], graph.add("dot", left, right), "+")
            case "/":
                left = self._add(x[n], self.dot((z[j], y[n - j]) for j in range(n)), "-")
                z[n] = self.dot([(left, graph.add("/", graph.number(1), arguments[1]))])
            case "sin" | "cos":
                other = self.of(graph.add("cos" if operation == "sin" else "sin", *arguments))
                sign = 1 if operation == "sin" else -1
                weighted = {
                    j: self.dot([(graph.number(sign * j / n), x[j])]) for j in range(1, n + 1)
                }
                z[n] = self.dot((term, other[n - j]) for j, term in weighted.items())
            case "if":
                branches = [self.as_node(self.of(branch)[n]) for branch in arguments[1:]]
                z[n] = graph.add("if", arguments[0], *branches)

    def dot(self, products: Iterable[tuple[Term, Term]]) -> Term:
        """The sum of these products."""
        total = None
        for one, other in products:
            if one is not None and other is not None:
                total = self._add(total, self.graph.add("*", one, other), "+")
        return total

    def _add(self, one: Term, other: Term, sign: str) -> Term:
        graph = self.graph
        if other is None:
            return one
        if one is None:
            return other if sign == "+" else graph.add("negative", other)
        if graph.nodes[other].operation != "*":
            return graph.add(sign, one, other)
        x, y = graph.nodes[other].arguments
        return graph.add("fma", x if sign == "+" else graph.add("negative", x), y, one)
