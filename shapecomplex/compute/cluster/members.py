"""The connection to a scheduler, and which of its workers can be used."""

import asyncio
import concurrent.futures
import logging
import pkgutil
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import dask
from dask.utils import parse_timedelta
from distributed import Client, Future, KilledWorker
from distributed.utils import silence_logging_cmgr

from shapecomplex.compute.cluster import LOCAL, is_slurm
from shapecomplex.compute.cluster.local import local_cluster
from shapecomplex.compute.cluster.remote import Slot
from shapecomplex.compute.cluster.slurm import slurm_cluster
from shapecomplex.errors import ClusterError
from shapecomplex.version import __version__

SECONDS_BETWEEN_LOOKS = 0.5
# What becomes of a task whose worker or scheduler has gone.
GONE = (KilledWorker, concurrent.futures.CancelledError, OSError)
Tell = Callable[[str], None]  # hears what is being waited for


class Task(NamedTuple):
    future: Future  # Dask keeps the task while this lives
    reply: concurrent.futures.Future[Any]


@dataclass(eq=False)
class Member:
    address: str
    threads: int
    lease: Task  # it tells the version of ShapeComplex, and the worker's store lasts as long
    python: Task
    slots: set[Slot] = field(default_factory=set)  # that it holds
    has_store: bool = False


class _Client(Client):
    def start(self, **options: Any) -> None:
        """Dask's own limit ends once a port is open, and a dashboard's never answers after that."""
        super().start(callback_timeout=options["timeout"] + 2, **options)


@contextmanager
def connected(scheduler: str, processes: int, tell: Tell = lambda _: None) -> Iterator["Members"]:
    """Yields a scheduler's workers, once one is ready. ``processes`` sizes a local cluster."""
    patience = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    with ExitStack() as stack:
        address, is_queued, awaited = scheduler, None, f"a Dask worker to join {scheduler}"
        if scheduler == LOCAL:
            tell(f"Starting {processes} local Dask worker{'s' * (processes > 1)}")
            address, awaited = stack.enter_context(local_cluster(processes)), "a local Dask worker"
        elif is_slurm(scheduler):
            jobs = int(scheduler.partition(":")[2])
            tell(f"Submitting {jobs} SLURM job{'s' * (jobs > 1)}")
            address, is_queued = stack.enter_context(slurm_cluster(jobs))
            awaited = "SLURM to start a job"
        else:
            tell(f"Connecting to the Dask scheduler at {address}")
        # In two steps: a client that failed to start must be closed too, or it hangs at exit.
        client = _Client.__new__(_Client)
        stack.callback(_close, client)
        try:
            Client.__init__(
                client, address, timeout=patience, set_as_default=False, name="shapecomplex"
            )
        except Exception as error:  # noqa: BLE001  (another program's reply can be read as anything)
            raise ClusterError(
                f'Setting "scheduler": no Dask scheduler can be reached at {address} '
                f"({str(error.__cause__ or error).rpartition(': ')[2] or 'no reply'}). Check the "
                "address and its port, which is not the dashboard's. Check that the scheduler "
                "runs, any firewall, and for tls:// the certificates in Dask's distributed.yaml. "
                "Or leave the setting out, to run on this machine."
            ) from None
        members = Members(
            client, address, patience, partial(tell, f"Waiting for {awaited}"), is_queued
        )
        members.wait_for_any(settled=True)
        yield members


def _close(client: Client) -> None:
    """Closes the client quietly, even if it is half made or its scheduler has gone."""
    with suppress(OSError, AttributeError), silence_logging_cmgr(logging.CRITICAL):
        client.close(timeout=5)


class Members:
    """Workers come and go. Each is asked for its versions before it is given work."""

    def __init__(
        self,
        client: Client,
        address: str,
        patience: float,
        on_wait: Callable[[], None] = lambda: None,
        is_queued: Callable[[], bool] | None = None,
    ) -> None:
        """While ``is_queued`` says that workers are to come, the patience does not run out."""
        self._client, self._address, self._patience = client, address, patience
        self._on_wait, self._is_queued = on_wait, is_queued
        self.ready: list[Member] = []
        self._asked: list[Member] = []
        self._looked = -SECONDS_BETWEEN_LOOKS

    def submit(self, address: str, function: Callable[..., Any], *arguments: Any) -> Task:
        client, key = self._client, f"shapecomplex-{uuid.uuid4().hex}"
        if client.status != "running":
            raise self._lost()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # a subject has to travel
            future = client.submit(function, *arguments, key=key, workers=[address])

        async def fetch() -> Any:
            return await client.gather(future, asynchronous=True)

        # Not on this thread, which would wait for ever on a worker that dies meanwhile.
        return Task(future, asyncio.run_coroutine_threadsafe(fetch(), client.loop.asyncio_loop))

    def cancel(self, *tasks: Task) -> None:
        """Without waiting, since the scheduler may be what failed."""
        for task in tasks:
            task.future.release()

    def drop(self, member: Member) -> None:
        """If the worker still runs, it comes back as a new member that holds nothing."""
        for group in (self.ready, self._asked):
            if member in group:
                group.remove(member)
                self.cancel(member.lease, member.python)

    def refresh(self) -> None:
        if time.monotonic() >= self._looked + SECONDS_BETWEEN_LOOKS:
            self._look()
        for member in list(self._asked):
            if member.lease.reply.done() and member.python.reply.done():
                self._admit(member)

    def wait_for_any(self, settled: bool = False) -> None:
        """With ``settled`` also for all to answer, so that the first subjects need not move."""
        deadline, told = time.monotonic() + self._patience, False
        self.refresh()
        while not self.ready or (settled and self._asked):
            if not (told or self.ready or self._asked):
                self._on_wait()
                told = True
            if time.monotonic() > deadline:
                if self.ready or not (self._is_queued and self._is_queued()):
                    break
                deadline = time.monotonic() + self._patience
            time.sleep(0.01)
            self.refresh()
        if self._is_queued and not self.ready:
            raise ClusterError(
                "The SLURM jobs have ended, and left no Dask worker. Their logs, slurm-*.out, say "
                "why: they may have run out of time, or be unable to reach this machine."
            )
        if not self.ready:
            raise ClusterError(
                f"The Dask scheduler at {self._address} has had no worker "
                f"{'that is free ' * bool(self._asked)}for {self._patience:g} s. Start some (dask "
                f"worker {self._address}), or wait until their jobs have left the queue."
            )

    def _look(self) -> None:
        client = self._client
        if client.status != "running":
            raise self._lost()
        try:  # not those that have paused for lack of memory, or are closing
            threads = client.sync(client.scheduler.ncores_running, callback_timeout=self._patience)
        except (OSError, RuntimeError):
            raise self._lost() from None
        for member in [*self.ready, *self._asked]:
            if threads.pop(member.address, None) is None:
                self.drop(member)
        for address, count in sorted(threads.items()):
            # By a function that any Python has.
            names = "shapecomplex.version:__version__", "sys:hexversion"
            lease, python = (self.submit(address, pkgutil.resolve_name, name) for name in names)
            self._asked.append(Member(address, count, lease, python))
        self._looked = time.monotonic()

    def _admit(self, member: Member) -> None:
        try:
            python = member.python.reply.result()
            version = member.lease.reply.result()
        except GONE:
            return self.drop(member)
        except ImportError:
            version = None
        found, needed = _installation(version, python), _installation(__version__, sys.hexversion)
        if found != needed:
            raise ClusterError(
                f"The Dask worker at {member.address} has {found}, and this is {needed}. Start "
                "the workers from the same environment as this program."
            )
        self._asked.remove(member)
        self.ready.append(member)

    def _lost(self) -> ClusterError:
        return ClusterError(
            f"The connection to the Dask scheduler at {self._address} was lost. Start the "
            'cluster again, or leave out the setting "scheduler".'
        )


def _installation(version: str | None, python: int) -> str:
    """The versions in words. Python's minor one counts, since functions travel as bytecode."""
    package = f"ShapeComplex {version}" if version else "no ShapeComplex"
    return f"{package} on Python {python >> 24}.{python >> 16 & 255}"
