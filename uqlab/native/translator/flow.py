"""Branches and loops, and what the variables stand for where paths meet.

Variables are never in memory. Each path keeps the value of each name, and where paths meet, a leaf
that differs between them becomes a phi node (Brandis and Mössenböck 1994, ACM Trans Program Lang
Syst 16:1684).
"""

from collections.abc import Callable, Collection, Sequence
from functools import reduce
from typing import NamedTuple

from llvmlite import ir

from uqlab.native.translator.emitter import Emitter
from uqlab.native.values import (
    Computed,
    Kind,
    Scalar,
    Unsupported,
    Value,
    Word,
    is_constant,
    is_natural,
    kind_if_any,
    leaves,
    map_leaves,
    wider,
)

UNUSABLE = object()  # stands for a variable that some path has not set, or has set to another type


class Path(NamedTuple):
    """One that has been left at the end of a block, to be taken up or joined later."""

    block: ir.Block
    names: dict[str, Value]


class Flow:
    """The path that is being written, within one call of a function."""

    def __init__(self, e: Emitter, names: dict[str, Value]) -> None:
        self.e = e
        self.names = names
        self.is_reachable = True

    def leave(self) -> list[Path]:
        """The present path, if there is one."""
        paths = [Path(self.e.builder.block, self.names)] if self.is_reachable else []
        self.is_reachable = False
        return paths

    def go_on_if(self, condition: Scalar) -> list[Path]:
        """Returns the path on which it does not hold, if there is one."""
        if is_constant(condition):
            return [] if condition else self.leave()
        builder = self.e.builder
        holds = builder.append_basic_block()
        fails = builder.append_basic_block()
        builder.cbranch(self.e.code(condition, Kind.BOOL), holds, fails)
        builder.position_at_end(holds)
        return [Path(fails, dict(self.names))]

    def join(self, paths: Sequence[Path]) -> None:
        """Go on where these paths and the present one meet."""
        builder = self.e.builder
        paths = [*paths, *self.leave()]
        self.is_reachable = bool(paths)
        if len(paths) == 1:
            builder.position_at_end(paths[0].block)
            self.names = paths[0].names
        elif paths:
            meeting = builder.append_basic_block()
            names = dict.fromkeys(name for path in paths for name in path.names)
            self.names = {name: self._merged(name, paths, meeting) for name in names}
            for path in paths:
                builder.position_at_end(path.block)
                builder.branch(meeting)
            builder.position_at_end(meeting)

    def repeat(
        self, assigned: Collection[str], turn: Callable[[], None], ways_out: Sequence[list[Path]]
    ) -> None:
        """A loop whose body `turn` writes. Paths leave it only by the lists in `ways_out`.

        If a turn widens a variable, the loop is thrown away and written again.
        """
        builder = self.e.builder
        blocks = builder.function.blocks
        (before,) = self.leave()
        types = {name: type_of(before.names[name]) for name in before.names if name in assigned}
        sizes = [(items, len(items)) for items in (blocks, *ways_out)]
        while True:
            head = builder.append_basic_block()
            builder.position_at_end(head)
            carried = {name: map_leaves(self._new_phi, kinds) for name, kinds in types.items()}
            self.names = before.names | carried
            self.is_reachable = True
            turn()
            paths = [before, *self.leave()]
            widest = {
                name: _widest(kinds, type_of(paths[-1].names[name]))
                for name, kinds in types.items()
            }
            if widest == types:
                break
            types = widest
            for items, size in sizes:
                del items[size:]
        for path in paths:
            builder.position_at_end(path.block)
            for name, phis in carried.items():
                if phis is not UNUSABLE:
                    map_leaves(self._feed, phis, path.names[name])
            builder.branch(head)

    def _merged(self, name: str, paths: Sequence[Path], meeting: ir.Block) -> Value:
        values = [path.names.get(name, UNUSABLE) for path in paths]
        if all(value is values[0] for value in values):
            return values[0]
        types = reduce(_widest, map(type_of, values))
        if types is UNUSABLE:
            return UNUSABLE

        def merge(kind: Kind, *candidates: Value) -> Value:
            if all(_is_same(candidates[0], other) for other in candidates):
                return candidates[0]
            self.e.builder.position_at_end(meeting)
            code = self.e.builder.phi(self.e.unit.types[kind])
            phi = Computed(kind, code, all(map(is_natural, candidates)))
            for path, candidate in zip(paths, candidates, strict=True):
                self.e.builder.position_at_end(path.block)
                self._feed(phi, candidate)
            return phi

        return map_leaves(merge, types, *values)

    def _new_phi(self, kind: Value) -> Value:
        if not isinstance(kind, Kind):
            return kind
        return Computed(kind, self.e.builder.phi(self.e.unit.types[kind]))

    def _feed(self, phi: Value, value: Value) -> None:
        if isinstance(phi, Computed):
            phi.code.add_incoming(self.e.code(value, phi.kind), self.e.builder.block)


def type_of(value: Value) -> Value:
    """The same build, with a `Kind` in the place of each leaf that has one."""
    return map_leaves(lambda leaf: kind_if_any(leaf) or leaf, value)


def _widest(one: Value, other: Value) -> Value:
    """The type that holds these two."""

    def widen(x: Value, y: Value) -> Value:
        if isinstance(x, Kind) and isinstance(y, Kind):
            return wider(x, y) or UNUSABLE
        return x if x is y else UNUSABLE

    try:
        both = map_leaves(widen, one, other)
    except Unsupported:
        return UNUSABLE
    return UNUSABLE if UNUSABLE in leaves(both) else both


def _is_same(x: Value, y: Value) -> bool:
    """By their text, since 1 equals 1.0, and 0.0 equals -0.0."""
    return x is y or ((is_constant(x) or isinstance(x, Word)) and repr(x) == repr(y))
