"""Nested values as JSON, with their arrays and shapes beside it in an npz file. No pickle."""

import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from shapecomplex.errors import InputError, Note
from shapecomplex.shapes import types
from shapecomplex.shapes.types import Array, Bundle, HybridPoints, Shape, Surface

_KINDS: dict[str, Any] = {}
_TAGS: dict[type, str] = {}
SHAPE_ARRAYS = ("points", "vectors", "triangles", "offsets", "weights")  # each kind has some
_TRIED = 2048  # bytes
_DEFLATE_RATIO = 1032  # the most by which zip can shrink anything


def pin_tags(kinds: Mapping[str, type]) -> None:
    """Let dataclasses and named tuples be stored, under these tags.

    Users' files hold the tags and the fields' names, so both stay whatever a class is called. A
    new field needs a default, which says what the files that lack it meant.
    """
    for tag, kind in kinds.items():
        if _KINDS.setdefault(tag, kind).__qualname__ != kind.__qualname__:
            raise ValueError(f'The tag "{tag}" is taken by {_KINDS[tag].__qualname__}.')
        _KINDS[tag], _TAGS[kind] = kind, tag


def split(value: Any, arrays: dict[str, Array]) -> Any:
    """The value as JSON can hold it. Arrays go to ``arrays``, and leave their key behind."""
    if isinstance(value, Note):
        return {"note": {name: split(part, arrays) for name, part in value.plain().items()}}
    if isinstance(value, np.ndarray):
        key = str(len(arrays))
        arrays[key] = value
        return {"array": key}
    if isinstance(value, HybridPoints):
        named = {name.removeprefix("_"): part for name, part in vars(value).items()}
        return {value.kind: {name: split(part, arrays) for name, part in named.items()}}
    if isinstance(value, Shape):
        parts = (name for name in SHAPE_ARRAYS if hasattr(value, name))
        return {value.kind: {name: split(getattr(value, name), arrays) for name in parts}}
    if tag := _TAGS.get(type(value)):
        names = value._fields if isinstance(value, tuple) else [f.name for f in fields(value)]  # type: ignore[attr-defined]
        return {tag: {name: split(getattr(value, name), arrays) for name in names}}
    if isinstance(value, Mapping):  # tagged like the rest, so that no name of a user's is special
        return {"map": {name: split(item, arrays) for name, item in value.items()}}
    if isinstance(value, list | tuple):
        return [split(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def rejoined(value: Any, arrays: Mapping[str, Array]) -> Any:
    """The inverse of ``split``, with every sequence as a tuple."""
    if isinstance(value, list):
        return tuple(rejoined(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return arrays[content]
    parts = {name: rejoined(item, arrays) for name, item in content.items()}
    if tag == "bundle":
        return Bundle(np.split(parts["points"], parts["offsets"][1:-1]), parts["weights"])
    if tag == HybridPoints.kind:
        parts["grid"] = parts["grid"] and types.Grid(*parts["grid"])
        return types.hybrid_points(**parts)
    if tag in types.DIRAC_KINDS:
        return types.Current(**parts, kind=tag)
    makers: dict[str, Any] = {"surface": Surface, "landmarks": types.Landmarks, **_KINDS}
    makers |= {"note": Note.restored}
    return parts if tag == "map" else makers[tag](**parts)


def write_archive(
    file: BinaryIO, contents: Any, arrays: Mapping[str, Array], compress: bool
) -> None:
    """Writes what ``split`` returned, and the arrays that it set aside, as an npz file."""
    text = np.frombuffer(json.dumps(contents).encode(), np.uint8)
    entries: dict[str, Any] = {**arrays, "contents": text}
    # savez_compressed has no choice of level, and its level takes three times as long for no gain.
    with zipfile.ZipFile(file, "w", compresslevel=1) as archive:
        for key, array in entries.items():
            shrinks = compress and _shrinks(array)
            archive.compression = zipfile.ZIP_DEFLATED if shrinks else zipfile.ZIP_STORED
            with archive.open(f"{key}.npy", "w", force_zip64=True) as entry:
                np.save(entry, array, allow_pickle=False)


def _shrinks(array: Array) -> bool:
    """Judged by its middle. Coordinates lose a twentieth, which is not worth the time."""
    if array.nbytes < 4 * _TRIED:
        return True
    some = array.flat[array.size // 2 : array.size // 2 + _TRIED // array.itemsize].tobytes()
    return len(zlib.compress(some, 1)) < 0.85 * len(some)


class _Arrays(Mapping[str, Array]):
    """Those of an npz file. NumPy would reserve whatever size a header declares."""

    def __init__(self, archive: zipfile.ZipFile, size: int) -> None:
        self._archive, self._size = archive, size

    def __getitem__(self, key: str) -> Array:
        about = self._archive.getinfo(f"{key}.npy")
        if about.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("an array is compressed in an unknown way")
        with self._archive.open(about) as entry:
            is_first = npy.read_magic(entry) == (1, 0)
            shape, _, dtype = (
                npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
            )(entry)
            most = min(about.file_size, _DEFLATE_RATIO * min(about.compress_size, self._size))
            if math.prod(shape) * max(dtype.itemsize, 1) > most:
                raise ValueError("an array declares more values than it holds")
            entry.seek(0)
            return npy.read_array(entry, allow_pickle=False)

    def __iter__(self) -> Iterator[str]:
        return (name.removesuffix(".npy") for name in self._archive.namelist())

    def __len__(self) -> int:
        return len(self._archive.namelist())


@contextmanager
def opened_archive(path: Path) -> Iterator[tuple[Any, Mapping[str, Array]]]:
    """Yields the contents and the arrays, for ``rejoined``."""
    with zipfile.ZipFile(path) as archive:
        arrays = _Arrays(archive, path.stat().st_size)
        yield json.loads(arrays["contents"].tobytes()), arrays


@contextmanager
def taking_apart(path: Path) -> Iterator[None]:
    """Whatever fails while a stored file is read and made sense of, that file is damaged."""
    try:
        yield
    except MemoryError as error:
        raise InputError(
            f"{path} is too large for the memory that is free. Close other programs."
        ) from error
    except Exception as error:
        raise InputError(
            f"{path} is missing or damaged ({error}). Copy the whole folder again, or fit again."
        ) from error


def write_arrays(path: Path, plain: Mapping[str, Any], compress: bool = True) -> None:
    arrays: dict[str, Array] = {}
    contents = split(plain, arrays)
    with path.open("wb") as file:
        write_archive(file, contents, arrays, compress)


def read_arrays(path: Path) -> dict[str, Any]:
    with taking_apart(path), opened_archive(path) as (contents, arrays):
        return {**rejoined(contents, arrays)}
