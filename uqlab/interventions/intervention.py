"""`Intervention`: a change to a model's parameters."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from uqlab.core.card import ModelCard
from uqlab.core.errors import UsageError, require_known
from uqlab.core.numbers import is_number
from uqlab.core.wording import number
from uqlab.models.batch import Batch, Change
from uqlab.models.model import Model


@dataclass(frozen=True)
class Intervention:
    """Multiplies parameters by `scale`, adds `shift` to them, or `set`s them, in every draw.

    A parameter that is both scaled and shifted is scaled first. The change acts from `start`, by
    default the model's own start, until just before `end`. It may carry a parameter beyond its
    bounds, which describe the baseline.

    For a `PopulationModel`, `where` picks those it acts on, anew at each step, by their columns and
    states: each has a value, a list of values, or a range (from, below).
    """

    name: str
    _: KW_ONLY
    scale: Mapping[str, float] | None = None
    shift: Mapping[str, float] | None = None
    set: Mapping[str, float] | None = None
    start: float | None = None
    end: float | None = None
    where: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise UsageError(f"An intervention needs a name first, but got {self.name!r:.60}.")
        if fault := self._fault():
            raise UsageError(f"The intervention {self.name!r} {fault}", self.name)

    def _fault(self) -> str | None:
        for kind in ("scale", "shift", "set"):
            given = getattr(self, kind)
            if given is not None and not (
                isinstance(given, Mapping) and all(map(is_number, given.values()))
            ):
                return f"has {kind}={given!r:.60}; give numbers by name, as in {{'beta': 0.6}}."
        if not (self.scale or self.shift or self.set):
            return "changes nothing; give it scale=, shift= or set=."
        for name in self.set or {}:
            if name in {**(self.scale or {}), **(self.shift or {})}:
                return f"both sets {name!r} and scales or shifts it; choose one."
        if not all(moment is None or is_number(moment) for moment in (self.start, self.end)):
            return "needs finite numbers in model time as its start and end."
        if self.start is not None and self.end is not None and self.end <= self.start:
            return f"ends at {self.end:g} but starts at {self.start:g}; end it after its start."
        if self.where is not None and not (
            isinstance(self.where, Mapping)
            and self.where
            and all(
                len(v) == 2 and all(isinstance(e, Real) for e in v) and v[0] < v[1]
                for v in self.where.values()
                if isinstance(v, tuple)
            )
        ):
            return "needs where= as in {'sex': 'female', 'region': ['N', 'S'], 'age': (5, 18)}."
        return None

    def _change(self, model: Model) -> Change:
        """This intervention for a model; an end that never comes is infinite."""
        scale, shift = self.scale or {}, self.shift or {}
        pairs = {name: (scale.get(name, 1.0), shift.get(name, 0.0)) for name in {**scale, **shift}}
        pairs |= {name: (0.0, value) for name, value in (self.set or {}).items()}
        require_known(pairs, model.parameters, "parameter", f"the intervention {self.name!r}")
        start = -math.inf if self.start is None or self.start <= model._start else self.start
        change = Change(start, math.inf if self.end is None else self.end, pairs, self.where)
        if self.where and not model._has_individuals:
            raise UsageError(
                f"The intervention {self.name!r} has where=; use it on a PopulationModel."
            )
        if not model._timed and not is_throughout(change):
            raise UsageError(
                f"The intervention {self.name!r} starts or ends during the run, and a Python "
                "function cannot change a parameter then; leave out start and end, or make the "
                "timing a parameter of your function.",
                self.name,
            )
        return change

    def _text(self, card: ModelCard) -> str:
        parts = [f"{name} × {number(value)}" for name, value in (self.scale or {}).items()]
        for name, value in (self.shift or {}).items():
            parts.append(f"{name} {'−' if value < 0 else '+'} {number(abs(value))}")
        parts += [f"{name} = {number(value)}" for name, value in (self.set or {}).items()]
        for word, moment in (("from", self.start), ("until", self.end)):
            if moment is not None:
                unit = "" if card.calendar else f"{card.time_label} "
                parts.append(f"{word} {unit}{card.time_text(moment)}")
        for name, wanted in (self.where or {}).items():
            told = (
                "from {:g} to below {:g}".format(*wanted) if isinstance(wanted, tuple) else wanted
            )
            parts.append(f"where {name} is {told}")
        return ", ".join(parts)


def is_throughout(change: Change) -> bool:
    return math.isinf(change.start) and math.isinf(change.end) and not change.where


def apply(change: Change, baseline: Batch, model: Model) -> Batch:
    """The baseline's runs under a change."""
    if not is_throughout(change):
        return replace(baseline, changes=(*baseline.changes, change))
    theta = dict(baseline.theta)
    for name, (scale, shift) in change.scale_and_shift.items():
        value = theta.get(name, model.parameters[name].value)
        theta[name] = np.broadcast_to(value * float(scale) + shift, baseline.size)
    return replace(baseline, theta=theta)
