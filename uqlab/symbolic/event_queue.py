"""Events with delays and priorities, and conditions that end a run, lowered to hidden states.

The meaning is that of SBML Level 3 Version 2 Core, "Detailed semantics of events". A trigger that
rises adds a *firing* to its event's queue, with the time at which it is due and any values that are
taken then. In each turn of `solvers.events`, the firing that is due and has the highest priority is
executed, and so every trigger is tested again before the next.

A queue is a count and a fixed number of slots, in the order of their due times. They are states
that only events change, so the solvers and the adjoints need to know nothing of them. Where a run
cannot go on, such a state becomes NaN, and `System.alarms` has the reason.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import combinations
from typing import NamedTuple

from uqlab.core.numbers import EPSILON
from uqlab.symbolic.graph import Graph

SAME_TIME = 64 * EPSILON  # the relative round-off of a due time
NEVER = 1e300  # stands for an infinite delay, as a state must be finite


@dataclass(frozen=True, kw_only=True)
class Queued:
    """An event. Its formulas are nodes of the graph, and go by the names of the states it sets."""

    name: str  # as in "the event E1"
    trigger: int
    rises: int  # whether the trigger has risen since the last turn
    values: Mapping[str, int]
    at_execution: bool  # whether the values are taken then, or when the trigger rises
    persistent: bool  # if not, a trigger that falls calls the firing off
    delay: int | None
    priority: int | None
    volumes: Mapping[str, int]  # for an amount whose concentration is what a firing keeps
    most_pending: int


class _Footprint(NamedTuple):
    """The nodes that decide what some events do, and the states that they set."""

    reads: set[int]
    writes: set[int]


class HiddenStates:
    """States after the model's own. They start at 0, and only events change them."""

    def __init__(self, graph: Graph, first_row: int) -> None:
        self.graph = graph
        self.leaves: dict[str, int] = {}
        self.after: dict[int, int] = {}  # by leaf
        self.alarms: dict[str, str] = {}
        self._first_row = first_row

    def add(self, name: str, alarm: str | None = None) -> int:
        """The leaf of a new state. `alarm` says why a run ends if it becomes NaN."""
        while name in self.leaves:
            name += "′"
        self.leaves[name] = self.graph.add("state", value=self._first_row + len(self.leaves))
        if alarm:
            self.alarms[name] = alarm
        return self.leaves[name]

    def add_alarm(self, condition: int, reason: str) -> None:
        leaf = self.add("an alarm", reason)
        self.after[leaf] = _nan_if(self.graph, condition, leaf)

    def add_turn_counter(self, any_fired: int) -> None:
        """The solver takes another turn if a state has changed, and so it does after any firing."""
        leaf = self.add("the model")
        self.after[leaf] = self.graph.add("+", leaf, any_fired)


class Turn(NamedTuple):
    after: dict[str, int]  # the model's states
    any_fired: int
    watches: list[int]  # further triggers, which never rise but stop the solver at the due times


def needs_queue(graph: Graph, events: Sequence[Queued], leaves: Mapping[str, int]) -> bool:
    """False if it comes to the same to execute all that are triggered together in one turn.

    That would miss a trigger which one of them changes and another changes back.
    """
    if any(event.delay is not None for event in events):
        return True
    if len(events) > 1 and any(event.priority is not None for event in events):
        return True
    for watcher in events:
        reads = _reads(graph, [watcher.trigger])
        writers = [event for event in events if reads & _writes(event, leaves)]
        by_time = Counter(_set_time(graph, event.trigger) for event in writers)
        if by_time.pop(None, 0) + max(by_time.values(), default=0) > 1:
            return True
    return False


def take_turn(events: Sequence[Queued], leaves: Mapping[str, int], hidden: HiddenStates) -> Turn:
    """Update every queue, and execute one firing. Without priorities, it is the first event's."""
    graph = hidden.graph
    assigned = {leaves[name] for event in events for name in event.values}
    queues = [_Queue(event, assigned, hidden) for event in events]
    chosen = _chosen(graph, queues)
    after = dict(leaves)
    for queue, is_chosen in zip(queues, chosen, strict=True):
        for name, value in queue.first_values().items():
            after[name] = graph.add("if", is_chosen, value, after[name])
        queue.drop_first_if(is_chosen)

    ties = [
        _all(graph, chosen[i], queues[j].is_due, graph.add("==", first, second))
        for i, j in _conflicts(graph, events, leaves)
        if (first := events[i].priority) is not None and (second := events[j].priority) is not None
    ]
    if ties:
        hidden.add_alarm(
            any_of(graph, ties),
            "events that act on each other are due with the same priority, for which SBML asks "
            "for a random order (give them different priorities)",
        )
    watches = [queue.watch() for queue in queues if queue.event.delay is not None]
    return Turn(after, any_of(graph, [queue.is_due for queue in queues]), watches)


def any_of(graph: Graph, conditions: Sequence[int]) -> int:
    return reduce(partial(graph.add, "or"), conditions) if conditions else graph.number(0)


class _Column(NamedTuple):
    """One number of each firing: the slots, and what they hold once this turn's firing is in."""

    slots: list[int]
    filled: list[int]


class _Queue:
    """The pending firings of one event. `assigned` are the leaves that any event sets."""

    def __init__(self, event: Queued, assigned: set[int], hidden: HiddenStates) -> None:
        graph = hidden.graph
        self.event = event
        self._graph = graph
        self._hidden = hidden
        kept = _kept_values(graph, event, assigned)
        self._size = _slots_needed(graph, event, assigned, bool(kept))
        self._count_before = hidden.add(
            f"the queue of {event.name}",
            f"{event.name} has more than {self._size} firings pending "
            "(raise most_pending in load_sbml or load_petab)",
        )
        self._count = graph.add("+", self._count_before, event.rises)
        if not event.persistent:
            self._count = graph.add("if", event.trigger, self._count, graph.number(0))
        self.is_due = graph.add(">", self._count, graph.number(0))

        # For each slot, whether it has a firing that goes ahead of a new one.
        self._ahead = [
            graph.add(">", self._count_before, graph.number(slot)) for slot in range(self._size)
        ]
        self._due = None if event.delay is None else self._add_due_times(event.delay)
        self._values = {
            name: self._column(self._slots(f"{name} (in {event.name})"), value)
            for name, value in kept.items()
        }

    def first_values(self) -> dict[str, int]:
        values = dict(self.event.values)
        for name, column in self._values.items():
            values[name] = column.filled[0]
            if name in self.event.volumes:
                values[name] = self._graph.add("*", values[name], self.event.volumes[name])
        return values

    def drop_first_if(self, is_chosen: int) -> None:
        graph = self._graph
        after = self._hidden.after
        for slots, filled in filter(None, [self._due, *self._values.values()]):
            moved_up = [*filled[1:], filled[-1]]
            for slot, stays, moves in zip(slots, filled, moved_up, strict=True):
                after[slot] = graph.add("if", is_chosen, moves, stays)
        after[self._count_before] = graph.add("-", self._count, is_chosen)
        if self._size:
            is_full = graph.add(">", self._count, graph.number(self._size))
            after[self._count_before] = _nan_if(graph, is_full, after[self._count_before])

    def watch(self) -> int:
        """It has a root where the first firing is due. It is 0, or the solver would count it."""
        assert self._due is not None
        graph = self._graph
        overdue = graph.add("-", graph.add("time"), self._due.slots[0])
        root = graph.add("if", self._count_before, overdue, graph.number(-1))
        return graph.add("and", graph.add(">=", root, graph.number(0)), graph.number(0))

    def _add_due_times(self, delay: int) -> _Column:
        graph = self._graph
        time = graph.add("time")
        slots = self._slots(
            f"the time of {self.event.name}",
            f"{self.event.name} has a delay that is negative or not a number "
            "(bound its parameters)",
        )
        is_invalid = graph.add("not", graph.add(">=", delay, graph.number(0)))
        due = graph.add("+", time, graph.add("min", delay, graph.number(NEVER)))
        due = _nan_if(graph, is_invalid, due)
        self._ahead = [
            graph.add("and", is_taken, graph.add("<=", slot, due))
            for is_taken, slot in zip(self._ahead, slots, strict=True)
        ]
        column = self._column(slots, due)
        round_off = graph.add("*", graph.number(SAME_TIME), graph.add("abs", time))
        has_come = graph.add("<=", column.filled[0], graph.add("+", time, round_off))
        self.is_due = graph.add("and", self.is_due, has_come)
        return column

    def _slots(self, name: str, alarm: str | None = None) -> list[int]:
        return [self._hidden.add(name, alarm) for _ in range(self._size)]

    def _column(self, slots: list[int], new: int) -> _Column:
        """A new firing is inserted behind those that go ahead of it, and the rest move down."""
        graph = self._graph
        filled = []
        for position, slot in enumerate(slots):
            incoming = new
            if position:
                incoming = graph.add("if", self._ahead[position - 1], new, slots[position - 1])
            inserted = graph.add("if", self._ahead[position], slot, incoming)
            filled.append(graph.add("if", self.event.rises, inserted, slot))
        return _Column(slots, filled)


def _kept_values(graph: Graph, event: Queued, assigned: set[int]) -> dict[str, int]:
    """Those that a firing takes along, as they may be different by the time it is executed."""
    kept = {}
    for name, value in ({} if event.at_execution else event.values).items():
        if event.delay is None:
            may_change = bool(assigned & _reads(graph, [value]))
        else:
            may_change = graph.nodes[value].operation != "number"
        if may_change and name in event.volumes:
            kept[name] = graph.add("/", value, event.volumes[name])
        elif may_change:
            kept[name] = value
    return kept


def _slots_needed(graph: Graph, event: Queued, assigned: set[int], keeps_values: bool) -> int:
    """No slots where the firings are all alike, so that their count says everything."""
    if event.delay is None and not keeps_values:
        return 0
    if event.delay is None:
        may_rise_again = bool(assigned & _reads(graph, [event.trigger]))
    else:
        may_rise_again = _set_time(graph, event.trigger) is None
    return event.most_pending if may_rise_again and event.persistent else 1


def _chosen(graph: Graph, queues: Sequence[_Queue]) -> list[int]:
    """For each queue, whether it is the first of those that are due with the highest priority."""
    lowest = graph.number(-math.inf)
    highest = lowest
    any_yet = graph.number(0)
    leads = []
    for queue in queues:
        priority = lowest if queue.event.priority is None else queue.event.priority
        is_better = graph.add("or", graph.add("not", any_yet), graph.add(">", priority, highest))
        leads.append(graph.add("and", queue.is_due, is_better))
        highest = graph.add("if", leads[-1], priority, highest)
        any_yet = graph.add("or", any_yet, queue.is_due)
    chosen = []
    any_later = graph.number(0)
    for has_led in reversed(leads):
        chosen.append(graph.add("and", has_led, graph.add("not", any_later)))
        any_later = graph.add("or", any_later, has_led)
    return chosen[::-1]


def _conflicts(
    graph: Graph, events: Sequence[Queued], leaves: Mapping[str, int]
) -> list[tuple[int, int]]:
    """The pairs of events with priorities whose order may matter, with all that they set off."""
    triggers = [_reads(graph, [event.trigger]) for event in events]
    footprints = {}
    for position, event in enumerate(events):
        if event.priority is None:
            continue
        values = event.values if event.at_execution else event.volumes
        reads = _reads(graph, [event.trigger, event.priority, *values.values()])
        writes = _writes(event, leaves)
        waiting = set(range(len(events)))
        while set_off := {other for other in waiting if triggers[other] & writes}:
            waiting -= set_off
            for other in map(events.__getitem__, set_off):
                formulas = [other.trigger, other.delay, other.priority, *other.values.values()]
                reads |= _reads(graph, [node for node in formulas if node is not None])
                writes |= _writes(other, leaves)
        footprints[position] = _Footprint(reads, writes)
    return [
        (i, j)
        for (i, one), (j, other) in combinations(footprints.items(), 2)
        if one.writes & (other.reads | other.writes) or other.writes & one.reads
    ]


def _reads(graph: Graph, formulas: Iterable[int]) -> set[int]:
    return set(graph.needed_by(formulas))


def _writes(event: Queued, leaves: Mapping[str, int]) -> set[int]:
    return {leaves[name] for name in event.values}


def _set_time(graph: Graph, trigger: int) -> float | None:
    """The number in a trigger such as `t >= 5`, which rises just once. None for any other."""
    operation, arguments, _ = graph.nodes[trigger]
    if operation not in (">", ">="):
        return None
    left, right = (graph.nodes[argument] for argument in arguments)
    return right.value if (left.operation, right.operation) == ("time", "number") else None


def _all(graph: Graph, *conditions: int) -> int:
    return reduce(partial(graph.add, "and"), conditions)


def _nan_if(graph: Graph, condition: int, otherwise: int) -> int:
    return graph.add("if", condition, graph.add("/", graph.number(0), graph.number(0)), otherwise)
