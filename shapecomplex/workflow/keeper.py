"""Writes a fit's checkpoint as often as that is cheap."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from shapecomplex.errors import ClusterError, InputError
from shapecomplex.io.atomic import CHECKPOINT
from shapecomplex.io.checkpoint import Checkpoint, write_checkpoint
from shapecomplex.progress import Journal

_SHARE = 0.02  # of the time, that writing may take
_SOONEST, _LATEST = 1.0, 600.0  # seconds from one write to the next


class NotKept(InputError):
    """The disk failed, and not the fit."""


class Keeper:
    def __init__(self, folder: Path, checkpoint: Checkpoint) -> None:
        self._folder, self._checkpoint = folder, checkpoint
        self._started, self._due, self._unwritten = time.monotonic(), 0.0, False
        self.journal = Journal(checkpoint.entries, self._on_change)

    @contextmanager
    def keeping(self) -> Iterator[Journal]:
        """What is not yet written when the block ends is written then, also after Ctrl-C."""
        try:
            yield self.journal
        except (KeyboardInterrupt, ClusterError):
            with suppress(NotKept):
                self._write()
            raise
        self._write()

    def _on_change(self) -> None:
        self._unwritten = True
        if time.monotonic() >= self._due:
            self._write()

    def _write(self) -> None:
        if not self._unwritten:
            return
        began = time.monotonic()
        seconds = self._checkpoint.seconds + began - self._started
        now = replace(self._checkpoint, seconds=seconds, entries=self.journal.entries)
        try:
            write_checkpoint(self._folder, now)
        except OSError as error:
            raise NotKept(
                f"{self._folder / CHECKPOINT} cannot be written ({error.strerror or error}), so "
                "the fit was stopped. Free some space, or close what has that file open."
            ) from error
        ended, self._unwritten = time.monotonic(), False
        self._due = ended + min(max((ended - began) / _SHARE, _SOONEST), _LATEST)
