"""Writes a set of files into a folder, all or nothing."""

import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from shapecomplex.errors import InputError


def check_writable(folder: Path) -> None:
    """Fail now, and not after the work."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, so {folder} cannot be a folder. Choose another.")
    with _explained(folder):
        probe = _hidden(existing, "probe")
        probe.mkdir()
        probe.rmdir()


@contextmanager
def staged(folder: Path, replaces: Sequence[str]) -> Iterator[Path]:
    """Yield a hidden folder, whose entries then take the place of ``replaces`` in ``folder``.

    The first of ``replaces`` marks the set as whole: it leaves first, and arrives last.
    Anything else in the folder stays.
    """
    fresh = not folder.exists()
    draft = _hidden(folder.parent if fresh else folder, "writing")
    try:
        with _explained(folder):
            draft.mkdir(parents=True)
            yield draft
            if fresh:
                draft.rename(folder)
            else:
                _swap(draft, folder, replaces)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _swap(draft: Path, folder: Path, names: Sequence[str]) -> None:
    old = _hidden(folder, "replaced")
    old.mkdir()
    moves = [(folder / name, old / name) for name in names if (folder / name).exists()]
    moves += [(draft / name, folder / name) for name in names[::-1] if (draft / name).exists()]
    done = []
    try:
        for source, target in moves:
            source.rename(target)
            done.append((source, target))
    except BaseException:  # such as a file that Excel holds open
        for source, target in done[::-1]:
            target.rename(source)
        old.rmdir()
        raise
    shutil.rmtree(old, ignore_errors=True)


def _hidden(parent: Path, purpose: str) -> Path:
    return parent / f".{purpose}-{uuid.uuid4().hex[:8]}"


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{folder} cannot be written ({error.strerror or error}). Close any of its files that "
            "are open, free some space, or choose another folder."
        ) from error
