"""What a `for` loop can go over. Each has a state, which is one whole number."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

from uqlab.native.translator import arrays
from uqlab.native.translator.arithmetic import apply, natural, negative, select
from uqlab.native.translator.emitter import BIT, Emitter
from uqlab.native.values import Kind, Scalar, Unsupported, Value, View, is_natural, kind_of


@dataclass(frozen=True)
class Counted:
    """So many items, each of which follows from its position."""

    count: Scalar  # a negative one is as good as 0
    at: Callable[[Scalar], Value]
    may_unroll: bool = True
    first: Scalar = 0

    def holds(self, e: Emitter, position: Scalar) -> Scalar:
        return apply(e, "<", position, self.count)

    def item(self, e: Emitter, position: Scalar) -> Value:
        return self.at(natural(e, position))

    def following(self, e: Emitter, position: Scalar) -> Scalar:
        return apply(e, "+", position, 1)


@dataclass(frozen=True)
class SetBits:
    """The position of each bit that is set in a whole number."""

    first: Scalar

    def holds(self, e: Emitter, bits: Scalar) -> Scalar:
        return apply(e, "!=", bits, 0)

    def item(self, e: Emitter, bits: Scalar) -> Value:
        return natural(e, e.call("llvm.cttz.i64", Kind.INT, e.code(bits), BIT(1)))

    def following(self, e: Emitter, bits: Scalar) -> Scalar:
        return apply(e, "&", bits, apply(e, "-", bits, 1))


def counted(e: Emitter, items: Value) -> Counted:
    if isinstance(items, View):
        return Counted(items.shape[0], lambda position: arrays.read(e, items, position))
    if isinstance(items, tuple):
        return Counted(len(items), lambda position: member(e, items, position))
    if not isinstance(items, Counted):
        raise Unsupported("this cannot be gone through by position")
    return items


def member(e: Emitter, items: tuple[Value, ...], index: Value) -> Value:
    """Of a tuple. It can be chosen at run time only from numbers."""
    if isinstance(index, int | slice):
        return items[index]
    index = arrays.from_start(e, index, len(items))
    chosen = items[0]
    for position, item in enumerate(items[1:], 1):
        chosen = select(e, apply(e, "==", index, position), item, chosen)
    return chosen


def range_of(e: Emitter, *limits: Scalar) -> Counted:
    if any(kind_of(limit) > Kind.UINT for limit in limits):
        raise Unsupported("range takes whole numbers")
    whole = [arrays.as_whole(e, limit) for limit in limits]
    start, stop, step = [0, *whole, 1] if len(whole) == 1 else [*whole, 1][:3]
    if step == -1:
        count = apply(e, "-", start, stop)
    elif step == 1:
        count = apply(e, "-", stop, start)
    else:
        count = negative(e, apply(e, "//", apply(e, "-", start, stop), step))
    falls = isinstance(step, int) and step < 0
    stays_natural = (
        (stop == -1 or is_natural(stop)) if falls else is_natural(start) and is_natural(step)
    )

    def at(position: Scalar) -> Scalar:
        number = apply(e, "+", start, apply(e, "*", position, step))
        return natural(e, number) if stays_natural else number

    return Counted(count, at)


def reverse(e: Emitter, items: Value) -> Counted:
    forward = counted(e, items)
    last = apply(e, "-", forward.count, 1)
    return Counted(forward.count, lambda position: forward.item(e, apply(e, "-", last, position)))


def numbered(e: Emitter, items: Value, start: Scalar = 0) -> Counted:
    plain = counted(e, items)
    return Counted(plain.count, lambda at: (apply(e, "+", start, at), plain.at(at)))


def zipped(e: Emitter, *columns: Value, strict: bool = False) -> Counted:
    """As far as the shortest goes, whether `strict` or not."""
    parts = [counted(e, column) for column in columns]
    counts = (part.count for part in parts)
    count = reduce(lambda x, y: select(e, apply(e, "<", y, x), y, x), counts)
    return Counted(count, lambda position: tuple(part.at(position) for part in parts))
