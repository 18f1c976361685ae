"""The value of a data equation between the times at which it is worked out."""

from collections.abc import Callable, Sequence

from uqlab.formats.vensim.equations import Equations
from uqlab.formats.vensim.source import Table
from uqlab.solvers.fixed_step import NOT_AVAILABLE


def between_points(
    equations: Equations, at: Callable[[int], int], times: Sequence[float], kind: str, time: int
) -> int:
    """`at` gives the equation's node for the node of a time. `kind` is as that of a `Table`."""
    apply = equations.apply
    points = tuple(times)
    before = equations.lookup(Table(points, points, "discrete"), time)
    after = equations.lookup(Table(points, points, "forward"), time)
    if kind == "discrete":
        return at(before)
    if kind == "forward":
        return at(after)
    if kind == "raw":
        return apply("if", apply("==", before, time), at(time), equations.number(NOT_AVAILABLE))
    first = at(before)
    part = apply("/", apply("-", time, before), apply("-", after, before))
    rise = apply("*", part, apply("-", at(after), first))
    return apply("if", apply("==", before, after), first, apply("+", first, rise))
