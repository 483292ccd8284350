"""Items that workers hold, with all that it takes to make them again on another."""

import pickle
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from math import ceil
from typing import Any

import cloudpickle

from shapecomplex.compute.cluster.members import Member
from shapecomplex.compute.cluster.remote import Call, Slot

_numbers = count()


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
        """An item moves only if its worker has gone, or has more than its share."""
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
            self._homes[row] = home = min(members, key=lambda own: (loads[own] + 1) / own.threads)
            loads[home] += 1
        return self._homes

    def has_left(self, row: int, member: Member) -> bool:
        return self._homes.get(row, member) is not member
