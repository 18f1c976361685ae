"""Write a system as the source of one kernel, and compile it.

The source is made from the graph's operations and numbers alone: no text of the user's is in it.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from threading import Lock
from typing import Any, NamedTuple

import numba
import numpy as np

from uqlab.engine.block import LANES
from uqlab.engine.graph import COMPARISONS, Graph

_COMPILING = Lock()  # threads that meet a new model together compile it once

# Any other operation is the function of that name in `math`.
_TEMPLATES = {
    **{sign: f"{{0}} {sign} {{1}}" for sign in ("+", "-", "*", "/", "//", "%", "and", "or")},
    **{sign: f"1.0 * ({{0}} {sign} {{1}})" for sign in COMPARISONS},
    **{name: f"np.{name}({{0}})" for name in ("floor", "ceil", "sign", "log2")},
    "negative": "-{0}",
    "positive": "{0}",
    "not": "1.0 * ({0} == 0.0)",
    "if": "{1} if {0} else {2}",
    "abs": "abs({0})",
    # Unlike Python's min and max, these pass a NaN on, so that it fails the run.
    "min": "{0} if ({0} < {1}) | ({0} != {0}) else {1}",
    "max": "{0} if ({0} > {1}) | ({0} != {0}) else {1}",
}


class Style(NamedTuple):
    """How a kernel finds its numbers. Arrays hold one row per quantity and a column `i`."""

    columns: str
    time: str
    parameter: str


LANE = Style(str(LANES), "t[i]", "p[{} * n + i]")  # a block of trajectories
POINTS = Style("int(t[0])", "t[1 + i]", "p[{} * n + i]")  # any number of them
COHORTS = Style("int(t[1])", "t[0]", "p[{}]")  # which share time and parameters


def kernel_source(graph: Graph, tasks: Mapping[int, Sequence[int]], style: Style) -> str:
    """`kernel(task, t, y, p, out)`, which computes the nodes of a task into the rows of `out`."""
    lines = ["def kernel(task, t, y, p, out):", f"    n = {style.columns}"]
    for task, roots in tasks.items():
        if not roots:
            continue
        needed = {at: f"v{at} = {_formula(graph, at, style)}" for at in graph.needed_by(roots)}
        once = [needed.pop(at) for at in [*needed] if style is COHORTS and at not in graph.on_state]
        each = [*needed.values(), *(f"out[{row} * n + i] = v{at}" for row, at in enumerate(roots))]
        lines += [f"    if task == {task}:", *(f"        {line}" for line in once)]
        lines += ["        for i in range(n):", *(f"            {line}" for line in each)]
    return "\n".join(lines)


def compile_kernel(source: str) -> Any:
    """The compiled kernel. Its `address` is valid for as long as it is referred to."""
    with _COMPILING:
        return _compile(source)


@lru_cache(maxsize=256)
def _compile(source: str) -> Any:
    namespace: dict[str, Any] = {"math": math, "np": np}
    exec(source, namespace)
    pointer = numba.types.CPointer(numba.float64)
    signature = numba.void(numba.int64, pointer, pointer, pointer, pointer)
    return numba.cfunc(signature, error_model="numpy")(namespace["kernel"])


def _formula(graph: Graph, at: int, style: Style) -> str:
    operation, arguments, value = graph.nodes[at]
    names = [f"v{argument}" for argument in arguments]
    match operation:
        case "number":
            return repr(value)
        case "time":
            return style.time
        case "state":
            return f"y[{value} * n + i]"
        case "parameter":
            return style.parameter.format(value)
        case "pow" if (power := graph.nodes[arguments[1]]).operation == "number":
            if power.value in (2, 3, 4):  # a product vectorises, and pow does not
                return " * ".join([names[0]] * int(power.value))
    if operation in _TEMPLATES:
        return _TEMPLATES[operation].format(*names)
    return f"math.{operation}({', '.join(names)})"
