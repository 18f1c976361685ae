"""Write out the variables of `Equations`, which leaves formulas of time, states and parameters.

A variable has two formulas. In the one for its first value, each state stands for its own first
value, and so there are no states.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from uqlab.core.errors import ModelError
from uqlab.core.wording import listing
from uqlab.formats.vensim.equations import STATES, Equations, folded, number_in
from uqlab.symbolic.graph import Graph

HELD = "positive"  # the engine's identity, which marks what a Runge-Kutta step does not update

# A node, whether its first value is meant, and whether outflows count as if no stock cut them.
Visit: TypeAlias = tuple[int, bool, bool]

_STAND_INS = (*STATES, "variable", "initially", "held", "cut", "supply")


class Lowering:
    """Without the rows of `states`, it is for what no run may vary, and fixes the constants used.

    With a `time`, that is a number too.
    """

    def __init__(
        self,
        equations: Equations,
        states: Mapping[int, int] | None = None,
        time: float | None = None,
        marks_held: bool = False,
    ) -> None:
        self.graph = Graph()
        self._equations = equations
        self._states = states
        self._time = time
        self._marks_held = marks_held
        self._lowered: dict[Visit, int] = {}
        self._uncut: set[Visit] = set()  # the supplies at which a loop was opened

    def formula(self, node: int, at_start: bool = False) -> int:
        """Depth first and without recursion, as a chain of variables may be thousands long."""
        lowered = self._lowered
        goal = node, at_start, False
        path = {} if goal in lowered else {goal: self._needs(goal)}
        while path:
            visit, needs = next(reversed(path.items()))
            for need in needs:
                if need in path:
                    self._open_loop(path, need)
                    break
                if need not in lowered:
                    path[need] = self._needs(need)
                    break
            else:
                lowered[visit] = self._add(visit, [lowered[need] for need in needs])
                path.popitem()
        return lowered[goal]

    def _needs(self, visit: Visit) -> list[Visit]:
        node, at_start, is_uncut = visit
        equations = self._equations
        operation, arguments, _ = equations.graph.nodes[node]
        if operation == "variable":
            equations.complete(node)
            if node not in equations.definitions:
                raise ModelError("The order of a delay depends on itself; give it directly.")
            arguments = (equations.definitions[node],)
        elif operation in STATES:
            arguments = arguments[-1:] if at_start else ()
        elif operation == "initially":
            arguments = arguments[-1:] if at_start else arguments[:1]
        elif operation == "cut":
            arguments = arguments[-1:] if is_uncut else arguments[:1]
        elif operation == "supply":
            is_uncut = is_uncut or visit in self._uncut
        return [(argument, at_start, is_uncut) for argument in arguments]

    def _add(self, visit: Visit, operands: Sequence[int]) -> int:
        node, at_start, _ = visit
        equations = self._equations
        graph = self.graph
        operation, _, value = equations.graph.nodes[node]
        if operation in STATES and not at_start:
            return graph.add("state", value=self._states[node] if self._states else 0)
        if operation == "held" and self._marks_held and not at_start:
            return graph.add(HELD, *operands)
        if operation in _STAND_INS:
            return operands[0]
        if operation == "parameter":
            name, constant = equations.constants[int(value)]
            if self._states is None:
                equations.structural.add(name)
            if name in equations.structural:
                return graph.number(constant)
        if operation == "time" and self._time is not None:
            return graph.number(self._time)
        if operation == "lookup" and (argument := number_in(graph, operands[0])) is not None:
            return graph.number(equations.tables[int(value)](argument))
        if operation == "lookup" or not operands:
            return graph.add(operation, *operands, value=value)
        return folded(graph, operation, *operands)

    def _open_loop(self, path: dict[Visit, list[Visit]], repeated: Visit) -> None:
        """Go back to the last supply in the loop, and take it as uncut. Other loops are errors."""
        equations = self._equations
        loop = []
        while repeated in path:
            visit, _ = path.popitem()
            node, _, is_uncut = visit
            is_supply = equations.graph.nodes[node].operation == "supply"
            if is_supply and not is_uncut and visit not in self._uncut:
                self._uncut.add(visit)
                path[visit] = self._needs(visit)
                return
            loop.append(node)
        names = listing([repr(name) for node in loop if (name := equations.names.get(node))])
        _, at_start, _ = repeated
        if at_start:
            raise ModelError(
                f"The initial values of {names} form a loop; give one of them a number to start "
                "from."
            )
        raise ModelError(f"The equations of {names} form a loop; put a stock in it.")


def first_value(equations: Equations, node: int) -> float:
    """Of a node that shapes the model. The constants behind it can then not be varied."""
    lowering = Lowering(equations, time=equations.start)
    return lowering.graph.nodes[lowering.formula(node, at_start=True)].value
