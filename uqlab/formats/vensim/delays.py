"""Delays and smoothing, as rows of stocks."""

from collections.abc import Callable

from uqlab.core.errors import ModelError
from uqlab.formats.vensim.equations import Equations
from uqlab.formats.vensim.lowering import first_value


def _information_delay(
    equations: Equations, value: int, time: int, first: int, order: int, discrete: bool = False
) -> int:
    """Exponential smoothing: stocks in a row, each closing its gap to the one before."""
    count, stage = _stages(equations, time, order)
    for _ in range(count):
        level = equations.variable()
        rate = equations.apply("/", equations.apply("-", value, level), stage)
        stock = equations.stock(equations.held(rate) if discrete else rate, first)
        value = equations.define(level, stock)
    return value


def _smooth_n(equations: Equations, value: int, time: int, first: int, order: int) -> int:
    """Vensim's SMOOTH N, a discrete function: it takes Euler's steps under any method."""
    _require_whole_steps(equations, time, order)
    return equations.held(_information_delay(equations, value, time, first, order, discrete=True))


def _material_delay(equations: Equations, inflow: int, time: int, first: int, order: int) -> int:
    """An Erlang delay: stocks in a row, each of which drains into the next."""
    count, stage = _stages(equations, time, order)
    for _ in range(count):
        _, inflow = _stage(equations, inflow, stage, equations.apply("*", first, stage))
    return inflow


def _delay_n(equations: Equations, inflow: int, time: int, first: int, order: int) -> int:
    """Vensim's DELAY N, in which a new delay time moves down the row by a stock each step."""
    _require_whole_steps(equations, time, order)
    count, stage = _stages(equations, time, order)
    lagged_stage = stage
    for _ in range(count):
        level, inflow = _stage(equations, inflow, lagged_stage, equations.apply("*", first, stage))
        lagged_stage = equations.previous(lagged_stage, stage)
    return equations.apply("/", level, equations.previous(stage, stage))


def _stage(equations: Equations, inflow: int, time: int, first: int) -> tuple[int, int]:
    """A stock and its outflow."""
    level = equations.variable()
    outflow = equations.apply("/", level, time)
    equations.define(level, equations.stock(equations.apply("-", inflow, outflow), first))
    return level, outflow


def _stages(equations: Equations, time: int, order: int) -> tuple[int, int]:
    """Their number, which is the order as it is at the start, and the time in each."""
    count = first_value(equations, order)
    if not (1 <= count <= 1000 and count.is_integer()):
        raise ModelError(f"The order of a delay is {count:g}; use a whole 1 to 1,000.")
    return int(count), equations.apply("/", time, equations.number(count))


def _require_whole_steps(equations: Equations, time: int, order: int) -> None:
    """Each stage must take a step or more. Vensim would lower the order."""
    steps = equations.number(first_value(equations, order) * (1 - 1e-9))
    equations.guards[equations.apply("<", time, equations.apply("*", steps, equations.dt))] = (
        f"the delay in {equations.owner} is shorter than its order times the time step"
    )


def _unchanging(equations: Equations, time: int) -> int:
    """The time of XMILE's DELAY, which is followed only as a constant of a step or more."""
    first = equations.variable()
    changed = equations.apply("!=", time, equations.define(first, equations.previous(first, time)))
    short = equations.apply("<", equations.apply("+", time, time), equations.dt)
    equations.guards[equations.apply("or", changed, short)] = (
        f"the time of the DELAY in {equations.owner} changes or is less than a step, "
        "which is not supported"
    )
    return time


# What the formulas of built-in functions may call, by the `key` of their names.
STATEFUL: dict[str, Callable[..., int]] = {
    "stock": Equations.stock,
    "previous": Equations.previous,
    "lag": Equations.lag,
    "initially": Equations.initially,
    "held": Equations.held,
    "material delay": _material_delay,
    "information delay": _information_delay,
    "delay n": _delay_n,
    "smooth n": _smooth_n,
    "unchanging": _unchanging,
}
