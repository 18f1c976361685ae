"""The value and the derivatives of one expression for NumPy arrays, with nothing to compile."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import erf

from uqlab.core.numbers import Array
from uqlab.symbolic.derivatives import tangents
from uqlab.symbolic.expressions import ONE_ARGUMENT, Expression
from uqlab.symbolic.graph import Graph


def _choose(test: Array, yes: Array, no: Array) -> Array:
    return np.where(test != 0, yes, no)


NUMPY_FUNCTIONS: dict[str, Callable[..., Array]] = {
    **{name: erf if name == "erf" else getattr(np, name) for name in ONE_ARGUMENT},
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.mod,
    "pow": np.power,
    "negative": np.negative,
    "positive": np.positive,
    "min": np.minimum,
    "max": np.maximum,
    "<": lambda x, y: 1.0 * (x < y),
    "<=": lambda x, y: 1.0 * (x <= y),
    ">": lambda x, y: 1.0 * (x > y),
    ">=": lambda x, y: 1.0 * (x >= y),
    "==": lambda x, y: 1.0 * (x == y),
    "!=": lambda x, y: 1.0 * (x != y),
    "not": lambda x: 1.0 * (x == 0),
    "and": lambda x, y: _choose(x, y, x),
    "or": lambda x, y: _choose(x, x, y),
    "if": _choose,
}


class ArrayFunction:
    """Its arguments are the expression's names in their order, as arrays that broadcast."""

    def __init__(self, expression: Expression) -> None:
        graph = Graph()
        leaves = graph.states(len(expression.names))
        value = graph.add_expression(expression, dict(zip(expression.names, leaves, strict=True)))
        seeds = {leaf: {position: graph.number(1)} for position, leaf in enumerate(leaves)}
        (tangent,) = tangents(graph, [value], seeds)
        self._value = value
        self._partials = [tangent.get(position, graph.number(0)) for position in range(len(leaves))]
        self._nodes = graph.nodes
        self._for_value = graph.needed_by([value])
        self._for_partials = graph.needed_by(self._partials)

    def __call__(self, arguments: Sequence[Array]) -> Array:
        return self._evaluate(self._for_value, arguments)[self._value]

    def partials(self, arguments: Sequence[Array]) -> list[Array]:
        """The derivative by each argument."""
        values = self._evaluate(self._for_partials, arguments)
        return [values[node] for node in self._partials]

    def _evaluate(self, nodes: Sequence[int], arguments: Sequence[Array]) -> dict[int, Array]:
        values: dict[int, Array] = {}
        with np.errstate(all="ignore"):
            for node in nodes:
                operation, operands, number = self._nodes[node]
                if operation == "state":
                    values[node] = arguments[int(number)]
                elif operation == "number":
                    values[node] = np.array(number, dtype=float)
                else:
                    values[node] = NUMPY_FUNCTIONS[operation](*map(values.get, operands))
        return values
