"""Runs one function over many subjects, on threads."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Self, TypeVar

from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Out = TypeVar("Out")


def available_cores() -> int:
    """The cores that this process may use, which a cluster's scheduler sets below the node's."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


class Workers:
    """Results keep the order of the items, so no sum depends on the number of threads.

    Outside a ``with`` block the work runs on the caller's thread.
    """

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or available_cores()
        self._pool: ThreadPoolExecutor | None = None
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)

        # BLAS's own threads would compete with ours, and change the rounding.
        self._stack.enter_context(threadpool_limits(1, user_api="blas"))
        if self.threads > 1:
            self._pool = ThreadPoolExecutor(self.threads)
            self._stack.callback(self._pool.shutdown, cancel_futures=True)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        self._pool = None

    def each(self, function: Callable[[Item], Out], items: Iterable[Item]) -> Iterator[Out]:
        return self._pool.map(function, items) if self._pool else map(function, items)

    def map(self, function: Callable[[Item], Out], items: Iterable[Item]) -> list[Out]:
        return list(self.each(function, items))
