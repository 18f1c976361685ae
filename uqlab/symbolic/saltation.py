"""How adjoints pass backwards through a switch or an event.

At a time τ at which a function g(t, y, p) crosses zero, the states jump to y⁺ = G(τ, y⁻, p), and
the right-hand side from f⁻ to f⁺. If τ moves with the states or the parameters, their derivatives
jump too (Galán, Feehery and Barton 1999, Appl Numer Math 31:17). Transposed, for the adjoint λ:

    μ = G_yᵀ λ⁺,    τ̄ = μ·f⁻ + λ⁺·G_t - λ⁺·f⁺,
    λ⁻ = μ - τ̄ g_y / ġ,    p̄ = G_pᵀ λ⁺ - τ̄ g_p / ġ,    where ġ = g_t + g_y f⁻.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from uqlab.symbolic.adjoints import pull_back
from uqlab.symbolic.branches import Branches
from uqlab.symbolic.derivatives import tangents, time_derivatives
from uqlab.symbolic.graph import Graph
from uqlab.symbolic.switches import CONDITIONS, ROUNDINGS
from uqlab.symbolic.system import System

SAME = 1e-7  # the relative difference within which two states, or two shifts of τ, are the same


class Switch(NamedTuple):
    """The nodes that hold what is known of a switch. The graph's own time is that just after it."""

    states: list[int]  # y⁻
    adjoints: list[int]  # λ⁺
    states_after: list[int]
    rhs: list[int]
    rhs_after: list[int]
    slopes: list[int]  # f⁻ as it is in ġ, where the error of a stiff state must not be amplified
    time: int  # just before it
    crossed: list[int]  # for each root function, whether it has


class _Crossing(NamedTuple):
    function: int  # g
    happened: int


def through_switch(
    system: System, branches: Branches, switch: Switch, parameters: Sequence[int]
) -> list[int]:
    """λ⁻ and then p̄; nothing if no switch of this system ever changes them.

    They are NaN where the formulas do not hold: if one event has set off another, or if two
    switches coincide that a change of the parameters would part.
    """
    graph = system.graph
    leaves = [*switch.states, *parameters]
    crossings = _crossings(system, branches, switch)
    moving = graph.continuous_in(leaves, [crossing.function for crossing in crossings])
    any_moves = any(crossing.function in moving for crossing in crossings)
    if not (any_moves or system.triggers):
        return []
    jumped = [system.after.get(row, state) for row, state in enumerate(switch.states)]
    jumped = branches.with_crossed_equalities(jumped)
    seeds = zip(jumped, switch.adjoints, strict=True)
    *adjoints, by_time = pull_back(graph, seeds, [*leaves, graph.add("time")])
    pairs = zip(jumped, switch.states, switch.states_after, strict=True)
    doubts = [_differ(graph, value, after) for value, before, after in pairs if value != before]
    if any_moves:
        by_state = zip(adjoints, switch.rhs, switch.adjoints, switch.rhs_after, strict=False)
        jumps = [
            graph.add("-", graph.add("*", mu, before), graph.add("*", adjoint, after))
            for mu, before, adjoint, after in by_state
        ]
        by_time = graph.sum([by_time, *jumps])
        terms, is_ambiguous = _through_time(graph, crossings, switch, leaves, by_time)
        adjoints = [graph.add("+", *pair) for pair in zip(adjoints, terms, strict=True)]
        doubts.append(is_ambiguous)
    zero = graph.number(0)
    spoiler = graph.add("if", graph.sum(doubts), graph.add("/", zero, zero), zero)
    return [graph.add("+", adjoint, spoiler) for adjoint in adjoints]


def generic_weight(position: int) -> float:
    """Between 1 and 2, and such that no few of them cancel."""
    return 1 + math.sqrt(2 + 7 * position + math.pi) % 1


def _crossings(system: System, branches: Branches, switch: Switch) -> list[_Crossing]:
    """Those of the root functions, and those of the time alone, which are breakpoints.

    A breakpoint does not count if another lies within it, as `t % 7` does in `t % 7 < 2`.
    """
    graph = system.graph
    functions = {}
    guards = {}
    for node in graph.needed_by([*system.derivatives, *system.triggers]):
        operation, arguments, _ = graph.nodes[node]
        if node in graph.on_state or graph.continuous_in_time.isdisjoint(arguments):
            continue
        if operation in (*CONDITIONS, *ROUNDINGS):
            relation = "-" if operation in CONDITIONS else "/"
            functions[node] = graph.add(relation, *arguments) if arguments[1:] else arguments[0]
            guards[node] = graph.add("//", *arguments) if operation == "%" else node
    earlier = graph.substitute([*guards.values()], {graph.add("time"): switch.time})
    changed = {
        node: graph.add("!=", guards[node], before)
        for node, before in zip(guards, earlier, strict=True)
    }
    pairs = zip(branches.roots, switch.crossed, strict=True)
    crossings = [_Crossing(root.function, crossed) for root, crossed in pairs]
    for node, function in functions.items():
        within = [changed[part] for part in graph.needed_by([function]) if part in changed]
        alone = graph.add("not", graph.sum(within))
        crossings.append(_Crossing(function, graph.add("and", alone, changed[node])))
    return crossings


def _through_time(
    graph: Graph,
    crossings: Sequence[_Crossing],
    switch: Switch,
    leaves: Sequence[int],
    by_time: int,
) -> tuple[list[int], int]:
    """What τ̄ adds to the adjoint of each leaf, by the first crossing that has happened.

    And whether any other would move differently, in one generic direction.
    """
    zero = graph.number(0)
    functions = [crossing.function for crossing in crossings]
    rates = time_derivatives(graph, functions, switch.slopes)
    direction = {}
    for position, leaf in enumerate(leaves):
        size = graph.add("or", leaf, graph.number(1))
        direction[leaf] = {0: graph.add("*", graph.number(generic_weight(position)), size)}
    changes = [tangent.get(0, zero) for tangent in tangents(graph, functions, direction)]
    shifts = [graph.add("/", *pair) for pair in zip(changes, rates, strict=True)]
    before = {graph.add("time"): switch.time}
    functions, rates, shifts = (graph.substitute(row, before) for row in (functions, rates, shifts))

    seeds = []
    doubts = []
    any_yet = zero
    first_shift = zero
    for (_, happened), function, rate, shift in zip(
        crossings, functions, rates, shifts, strict=True
    ):
        is_first = graph.add("and", happened, graph.add("not", any_yet))
        weight = graph.add("negative", graph.add("/", by_time, rate))
        seeds.append((function, graph.add("if", graph.add("and", is_first, by_time), weight, zero)))
        first_shift = graph.add("if", is_first, shift, first_shift)
        doubts.append(graph.add("and", happened, _differ(graph, shift, first_shift)))
        any_yet = graph.add("or", any_yet, happened)
    return pull_back(graph, seeds, leaves), graph.sum(doubts)


def _differ(graph: Graph, one: int, other: int) -> int:
    allowed = graph.add("*", graph.number(SAME), graph.add("abs", one))
    return graph.add(">", graph.add("abs", graph.add("-", one, other)), allowed)
