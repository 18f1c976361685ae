"""Finished chunks on disk, in an SQLite file, which a kill or a full disk leaves whole.

A method is resumed by calling it again: it asks for the same batches, and finds them here.
"""

import json
import sqlite3
import threading
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from uqlab.core.cells import Layout
from uqlab.core.errors import DataError, UQLabError, UsageError
from uqlab.core.numbers import as_seed
from uqlab.core.wording import listing
from uqlab.execution.chunk import Done
from uqlab.execution.fingerprint import HASHED, Parts
from uqlab.models.batch import Runs

FORMAT_VERSION = 1
APPLICATION = int.from_bytes(b"uqlb")
THRIFT = 2e6  # bytes per second of work, above which a study runs a chunk again and keeps none

_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {APPLICATION};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE calls (call INTEGER PRIMARY KEY, seed TEXT, parts TEXT, wary INTEGER);
CREATE TABLE chunks (
    call INTEGER, batch TEXT, start INTEGER, seconds REAL, crc INTEGER, about TEXT, numbers BLOB,
    PRIMARY KEY (call, batch, start)
);
COMMIT;
"""


class Checkpoint:
    """A file with the runs of one call of a method, or of all the calls of a study."""

    def __init__(self, path: Path) -> None:
        self.path, self._lock = path, threading.Lock()
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._base = sqlite3.connect(
                path, timeout=1, isolation_level=None, check_same_thread=False
            )
        except (OSError, sqlite3.Error) as error:
            raise DataError(
                f"Cannot open the checkpoint {path} ({error}); name a file that can be written."
            ) from error
        try:
            self._prepare()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        with self._lock:
            self._base.close()

    @property
    def seconds(self) -> float:
        """Of the work that it holds."""
        return self.ask("SELECT total(seconds) FROM chunks")[0][0]

    def ask(self, statement: str, *values: Any) -> list[Any]:
        """The rows that a statement gives. Each statement is a transaction."""
        try:
            with self._lock:
                if statement is _SCHEMA:
                    return self._base.executescript(statement).fetchall()
                return self._base.execute(statement, values).fetchall()
        except sqlite3.Error as error:
            raise self._explained(error) from error

    def damaged(self) -> DataError:
        return DataError(
            f"{self.path} is damaged or is not a uqlab checkpoint; remove it to start afresh, or "
            "choose another path."
        )

    def _prepare(self) -> None:
        # One user at a time. The log then needs no shared memory, which network disks lack.
        self.ask("PRAGMA locking_mode = EXCLUSIVE")
        application, version, tables = (
            self.ask(f"PRAGMA {name}")[0][0]
            for name in ("application_id", "user_version", "schema_version")
        )
        if application != APPLICATION and (application or tables):
            raise self.damaged()
        if version > FORMAT_VERSION:
            raise DataError(
                f"{self.path} has checkpoint format {version} and this uqlab reads up to "
                f"{FORMAT_VERSION}; upgrade uqlab."
            )
        self.ask("PRAGMA journal_mode = WAL")
        self.ask("PRAGMA synchronous = NORMAL")
        if not application:
            self.ask(_SCHEMA)

    def _explained(self, error: sqlite3.Error) -> DataError:
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
        if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            return DataError(
                f"The checkpoint {self.path} is in use by another run; wait for that to end, or "
                "choose another path."
            )
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
            return self.damaged()
        return DataError(
            f"Cannot write the checkpoint {self.path} ({error}); free some space or make it "
            "writable, and resume, as the runs that it holds are safe."
        )


class Ledger:
    """One call's part of a checkpoint. `parts` gives the fingerprint of its arguments."""

    def __init__(
        self, file: Checkpoint, call: int, parts: Callable[[], Parts], seed: Any, thrifty: bool
    ) -> None:
        self._file, self._call, self._thrifty, self._settled = file, call, thrifty, False
        self._parts_now, self._parts = parts, parts()
        self.seed = as_seed(seed)
        # Whether a run may crash its process: the last call was killed, or ran in workers.
        self.wary = False
        self.resumes = bool(file.ask("SELECT 1 FROM chunks WHERE call = ? LIMIT 1", call))
        for earlier, text, wary in file.ask(
            "SELECT seed, parts, wary FROM calls WHERE call = ?", call
        ):
            self._follow(earlier, text, seed is not None)
            self.wary = self.resumes and bool(wary)
        self._record(wary=True)  # until it is closed

    def refusal(self, change: str) -> UsageError:
        return UsageError(
            f"The checkpoint {self._file.path} holds the runs of another call: {change}. Undo "
            "that to resume, or remove the file to start afresh."
        )

    def stretches(self, batch: str) -> list[int]:
        """The first run of each of a batch's chunks that is kept."""
        asked = "SELECT start FROM chunks WHERE call = ? AND batch = ? ORDER BY start"
        return [start for (start,) in self._file.ask(asked, self._call, batch)]

    def read(self, batch: str, start: int) -> Runs:
        asked = "SELECT crc, about, numbers FROM chunks WHERE call = ? AND batch = ? AND start = ?"
        try:
            ((crc, text, numbers),) = self._file.ask(asked, self._call, batch, start)
            whole = crc == _crc(batch, start, text, numbers)
        except (TypeError, ValueError):
            whole = False
        if not whole:
            raise self._file.damaged()
        about = json.loads(text)
        layout = {
            name: (frozenset if name in ("scalars", "aged") else tuple)(each)
            for name, each in about["layout"].items()
        }
        values = np.frombuffer(numbers, "<f8").reshape(about["shape"]).astype(float)
        return Runs(values, Layout(**layout), dict(about["failures"]))  # type: ignore[arg-type]

    def is_worth_keeping(self, done: Done) -> bool:
        return not self._thrifty or done.runs.values.nbytes + 1000 < THRIFT * done.seconds

    def write(self, batch: str, start: int, done: Done) -> None:
        runs = done.runs
        assert runs.layout is not None
        about = {
            "shape": runs.values.shape,
            "layout": {each.name: getattr(runs.layout, each.name) for each in fields(Layout)},
            "failures": list(runs.failures.items()),
        }
        text, numbers = json.dumps(about, default=sorted), runs.values.astype("<f8").tobytes()
        row = self._call, batch, start, done.seconds, _crc(batch, start, text, numbers)
        self._file.ask("REPLACE INTO chunks VALUES (?, ?, ?, ?, ?, ?, ?)", *row, text, numbers)
        if not self._settled:
            self._settled = True
            self._settle(wary=True)

    def close(self) -> None:
        with suppress(UQLabError):  # a full disk has been reported, or has cost nothing
            self._settle(self.wary)

    def _follow(self, seed: str, text: str, seed_given: bool) -> None:
        """Take over an earlier call, unless it is another one. One without runs is forgotten."""
        try:
            before, earlier_seed = json.loads(text), int(seed)
        except (TypeError, ValueError):
            raise self._file.damaged() from None
        changes = [
            f"{name} has changed"
            if before[name].startswith(HASHED) or now.startswith(HASHED)
            else f"{name} was {before[name]} and is now {now}"
            for name, now in self._parts.items()
            if before.get(name) not in (None, now) and now is not None
        ]
        if seed_given and self.seed != earlier_seed:
            changes.append(f"seed was {earlier_seed} and is now {self.seed}")
        if not changes:
            self.seed = earlier_seed
            self._parts |= {name: None for name, each in before.items() if each is None}
        elif self.resumes:
            other = before.get("the method") != self._parts["the method"]
            raise self.refusal(listing(changes[:1] if other else changes, most=4))

    def _settle(self, wary: bool) -> None:
        """What the runs themselves change, such as a counter or a cache, is not compared."""
        now = self._parts_now()
        self._parts = {k: v if now.get(k) == v else None for k, v in self._parts.items()}
        self._record(wary)

    def _record(self, wary: bool) -> None:
        row = self._call, str(self.seed), json.dumps(self._parts), wary
        self._file.ask("REPLACE INTO calls VALUES (?, ?, ?, ?)", *row)


def _crc(batch: str, start: int, text: str, numbers: bytes) -> int:
    return zlib.crc32(numbers, zlib.crc32(f"{batch} {start} {text}".encode()))
