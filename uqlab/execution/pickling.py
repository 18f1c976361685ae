"""A model pickled for another process, and the results and errors that come back from it."""

import hashlib
import pickle
import secrets
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import replace
from typing import Self

import cloudpickle

from uqlab.core.caveats import Caveat
from uqlab.core.errors import SimulationError, UsageError, log
from uqlab.execution.chunk import Chunk, ChunkResult, Evaluate, run_chunk
from uqlab.execution.fingerprint import is_users
from uqlab.models.batch import Batch
from uqlab.models.model import Model
from uqlab.models.ode import ODEModel
from uqlab.native.simd import LANE_COUNTS

_PICKLING = threading.Lock()  # cloudpickle has one list of the modules that go by value


class Unsendable(UsageError):
    """The model cannot run in another process as it does here."""

    @classmethod
    def because(cls, error: BaseException) -> Self:
        return cls(
            f"The model cannot be sent to another process ({type(error).__name__}: {error}); open "
            "files and connections inside its function, install what it imports on the workers, "
            "or leave out executor= and timeout=."
        )


class PickledModel:
    """A model and the function that evaluates it, as bytes that are unpickled on first use.

    `key` is the hash of `content`, and is new for every call of a method.
    """

    def __init__(self, content: bytes) -> None:
        self.content = content
        self.key = hashlib.sha256(content).hexdigest()
        self._unpickled: tuple[Model, Evaluate] | None = None
        self._lock = threading.Lock()

    @classmethod
    def of(cls, model: Model, evaluate: Evaluate, has_trial: bool = False) -> Self:
        """The user's own modules go by value if they can.

        A worker then need not find them, and sees their variables as they are in this process. If
        they cannot, the user is told, unless a trial run will show whether it matters.
        """
        payload = model, evaluate, secrets.token_bytes(8)
        try:
            return cls(_pickle_by_value(payload))
        except Exception as error:
            obstacle = str(error)
        try:
            content = cloudpickle.dumps(payload)
        except Exception as error:
            raise Unsendable.because(error) from error
        if not has_trial:
            log(
                Caveat(
                    "modules-not-sent",
                    f"your modules cannot travel with the model ({obstacle}), so workers import "
                    "them afresh, and miss any change that was made to their variables here.",
                )
            )
        return cls(content)

    def warm_up(self) -> None:
        """So that no run's time limit includes compiling the model, or the stiff solver."""
        model, _ = self._unpickle()
        if not model.capabilities.compiled:
            return
        with suppress(Exception):
            if model.capabilities.may_be_stiff:
                for rate in ("-y", "-abs(y)"):  # the solver without and with a scan for switches
                    ODEModel({"y": rate}, {"y": 1}, {}, [0, 1], stiff=True).simulate()
            for runs in LANE_COUNTS:  # each width of block has its own machine code
                model.checked_runs(Batch({}, runs, model.times, 0))

    def run(self, chunk: Chunk) -> ChunkResult:
        model, evaluate = self._unpickle()
        with nullcontext() if model.capabilities.threadsafe else self._lock:
            return run_chunk(evaluate, chunk)

    def _unpickle(self) -> tuple[Model, Evaluate]:
        with self._lock:
            if self._unpickled is None:
                try:
                    model, evaluate, _ = pickle.loads(self.content)
                except Exception as error:
                    raise Unsendable.because(error) from error
                self._unpickled = model, evaluate
            return self._unpickled


def _pickle_by_value(payload: object) -> bytes:
    with _PICKLING, ExitStack() as undo:
        for name in sys.modules.keys() - cloudpickle.list_registry_pickle_by_value():
            module = sys.modules.get(name)
            if is_users(name) and getattr(module, "__name__", "") == name:
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(payload)


def pickle_outcome(function: Callable[..., ChunkResult | None], *arguments: object) -> bytes:
    """What the function returns or raises, for `unpickle_outcome` in another process."""
    try:
        result = function(*arguments)
    except (Exception, KeyboardInterrupt) as error:
        return cloudpickle.dumps(_picklable(error))
    if result is not None and result.runs.cause:
        result = result._replace(runs=replace(result.runs, cause=_picklable(result.runs.cause)))
    return cloudpickle.dumps(result)


def unpickle_outcome(content: bytes) -> ChunkResult:
    """The result, or else the error raised again."""
    outcome = pickle.loads(content)
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome


def _picklable(error: BaseException) -> Exception:
    """With its traceback as a note, since pickle drops that. Some errors do not pickle at all."""
    frames = "".join(traceback.format_tb(error.__traceback__)).rstrip()
    try:
        copy = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        copy = SimulationError(f"{type(error).__name__}: {error}")
    if frames:
        copy.add_note(f"In a worker process:\n{frames}")
    return copy
