"""Writes a file whole or not at all."""

import os
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

from shapecomplex.errors import InputError


def write_atomically(path: Path, data: bytes) -> None:
    # Beside the target, because a rename is atomic only within one file system.
    draft = path.with_name(f".{uuid4().hex[:12]}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Choose a place that has room, "
            "that you may write to, and that no other program has open."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()
