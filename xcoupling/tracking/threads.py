"""Two pieces of tracking at once. xtrack's kernel releases the interpreter's lock and only reads the line."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# Probes times elements from which a second thread pays: about a millisecond of tracking.
THREADED_WORK = 5000

_SHARED = ContextVar("shared", default=False)


def spare_core() -> bool:
    """Whether this work may use a second core. OMP_NUM_THREADS=1 says no, as it does to numpy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return cores > 1 and os.environ.get("OMP_NUM_THREADS", "").strip() != "1" and not _SHARED.get()


def side_by_side(work: Callable[[Item], Result], items: Sequence[Item], threaded: bool = True) -> list[Result]:
    """Do `work` on one item, or on two at once. No thread outlives the call, so the process can fork afterwards."""
    if len(items) == 1 or not threaded:
        return [work(item) for item in items]
    token = _SHARED.set(True)
    try:
        with ThreadPoolExecutor(1) as pool:
            other = pool.submit(copy_context().run, work, items[0])
            mine = work(items[1])
            return [other.result(), mine]
    finally:
        _SHARED.reset(token)
