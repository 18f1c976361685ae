"""Evaluate any nodes of a graph for many states at once."""

import math
from collections.abc import Sequence

import numpy as np

from uqlab.core.memory import require_memory
from uqlab.core.numbers import Array
from uqlab.native.codegen import COHORTS, POINTS
from uqlab.native.kernel import Kernel
from uqlab.symbolic.derivatives import count_entries, sparse_jacobian, tangents
from uqlab.symbolic.graph import Graph
from uqlab.symbolic.system import System

MOST_FORMULAS = 20_000  # entries of a Jacobian, up to which each has a formula of its own
DIRECTIONS = 40  # taken at once; rows whose length is a power of two would collide in the cache


class Field:
    """A vector field, or any other formulas of the time, the states and the parameters."""

    def __init__(self, graph: Graph, formulas: Sequence[int]) -> None:
        # Equal formulas are computed once, as a Jacobian is mostly zeros.
        distinct, self.rows = np.unique(formulas, return_inverse=True)
        self.kernel = Kernel.of(graph, {0: distinct.tolist()}, POINTS)
        self.count = len(distinct)

    def __call__(self, t: float | Array, states: Array, parameters: Array) -> Array:
        """As (formula, point). The time and the parameters are for each point, or one for all."""
        size = states.shape[1]
        values = np.empty((self.count, size))
        broadcast = np.empty((len(parameters), size))
        broadcast[:] = parameters
        times = np.empty(1 + size)
        times[0] = size
        times[1:] = t
        arrays = times, np.ascontiguousarray(states, float), broadcast, values
        function = self.kernel.compiled()
        function.call(0, *(array.ctypes.data for array in arrays))
        return values.take(self.rows, axis=0)


class Jacobian:
    """The exact derivatives of formulas by a system's states, or by those in `rows`.

    A large one is found column by column from the formulas' directional derivatives, so what is
    compiled grows only with the formulas.
    """

    def __init__(
        self, system: System, formulas: Sequence[int], rows: Sequence[int] | None = None
    ) -> None:
        graph = system.graph.copy()  # other threads may be adding to it
        states = len(system.states)
        leaves = graph.states(states)
        if rows is not None:
            leaves = [leaves[row] for row in rows]
        self.shape = len(formulas), len(leaves)
        self._entries: Field | Kernel
        if count_entries(graph, formulas, leaves) <= MOST_FORMULAS:
            entries = sparse_jacobian(graph, formulas, leaves)
            self._indices = np.array([*entries], dtype=np.int64).reshape(-1, 2).T
            self._entries = Field(graph, [*entries.values()])
        else:
            direction = graph.states(states + len(leaves))[states:]
            seeds = {leaf: {0: step} for leaf, step in zip(leaves, direction, strict=True)}
            zero = graph.number(0)
            column = [tangent.get(0, zero) for tangent in tangents(graph, formulas, seeds)]
            self._entries = Kernel.of(graph, {0: column}, COHORTS)

    def __call__(self, t: float | Array, states: Array, parameters: Array) -> Array:
        """As (point, formula, state), for arguments like those of a `Field`."""
        size = states.shape[1]
        require_memory(
            size * math.prod(self.shape),
            f"The Jacobians of {size:,} runs, each {self.shape[0]:,} by {self.shape[1]:,},",
            "take fewer runs at once, or merge some groups of the model",
        )
        values = np.zeros((size, *self.shape))
        if isinstance(self._entries, Field):
            values[:, *self._indices] = self._entries(t, states, parameters).T
            return values
        times = np.broadcast_to(t, size)
        parameters = np.broadcast_to(parameters, (len(parameters), size))
        for point, matrix in enumerate(values):
            _by_columns(self._entries, times[point], states[:, point], parameters[:, point], matrix)
        return values


def _by_columns(kernel: Kernel, t: float, states: Array, parameters: Array, matrix: Array) -> None:
    """Fill the matrix. The kernel reads a direction from the rows after the states."""
    function = kernel.compiled()
    formulas, leaves = matrix.shape
    points = np.empty((len(states) + leaves, DIRECTIONS))
    points[: len(states)] = states[:, None]
    columns = np.empty((formulas, DIRECTIONS))
    arrays = np.array([DIRECTIONS, t], float), points, np.array(parameters, float), columns
    for first in range(0, leaves, DIRECTIONS):
        points[len(states) :] = np.eye(leaves, DIRECTIONS, -first)
        function.call(0, *(array.ctypes.data for array in arrays))
        matrix[:, first : first + DIRECTIONS] = columns[:, : leaves - first]
