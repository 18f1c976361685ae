"""A system of differential equations with every name resolved."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

from uqlab.core.errors import ModelError, require_known
from uqlab.parameters.arrays import NO_ARRAYS, ArrayShapes
from uqlab.parameters.vector import base_name
from uqlab.symbolic.chains import (
    Rate,
    parts_after_event,
    parts_after_transfer,
    takes_from_others,
    total_of_parts,
)
from uqlab.symbolic.event_queue import HiddenStates, Queued, Turn, any_of, needs_queue, take_turn
from uqlab.symbolic.expressions import Expression, is_name, parse
from uqlab.symbolic.graph import Graph
from uqlab.symbolic.input_rows import Degrees, input_nodes, input_row_count
from uqlab.symbolic.lowering import Lowering
from uqlab.symbolic.switches import require_no_instants


class Timing(NamedTuple):
    """For an event of a model file, whose firings may have to wait; see `event_queue`."""

    name: str  # as in "the event E1"
    delay: Expression | None = None
    priority: Expression | None = None
    volumes: Mapping[str, str] = {}  # by state, where a value is a concentration times that volume
    most_pending: int = 1


class Jump(NamedTuple):
    """An event: whenever `trigger` rises, some states take new `values`."""

    trigger: Expression
    values: Mapping[str, Expression]
    armed: bool  # it also fires if the trigger holds at the start
    in_turn: bool = True  # its values see what earlier jumps at the same moment have done
    persistent: bool = True  # those cannot call it off by making its trigger false
    shifted: Collection[str] = ()  # the states to which their values are added
    timing: Timing | None = None
    alarm: str | None = None  # if given, a run fails for this reason once the trigger holds
    is_rearmed: bool = False  # it is also armed at a restart, as a state says if it has happened

    @property
    def formulas(self) -> list[Expression]:
        waits = [self.timing.delay, self.timing.priority] if self.timing else []
        return [self.trigger, *self.values.values(), *filter(None, waits)]


@dataclass(frozen=True, eq=False)
class System:
    """What the code generator needs. The lists of numbers are positions in the graph.

    The kernel's parameter rows are the model's parameters, then those of the inputs, which
    `input_rows` lays out. Last comes each event's trigger as it was last seen.
    """

    graph: Graph
    rows: int  # of the parameters and the inputs
    states: tuple[str, ...]
    derivatives: list[int]
    initial: list[int]
    outputs: list[int]
    scope: Mapping[str, int]  # what each name stands for during a run
    triggers: Sequence[int] = ()  # of the events
    armed: Sequence[bool] = ()
    after: Mapping[int, int] = field(default_factory=dict)  # by state, once events have fired
    tracks_peak: bool = False  # see `with_integral_and_peak`
    accumulators: int = 0  # so many of the last states return to zero at each output time
    hidden: Collection[str] = ()  # the states that events keep for themselves, after the model's
    # A state that an event makes NaN to end the run, and the reason; see `event_queue`.
    alarms: Mapping[str, str] = field(default_factory=dict)
    rearmed: Sequence[int] = ()  # the events that are armed even if a run has given states

    @property
    def leaves(self) -> list[int]:
        return self.graph.states(len(self.states))

    @property
    def varying_leaves(self) -> list[int]:
        """The time, and the states but for those that only events change."""
        zero = self.graph.number(0)
        pairs = zip(self.leaves, self.derivatives, strict=True)
        return [self.graph.add("time"), *(leaf for leaf, rate in pairs if rate != zero)]


def build_system(
    terms: Mapping[str, Sequence[tuple[str, Rate]]],
    initial: Mapping[str, Expression],
    definitions: Mapping[str, Expression],
    outputs: Mapping[str, Expression],
    parameters: Sequence[str],
    inputs: Degrees,
    jumps: Sequence[Jump],
    shapes: ArrayShapes = NO_ARRAYS,
    chains: Mapping[str, Sequence[str]] | None = None,
) -> System:
    """Resolve the names. Each state's derivative is the sum of its terms, each signed + or -.

    Each of `chains` is a state to the other arguments, and the sum of its parts among the `terms`.
    Those sums are the first outputs.
    """
    states = tuple(terms)
    chains = chains or {}
    kinds = {
        "state": [*states, *chains],
        "parameter": parameters,
        "input": inputs,
        "definition": definitions,
        "output": outputs,
    }
    axes = dict.fromkeys(shapes.labels, "an axis")
    check_names(axes, **{kind: _arrays(names, shapes) for kind, names in kinds.items()})
    initial = _initial_by_part(terms, initial, chains)
    totals = {name: total_of_parts(name, parts) for name, parts in chains.items()}

    graph = Graph()
    given = given_scope(graph, parameters, inputs)
    named = {**totals, **definitions, **outputs}
    leaves = {name: graph.add("state", value=row) for row, name in enumerate(states)}
    running = Lowering(graph, given | leaves, named)
    running.nodes_of(named)
    starting = Lowering(graph, given, {**named, **initial}).nodes_of(states)
    derivatives = [_sum(running, terms[state]) for state in states]
    triggers = [running.add(jump.trigger) for jump in jumps]
    rows = len(parameters) + input_row_count(inputs)
    rises = [
        graph.add(">", trigger, graph.add("parameter", value=row))
        for row, trigger in enumerate(triggers, rows)
    ]
    for jump in jumps:
        unknown = [name for name in jump.values if name not in leaves and name not in chains]
        require_known(unknown, _arrays(kinds["state"], shapes), "state", "an event", ModelError)

    events = _Events(running, given, leaves, named, chains, shapes)
    hidden = HiddenStates(graph, len(states))
    after, watches = events.lowered(jumps, triggers, rises, hidden)
    require_no_instants(graph, [*derivatives, *triggers])
    zeros = [graph.number(0) for _ in hidden.leaves]
    hidden_after = [hidden.after[leaf] for leaf in hidden.leaves.values()]
    return System(
        graph,
        rows,
        (*states, *hidden.leaves),
        [*derivatives, *zeros],
        initial=[*starting, *zeros],
        outputs=running.nodes_of([*totals, *outputs]),
        scope=running.scope,
        triggers=[*triggers, *watches],
        armed=[*(jump.armed for jump in jumps), *[False] * len(watches)],
        after=dict(enumerate([*after.values(), *hidden_after])),
        hidden=tuple(hidden.leaves),
        alarms=hidden.alarms,
        rearmed=[event for event, jump in enumerate(jumps) if jump.is_rearmed],
    )


@dataclass(frozen=True)
class _Events:
    """Lowers jumps to what the states are after one turn of `solvers.events`."""

    running: Lowering
    given: dict[str, int]
    leaves: dict[str, int]
    named: Mapping[str, Expression]
    chains: Mapping[str, Sequence[str]]
    shapes: ArrayShapes

    def lowered(
        self,
        jumps: Sequence[Jump],
        triggers: Sequence[int],
        rises: Sequence[int],
        hidden: HiddenStates,
    ) -> tuple[dict[str, int], list[int]]:
        """The model's states, and any further triggers. Alarms wait until no event fires."""
        graph = self.running.graph
        firing = [(jump, rise) for jump, rise in zip(jumps, rises, strict=True) if not jump.alarm]
        from_file = [self._queued(jump, rise) for jump, rise in firing if jump.timing]
        if needs_queue(graph, from_file, self.leaves):
            turn = take_turn([self._queued(*pair) for pair in firing], self.leaves, hidden)
        else:
            turn = self._all_at_once(firing)
        for jump, trigger in zip(jumps, triggers, strict=True):
            if jump.alarm:
                is_quiet = graph.add("not", turn.any_fired)
                hidden.add_alarm(graph.add("and", is_quiet, trigger), jump.alarm)
        if hidden.leaves:
            hidden.add_turn_counter(turn.any_fired)
        return turn.after, turn.watches

    def _all_at_once(self, firing: Sequence[tuple[Jump, int]]) -> Turn:
        graph = self.running.graph
        after = dict(self.leaves)
        for jump, rises in firing:
            now = Lowering(graph, self.given | after, self.named)
            fires = rises if jump.persistent else graph.add("and", rises, now.add(jump.trigger))
            seen = now if jump.in_turn else self.running
            for name, value in _values_after(jump, seen, self.chains, self.shapes).items():
                after[name] = graph.add("if", fires, value, after[name])
        return Turn(after, any_of(graph, [rises for _, rises in firing]), [])

    def _queued(self, jump: Jump, rises: int) -> Queued:
        running = self.running
        timing = jump.timing or Timing("an event")
        return Queued(
            name=timing.name,
            trigger=running.add(jump.trigger),
            rises=rises,
            values=_values_after(jump, running, self.chains, self.shapes),
            at_execution=jump.in_turn,
            persistent=jump.persistent,
            delay=running.add(timing.delay) if timing.delay else None,
            priority=running.add(timing.priority) if timing.priority else None,
            volumes={name: running.scope[volume] for name, volume in timing.volumes.items()},
            most_pending=timing.most_pending,
        )


def _arrays(names: Collection[str], shapes: ArrayShapes) -> list[str]:
    return list(shapes.grouped(names) if shapes.axes else names)


def _initial_by_part(
    terms: Mapping[str, Sequence[tuple[str, Rate]]],
    initial: Mapping[str, Expression],
    chains: Mapping[str, Sequence[str]],
) -> dict[str, Expression]:
    """Those who start in a chain have only just entered it."""
    by_part = {name: formula for name, formula in initial.items() if name not in chains}
    for name, (first, *others) in chains.items():
        by_part |= {first: initial[name], **dict.fromkeys(others, parse(0, initial[name].place))}
    require_known(by_part, terms, "state", "initial", ModelError)
    for state in terms:
        if state not in by_part:
            quoted = f' ("{terms[state][0][1].formula.text}")' if terms[state] else ""
            raise ModelError(
                f"State {state!r}{quoted} has no initial value; add it to initial.", "initial"
            )
    return by_part


def _values_after(
    jump: Jump, seen: Lowering, chains: Mapping[str, Sequence[str]], shapes: ArrayShapes
) -> dict[str, int]:
    graph = seen.graph
    values: dict[str, int] = {}
    for name, formula in jump.values.items():
        (before,) = seen.nodes_of([name])
        value = seen.add(formula)
        if name in jump.shifted:
            value = graph.add("+", before, value)
        if name in chains and takes_from_others(formula, name, shapes):
            stage = {element: chains[element] for element in shapes.elements(shapes.array_of(name))}
            values |= dict(
                zip(chains[name], parts_after_transfer(seen, stage, formula, value), strict=True)
            )
        elif name in chains:
            parts = parts_after_event(graph, seen.nodes_of(chains[name]), before, value)
            values |= dict(zip(chains[name], parts, strict=True))
        else:
            values[name] = value
    return values


def with_integrals(system: System, names: Sequence[str]) -> System:
    """With a further state for the integral of each of these states or outputs."""
    return _with_states(
        system, {f"the integral of {name}": system.scope[name] for name in names}.items()
    )


def with_integral_and_peak(system: System, names: Sequence[str]) -> System:
    """With three more states: the integral of a state or output, its peak, and the time of that.

    A further row of parameters has the position among `names` of the one that a run follows.
    """
    graph = system.graph
    rows = range(system.rows, system.rows + len(system.triggers) + 1)
    choice, *_ = nodes = [graph.add("parameter", value=row) for row in rows]
    after = graph.substitute(list(system.after.values()), dict(pairwise(nodes)))

    def chosen(first: int, end: int) -> int:
        middle = (first + end) // 2
        if middle == first:
            return system.scope[names[first]]
        is_before = graph.add("<", choice, graph.number(middle))
        return graph.add("if", is_before, chosen(first, middle), chosen(middle, end))

    name = f"the integral of {names[0] if len(names) == 1 else base_name(names[0])}"
    rates = chosen(0, len(names)), graph.number(0), graph.number(0)
    return replace(
        _with_states(system, [(name, rate) for rate in rates]),
        rows=system.rows + 1,
        after=dict(zip(system.after, after, strict=True)),
        tracks_peak=True,
    )


def _with_states(system: System, rates: Collection[tuple[str, int]]) -> System:
    """With these further states, which start at 0, and with no outputs."""
    derivatives = [*system.derivatives, *(rate for _, rate in rates)]
    require_no_instants(system.graph, derivatives)
    return replace(
        system,
        states=(*system.states, *(name for name, _ in rates)),
        derivatives=derivatives,
        initial=[*system.initial, *[system.graph.number(0)] * len(rates)],
        outputs=[],
    )


def given_scope(graph: Graph, parameters: Sequence[str], inputs: Degrees) -> dict[str, int]:
    """The nodes of the time, pi, the parameters and the inputs."""
    time = graph.add("time")
    given = {"pi": graph.number(math.pi), "t": time}
    given |= {name: graph.add("parameter", value=row) for row, name in enumerate(parameters)}
    return given | input_nodes(graph, len(parameters), inputs)


def check_names(reserved: Mapping[str, str], **kinds: Sequence[str]) -> None:
    """Refuse a name that no equation could use, or that stands for two things."""
    taken = {"t": "the time", **reserved}
    letters = "use letters, digits and _, starting with a letter"
    for kind, names in kinds.items():
        for name in names:
            if not is_name(name):
                raise ModelError(
                    f"The {kind} name {name!r} cannot stand in an equation; "
                    f"{'declare its axes in axes=' if '[' in str(name) else letters}.",
                    name,
                )
            if name in taken:
                raise ModelError(
                    f"The {kind} {name!r} has the same name as {taken[name]}; rename it.", name
                )
            taken[name] = f"one of the {kind}s"


def resolve(
    graph: Graph, given: Mapping[str, int], named: Mapping[str, Expression]
) -> dict[str, int]:
    """The scope `given`, extended by named expressions that may use each other in any order."""
    lowering = Lowering(graph, given, named)
    lowering.nodes_of(named)
    return lowering.scope


def _sum(lowering: Lowering, terms: Sequence[tuple[str, Rate]]) -> int:
    graph = lowering.graph
    total = None
    for sign, rate in terms:
        term = rate.added_to(lowering)
        if total is None:
            total = term if sign == "+" else graph.add("negative", term)
        else:
            total = graph.add(sign, total, term)
    return graph.number(0) if total is None else total


def add_expression(graph: Graph, expression: Expression, scope: Mapping[str, int]) -> int:
    """As `Graph.add_expression`, with an error that names any name not in `scope`."""
    return Lowering(graph, scope).add(expression)
