"""Work that is under way, as one file. A change here or to a journal's entries is a new format."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from shapecomplex.errors import ClusterError, InputError
from shapecomplex.io.atomic import replacing
from shapecomplex.io.store.arrays import (
    opened_archive,
    pin_tags,
    rejoined,
    split,
    write_archive,
)
from shapecomplex.progress import Journal
from shapecomplex.shapes.types import Array
from shapecomplex.version import __version__

CHECKPOINT_VERSION = 3
_FORMAT, _DRAFT = "shapecomplex-checkpoint", ".checkpoint-{}.tmp"
_SHARE = 0.02  # of the time, that writing may take
_SOONEST, _LATEST = 1.0, 600.0  # seconds from one write to the next


class NotKept(InputError):
    """A checkpoint or a result could not be written. The work itself did not fail."""


class Fingerprint(NamedTuple):
    """Tells whether a shape is still the one that a fit was begun with."""

    file_sha256: str  # empty if it had no file
    sha256: str  # of its numbers
    moments: Array  # which another machine's rounding leaves nearly the same


@dataclass(frozen=True)
class Checkpoint:
    """A job so far. That of an analysis has only the run, its name as ``model``, and entries."""

    run: str  # which the result will bear
    model: str  # the method's name
    replaces: str | None = None  # the run whose result was in the folder, and may go
    extends: bool = False  # whether it goes on from that result
    base: str | None = None  # the run to whose template subjects are registered
    guarded: bool = True  # whether only --overwrite gives it up
    settings: dict[str, Any] = field(default_factory=dict)  # as given
    inputs: dict[str, dict[str, Fingerprint]] = field(default_factory=dict)  # by subject, structure
    limits: tuple[int, ...] = ()  # each setting of the iterations that it has run under
    seconds: float = 0.0
    entries: dict[str, Any] = field(default_factory=dict)  # of the journal


pin_tags({"checkpoint": Checkpoint, "fingerprint": Fingerprint})


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """The one before stays until this one is whole, and on the disk. Raises OSError."""
    arrays: dict[str, Any] = {}
    contents = {
        "format": _FORMAT,
        "format_version": CHECKPOINT_VERSION,
        "package_version": __version__,
        "checkpoint": split(checkpoint, arrays),
    }
    with replacing(path, _DRAFT) as file:
        write_archive(file, contents, arrays, compress=False)


def read_checkpoint(path: Path, remedy: str, entries: bool = True) -> Checkpoint | None:
    """None if there is none. Reading ``entries`` needs the method that wrote them to be loaded."""
    if not path.exists():
        return None
    try:
        with opened_archive(path) as (contents, arrays):
            if (version := contents["format_version"]) <= CHECKPOINT_VERSION:
                if not entries:
                    del contents["checkpoint"]["checkpoint"]["entries"]
                return rejoined(contents["checkpoint"], arrays)
    except Exception as error:
        raise InputError(f"{path} is damaged, or no checkpoint. {remedy}") from error
    raise InputError(
        f"{path} has format version {version}, and ShapeComplex {__version__} reads up to "
        f"{CHECKPOINT_VERSION}. Update ShapeComplex."
    )


def remove_drafts(folder: Path) -> None:
    """Deletes the half-written checkpoints that killed processes left."""
    for path in folder.glob(_DRAFT.format("????????")):
        with suppress(OSError):
            path.unlink()


class CheckpointWriter:
    """Writes a journal to disk as often as that is cheap."""

    def __init__(self, path: Path, checkpoint: Checkpoint) -> None:
        self._path, self._checkpoint = path, checkpoint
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
            write_checkpoint(self._path, now)
        except OSError as error:
            raise NotKept(
                f"{self._path} cannot be written ({error.strerror or error}), so "
                "the work was stopped. Free some space, or close what has that file open."
            ) from error
        ended, self._unwritten = time.monotonic(), False
        self._due = ended + min(max((ended - began) / _SHARE, _SOONEST), _LATEST)
