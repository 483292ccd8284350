"""Reads a shape from a file of any format."""

import hashlib
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.files.formats import READERS, extension_of
from shapecomplex.files.frames import Frame, as_frame, default_frame, turn_shape
from shapecomplex.files.label_maps import LabelMap, label_surface, prepared
from shapecomplex.files.meshes import Mesh, to_shape
from shapecomplex.files.references import file_bytes, parse_reference
from shapecomplex.files.remarks import Note, damaged, summarise
from shapecomplex.shapes.types import Shape


@dataclass(frozen=True)
class Stored:
    """A shape in its file's own frame."""

    shape: Shape
    frame: Frame | None  # None if the file does not state it
    notes: tuple[Note, ...]
    sha256: str


def read(path: str | os.PathLike[str], *, untagged_frame: str | None = None) -> Shape:
    """The surface, bundle or landmarks in a file, in RAS and millimetres.

    After the name of a label map, ``#53`` picks a label, ``#1+2`` joins labels and
    ``#Left hippocampus`` picks a segment. A file that does not state its frame is taken to be in
    ``untagged_frame``: by default "lps", or "ras" for a bundle.
    """
    told = None if untagged_frame is None else as_frame(untagged_frame, "untagged_frame")
    reference = parse_reference(path_text(path), Path())
    try:
        stored = ShapeFile(reference.path).pick(reference.selector)
    except InputError as error:
        raise InputError(f"{reference.file} {error}") from error
    for sentence in summarise((reference.file, note) for note in stored.notes if note.loss):
        warnings.warn(sentence, stacklevel=2)
    return turn_shape(stored.shape, stored.frame or told or default_frame([stored.shape]))


def path_text(path: str | os.PathLike[str]) -> str:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fsdecode(path):
        raise InputError(f"{path!r} is not the name of a file. Give a path.")
    return os.fsdecode(path)


class ShapeFile:
    """A file, decoded once, from which shapes are picked. An error is a predicate."""

    def __init__(self, path: Path) -> None:
        with _decoding():
            data = file_bytes(path)
            self._content = _decode(data, path)
            digest = hashlib.sha256(data)
            if isinstance(self._content, LabelMap) and self._content.data_file:
                digest.update(self._content.data_file.read_bytes())
        self._sha256 = digest.hexdigest()

    def labels(self) -> list[str]:
        """What may follow the # of a label map."""
        if not isinstance(content := self._content, LabelMap):
            return []
        numbers = [str(int(value)) for value in np.unique(content.voxels) if value]
        return [segment.name for segment in content.segments] or numbers

    def pick(self, selector: str | None) -> Stored:
        content = self._content
        if isinstance(content, LabelMap):
            surface = label_surface(content, selector)
            return Stored(surface, content.frame, content.notes, self._sha256)
        if selector is not None:
            raise InputError(f'is not a label map, so "#{selector}" picks nothing. Remove that.')
        shape, notes = to_shape(content)
        return Stored(shape, content.frame, tuple(notes), self._sha256)


def _decode(data: bytes, path: Path) -> Mesh | LabelMap:
    if (extension := extension_of(path.name)) is None:
        kind = f'the extension "{path.suffix}"' if path.suffix else "no extension"
        raise InputError(
            f"has {kind}, and is not of a supported format. "
            f"Convert it to one of {', '.join(READERS)}."
        )
    content = READERS[extension](data, path)
    return prepared(content) if isinstance(content, LabelMap) else content


@contextmanager
def _decoding() -> Iterator[None]:
    """Decoders fail on damaged bytes with exceptions of every kind. All mean the same here."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError("is too large for the memory that is free. Crop or thin it.") from error
    except Exception as error:
        detail = " ".join(str(error).split())[:120].rstrip(".") or type(error).__name__
        raise damaged(f"it cannot be decoded ({detail})") from error
