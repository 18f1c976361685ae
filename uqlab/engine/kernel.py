"""A kernel: what a model's compiled function computes, and that function once it is needed.

It is called as `kernel(task, t, y, p, out)`, and holds the graph's operations and numbers alone: no
text of the user's is in it.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from threading import Lock

from uqlab.engine import codegen, native
from uqlab.engine.codegen import Style
from uqlab.engine.graph import Graph, Node

_COMPILING = Lock()  # threads that meet a new model together compile it once


@dataclass(frozen=True)
class Kernel:
    """Kernels that compute the same are equal, and share their machine code."""

    digest: str
    style: Style = field(compare=False)
    programs: dict[int, list[Node]] = field(compare=False, repr=False)

    @classmethod
    def of(
        cls,
        graph: Graph,
        tasks: Mapping[int, Sequence[int]],
        style: Style,
        stored: Mapping[int, Mapping[int, int]] | None = None,
    ) -> "Kernel":
        """Each task computes its nodes into the rows of `out`.

        `stored` has, by task, the nodes that it reads from a row of `p` and does not compute.
        """
        programs = {
            task: _program(graph, roots, (stored or {}).get(task, {}))
            for task, roots in tasks.items()
            if roots
        }
        return cls(hashlib.sha256(repr((style, programs)).encode()).hexdigest(), style, programs)

    def compiled(self) -> native.Function:
        with _COMPILING:
            return _load(self)


@lru_cache(maxsize=256)
def _load(kernel: Kernel) -> native.Function:
    return native.load(kernel.digest, lambda: codegen.module(kernel.programs, kernel.style))


def _program(graph: Graph, roots: Sequence[int], stored: Mapping[int, int]) -> list[Node]:
    """Depth first, with each result written at once, so that few values wait in registers."""
    program: list[Node] = []
    line: dict[int, int] = {}
    for row, root in enumerate(roots):
        waiting = [root]
        while waiting:
            at = waiting.pop()
            node = Node("parameter", value=stored[at]) if at in stored else graph.nodes[at]
            if missing := [each for each in node.arguments if each not in line]:
                waiting += [at, *reversed(missing)]
            elif at not in line:
                line[at] = len(program)
                program.append(
                    node._replace(arguments=tuple(map(line.__getitem__, node.arguments)))
                )
        program.append(Node("out", (line[root],), row))
    return program
