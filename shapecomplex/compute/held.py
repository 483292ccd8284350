"""Subjects' data that stays where it is worked on: the interface, and its form on threads."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextvars import copy_context
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

from numpy.typing import NDArray

Item = TypeVar("Item")
Out = TypeVar("Out")
Column: TypeAlias = Sequence[Any] | NDArray[Any]  # one more argument for each item


class Mapper(Protocol):
    def each(self, function: Callable[[Item], Out], items: Iterable[Item]) -> Iterator[Out]: ...


class Held(ABC, Generic[Item]):
    """Functions are called with an item, and with its entry in each of ``columns``.

    They must be pure, since they may run in another process, and again if that dies. All that
    they enclose travels with them, so they must not enclose the items.
    """

    is_remote = False

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def each(self, function: Callable[..., Out], *columns: Column) -> Iterator[Out]:
        """In the order of the items."""

    @abstractmethod
    def prepared(self, function: Callable[..., Out], *columns: Column) -> "Held[Out]":
        """The results stay beside their items, and are never pickled."""

    @abstractmethod
    def among(self, rows: Sequence[int]) -> "Held[Item]": ...

    def map(self, function: Callable[..., Out], *columns: Column) -> list[Out]:
        return list(self.each(function, *columns))


Holdable: TypeAlias = Sequence[Item] | Held[Item]


class HeldHere(Held[Item]):
    def __init__(self, items: Sequence[Item], threads: Mapper) -> None:
        self._items, self._threads = items, threads

    def __len__(self) -> int:
        return len(self._items)

    def each(self, function: Callable[..., Out], *columns: Column) -> Iterator[Out]:
        rows = zip(self._items, *columns, strict=True)
        return self._threads.each(lambda row: function(*row), rows)

    def prepared(self, function: Callable[..., Out], *columns: Column) -> Held[Out]:
        return HeldHere(self.map(function, *columns), self._threads)

    def among(self, rows: Sequence[int]) -> Held[Item]:
        return HeldHere([self._items[row] for row in rows], self._threads)


def in_context(
    pool: Executor | None, function: Callable[[Item], Out], items: Iterable[Item]
) -> Iterator[Out]:
    """Maps in order, with the caller's context variables. Without a pool, on this thread."""
    if pool is None:
        return map(function, items)
    context = copy_context()  # and a copy of that for each item, as only one thread may be in it
    return pool.map(lambda item: context.copy().run(function, item), items)
