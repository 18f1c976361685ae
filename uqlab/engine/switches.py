"""Find where the right-hand side may jump or kink, so that the integrator steps over nothing.

A *guard* is a whole number that is constant while the equations are smooth: the outcome of a
comparison, or the period that `t % 7` is in. Guards are folded into one *signature*, and the
integrator looks for the moment when the signature changes.

Bisection finds that moment only if the signature cannot change and change back. So whatever turns
round on the way from the time to a guard (`abs`, a square, a sine) adds a guard for the stretch
on which it is monotone. Where two functions of time meet, as in `t * (9 - t) > 20`, no such
stretch is known, and the signature is probed on a fine grid first.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from uqlab.engine.graph import JUMPS, Graph

PROBES = 4096


@dataclass(frozen=True)
class Switches:
    """The signature nodes, or None where there is no guard."""

    time: int | None  # of the guards that depend on time and parameters alone
    state: int | None
    probes: int  # grid points over the whole run at which to look at the time signature


def find_switches(graph: Graph, derivatives: Sequence[int]) -> Switches:
    """Add the guards of these derivatives to the graph."""
    needed = graph.needed_by(derivatives)
    timed = [at for at in needed if at in graph.on_time and at not in graph.on_state]
    for at in timed:
        operation, arguments, _ = graph.nodes[at]
        if operation in ("==", "!=") and graph.gliding.intersection(arguments):
            graph.origin[at].refuse(
                f"tests the time with {operation}, which holds for an instant and so changes "
                "nothing; give a window, as in '5 <= t < 5.1'."
            )

    on_time = [guard for at in timed for guard in _jump(graph, at) + _kink(graph, at)]
    on_state = [guard for at in needed if at in graph.on_state for guard in _jump(graph, at)]
    feeding = [at for at in graph.needed_by(on_time) if at in graph.on_time]
    on_time += [guard for at in feeding for guard in _half_wave(graph, at)]
    probes = PROBES if any(_may_turn(graph, at) for at in feeding) else 1
    return Switches(_signature(graph, on_time), _signature(graph, on_state), probes)


def jump_signature(graph: Graph, roots: Sequence[int]) -> int | None:
    """Of all the guards of these nodes, whatever they depend on."""
    moving = [at for at in graph.needed_by(roots) if at in graph.on_time | graph.on_state]
    guards = [guard for at in moving for guard in _jump(graph, at) + _kink(graph, at)]
    feeding = [at for at in graph.needed_by(guards) if at in graph.on_time]
    return _signature(graph, guards + [guard for at in feeding for guard in _half_wave(graph, at)])


def _jump(graph: Graph, at: int) -> list[int]:
    operation, arguments, _ = graph.nodes[at]
    if operation == "%":
        return [graph.add("//", *arguments)]
    return [at] if operation in JUMPS else []


def _kink(graph: Graph, at: int) -> list[int]:
    operation, arguments, _ = graph.nodes[at]
    if operation in ("min", "max"):
        return [graph.add("<", *arguments)]
    # The turn of a square is smooth, but a restart there finds a narrow bell such as exp(-x^2).
    if operation in ("abs", "pow") and arguments[0] in graph.gliding:
        return [graph.add("<", arguments[0], graph.number(0))]
    return []


def _half_wave(graph: Graph, at: int) -> list[int]:
    operation, arguments, _ = graph.nodes[at]
    if operation not in ("sin", "cos", "tan"):
        return []
    phase = graph.add("+", arguments[0], graph.number(0 if operation == "cos" else math.pi / 2))
    return [graph.add("//", phase, graph.number(math.pi))]


def _may_turn(graph: Graph, at: int) -> bool:
    operation, arguments, _ = graph.nodes[at]
    gliding = [argument in graph.gliding for argument in arguments]
    return sum(gliding) > 1 or (operation in ("/", "cosh") and gliding[-1])


def _signature(graph: Graph, guards: list[int]) -> int | None:
    signature = None
    for position, guard in enumerate(dict.fromkeys(guards)):
        # No whole multiples of these weights cancel (Lindemann-Weierstrass), so every change shows.
        term = graph.add("*", guard, graph.number(math.exp(1 / (position + 1))))
        signature = term if signature is None else graph.add("+", signature, term)
    return signature
