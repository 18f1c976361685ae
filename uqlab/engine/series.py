"""The Taylor coefficients of a solution, as more nodes of its graph.

The recurrences are those of Jorba and Zou (2005), Experimental Mathematics 14:99. Functions that
have no series at 0, such as a root, are left to the other methods. So is exp: it can hide a pulse
from a method whose steps are so long.
"""

from collections.abc import Iterable, Sequence

from uqlab.engine.graph import Graph

ORDER = 12
MOST_NODES = 20_000  # a longer series takes more time to compile than most studies gain by it

Term = int | None  # a node, or None for one that is always 0


class _NoSeriesError(Exception):
    pass


def coefficients(graph: Graph, derivatives: Sequence[int], step: int) -> list[int] | None:
    """Order by order from 1, each state's term in a step of this length; None if there are none."""
    series, most = _Series(graph, step), len(graph.nodes) + MOST_NODES
    states = [series.of(graph.add("state", value=row)) for row in range(len(derivatives))]
    try:
        moving = series.prepare(graph.needed_by(derivatives))
    except _NoSeriesError:
        return None
    for order in range(ORDER):
        for at in moving if order else ():
            series.extend(at, order)
        share = graph.add("*", step, graph.number(1 / (order + 1)))
        for terms, at in zip(states, derivatives, strict=True):
            terms[order + 1] = series.sum([(share, series.of(at)[order])])
        if len(graph.nodes) > most:
            return None
    zero = graph.number(0)
    found = (terms[order] for order in range(1, ORDER + 1) for terms in states)
    return [zero if at is None else at for at in found]


class _Series:
    def __init__(self, graph: Graph, step: int) -> None:
        self.graph, self._terms = graph, dict[int, list[Term]]()
        self.of(graph.add("time"))[1] = step

    def of(self, at: int) -> list[Term]:
        """A node's terms so far. The first is the node itself."""
        return self._terms.setdefault(at, [at, *[None] * ORDER])

    def prepare(self, needed: Sequence[int]) -> list[int]:
        """The operations whose value moves within a step, with those that their series need."""
        graph, found = self.graph, []
        for at in filter(self._moves, needed):
            operation, arguments, _ = graph.nodes[at]
            last = graph.nodes[arguments[-1]] if arguments else None
            if (
                operation == "pow"
                and last
                and last.operation == "number"
                and last.value in (2, 3, 4)
            ):
                power = arguments[0]
                for _ in range(int(last.value) - 1):
                    found.append(power := graph.add("*", power, arguments[0]))
                self._terms[at] = self.of(power)
            elif operation in ("sin", "cos"):
                found += [graph.add("sin", *arguments), graph.add("cos", *arguments)]
            elif operation in ("+", "-", "*", "/", "negative", "positive") or (
                operation == "if" and not self._moves(arguments[0])
            ):
                found.append(at)
            elif arguments:
                raise _NoSeriesError
        return list(dict.fromkeys(found))

    def extend(self, at: int, n: int) -> None:
        """Find a node's term of order n, from those of its arguments up to n."""
        graph, (operation, arguments, _) = self.graph, self.graph.nodes[at]
        x, y, own = self.of(arguments[0]), self.of(arguments[-1]), self.of(at)
        match operation:
            case "+" | "-":
                own[n] = self._add(x[n], y[n], operation)
            case "negative" | "positive":
                own[n] = self._add(None, x[n], "-" if operation == "negative" else "+")
            case "*":  # the newest terms last, as the processor has to wait for them
                own[n] = self.sum((x[j], y[n - j]) for j in (*range(1, n), 0, n))
            case "/":
                left = self._add(x[n], self.sum((own[j], y[n - j]) for j in range(n)), "-")
                own[n] = self.sum([(left, graph.add("/", graph.number(1), arguments[1]))])
            case "sin" | "cos":
                other = self.of(graph.add("cos" if operation == "sin" else "sin", *arguments))
                sign = 1 if operation == "sin" else -1
                weighted = {
                    j: self.sum([(graph.number(sign * j / n), x[j])]) for j in range(1, n + 1)
                }
                own[n] = self.sum((term, other[n - j]) for j, term in weighted.items())
            case "if":
                branches = [self.of(each)[n] for each in arguments[1:]]
                chosen = (graph.number(0) if each is None else each for each in branches)
                own[n] = graph.add("if", arguments[0], *chosen)

    def sum(self, products: Iterable[tuple[Term, Term]]) -> Term:
        total = None
        for one, other in products:
            if one is not None and other is not None:
                total = self._add(total, self.graph.add("*", one, other), "+")
        return total

    def _add(self, one: Term, other: Term, sign: str) -> Term:
        graph = self.graph
        if one is None or other is None:
            return (
                graph.add("negative", other)
                if other is not None and sign == "-"
                else other
                if one is None
                else one
            )
        if (last := graph.nodes[other]).operation != "*":
            return graph.add(sign, one, other)
        factor = last.arguments[0] if sign == "+" else graph.add("negative", last.arguments[0])
        return graph.add("fused", factor, last.arguments[1], one)

    def _moves(self, at: int) -> bool:
        return at in self.graph.on_state or at in self.graph.gliding
