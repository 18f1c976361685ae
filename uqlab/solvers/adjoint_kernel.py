"""All that the backward sweep asks of a system, gathered into one kernel."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from uqlab.native.kernel import Kernel
from uqlab.native.simd import aligned
from uqlab.solvers import backward_sweep as sweep
from uqlab.symbolic.adjoints import pull_back
from uqlab.symbolic.branches import Branches
from uqlab.symbolic.derivatives import tangents
from uqlab.symbolic.graph import Graph
from uqlab.symbolic.saltation import Switch, generic_weight, through_switch
from uqlab.symbolic.system import System


class AdjointKernel:
    """For the first so many `states` of a system, its parameters in `rows`, and some `outputs`.

    Its rows of parameters are those of the system's own kernel as far as the locks.
    """

    def __init__(
        self, system: System, states: int, rows: Sequence[int], outputs: Sequence[int]
    ) -> None:
        graph = system.graph.copy()
        system = replace(system, graph=graph)
        branches = Branches(system, everywhere=False)
        self._states = states
        self._outputs = len(outputs)
        memory = len(system.triggers) + len(branches.renewals)
        self._memory = slice(system.rows, system.rows + memory)
        self._roots = len(branches.roots)
        y = graph.states(states)
        parameters = [graph.add("parameter", value=row) for row in rows]

        def pulled(formulas: Sequence[int], leaves: list[int], guarded: bool = True) -> list[int]:
            adjoints = graph.states(states + len(formulas))[states:]
            return pull_back(graph, zip(formulas, adjoints, strict=True), [*y, *leaves], guarded)

        rhs = branches.derivatives[:states]
        constants = _constant_between_switches(graph, rhs)
        active = graph.continuous_in(parameters, constants)
        differentiated = [node for node in constants if node in active]
        by_rhs = pulled(rhs, differentiated, guarded=False)
        computed = [node for node in constants if graph.nodes[node].arguments]
        computed = sorted({*computed, *graph.constant_parts(by_rhs)})
        given = graph.states(5 * states + 1 + self._roots)
        adjoints, after, rhs_before, rhs_after = (
            given[part * states : (part + 1) * states] for part in range(1, 5)
        )
        time, *crossed = given[5 * states :]
        switch = Switch(y, adjoints, after, rhs_before, rhs_after, time, crossed)
        by_switch = through_switch(system, branches, switch, parameters)
        tasks = {
            sweep.RHS: rhs,
            sweep.CONSTANTS: computed,
            sweep.BY_RHS: by_rhs,
            sweep.BY_CONSTANTS: pulled(differentiated, parameters),
            sweep.BY_INITIAL: pulled(system.initial[:states], parameters),
            sweep.BY_OUTPUTS: pulled([system.outputs[row] for row in outputs], parameters),
            sweep.BY_SWITCH: by_switch,
        }
        stored = {node: self._memory.stop + row for row, node in enumerate(computed)}
        self._rows = self._memory.stop + len(stored)
        in_steps = dict.fromkeys((sweep.RHS, sweep.BY_RHS), stored)
        self.kernel = Kernel.for_blocks(graph, tasks, in_steps, self._rows)
        self._constants = len(differentiated)
        self._jumps = bool(by_switch)

    def new_work(
        self, address: int, slots: int, targets: NDArray[np.int64], clears: bool, lanes: int
    ) -> sweep.Backward:
        """For so many output times. `address` is that of the compiled kernel."""
        rows = partial(aligned, lanes=lanes)
        states = self._states
        parameters = targets.shape[1]
        scratch = 5 * states + 1 + max(self._roots, self._constants, self._outputs, parameters)
        p = rows(max(self.kernel.rows, self._rows))
        return sweep.Backward(
            kernel=address,
            jumps=self._jumps,
            clears=clears,
            roots=self._roots,
            targets=targets,
            p=p,
            memory=p[self._memory],
            constants=p[self._memory.stop :],
            seeds=rows(slots, states + self._outputs),
            stages=rows(6, 2 * states),
            k=rows(5, states),
            terms=rows(sweep.TERMS, states + self._constants),
            given=rows(scratch),
            pulled=rows(scratch),
            adjoint=rows(states),
            later=rows(states),
            by_constants=rows(self._constants),
            by_parameters=rows(parameters),
            sums=rows(int(targets.max(initial=-1)) + 1),
            t=rows(),
            t_end=rows(),
            t_stage=rows(),
            t_out=rows(),
            pending=rows(),
            chosen=rows(),
        )


def with_probe(system: System, sizes: Mapping[int, float]) -> System:
    """With the states' derivatives in one generic direction, as further states.

    A state at rest lets the steps grow far too long for what a change of the parameters would set
    in motion. With the probe, error control sees that too. `sizes` has a typical one for each row
    of the parameters that takes part.
    """
    graph = system.graph.copy()
    count = len(system.states)
    leaves = graph.states(2 * count)
    seeds = {leaf: {0: probe} for leaf, probe in zip(leaves[:count], leaves[count:], strict=True)}
    for row, typical in sizes.items():
        parameter = graph.add("parameter", value=row)
        size = graph.add("+", graph.add("abs", parameter), graph.number(typical))
        seeds[parameter] = {0: graph.add("*", graph.number(generic_weight(row)), size)}

    def extended(formulas: list[int]) -> list[int]:
        changes = tangents(graph, formulas, seeds)
        return formulas + [change.get(0, graph.number(0)) for change in changes]

    after = [system.after.get(row, leaves[row]) for row in range(count)]
    return replace(
        system,
        graph=graph,
        states=(*system.states, *(f"the sensitivity of {name}" for name in system.states)),
        derivatives=extended(system.derivatives),
        initial=extended(system.initial),
        after=dict(enumerate(extended(after))),
    )


def _constant_between_switches(graph: Graph, formulas: Sequence[int]) -> list[int]:
    """The largest parts of these formulas that are, and that are numbers and not vectors."""
    varying = graph.continuous_in_time | graph.on_state
    parts = set(formulas)
    for node in varying.intersection(graph.needed_by(formulas)):
        parts.update(graph.nodes[node].arguments)
    for node in parts - varying:
        if graph.nodes[node].operation == "vector":
            parts.remove(node)
            parts.update(graph.elements(node))
    return sorted(parts - varying)
