"""Two groups of probes tracked at once. xtrack's kernel releases the interpreter's lock and only reads the line."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")


def spare_core() -> bool:
    """Whether this process may use a second core. OMP_NUM_THREADS=1 says no, as it does to numpy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return cores > 1 and os.environ.get("OMP_NUM_THREADS", "").strip() != "1"


def side_by_side(work: Callable[[Item], None], items: Sequence[Item]) -> None:
    """Do `work` on one item, or on two at once. No thread outlives the call, so the process can fork afterwards."""
    if len(items) == 1:
        work(items[0])
        return
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(work, items[0])
        work(items[1])
        other.result()
