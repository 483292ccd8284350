"""What a check has worked out, left in the user's cache folder for the fit that follows.

A file is named by a digest of all that went in, is taken once, and lasts a day. Nothing depends on
it: whatever cannot be written or read is worked out again.
"""

import hashlib
import json
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.io.atomic import replacing
from shapecomplex.io.store.arrays import read_arrays, split, write_archive
from shapecomplex.shapes.types import Array
from shapecomplex.version import __version__

Value = TypeVar("Value")
_DAY = 24 * 3600  # seconds
_FAULTS = (OSError, InputError, KeyError, RuntimeError)  # the last, where there is no home folder


def handed_over(inputs: Any, work: Callable[[], Value], leave: bool) -> Value:
    """``work()``, unless a check has left its value for these very ``inputs``.

    With ``leave`` this is the check. Both must be storable, and sequences come back as tuples.
    """
    with suppress(*_FAULTS):
        if _waiting():
            found: Value = read_arrays(path := _path(inputs))["value"]
            if not leave:
                path.unlink()
            return found
    found = work()
    if leave:
        with suppress(*_FAULTS):
            _folder().mkdir(0o700, parents=True, exist_ok=True)
            arrays: dict[str, Array] = {}
            with replacing(_path(inputs)) as file:
                write_archive(file, split({"value": found}, arrays), arrays, compress=False)
    return found


def _folder() -> Path:
    if chosen := os.environ.get("SHAPECOMPLEX_CACHE"):
        return Path(chosen, "checked")
    caches = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(caches or Path.home() / ".cache", "shapecomplex", "checked")


def _waiting() -> bool:
    """Whether any file is there, once the old ones are removed."""
    fresh = False
    for path in _folder().glob("*.npz"):
        if time.time() - path.stat().st_mtime > _DAY:
            path.unlink()
        else:
            fresh = True
    return fresh


def _path(inputs: Any) -> Path:
    arrays: dict[str, Array] = {}
    digest = hashlib.sha256(json.dumps([__version__, split(inputs, arrays)]).encode())
    for array in arrays.values():
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).data)
    return _folder() / f"{digest.hexdigest()}.npz"
