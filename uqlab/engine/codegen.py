"""Write a system as the source of one kernel, and compile it.

The source is made from the graph's operations and numbers alone: no text of the user's is in it.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numba
import numpy as np

from uqlab.engine import integrator
from uqlab.engine.graph import COMPARISONS, Graph
from uqlab.engine.integrator import LANES
from uqlab.engine.system import System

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


def kernel_source(system: System) -> str:
    """`kernel(task, t, y, p, out)`, whose arrays hold one row of `LANES` numbers per quantity."""
    switches = system.switches
    tasks = {
        integrator.DERIVATIVES: system.derivatives,
        integrator.INITIAL: system.initial,
        integrator.OUTPUTS: system.outputs,
        integrator.TIME_SIGNATURE: [] if switches.time is None else [switches.time],
        integrator.STATE_SIGNATURE: [] if switches.state is None else [switches.state],
    }
    lines = ["def kernel(task, t, y, p, out):"]
    for task, roots in tasks.items():
        if roots:
            lines += [f"    if task == {task}:", f"        for i in range({LANES}):"]
            lines += [f"            {line}" for line in _statements(system.graph, roots)]
    return "\n".join(lines)


@lru_cache(maxsize=256)
def compile_kernel(source: str) -> Any:
    """The compiled kernel. Its `address` is valid for as long as it is referred to."""
    namespace: dict[str, Any] = {"math": math, "np": np}
    exec(source, namespace)
    pointer = numba.types.CPointer(numba.float64)
    signature = numba.void(numba.int64, pointer, pointer, pointer, pointer)
    return numba.cfunc(signature, error_model="numpy")(namespace["kernel"])


def _statements(graph: Graph, roots: Sequence[int]) -> list[str]:
    assignments = [f"v{at} = {_formula(graph, at)}" for at in graph.needed_by(roots)]
    return assignments + [f"out[{row * LANES} + i] = v{at}" for row, at in enumerate(roots)]


def _formula(graph: Graph, at: int) -> str:
    operation, arguments, value = graph.nodes[at]
    names = [f"v{argument}" for argument in arguments]
    match operation:
        case "number":
            return repr(value)
        case "time":
            return "t[i]"
        case "state":
            return f"y[{value * LANES} + i]"
        case "parameter":
            return f"p[{value * LANES} + i]"
        case "pow" if (power := graph.nodes[arguments[1]]).operation == "number":
            if power.value in (2, 3, 4):  # a product vectorises, and pow does not
                return " * ".join([names[0]] * int(power.value))
    if operation in _TEMPLATES:
        return _TEMPLATES[operation].format(*names)
    return f"math.{operation}({', '.join(names)})"
