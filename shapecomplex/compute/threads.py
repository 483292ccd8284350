"""Threads that see the context of whoever gives them work."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextvars import copy_context

from shapecomplex.compute.held import Item, Out


def in_context(
    pool: Executor | None, function: Callable[[Item], Out], items: Iterable[Item]
) -> Iterator[Out]:
    """In order. Without a pool, on the caller's thread."""
    if pool is None:
        return map(function, items)
    context = copy_context()  # and a copy of that for each item, as only one thread may be in it
    return pool.map(lambda item: context.copy().run(function, item), items)
