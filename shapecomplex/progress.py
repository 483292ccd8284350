"""A Job, through which long work reports its progress, and the Journal of what it has done."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from shapecomplex.compute.held import Item, Mapper, Out
from shapecomplex.compute.workers import Workers
from shapecomplex.errors import Note
from shapecomplex.shapes.types import Array, Complex

Report: TypeAlias = Callable[[str, int, int], None]  # the stage, the steps done, and in all
Preview: TypeAlias = Callable[[Complex], None]  # is shown the template so far
Warn: TypeAlias = Callable[[Sequence[Note]], None]  # hears of notes that cannot wait for the end
Value = TypeVar("Value")


def silent(stage: str, done: int, total: int) -> None:
    """Report to nobody."""


class Journal:
    """Entries by name. Without ``on_change`` nobody will read them, so none is kept.

    Checkpoints store the entries: a change to their names or meaning is a new format version.
    A value must not be changed once it is kept, and any sequence comes back as a tuple.
    """

    def __init__(
        self, entries: Mapping[str, Any] | None = None, on_change: Callable[[], None] | None = None
    ) -> None:
        self.entries, self._on_change = dict(entries or {}), on_change

    @property
    def is_kept(self) -> bool:
        return self._on_change is not None

    def get(self, name: str, default: Any = None) -> Any:
        return self.entries.get(name, default)

    def keep(self, **entries: Any) -> None:
        """All at once, so that an interruption never finds only some of them."""
        if self._on_change:
            self.entries.update(entries)
            self._on_change()

    def once(self, name: str, work: Callable[[], Value]) -> Value:
        if name in self.entries:
            return self.entries[name]
        self.keep(**{name: (found := work())})
        return found


UNKEPT = Journal()


def side_by_side(histories: Sequence[ArrayLike]) -> Array:
    """Costs as (subjects, iterations). A subject that settled early keeps its last cost."""
    longest = max(map(np.size, histories))
    return np.array([np.pad(costs, (0, longest - np.size(costs)), "edge") for costs in histories])


@dataclass(frozen=True)
class Job:
    """Where long work runs, whom it tells of its progress, and where it keeps what is done."""

    workers: Workers = field(default_factory=lambda: Workers(1))
    report: Report = silent
    journal: Journal = UNKEPT
    preview: Preview | None = None
    warn: Warn | None = None
    announce: Callable[[str], None] = lambda text: None  # what the work will cost
    hands_over: bool = False  # it is a check, which leaves its slow parts for the fit

    def map(
        self,
        function: Callable[[Item], Out],
        items: Sequence[Item],
        stage: str,
        entry: str | None = None,
        workers: Mapper | None = None,
    ) -> list[Out]:
        """Maps in order, and reports after each item. The journal's ``entry`` keeps the results."""
        results = list(self.journal.get(entry, ()) if entry else ())
        self.report(stage, len(results), len(items))
        for result in (workers or self.workers).each(function, items[len(results) :]):
            results.append(result)
            if entry:
                self.journal.keep(**{entry: tuple(results)})
            self.report(stage, len(results), len(items))
        return results
