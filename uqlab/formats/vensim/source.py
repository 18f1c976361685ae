"""What a Vensim or XMILE file says, in one form for both."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from uqlab.core.errors import ModelError
from uqlab.solvers import fixed_step

MOST_ELEMENTS = 100_000  # variables in a model, counting every element of an array

LEAVE_OUT = "replace it, or choose outputs= that do not depend on it"
TABLE_KINDS = {
    "continuous": fixed_step.LINEAR,
    "extrapolate": fixed_step.EXTRAPOLATED,
    "discrete": fixed_step.EARLIER,
    "forward": fixed_step.LATER,
    "raw": fixed_step.MISSING,
}

Dialect: TypeAlias = Literal["vensim", "xmile"]


def key(name: str) -> str:
    """What is the same in all spellings of a name: case, spaces and underscores do not count."""
    return re.sub(r"[\s_]+", " ", spelling(name)).strip().casefold()


def spelling(name: str) -> str:
    """A name without its quotes and line breaks."""
    name = re.sub(r'^"(.*)"$', r"\1", name.strip(), flags=re.DOTALL)
    return " ".join(name.replace('\\"', '"').replace("\\n", " ").split())


def unsupported(what: str, remedy: str) -> ModelError:
    return ModelError(f"{what} is not supported; {remedy}.")


def require_few(count: float) -> None:
    if count > MOST_ELEMENTS:
        raise ModelError(
            f"There are more than {MOST_ELEMENTS:,} variables and array elements; use fewer."
        )


@dataclass(frozen=True)
class Table:
    """A lookup, a graphical function or a series of data. Its kind is one of `TABLE_KINDS`."""

    x: Sequence[float]
    y: Sequence[float]
    kind: str = "continuous"

    def __post_init__(self) -> None:
        if len(self.x) != len(self.y) or not self.x or (np.diff(self.x) < 0).any():
            raise ModelError("A lookup needs one y for each x, with x rising; correct its points.")

    def __call__(self, at: float) -> float:
        with np.errstate(all="ignore"):
            x, y = np.array([self.x, self.y])
            return float(fixed_step.look_up(TABLE_KINDS[self.kind], x, y, at))


class Unusable(NamedTuple):
    """In the place of an equation or a value. It is an error only once it is needed."""

    reason: str


@dataclass(frozen=True)
class Definition:
    """One equation, which holds for all elements that `subscripts` cover and `excepted` do not.

    With `flows`, as (inflows, outflows), it is the initial value of a stock. A `table` is applied
    to it, or stands alone. `obstacle` names a feature that keeps it from being run.

    Checkpoints hash its `repr`, so further fields must stay out of that; see `Source.digest`.
    """

    name: str
    equation: str
    subscripts: Sequence[str] = ()
    excepted: Sequence[Sequence[str]] = ()
    dimensions: Sequence[str] = ()  # of the whole array, where the format declares them
    unit: str = ""
    description: str = ""
    table: Table | None = None
    flows: tuple[Sequence[str], Sequence[str]] | None = None
    non_negative: bool = False
    obstacle: str = ""
    data: str = field(default="", repr=False)  # of a data variable: the kind of its `Table`
    values: Sequence[float | Table | Unusable] = field(default=(), repr=False)  # from a file
    module: str = field(default="", repr=False)  # what comes before the names in its equation

    @property
    def row(self) -> list[str]:
        """Its left and right side, for reports."""
        left = self.name + (f"[{','.join(self.subscripts)}]" if self.subscripts else "")
        if self.flows:
            inflows, outflows = self.flows
            terms = [f"+ {name}" for name in inflows] + [f"- {name}" for name in outflows]
            return [left, f"INTEG({' '.join(terms).removeprefix('+ ') or 0}, {self.equation})"]
        return [left, f"LOOKUP({self.equation})" if self.table else self.equation]


class Macro(NamedTuple):
    """Its result is the variable that has its own name."""

    arguments: Sequence[str]
    definitions: list[Definition]


@dataclass
class Source:
    """A whole file. `dimensions`, `mappings` and `macros` go by `key`."""

    dialect: Dialect
    method: str  # "euler" or "rk4"
    definitions: list[Definition] = field(default_factory=list)
    dimensions: dict[str, list[str]] = field(default_factory=dict)
    mappings: set[tuple[str, str]] = field(default_factory=set)
    # For a range and one that it is mapped to, what each of its elements stands for there.
    mapped_elements: dict[tuple[str, str], list[str]] = field(default_factory=dict)
    macros: dict[str, Macro] = field(default_factory=dict)
    clock: Mapping[str, str] = field(default_factory=dict)  # start, stop, dt and save as equations
    time_unit: str = ""

    def digest(self, start: float, dt: float | None) -> bytes:
        """Of all that it means, with what was read from other files."""
        meaning = self.definitions, self.dimensions, sorted(self.mappings), self.macros
        text = repr((meaning, self.method, start, dt))
        in_macros = [part for macro in self.macros.values() for part in macro.definitions]
        further = [
            (definition.name, definition.data, definition.values, definition.module)
            for definition in (*self.definitions, *in_macros)
            if definition.data or definition.values or definition.module
        ]
        if further or self.mapped_elements:
            text += repr((further, self.mapped_elements))
        return hashlib.sha256(text.encode()).digest()
