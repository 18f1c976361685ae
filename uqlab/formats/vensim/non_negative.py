"""Stocks that cannot fall below zero, by the rule that Stella's manual gives.

In each step an outflow gets at most stock / dt, plus the inflows, less the outflows that are listed
before it. Each of those terms is a "supply". Where one depends on the outflow itself, as in a ring
of such stocks, `lowering` takes it as it would be if no flow were cut.
"""

from collections.abc import Sequence
from typing import NamedTuple

from uqlab.formats.vensim.equations import Equations


class Flow(NamedTuple):
    """A flow of one stock."""

    node: int
    is_inflow: bool
    drains: int  # how many stocks have it as an outflow


def cut_outflow(
    equations: Equations, request: int, stock: int, inflows: Sequence[int], earlier: Sequence[int]
) -> int:
    """What an outflow gets. The stock counts as it is at the beginning of the step."""
    content = equations.apply("/", equations.held(stock), equations.dt)
    available = equations.combine("+", (equations.add("supply", n) for n in (content, *inflows)))
    for outflow in earlier:
        available = equations.apply("-", available, equations.add("supply", outflow))
    limit = equations.apply("max", available, equations.number(0))
    return equations.add("cut", equations.apply("min", request, limit), request)


def guard_conservation(equations: Equations, stock: int, flows: Sequence[Flow]) -> None:
    """Fail a run in which the stock is overdrawn by flows that it should have been able to cut.

    The solver stops the stock at zero, which would then make material from nothing. That is all
    that can be meant where a flow drains several stocks, or where a negative inflow has no source.
    """
    if not any(flow.drains == 1 for flow in flows):
        return
    zero = equations.number(0)
    terms = [equations.apply("/", equations.apply("max", stock, zero), equations.dt)]
    for node, is_inflow, drains in flows:
        gain = node if is_inflow else equations.apply("negative", node)
        terms.append(gain if drains == 1 else equations.apply("max", gain, zero))
    size = equations.combine("+", (equations.apply("abs", term) for term in terms))
    least = equations.apply("*", size, equations.number(-1e-9))
    is_overdrawn = equations.apply("<", equations.combine("+", terms), least)
    equations.guards[equations.previous(is_overdrawn, zero)] = (
        f"the non-negative stock {equations.owner} ran out, through a flow that runs backward or "
        "flows that depend on each other; limit them in their equations"
    )
