"""A kernel: what a model's compiled function computes, and that function once it is needed.

It is called as `kernel(task, t, y, p, out)`, and holds the graph's operations and numbers alone: no
text of the user's is in it.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial

from uqlab.native import codegen, machine_code
from uqlab.native.codegen import BLOCK, Piece, Style
from uqlab.native.simd import LANES
from uqlab.symbolic.graph import Graph
from uqlab.symbolic.programs import Program, in_pieces, length_of, program_for, written_out
from uqlab.symbolic.rolling import Rolled, rolled

Tasks = Mapping[int, Sequence[int]]  # for each, the nodes that it computes into the rows of `out`

# Straight-line code compiles slowly, and when it is longer than this it runs no faster than loops.
MOST_STRAIGHT_LINES = 3000
# A single run may have one column, and then loops pay for their tables only in dot products. But
# its straight-line code holds all the parameters at once, and many of them are slow to compile.
MOST_STRAIGHT_LINES_OF_ONE_RUN = 50_000
MOST_HELD_PARAMETERS = 300


@dataclass(frozen=True)
class Kernel:
    """Kernels that compute the same are equal, and share their machine code."""

    digest: str
    style: Style = field(compare=False)
    pieces: dict[int, list[Piece]] = field(compare=False, repr=False)  # by task
    rows: int  # of `p`, up to the last that it reads or writes

    @classmethod
    def of(cls, graph: Graph, tasks: Tasks, style: Style) -> "Kernel":
        return cls._of_tasks(graph, tasks, style, {}, None)

    @classmethod
    def for_blocks(
        cls, graph: Graph, tasks: Tasks, stored: Mapping[int, Mapping[int, int]], spare: int
    ) -> "Kernel":
        """It may write to `p` from the row `spare` on. `stored` is by task; see `program_for`."""
        return cls._of_tasks(graph, tasks, BLOCK, stored, spare)

    @classmethod
    def _of_tasks(
        cls,
        graph: Graph,
        tasks: Tasks,
        style: Style,
        stored: Mapping[int, Mapping[int, int]],
        spare: int | None,
    ) -> "Kernel":
        pieces: dict[int, list[Piece]] = {}
        rows = 0
        for task, formulas in tasks.items():
            program = program_for(graph, formulas, stored.get(task, {}))
            rows = max(rows, _rows_of(program))
            if _is_long(program, style):
                pieces[task] = [rolled(program, spare)]
            elif spare is None:
                pieces[task] = [written_out(program)]
            else:
                pieces[task] = [*in_pieces(written_out(program), spare)]
            rows = max([rows, *map(_rows_of, pieces[task])])
        digest = hashlib.sha256(repr((style, pieces)).encode()).hexdigest()
        return cls(digest, style, pieces, rows)

    def compiled(self, lanes: int = LANES) -> machine_code.Function:
        """Only a kernel for blocks depends on their `lanes`."""
        style = self.style._replace(columns=lanes) if self.style == BLOCK else self.style
        with machine_code.COMPILING:
            return _load(self, style)


def _is_long(program: Program, style: Style) -> bool:
    """Whether it is to be rolled into loops."""
    length = length_of(program)
    if not style.shared:
        return length > MOST_STRAIGHT_LINES
    has_dots = length > len(program)
    has_arrays = sum(node.operation == "parameter" for node in program) > MOST_HELD_PARAMETERS
    return length > (
        MOST_STRAIGHT_LINES if has_dots or has_arrays else MOST_STRAIGHT_LINES_OF_ONE_RUN
    )


def _rows_of(piece: Piece) -> int:
    if isinstance(piece, Rolled):
        return 0 if piece.spare is None else piece.spare + piece.scratch_rows
    return 1 + max((int(node.value) for node in piece if node.operation == "parameter"), default=-1)


@lru_cache(maxsize=256)
def _load(kernel: Kernel, style: Style) -> machine_code.Function:
    write = partial(codegen.module, kernel.pieces, style)
    return machine_code.load(f"{kernel.digest} {style}", write, codegen.tables(kernel.pieces))
