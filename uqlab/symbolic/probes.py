"""Further states by which error control sees what a change of the parameters would set in motion.

A state at rest lets the steps grow far too long for its derivatives by the parameters. Its *probe*
is the state plus its linear response to a small change of all the parameters, in one generic
direction. As that is mostly about as large as the state, and as smooth, it costs few further steps.
The response alone would need short ones wherever it starts from zero or passes through it.
"""

from collections.abc import Mapping
from dataclasses import replace

from uqlab.symbolic.derivatives import tangents
from uqlab.symbolic.saltation import generic_weight
from uqlab.symbolic.system import System

CHANGE = 0.01  # about the length of that change, in units of the parameters' sizes


def with_probes(system: System, sizes: Mapping[int, float]) -> System:
    """`sizes` has a typical one for each row of the parameters that takes part."""
    graph = system.graph.copy()
    count = len(system.states)
    leaves = graph.states(2 * count)
    pairs = zip(leaves[:count], leaves[count:], strict=True)
    seeds = {state: {0: graph.add("-", probe, state)} for state, probe in pairs}
    for row, typical in sizes.items():
        parameter = graph.add("parameter", value=row)
        size = graph.add("+", graph.add("abs", parameter), graph.number(typical))
        share = CHANGE * generic_weight(row) / len(sizes) ** 0.5
        seeds[parameter] = {0: graph.add("*", graph.number(share), size)}

    def extended(formulas: list[int]) -> list[int]:
        changes = zip(formulas, tangents(graph, formulas, seeds), strict=True)
        return formulas + [
            graph.add("+", formula, change[0]) if change else formula for formula, change in changes
        ]

    after = [system.after.get(row, leaves[row]) for row in range(count)]
    return replace(
        system,
        graph=graph,
        states=(*system.states, *(f"the sensitivity of {name}" for name in system.states)),
        derivatives=extended(system.derivatives),
        initial=extended(system.initial),
        after=dict(enumerate(extended(after))),
    )
