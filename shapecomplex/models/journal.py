"""What a fit has worked out so far, so that another process can go on from there."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

Value = TypeVar("Value")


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
