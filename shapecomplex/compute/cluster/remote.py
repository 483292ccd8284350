"""What runs on a worker.

What it holds is kept out of Dask's own store, which would pickle it to spill or move it.
"""

import pickle
import time
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cache, partial
from threading import Lock, Thread
from typing import Any, NamedTuple, TypeAlias

import cloudpickle
from distributed import get_worker
from threadpoolctl import threadpool_limits

from shapecomplex.compute.devices import on_device
from shapecomplex.compute.held import in_context
from shapecomplex.errors import ClusterError, InputError

Slot: TypeAlias = tuple[int, int]  # the number of a holding, and that of an item in it
_SECONDS_BETWEEN_LOOKS = 1.0


class Call(NamedTuple):
    function: Callable[..., Any]
    source: Slot | None  # of its first argument
    arguments: tuple[Any, ...]


class Job(NamedTuple):
    missing: list[tuple[Slot, Call]]  # to be made first, in this order
    call: Call


class Batch(NamedTuple):
    device: str
    unused: list[Slot]
    jobs: list[Job]


class Failure(NamedTuple):
    error: Exception


_stores: dict[str, dict[Slot, Any]] = {}  # by lease
_lock = Lock()


def run_batch(lease: str, first: bool, message: bytes) -> bytes | None:
    """Each job's result or ``Failure``. None if this process lacks what earlier batches left."""
    if (store := _store(lease, first)) is None:
        return None
    _limit_blas()
    batch: Batch = pickle.loads(message)
    for slot in batch.unused:
        store.pop(slot, None)
    return cloudpickle.dumps(_results(batch.jobs, store, batch.device))


def _results(jobs: Sequence[Job], store: dict[Slot, Any], device: str) -> list[Any]:
    with ExitStack() as stack:
        try:
            stack.enter_context(on_device(device))
        except InputError as error:
            failure = Failure(ClusterError(f"On the worker {get_worker().address}: {error}"))
            return [failure] * len(jobs)
        threads = min(get_worker().state.nthreads, len(jobs))
        pool = stack.enter_context(ThreadPoolExecutor(threads)) if threads > 1 else None
        return list(in_context(pool, partial(_result, store), jobs))


def _result(store: dict[Slot, Any], job: Job) -> Any:
    def value(call: Call) -> Any:
        return call.function(*([store[call.source]] if call.source else []), *call.arguments)

    try:
        for slot, call in job.missing:
            store[slot] = value(call)
        return value(job.call)
    except Exception as error:  # noqa: BLE001  (the caller raises it, in the items' order)
        error.add_note(f"On a worker:\n{traceback.format_exc()}")
        return Failure(error)


@cache
def _limit_blas() -> None:
    """Limits BLAS to one thread for good: of overlapping tasks, the first would lift it."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)

    threadpool_limits(1, user_api="blas")


def _store(lease: str, first: bool) -> dict[Slot, Any] | None:
    """A client's items, kept until Dask drops the task ``lease``. None if they were lost."""
    tasks = get_worker().state.tasks

    def expire() -> None:
        while lease in tasks:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        _stores.pop(lease, None)

    with _lock:
        if first and lease not in _stores:
            store = _stores[lease] = {}
            Thread(target=expire, daemon=True).start()
            return store
        return _stores.get(lease)
