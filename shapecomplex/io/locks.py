"""Locks on a folder, which the operating system frees when their process ends, however it ends.

They use the standard library alone, since Slicer's own process takes them too.
"""

import errno
import logging
import math
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PAUSE, _PATIENCE = 0.05, 2.0  # seconds between two tries, and until a wait is announced
_BUSY = (errno.EAGAIN, errno.EACCES)
# Through a link, opening the lock to everyone would open some other file to them.
_OPENING = os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0)

_held: set[tuple[int, Path]] = set()  # by thread


@contextmanager
def locked(path: Path, wait: bool = True) -> Iterator[bool]:
    """Yields whether this thread has the lock. Its file is there only meanwhile. Raises OSError."""
    if (key := (threading.get_ident(), path.parent.resolve() / path.name)) in _held:
        yield True
        return
    patience = time.monotonic() + _PATIENCE
    while (descriptor := _taken(path)) is None and wait:
        if time.monotonic() > patience:
            patience = math.inf
            logging.getLogger(__name__).warning("Waiting for another job in %s", path.parent)
        time.sleep(_PAUSE)
    if descriptor is None:
        yield False
        return
    _held.add(key)
    try:
        yield True
    finally:
        _held.remove(key)
        _release(descriptor, key[1])


def _taken(path: Path) -> int | None:
    """The open file, or None if another has the lock."""
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            descriptor = os.open(path, _OPENING)
        except FileNotFoundError:  # another job took the empty folder away just now
            continue
        with suppress(OSError):  # a colleague may have to take it over
            path.chmod(0o666)
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno in _BUSY:
                os.close(descriptor)
                return None
            warnings.warn(
                f"{path.parent} is on a file system without locks. Run one job at a time in it.",
                stacklevel=1,
            )
        with suppress(FileNotFoundError):  # its last holder may have removed it since we opened it
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _release(descriptor: int, path: Path) -> None:
    """The file goes while it is still locked, but Windows removes none that anyone has open."""
    if sys.platform == "win32":
        os.close(descriptor)
    with suppress(OSError):
        path.unlink()
    if sys.platform != "win32":
        os.close(descriptor)
