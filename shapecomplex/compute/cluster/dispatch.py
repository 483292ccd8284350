"""Tracks which worker holds which item, sends jobs there, and resends them if it dies."""

import operator
import pickle
import pkgutil
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from dataclasses import dataclass
from itertools import count, islice
from math import ceil
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import cloudpickle

from shapecomplex.compute.cluster.members import GONE, SECONDS_BETWEEN_LOOKS, Member, Members, Task
from shapecomplex.compute.cluster.remote import Batch, Call, Failure, Job, Slot, run_batch
from shapecomplex.compute.held import Column, Held, Item, Out
from shapecomplex.errors import ClusterError

_numbers = count()
_MOST_LOSSES = 3  # of one job; beyond, it is the job that kills the workers
_MOST_BYTES = 64e6  # of new items in a batch, so that the scheduler never holds a whole study


@dataclass(eq=False)
class Holding:
    """Given items, or what ``function`` makes of those of ``source``."""

    values: dict[int, Any]  # by row: the item, or the function's further arguments
    source: "Holding | None" = None
    function: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        self.number = next(_numbers)
        self._homes: dict[int, Member] = self.source._homes if self.source else {}

    @property
    def root(self) -> "Holding":
        return self.source.root if self.source else self

    def missing(self, row: int, member: Member) -> list[tuple[Slot, Call]]:
        """The calls by which a member comes to hold an item."""
        if (slot := (self.number, row)) in member.slots:
            return []
        if self.source is None or self.function is None:
            # Pickled apart, so that its size is known before the batch is closed.
            return [(slot, Call(pickle.loads, None, (cloudpickle.dumps(self.values[row]),)))]
        call = Call(self.function, (self.source.number, row), self.values[row])
        return [*self.source.missing(row, member), (slot, call)]

    def homes(self, members: Sequence[Member]) -> dict[int, Member]:
        """The worker of each row. An item moves only if its worker has gone or is overloaded."""
        rows, threads = self.root.values, sum(member.threads for member in members)
        room = {member: ceil(len(rows) * member.threads / threads) for member in members}
        loads: Counter[Member] = Counter()
        homeless = []
        for row in rows:
            if (home := self._homes.get(row)) and loads[home] < room.get(home, 0):
                loads[home] += 1
            else:
                homeless.append(row)
        for row in homeless:
            self._homes[row] = home = min(members, key=lambda m: (loads[m] + 1) / m.threads)
            loads[home] += 1
        return self._homes

    def has_left(self, row: int, member: Member) -> bool:
        return self._homes.get(row, member) is not member


class Cluster:
    def __init__(self, members: Members, device: str) -> None:
        self.members, self._device = members, device
        self._holdings: WeakValueDictionary[int, Holding] = WeakValueDictionary()

    @property
    def threads(self) -> int:
        return sum(member.threads for member in self.members.ready)

    def holding(self, *arguments: Any) -> Holding:
        """A new ``Holding``, which the workers drop once nothing here refers to it."""
        found = Holding(*arguments)
        self._holdings[found.number] = found
        return found

    def hold(self, items: Sequence[Item]) -> Held[Item]:
        return _HeldThere(self, self.holding(dict(enumerate(items))), range(len(items)))

    def each(self, function: Callable[[Item], Out], items: Iterable[Item]) -> Iterator[Out]:
        """Each item goes to the next free thread, and the function once to each worker."""
        work = [(0, (item,)) for item in items]
        return _ToAnyThread(self, self.holding({0: function}), operator.call, work).results()

    def send(self, member: Member, jobs: list[Job]) -> Task:
        unused = [slot for slot in member.slots if not self._is_used(slot, member)]
        member.slots.difference_update(unused)
        message = cloudpickle.dumps(Batch(self._device, unused, jobs))
        lease, first = member.lease.future.key, not member.has_store
        member.has_store = True
        # As bytes, or Dask might take the key for the task that it names.
        return self.members.submit(member.address, _entry(), lease.encode(), first, message)

    def _is_used(self, slot: Slot, member: Member) -> bool:
        holding = self._holdings.get(slot[0])
        return holding is not None and not holding.has_left(slot[1], member)


def _entry() -> Callable[..., bytes | None]:
    """A function that travels by value, so that the scheduler need not import ShapeComplex."""
    name = f"{run_batch.__module__}:{run_batch.__name__}"
    return lambda lease, *more: pkgutil.resolve_name(name)(lease.decode(), *more)


class _HeldThere(Held[Item]):
    is_remote = True

    def __init__(self, cluster: Cluster, holding: Holding, rows: Sequence[int]) -> None:
        self._cluster, self._holding, self._rows = cluster, holding, rows

    def __len__(self) -> int:
        return len(self._rows)

    def each(self, function: Callable[..., Out], *columns: Column) -> Iterator[Out]:
        return _ToHomes(self._cluster, self._holding, function, self._with(columns)).results()

    def prepared(self, function: Callable[..., Out], *columns: Column) -> Held[Out]:
        """They are made with the first batch that needs them."""
        made = self._cluster.holding(dict(self._with(columns)), self._holding, function)
        return _HeldThere(self._cluster, made, self._rows)

    def among(self, rows: Sequence[int]) -> Held[Item]:
        return _HeldThere(self._cluster, self._holding, [self._rows[row] for row in rows])

    def _with(self, columns: Sequence[Column]) -> list[tuple[int, tuple[Any, ...]]]:
        return [(entry[0], entry[1:]) for entry in zip(self._rows, *columns, strict=True)]


class _Flight(NamedTuple):
    member: Member
    task: Task
    places: list[int]  # in the work
    made: list[list[Slot]]  # by each job


class _Exchange:
    """One function over some work: rows of a holding, each with further arguments."""

    def __init__(
        self,
        cluster: Cluster,
        holding: Holding,
        function: Callable[..., Any],
        work: Sequence[tuple[int, tuple[Any, ...]]],
    ) -> None:
        self._cluster, self._members, self._holding = cluster, cluster.members, holding
        self._function, self._work = function, work
        self._waiting = dict.fromkeys(range(len(work)))
        self._flights: list[_Flight] = []
        self._found: dict[int, Any] = {}
        self._losses: Counter[int] = Counter()

    def results(self) -> Iterator[Any]:
        try:
            for place in range(len(self._work)):
                while place not in self._found:
                    self._members.wait_for_any()
                    self._hand_out()
                    replies = [flight.task.reply for flight in self._flights]
                    wait(replies, SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED)
                    self._collect()
                if isinstance(found := self._found.pop(place), Failure):
                    raise found.error
                yield found
        finally:
            self._members.cancel(*(flight.task for flight in self._flights))

    def _hand_out(self) -> None:
        raise NotImplementedError

    def _job(self, place: int, member: Member) -> Job:
        row, arguments = self._work[place]
        call = Call(self._function, (self._holding.number, row), arguments)
        return Job(self._holding.missing(row, member), call)

    def _send(self, member: Member, places: list[int], jobs: list[Job]) -> None:
        made = [[slot for slot, _ in job.missing] for job in jobs]
        self._flights.append(_Flight(member, self._cluster.send(member, jobs), places, made))
        for place in places:
            del self._waiting[place]

    def _collect(self) -> None:
        for flight in list(self._flights):
            done = flight.task.reply.done()
            if done or flight.member not in self._members.ready:
                self._flights.remove(flight)
                try:
                    reply = flight.task.reply.result() if done else None
                except GONE:
                    reply = None
                self._members.cancel(flight.task)
                if reply is None:
                    self._lose(flight)
                else:
                    self._land(flight, pickle.loads(reply))

    def _land(self, flight: _Flight, results: list[Any]) -> None:
        for made, found in zip(flight.made, results, strict=True):
            if not isinstance(found, Failure):
                flight.member.slots.update(made)
            elif not flight.places:
                raise found.error
        self._found.update(zip(flight.places, results, strict=False))

    def _lose(self, flight: _Flight) -> None:
        self._members.drop(flight.member)
        self._waiting = dict.fromkeys(sorted([*self._waiting, *flight.places]))
        self._losses.update(flight.places or islice(self._waiting, 1))
        if max(self._losses.values(), default=0) > _MOST_LOSSES:
            raise ClusterError(
                f"{_MOST_LOSSES + 1} Dask workers in turn died or paused on the same piece of "
                f"work, the last at {flight.member.address}. They may lack memory: see their logs, "
                "and give each more."
            )


class _ToHomes(_Exchange):
    """One batch for each worker, of the items that it holds."""

    def _hand_out(self) -> None:
        if not self._waiting:
            return
        homes, shares = self._holding.homes(self._members.ready), defaultdict(list)
        busy = {flight.member for flight in self._flights}
        for place in self._waiting:
            if (home := homes[self._work[place][0]]) not in busy:
                shares[home].append(place)
        for member, places in shares.items():
            jobs, size = [], 0
            for place in places:
                jobs.append(job := self._job(place, member))
                size += sum(len(call.arguments[0]) for _, call in job.missing if not call.source)
                if size > _MOST_BYTES:
                    break
            self._send(member, places[: len(jobs)], jobs)


class _ToAnyThread(_Exchange):
    """Sends each item to the next free thread. Only the function is held on the workers."""

    def _hand_out(self) -> None:
        loads = Counter(flight.member for flight in self._flights)
        while self._waiting:
            # A worker takes the function in a batch of its own, which its threads then share.
            room = {m: m.threads if self._knows(m) else 1 for m in self._members.ready}
            if not (free := [m for m in room if loads[m] < room[m]]):
                return
            member = min(free, key=lambda m: loads[m] / m.threads)
            place = next(iter(self._waiting))
            job = self._job(place, member)
            if job.missing and member.threads > 1:
                self._send(member, [], [Job(job.missing, Call(bool, None, ()))])
            else:
                self._send(member, [place], [job])
            loads[member] += 1

    def _knows(self, member: Member) -> bool:
        return (self._holding.number, 0) in member.slots
