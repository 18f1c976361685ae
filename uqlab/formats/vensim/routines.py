"""A model's equations as a kernel, and as the program by which the fixed-step solver calls it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from uqlab.formats.vensim.equations import STATES, Equations
from uqlab.formats.vensim.lowering import HELD, Lowering
from uqlab.formats.vensim.source import TABLE_KINDS, Table
from uqlab.native.kernel import Kernel
from uqlab.solvers.fixed_step import Indices, Lookups, Program
from uqlab.symbolic.graph import Graph


class Compiled(NamedTuple):
    kernel: Kernel
    program: Program
    rows: int  # of the kernel's parameters, with all that it keeps there
    operations: int
    parameters: dict[str, int]  # the row of each
    outputs: dict[str, int]
    reasons: list[str]  # of the faults, which count from 1


def compiled(equations: Equations, outputs: Mapping[str, int], method: str) -> Compiled:
    nodes = equations.graph.nodes
    stocks, memories, delays = (
        [position for position, node in enumerate(nodes) if node.operation == kind]
        for kind in STATES
    )
    states = [*stocks, *memories, *delays]
    is_rk4 = method == "rk4"
    lowering = Lowering(equations, {node: row for row, node in enumerate(states)}, None, is_rk4)
    graph = lowering.graph
    reported = [lowering.formula(node) for node in outputs.values()]
    inputs = [lowering.formula(nodes[state].arguments[0]) for state in states]
    fault = graph.number(0)
    for number, guard in reversed([*enumerate(equations.guards, 1)]):
        fault = graph.add("if", lowering.formula(guard), graph.number(number), fault)
    first = [lowering.formula(state, at_start=True) for state in states]
    lengths = [lowering.formula(nodes[delay].arguments[1], at_start=True) for delay in delays]
    rates = inputs[: len(stocks)] if is_rk4 else []
    held = [node for node in graph.needed_by(rates) if graph.nodes[node].operation == HELD]
    each_step = [*reported, *inputs, fault, *held]

    tasks = _Tasks(graph, len(equations.constants))
    constants = tasks.add_routine(graph.constant_parts(each_step), {})
    at_start = tasks.add_routine([*first, *lengths], constants)
    at_step = tasks.add_routine(each_step, constants)
    within_step = tasks.add_routine(rates, constants | {node: at_step[node] for node in held})
    program = Program(
        _indices(tasks.routine_ends),
        _indices(tasks.targets),
        tasks.lookups_in(equations.tables),
        _indices(at_start[node] for node in first),
        _indices(at_step[node] for node in inputs),
        _indices(within_step[node] for node in rates),
        np.array([nodes[nodes[stock].arguments[1]].value for stock in stocks], float),
        _indices(at_start[node] for node in lengths),
        at_step[fault],
    )
    kernel = Kernel.for_blocks(graph, tasks.formulas, tasks.stored, tasks.rows)
    return Compiled(
        kernel,
        program,
        max(kernel.rows, tasks.rows),
        len(graph.nodes),
        {name: row for row, (name, _) in enumerate(equations.constants)},
        {name: at_step[node] for name, node in zip(outputs, reported, strict=True)},
        [*equations.guards.values()],
    )


class _Tasks:
    """Cuts routines into the kernel's tasks at their lookups, and gives their results rows."""

    def __init__(self, graph: Graph, rows: int) -> None:
        self._graph = graph
        self.rows = rows  # that are taken
        self.formulas: dict[int, list[int]] = {}  # by task
        self.stored: dict[int, dict[int, int]] = {}  # the rows from which each reads
        self.targets: list[int] = []
        self.routine_ends = [0]
        self._lookups: list[tuple[int, int, int]] = []  # a table, and its argument's and own row
        self._lookup_ends = [0]

    def add_routine(self, formulas: Sequence[int], known: Mapping[int, int]) -> dict[int, int]:
        """The rows of these formulas, and of the nodes that are `known` from earlier routines."""
        nodes = self._graph.nodes
        depths = dict[int, int]()  # how many lookups must be made in turn before a node is known
        kept = set(formulas).difference(known)
        for node in self._graph.needed_by(formulas, known):
            operation, arguments, _ = nodes[node]
            depth = max((depths.get(argument, 0) for argument in arguments), default=0)
            if operation == "lookup":
                depth += 1
                kept.update({node, *arguments}.difference(known))
            depths[node] = depth
            if depth:
                earlier = (part for part in arguments if depths.get(part, depth) < depth)
                kept.update(part for part in earlier if nodes[part].arguments)

        results = defaultdict[int, list[int]](list)
        lookups = defaultdict[int, list[int]](list)
        for node in sorted(kept):
            if nodes[node].operation == "lookup":
                lookups[depths[node] - 1].append(node)
            else:
                results[depths[node]].append(node)
        rows = dict(known)
        for depth in sorted({*results, *lookups}):
            self._add_task(results[depth], lookups[depth], rows)
        self.routine_ends.append(len(self.targets))
        return rows

    def _add_task(self, formulas: list[int], lookups: list[int], rows: dict[int, int]) -> None:
        nodes = self._graph.nodes
        task = len(self.targets)
        self.formulas[task] = formulas
        self.stored[task] = {node: row for node, row in rows.items() if nodes[node].arguments}
        self.targets.append(self.rows)
        for node in (*formulas, *lookups):
            rows[node] = self.rows
            self.rows += 1
        for node in lookups:
            _, (argument,), table = nodes[node]
            self._lookups.append((int(table), rows[argument], rows[node]))
        self._lookup_ends.append(len(self._lookups))

    def lookups_in(self, tables: Sequence[Table]) -> Lookups:
        ends = np.cumsum([0, *(len(table.x) for table in tables)])
        entries = [
            (TABLE_KINDS[tables[table].kind], ends[table], ends[table + 1], argument, result)
            for table, argument, result in self._lookups
        ]
        return Lookups(
            _indices(self._lookup_ends),
            np.array(entries, np.int64).reshape(-1, 5),
            np.concatenate([[], *(table.x for table in tables)]),
            np.concatenate([[], *(table.y for table in tables)]),
        )


def _indices(numbers: Iterable[int]) -> Indices:
    return np.fromiter(numbers, np.int64)
