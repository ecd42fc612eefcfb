"""Batches of seeds, run here or on an executor's workers."""

from __future__ import annotations

import pickle
import threading
import uuid
import warnings
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import as_completed
from typing import Any

from ...errors import CouplingError, warn
from ...tracking.memory import Indices
from .rows import Rows

Job = Callable[[Indices], Rows]

# Each worker's thread keeps its own copy of the latest job, since a job changes its line as it goes.
_WORKER = threading.local()


def executor_of(executor: Any) -> Any:
    """A `concurrent.futures` executor, also from a Dask client."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor()
    if executor is not None and (isinstance(executor, type) or not callable(getattr(executor, "submit", None))):
        raise CouplingError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r:.60}")
    return executor


def results(job: Job, batches: list[Indices], executor: Any) -> Iterator[tuple[int, Rows]]:
    """Each batch's number and rows, as they come. What the executor fails to deliver is computed here."""
    left = dict(enumerate(batches))
    if executor is not None and left:
        failure = yield from _remote(job, left, executor)
        if left:
            warn(
                f"the executor lost {sum(map(len, left.values()))} seeds ({failure!r:.200}), so they are computed here"
            )
    for number, seeds in left.items():
        yield number, job(seeds)


def _remote(job: Job, left: dict[int, Indices], executor: Any) -> Any:
    """Takes what it delivers out of `left`, and returns the last failure."""
    try:
        packed = zlib.compress(pickle.dumps(job), 1)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise CouplingError(f"the line cannot be sent to the workers, as it does not pickle: {error}") from error
    token, futures, failure = uuid.uuid4().hex, {}, None
    try:
        try:
            parcel = _parcel(executor, packed, token)
            for number, seeds in left.items():
                futures[executor.submit(_work, token, parcel, seeds)] = number
        except Exception as error:  # broken or shut down
            failure = error
        for future in as_completed(futures):
            number = futures.pop(future)
            try:
                rows = future.result()
            except Exception as error:  # a fault of the job itself shows again when it is run here
                failure = error
            else:
                del left[number]
                yield number, rows
    finally:
        for future in futures:
            future.cancel()
    return failure


def _parcel(executor: Any, packed: bytes, token: str) -> Any:
    """On Dask, a task's result: each worker fetches it once, and unlike scattered data it outlives any worker."""
    client = getattr(executor, "_client", None)
    if client is None or not hasattr(client, "scatter"):
        return packed
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(bytes, packed, key=f"xcoupling-job-{token}")


def _work(token: str, packed: bytes, seeds: Indices) -> Rows:
    if getattr(_WORKER, "token", None) != token:
        _WORKER.job, _WORKER.token = pickle.loads(zlib.decompress(packed)), token
    return _WORKER.job(seeds)
