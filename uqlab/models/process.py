"""Run a program to its end or to a time limit, and leave none of its children behind."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from uqlab.core.threads import cancelled


def run_program(
    command: Sequence[str],
    folder: Path,
    output: Path,
    errors: Path,
    timeout: float,
) -> int | None:
    """The exit code, or None if it was ended.

    It writes to files, because a child that outlived it would hold a pipe open.
    """
    deadline = time.monotonic() + timeout
    with output.open("wb") as stdout, errors.open("wb") as stderr:
        process = subprocess.Popen(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            start_new_session=True,  # a process group of its own, where there are such
        )
    try:
        while time.monotonic() < deadline and not cancelled():
            with suppress(subprocess.TimeoutExpired):
                return process.wait(0.01)
        return process.poll()
    finally:
        end_with_children(process)


def end_with_children(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is None:
        import psutil

        with suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                with suppress(psutil.Error):
                    child.kill()
        process.kill()
    if sys.platform != "win32":  # also those whose parent has gone
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()
