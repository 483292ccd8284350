"""Runs one function over many subjects, on threads or on a Dask cluster."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import lru_cache
from importlib.util import find_spec
from typing import TYPE_CHECKING, Protocol, Self

from threadpoolctl import ThreadpoolController

from shapecomplex.compute.devices import current_device, on_device
from shapecomplex.compute.held import Held, HeldHere, Holdable, Item, Mapper, Out, in_context
from shapecomplex.errors import ClusterError

if TYPE_CHECKING:
    from shapecomplex.compute.cluster.dispatch import Cluster


def available_cores() -> int:
    """The cores that this process may use, which a cluster's scheduler sets below the node's."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@lru_cache(maxsize=1)
def _libraries(modules_imported: int) -> ThreadpoolController:
    """The search takes longer than a small test, and only an import can bring in another BLAS."""
    return ThreadpoolController()


class RunSettings(Protocol):
    @property
    def threads(self) -> int | None: ...


class Workers:
    """Results keep the order of the items, so no sum depends on where its terms were made.

    ``each`` and ``map`` run on this machine. Only ``hold`` and ``anywhere`` reach a cluster.
    Outside a ``with`` block all work runs on the caller's thread. Without a ``device``, that of
    the surrounding block holds.
    """

    def __init__(
        self,
        threads: int | None = None,
        scheduler: str | None = None,
        device: str | None = None,
        report: Callable[[str, int, int], None] = lambda stage, done, total: None,
    ) -> None:
        """``report`` gets a stage whenever a cluster is waited for."""
        self.threads, self.device = threads or available_cores(), device
        self._scheduler, self._report = scheduler, report
        self._pool: ThreadPoolExecutor | None = None
        self._cluster: Cluster | None = None
        self._stack = ExitStack()

    @classmethod
    def of(
        cls, settings: RunSettings, report: Callable[[str, int, int], None] = lambda *_: None
    ) -> Self:
        """With the scheduler and the device, if the settings are of a kind that has them."""
        scheduler, device = (getattr(settings, name, None) for name in ("scheduler", "device"))
        return cls(settings.threads, scheduler, device, report)

    def __enter__(self) -> Self:
        import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)

        with ExitStack() as stack:
            # BLAS's own threads would compete with ours, and change the rounding.
            stack.enter_context(_libraries(len(sys.modules)).limit(limits=1, user_api="blas"))
            if self.device:
                stack.enter_context(on_device(self.device))
            if self._scheduler:
                self._cluster = self._connected(self._scheduler, stack)
            if self.threads > 1:
                self._pool = ThreadPoolExecutor(self.threads)
                stack.callback(self._pool.shutdown, cancel_futures=True)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        self._pool = self._cluster = None

    def _connected(self, scheduler: str, stack: ExitStack) -> "Cluster":
        if not find_spec("distributed"):
            raise ClusterError(
                'Setting "scheduler": it needs Dask, which is not installed. Run pip install '
                '".[cluster]" in ShapeComplex\'s folder, or leave the setting out.'
            )
        from shapecomplex.compute.cluster.dispatch import Cluster  # late: Dask is slow to import
        from shapecomplex.compute.cluster.members import connected

        members = connected(scheduler, self.threads, lambda stage: self._report(stage, 0, 1))
        return Cluster(stack.enter_context(members), current_device())

    def each(self, function: Callable[[Item], Out], items: Iterable[Item]) -> Iterator[Out]:
        return in_context(self._pool, function, items)

    def map(self, function: Callable[[Item], Out], items: Iterable[Item]) -> list[Out]:
        return list(self.each(function, items))

    def hold(self, items: Holdable[Item]) -> Held[Item]:
        """Keeps items where they are worked on, here or on the cluster, for repeated passes."""
        if isinstance(items, Held):
            return items
        return self._cluster.hold(items) if self._cluster else HeldHere(items, self)

    @property
    def anywhere(self) -> Mapper:
        """For a pure function that takes long for each item. What it encloses travels with it."""
        return self._cluster or self

    def split(self, fits: int, on_threads: bool = True) -> tuple[Mapper, "Workers"]:
        """A mapper over so many fits, and the workers for each fit's subjects. One is serial."""
        if self._cluster:  # whole fits spare it an exchange in each iteration
            whole = 2 * fits >= self._cluster.threads
        else:  # they keep threads busier than the subjects of one do, if there are enough
            whole = on_threads and fits >= 3 * self.threads
        return (self.anywhere, Workers(1)) if whole else (Workers(1), self)
