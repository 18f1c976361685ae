"""Evaluate any nodes of a graph for many states at once."""

import ctypes
from collections.abc import Sequence

import numpy as np

from uqlab.core.numbers import Array
from uqlab.engine.codegen import POINTS, compile_kernel, kernel_source
from uqlab.engine.graph import Graph

_POINTER = ctypes.POINTER(ctypes.c_double)


class Field:
    def __init__(self, graph: Graph, roots: Sequence[int]) -> None:
        distinct, self.rows = np.unique(roots, return_inverse=True)  # a Jacobian is mostly zeros
        self.source, self.count = (
            kernel_source(graph, {0: distinct.tolist()}, POINTS),
            len(distinct),
        )

    def __call__(self, t: float | Array, states: Array, parameters: Array) -> Array:
        """As (root, point). The time and the parameters are for each point, or one for all."""
        size = states.shape[1]
        values, spread = np.empty((self.count, size)), np.empty((len(parameters), size))
        spread[:] = parameters
        arrays = (
            np.append(float(size), np.broadcast_to(t, size)),
            np.ascontiguousarray(states, float),
            spread,
            values,
        )
        compile_kernel(self.source).ctypes(0, *(each.ctypes.data_as(_POINTER) for each in arrays))
        return values[self.rows]
