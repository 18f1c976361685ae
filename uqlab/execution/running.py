"""Run batches in chunks, with a progress bar on a terminal."""

import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from functools import partial
from itertools import islice
from typing import Any

from tqdm import tqdm

from uqlab.core.errors import UsageError
from uqlab.models.batch import Batch, Runs, join
from uqlab.models.model import Model

PATIENCE = 64  # if this many runs at the start all raise, the model is broken


def run_batches(
    model: Model,
    batches: Sequence[Batch],
    outputs: Sequence[str] | None,
    executor: Executor | None,
    task: str,
) -> list[Runs]:
    """The runs of each batch, which do not depend on who ran which chunk."""
    if executor is not None and not isinstance(executor, Executor):
        raise UsageError(
            f"executor must come from concurrent.futures, as ThreadPoolExecutor(2) does, "
            f"but is {executor!r:.60}."
        )
    chunks = [batch.split(model._chunk_size(batch)) for batch in batches]
    run, work = (
        partial(model._evaluate, outputs=outputs),
        [part for each in chunks for part in each],
    )
    finished = model._map(run, work) if executor is None else executor.map(run, work)
    try:
        with progress_bar(task, sum(batch.size for batch in batches)) as bar:
            watched = _watch(finished, batches[0], bar)
            return [
                join(islice(watched, len(parts)), batch.size)
                for parts, batch in zip(chunks, batches, strict=True)
            ]
    finally:
        getattr(finished, "close", lambda: None)()  # after an error, drop the chunks that wait


def progress_bar(task: str, total: int | None) -> Any:
    """A count of model runs that appears after a second, and only on a terminal."""
    quiet = not (sys.stderr and sys.stderr.isatty())
    return tqdm(
        desc=task, total=total, unit=" runs", unit_scale=True, delay=1, leave=False, disable=quiet
    )


def as_outputs(outputs: str | Sequence[str] | None) -> list[str] | None:
    """The argument `outputs=` as a list of names; None keeps all."""
    if outputs is None:
        return None
    if not (names := [outputs] if isinstance(outputs, str) else list(dict.fromkeys(outputs))):
        raise UsageError("outputs is empty; name at least one, or leave it out for all.")
    return names


def _watch(finished: Iterator[Runs], first: Batch, bar: Any) -> Iterator[Runs]:
    """Count the chunks, and stop early for a model that raises whatever it is given."""
    raised: list[Runs] | None = []
    for part in finished:
        bar.update(part.size)
        raised = [*raised, part] if raised is not None and part.layout is None else None
        if raised and (count := sum(each.size for each in raised)) >= PATIENCE:
            join(raised, count).require_any(first)
        yield part
