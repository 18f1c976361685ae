"""The times of a model's steps, and those that it saves.

The end, the step and the saving period may be formulas of the time. They may not depend on stocks,
as all runs share them.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from uqlab.core.errors import ModelError, UsageError
from uqlab.core.numbers import Array
from uqlab.formats.vensim.equations import Equations, computed, number_in
from uqlab.formats.vensim.lowering import Lowering
from uqlab.formats.vensim.source import Table
from uqlab.symbolic.graph import Node

MOST_STEPS = 1_000_000
CLOSE = 1e-6  # of a step, within which two times are the same


@dataclass(frozen=True)
class Setting:
    """A formula of the time alone. Its result is the last of its nodes."""

    nodes: tuple[tuple[int, Node], ...]
    tables: tuple[Table, ...]
    constant: float | None

    @classmethod
    def of(cls, equations: Equations, node: int, name: str) -> "Setting":
        lowering = Lowering(equations)
        graph = lowering.graph
        formula = lowering.formula(node)
        if formula in graph.on_state:
            raise ModelError(
                f"{name} changes with a stock or a delay; make it a constant, or a formula of the "
                "time."
            )
        nodes = tuple((part, graph.nodes[part]) for part in graph.needed_by([formula]))
        return cls(nodes, tuple(equations.tables), number_in(graph, formula))

    def at(self, time: float) -> float:
        values: dict[int, float] = {}
        for node, (operation, arguments, value) in self.nodes:
            operands = [values[argument] for argument in arguments]
            if operation == "lookup":
                value = self.tables[int(value)](*operands)
            elif operation == "time":
                value = time
            elif operands:
                value = computed(operation, operands)
            values[node] = value
        return value


@dataclass(frozen=True)
class StepClock:
    start: float
    stop: Setting
    dt: Setting
    save: Setting

    @classmethod
    def of(
        cls, equations: Equations, nodes: Mapping[str, int], names: Mapping[str, str]
    ) -> "StepClock":
        """`nodes` and `names` have "start", "stop", "dt" and "save"."""
        settings = {part: Setting.of(equations, nodes[part], names[part]) for part in names}
        setting = settings.pop("start")
        start = setting.at(0)
        if setting.constant is None and setting.at(start) != start:
            raise ModelError(f"{names['start']} depends on the time; make it a constant.")
        return cls(start, **settings)

    @property
    def varies(self) -> bool:
        return None in (self.stop.constant, self.dt.constant, self.save.constant)

    def saved_times(self) -> Array:
        start = self.start
        stop, dt, save = (setting.at(start) for setting in (self.stop, self.dt, self.save))
        shortest = min(dt, save)
        most = math.inf if self.varies else MOST_STEPS * shortest
        if not (math.isfinite(dt + save) and shortest > 0 and 0 <= stop - start <= most):
            raise ModelError(
                f"The model runs from {start:g} to {stop:g} in steps of {dt:g}, saving every "
                f"{save:g}; make it run forward, in at most {MOST_STEPS:,} steps."
            )
        if not self.varies:
            return _evenly(start, save, math.floor((stop - start) / save + CLOSE) + 1)
        saved = []
        due = start
        for time, step in self.steps():
            if time >= due - CLOSE * step:
                saved.append(time)
                due = time + self.save.at(time)
            if time >= self.stop.at(time) - CLOSE * step:
                break
        return np.array(saved)

    def steps(self) -> Iterator[tuple[float, float]]:
        """The beginning and the length of each step, for as long as they are asked for."""
        time = self.start
        for count in range(1, MOST_STEPS + 2):
            step = self.dt.at(time)
            if not 0 < step < math.inf:
                raise ModelError(f"The time step is {step:g} at t = {time:g}; keep it above 0.")
            yield time, step
            time = _tidy(time + step if self.dt.constant is None else self.start + count * step)
        raise ModelError(f"The run takes more than {MOST_STEPS:,} steps; end it earlier.")

    def require_reachable(self, times: Array) -> None:
        dt = self.dt.at(self.start)
        if times.min() < self.start - CLOSE * dt:
            raise UsageError(
                f"The time {times.min():g} lies before the model's start at {self.start:g}; "
                "leave it out, or start earlier in the model's file."
            )
        if self.dt.constant and times.max() > self.start + MOST_STEPS * dt:
            raise UsageError(
                f"The time {times.max():g} lies more than {MOST_STEPS:,} steps of {dt:g} from "
                "the start; stop earlier, or lengthen the step in the model's file."
            )


@lru_cache(maxsize=8)
def steps_until(clock: StepClock, end: float) -> tuple[Array, Array]:
    """The beginnings and the lengths of the steps, of which the last begins at or after `end`."""
    dt = clock.dt.constant
    if dt is not None:
        count = max(math.ceil((end - clock.start) / dt - CLOSE), 0) + 1
        return _evenly(clock.start, dt, count), np.full(count, dt)
    steps = []
    for time, step in clock.steps():
        steps.append((time, step))
        if time >= end - CLOSE * step:
            break
    times, lengths = np.array(steps).T.copy()
    return times, lengths


def _evenly(start: float, gap: float, count: int) -> Array:
    return np.array([_tidy(start + index * gap) for index in range(count)])


def _tidy(time: float) -> float:
    """Without the round-off by which 3 × 0.1 is not 0.3."""
    return float(f"{time:.15g}")
