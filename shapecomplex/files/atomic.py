"""Writes a file whole or not at all."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO
from uuid import uuid4

from shapecomplex.errors import InputError

_ATTEMPTS, _PAUSE = 10, 0.3  # seconds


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
