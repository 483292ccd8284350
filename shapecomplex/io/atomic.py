"""Writes a file, or a set of files into a folder, whole or not at all, one job at a time."""

import json
import os
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4

from shapecomplex.errors import InputError
from shapecomplex.io.locks import locked

_ATTEMPTS, _PAUSE = 10, 0.3  # seconds
_WRITING, _FITTING = ".writing.lock", ".fitting.lock"
_PLAN, _ANY = "plan.json", "[0-9a-f]" * 8


@contextmanager
def replacing(path: Path, draft_name: str = ".{}.tmp") -> Iterator[BinaryIO]:
    """Yields a draft, which takes the file's place once it is on the disk. Raises OSError."""
    # Beside the target, because a rename is atomic only within one file system.
    draft = path.with_name(draft_name.format(uuid4().hex[:8]))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        for _ in range(_ATTEMPTS):
            with suppress(PermissionError):  # on Windows, while a virus scanner reads either
                draft.replace(path)
                return
            time.sleep(_PAUSE)
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def write_atomically(path: Path, data: bytes) -> None:
    try:
        with replacing(path) as file:
            file.write(data)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Choose a place that has room, "
            "that you may write to, and that no other program has open."
        ) from error


def sync(path: Path) -> None:
    """Flushes a file to the disk, where a power cut cannot take it."""
    with suppress(OSError), path.open("rb+") as file:
        os.fsync(file.fileno())


def check_writable(folder: Path) -> None:
    """Raises if the folder cannot be made or written to, so that no work is done in vain."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, so {folder} cannot be a folder. Choose another.")
    with _explained(folder), suppress(FileNotFoundError):
        probe = existing / f".probe-{uuid4().hex[:8]}"
        probe.mkdir()
        probe.rmdir()


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Waits until no other job reads or writes the folder, and tidies up after any that died."""
    with removed_if_unused(folder), ExitStack() as stack:
        with _explained(folder):
            stack.enter_context(locked(folder / _WRITING))
        _finish_swaps(folder)
        yield


@contextmanager
def reading(folder: Path) -> Iterator[None]:
    """Locks as ``writing`` does. A folder that is missing or read-only is left unlocked."""
    with ExitStack() as stack:
        with suppress(InputError):
            if folder.is_dir():
                stack.enter_context(writing(folder))
        yield


@contextmanager
def claimed(folder: Path, remedy: str) -> Iterator[None]:
    """Holds the folder for a fit. That may take hours, so a second job is refused at once."""
    with removed_if_unused(folder), ExitStack() as stack:
        with writing(folder), _explained(folder):  # so that a mere look never refuses a fit
            if not stack.enter_context(locked(folder / _FITTING, wait=False)):
                raise InputError(f"Another job is fitting into {folder} right now. {remedy}")
            _clear_drafts(folder)  # the checkpoints may need their room
        yield


def check_unclaimed(folder: Path, remedy: str) -> None:
    """Raises if another job is fitting there. Inside ``writing``, none can start afterwards."""
    with writing(folder), claimed(folder, remedy):
        pass


@contextmanager
def removed_if_unused(folder: Path) -> Iterator[None]:
    """A job that fails must leave no empty folder that it made for its lock."""
    made = [path for path in (folder, *folder.absolute().parents) if not path.exists()]
    try:
        yield
    finally:
        with suppress(OSError):
            for path in made:
                path.rmdir()


@contextmanager
def staged(folder: Path, replaces: Sequence[str]) -> Iterator[Path]:
    """Yields a hidden folder, whose entries then take the place of ``replaces`` in ``folder``.

    The first of ``replaces`` marks the set as whole: it leaves first, and arrives last. Other
    entries of the folder stay. If the process is killed while the entries change places, the next
    job does the rest.
    """
    with writing(folder), _explained(folder):
        _clear_drafts(folder)
        draft = folder / f".writing-{uuid4().hex[:8]}"
        try:
            draft.mkdir()
            yield draft
            names = [*replaces, *(path.name for path in draft.iterdir())]
            _swap(draft, folder, list(dict.fromkeys(names)))
        finally:
            if not (_old_of(draft) / _PLAN).exists():  # or not even taking it back has worked
                shutil.rmtree(draft, ignore_errors=True)


def _swap(draft: Path, folder: Path, names: Sequence[str]) -> None:
    old = _old_of(draft)
    leaving = [name for name in names if (folder / name).exists()]
    arriving = [name for name in names[::-1] if (draft / name).exists()]
    try:
        old.mkdir()
        (old / _PLAN).write_text(json.dumps([leaving, arriving]))
        _move(old, leaving, arriving)
    except BaseException:  # such as a file that Excel holds open
        for name in (n for n in arriving[::-1] if not (draft / n).exists()):
            (folder / name).rename(draft / name)
        for name in (n for n in leaving[::-1] if (old / n).exists()):
            (old / name).rename(folder / name)
        _discard(old)
        raise
    _discard(old)


def _move(old: Path, leaving: Sequence[str], arriving: Sequence[str]) -> None:
    """Moves the entries that have not moved yet, so it may run again after a kill."""
    folder, draft = old.parent, _draft_of(old)
    for name in (n for n in leaving if not (old / n).exists()):
        (folder / name).rename(old / name)
    for name in (n for n in arriving if (draft / n).exists()):
        (draft / name).rename(folder / name)


def _old_of(draft: Path) -> Path:
    return draft.with_name(draft.name.replace("writing", "replaced"))


def _draft_of(old: Path) -> Path:
    return old.with_name(old.name.replace("replaced", "writing"))


def _discard(old: Path) -> None:
    (old / _PLAN).unlink(missing_ok=True)  # first, or what is deleted would seem not yet moved
    shutil.rmtree(old, ignore_errors=True)


def _finish_swaps(folder: Path) -> None:
    """Completes the swap of a process that was killed while moving a whole draft in."""
    for old in folder.glob(f".replaced-{_ANY}"):
        try:
            leaving, arriving = json.loads((old / _PLAN).read_bytes())
        except (OSError, ValueError):  # nothing has moved yet, or everything has
            continue
        if any(Path(name).name != name or name == ".." for name in [*leaving, *arriving]):
            continue
        with _explained(folder):
            if _draft_of(old).is_dir():
                _move(old, leaving, arriving)
                _discard(old)
                shutil.rmtree(_draft_of(old), ignore_errors=True)


def _clear_drafts(folder: Path) -> None:
    """Deletes what killed processes left half written or half deleted. It may fill the disk."""
    for purpose in ("replaced", "writing", "probe"):
        for left in folder.glob(f".{purpose}-{_ANY}"):
            shutil.rmtree(left, ignore_errors=True)


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{folder} cannot be written ({error.strerror or error}). Close any of its files that "
            "are open, free some space, or choose another folder."
        ) from error
