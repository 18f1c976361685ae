"""Cut a model's batches into chunks, have them run, and keep and order what comes back."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cache, partial
from queue import Empty, SimpleQueue
from threading import Event
from typing import Any

import numpy as np

from uqlab.core.numbers import Array
from uqlab.core.threads import POLL, free_threads, on_pool
from uqlab.execution.checkpoint import Ledger
from uqlab.execution.chunk import Chunk, Done, run_here
from uqlab.execution.fingerprint import digest
from uqlab.execution.parcel import Unsendable
from uqlab.execution.places import Here, Processes, Threads, UsersThreads
from uqlab.models.batch import Batch, Runs, join

# In seconds of work.
CHUNK = 0.1  # what a chunk of a Python model aims at
CHUNK_PER_WORKER = 0.02  # or this, so that handing out tasks does not hold up a large cluster
WORTH_SHARING = 0.01  # a batch with less is made quickest by one thread
WORTH_PROCESSES = 4.0  # a job with less would not repay their start

MOST_RUNS = 4096  # in a chunk of a Python model
MOST_WAITING = 2e8  # bytes of finished chunks that wait for an earlier one
MOST_TRIES = 50  # of a chunk whose workers vanish or lack the model


@dataclass
class Task:
    chunk: Chunk
    key: Callable[[], str] | None  # of its batch in the checkpoint
    start: int  # in its batch
    runs: Runs | None = None
    tries: int = 0


class Runner:
    """One model's runs within a job. Their values depend neither on chunks nor on places."""

    def __init__(self, place: Here, ledger: Ledger | None, number: int) -> None:
        self._place, self._ledger, self._number = place, ledger, number
        self._model, self._evaluate, self._first_place = place.model, place.evaluate, place
        self._pace = self._earlier_pace = 0.0  # seconds per run, in the last two chunks
        self._count, self._seconds = 0, 0.0  # of all runs so far
        self._may_move = type(place) is Here
        self._trial: tuple[Chunk, Array] | None = None
        self._checked = False

    def close(self) -> None:
        self._first_place.close()

    def run(self, batch: Batch, outputs: Sequence[str] | None, most: int) -> Runs:
        """One of a search's many batches. A quick one of up to `most` runs is made here, whole."""
        place, ledger = self._place, self._ledger
        if (
            self._model._compiled
            and batch.size <= most
            and (batch.size * self._pace < WORTH_SHARING or on_pool())
            and (self._count or type(place) in (Here, Threads))
            and place.timeout is None
            and not (ledger and ledger.resumes and ledger.stretches(self._key(batch, outputs)))
        ):
            chunk = Chunk(batch, outputs)
            task = Task(chunk, partial(self._key, batch, outputs), 0)
            return self._note(task, run_here(self._evaluate, chunk))
        with closing(self.stream([batch], outputs)) as parts:
            return join(parts, batch.size)

    def afresh(self, batch: Batch, outputs: Sequence[str] | None) -> Runs:
        """Runs that are neither taken from the checkpoint nor kept in it."""
        with closing(self.stream([batch], outputs, keep=False)) as parts:
            return join(parts, batch.size)

    def stream(
        self, batches: Sequence[Batch], outputs: Sequence[str] | None, keep: bool = True
    ) -> Generator[Runs]:
        """The chunks of all batches in order. Each is kept as soon as it is finished."""
        tasks, total = self._tasks(batches, outputs, keep), sum(each.size for each in batches)
        ordered, waiting = deque[Task](), 0
        flying: dict[Future[Any], tuple[Task, Here]] = {}
        landed, stop = SimpleQueue[Future[Any]](), Event()

        def launch(task: Task) -> None:
            place = self._place
            if type(place) is Threads and (task.chunk.batch.size == total or place.workers == 1):
                place = Here(self._model, self._evaluate)
            flying[future := place.submit(task.chunk, stop)] = task, place
            future.add_done_callback(landed.put)

        def land(future: Future[Any]) -> int:
            task, place = flying.pop(future)
            try:
                done = place.answer(future)
            except Exception as error:
                task.tries += 1
                if task.tries > MOST_TRIES + place.workers:
                    raise
                if place is self._place or type(place) is Here:
                    self._place = place.after(error)
                launch(task)
                return 0
            if type(place) is Here:
                self._remember(task.chunk, done.runs)
            return self._note(task, done).values.nbytes

        try:
            while True:
                while ordered and (runs := ordered[0].runs) is not None:
                    ordered.popleft()
                    waiting -= runs.values.nbytes
                    yield runs
                room = len(flying) < self._place.window and waiting < MOST_WAITING
                if room and landed.empty() and (task := next(tasks, None)):
                    ordered.append(task)
                    if task.runs is None:
                        launch(task)
                    else:
                        waiting += task.runs.values.nbytes
                elif flying:
                    waiting += land(_next(landed))
                else:
                    return
        finally:
            stop.set()
            begun = [each for each in flying if not each.cancel()]
            if own := [
                each for each in begun if isinstance(flying[each][1], Threads | UsersThreads)
            ]:
                wait(own)  # so that the programs and processes under way have been ended

    def _tasks(
        self, batches: Sequence[Batch], outputs: Sequence[str] | None, keep: bool
    ) -> Iterator[Task]:
        """What the checkpoint has, and between that chunks whose size follows the pace so far."""
        ledger = self._ledger if keep else None
        left = total = sum(each.size for each in batches)
        for batch in batches:
            key = cache(partial(self._key, batch, outputs)) if ledger else None
            kept = deque(ledger.stretches(key()) if ledger and key and ledger.resumes else ())
            start, usual = 0, self._model._chunk_size(batch)
            while start < batch.size:
                while kept and kept[0] < start:
                    kept.popleft()
                if ledger and key and kept and kept[0] == start:
                    runs = ledger.read(key(), start)
                    task = Task(Chunk(batch.part(start, runs.size), outputs), key, start, runs)
                    self._check(task.chunk, runs, ledger)
                else:
                    self._consider_moving(left)
                    size = self._size(total) if self._model._by_run else usual
                    size = min(size, kept[0] - start) if kept else size
                    task = Task(Chunk(batch.part(start, size), outputs), key, start)
                start, left = start + task.chunk.batch.size, left - task.chunk.batch.size
                yield task

    def _size(self, total: int) -> int:
        """It grows slowly, as the first runs may be quicker than the rest."""
        pace, workers = max(self._pace, self._earlier_pace, 1e-9), self._place.workers
        share = total if workers == 1 else math.ceil(total / (4 * workers))
        aim = max(CHUNK, CHUNK_PER_WORKER * workers)
        return int(max(1, min(aim / pace, self._count, share, MOST_RUNS)))

    def _key(self, batch: Batch, outputs: Sequence[str] | None) -> str:
        """All that the runs depend on besides the model, so no others can be taken for them."""
        given = batch.theta, batch.size, batch.times, batch.seed, batch.first
        return digest([self._number, *given, batch.changes, batch.restart, outputs])

    def _note(self, task: Task, done: Done) -> Runs:
        runs = task.runs = done.runs
        size = max(runs.size, 32) if self._model._compiled else runs.size
        self._earlier_pace, self._pace = self._pace, done.seconds / size
        self._count, self._seconds = self._count + runs.size, self._seconds + done.seconds
        if self._ledger and task.key and self._ledger.is_worth_keeping(done):
            for start, part in self._lasting(runs):
                seconds = done.seconds * part.size / runs.size
                self._ledger.write(task.key(), task.start + start, Done(part, seconds))
        return runs

    def _lasting(self, runs: Runs) -> Iterator[tuple[int, Runs]]:
        """What to keep. Python code may have failed by mishap, such as a full disk: not that."""
        if not self._model._by_run:
            yield from [(0, runs)] * (runs.cause is None and runs.layout is not None)
            return
        start = 0
        for end in [*sorted(runs.failures), runs.size]:
            if end > start:
                yield start, Runs(runs.values[:, start:end], runs.layout)
            start = end + 1

    def _sample(self, chunk: Chunk, runs: Runs) -> tuple[Chunk, Array] | None:
        """The least part of a chunk that can be run again for comparison, and its values."""
        if 0 in runs.failures:
            return None
        size = runs.size if self._model._vectorized else 1
        return chunk._replace(batch=chunk.batch.part(0, size)), runs.values[:, :size].copy()

    def _remember(self, chunk: Chunk, runs: Runs) -> None:
        if self._may_move and self._trial is None:
            self._trial = self._sample(chunk, runs)

    def _consider_moving(self, left: int) -> None:
        if not (self._may_move and self._trial and left > 1):
            return
        # One slow chunk may only have been importing or compiling.
        pace = min(self._pace, self._earlier_pace) or self._pace * (self._seconds > WORTH_PROCESSES)
        work = left * pace
        if work > 2 * WORTH_SHARING and work + self._seconds > WORTH_PROCESSES:
            if free_threads() > 1:
                self._move()
            self._may_move = False

    def _move(self) -> None:
        self._may_move = False
        with suppress(Unsendable):
            self._place = Processes(self._model, self._evaluate, trial=self._trial)
            if self._ledger:
                self._ledger.wary = True

    def _check(self, chunk: Chunk, kept: Runs, ledger: Ledger) -> None:
        """Make one kept run again. That shows changes which no fingerprint sees, as to a file."""
        if self._checked or (sample := self._sample(chunk, kept)) is None:
            return
        self._checked, (chunk, values) = True, sample
        precision = max(1e-9, 100 * self._model._precision)

        def agree(one: Array, other: Array) -> bool:
            least = precision * np.abs(other[np.isfinite(other)]).max(initial=0)
            return one.shape == other.shape and np.allclose(one, other, precision, least, True)

        now = self.afresh(*chunk).values
        # A model with noise of its own never agrees, and is warned of elsewhere.
        if not agree(now, values) and agree(self.afresh(*chunk).values, now):
            raise ledger.refusal(
                "the model now gives other outputs for the same parameters, so something that it "
                "reads has changed"
            )
        if ledger.wary and self._may_move and self._trial:
            self._move()


def _next(landed: SimpleQueue[Future[Any]]) -> Future[Any]:
    while True:
        with suppress(Empty):  # on Windows, Ctrl-C does not end a wait without a limit
            return landed.get(timeout=POLL)
