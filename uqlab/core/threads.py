"""Threads for work that runs without the GIL."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from uqlab.core.errors import UsageError

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def thread_count() -> int:
    """UQLAB_THREADS if it is set, else the number of cores that this process may use."""
    if setting := os.environ.get("UQLAB_THREADS", "").strip():
        if not setting.isdecimal() or int(setting) < 1:
            raise UsageError(f"UQLAB_THREADS is {setting!r}; set it to a whole number above 0.")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_map(function: Callable[[Item], Answer], items: Sequence[Item]) -> Iterator[Answer]:
    """`map` on threads, in order. Work not yet begun is dropped if the caller stops."""
    threads = min(thread_count(), len(items))
    if threads < 2:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(function, items)
