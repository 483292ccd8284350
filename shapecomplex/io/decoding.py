"""Picks a file's reader, takes its checksum, and turns a decoder's failures into InputErrors."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.io.formats import READERS, extension_of, freesurfer
from shapecomplex.io.label_maps import LabelMap
from shapecomplex.io.meshes import Mesh, ends_in_zeros
from shapecomplex.io.references import file_bytes
from shapecomplex.io.remarks import damaged, zeroed


def decode(path: Path) -> tuple[Mesh | LabelMap, str]:
    """A file's mesh or label map, in its stored frame, and its SHA-256."""
    with decoding():
        data = file_bytes(path)
        by_content = ".surf" if data.startswith(freesurfer.MAGIC) else None  # it has any name
        if path.suffix.lower() == ".img":  # bare voxels, which may begin with any bytes
            by_content = None
        if (extension := by_content or extension_of(path.name)) is None:
            kind = f'the extension "{path.suffix}"' if path.suffix else "no extension"
            raise InputError(
                f"has {kind}, and is not of a supported format. "
                f"Convert it to one of {', '.join(READERS)}."
            )
        content = READERS[extension](data, path)
        if isinstance(content, Mesh) and data.endswith(bytes(8)) and ends_in_zeros(content):
            raise zeroed()
        return content, checksum(data, content.data_file if isinstance(content, LabelMap) else None)


def checksum(data: bytes, data_file: Path | None) -> str:
    digest = hashlib.sha256(data)
    if data_file:
        digest.update(data_file.read_bytes())
    return digest.hexdigest()


@contextmanager
def within_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise InputError("is too large for the memory that is free. Crop or thin it.") from error


@contextmanager
def decoding() -> Iterator[None]:
    """Turns any exception of a decoder into an InputError that calls the file damaged."""
    try:
        with within_memory(), np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:120].rstrip(".") or type(error).__name__
        raise damaged(f"it cannot be decoded ({detail})") from error
