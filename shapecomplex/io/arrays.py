"""Nested values as JSON, with their arrays and shapes beside it in an npz file. No pickle."""

import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.shapes.types import (
    DIRAC_KINDS,
    Array,
    Bundle,
    Current,
    Grid,
    HybridPoints,
    Landmarks,
    Shape,
    Surface,
    hybrid_points,
)
from shapecomplex.stats import findings

# Stored files hold these tags, so they stay whatever the classes come to be called.
_FINDINGS = {
    "Maps": findings.Maps,
    "Volume": findings.Volume,
    "Density": findings.Density,
    "Difference": findings.Difference,
    "Contrast": findings.Contrast,
    "Asked": findings.Asked,
    "Axes": findings.Axes,
    "Findings": findings.Findings,
    "ComponentMaps": findings.ComponentMaps,
    "MeasureContrast": findings.MeasureContrast,
    "MeasureFindings": findings.MeasureFindings,
    "Classifier": findings.Classifier,
    "Validation": findings.Validation,
    "Trial": findings.Trial,
    "Sweep": findings.Sweep,
    "ComponentTrial": findings.ComponentTrial,
    "ComponentSweep": findings.ComponentSweep,
}
DAMAGE = (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile, zlib.error)


def split(value: Any, arrays: dict[str, Array], kinds: Mapping[str, Any] = _FINDINGS) -> Any:
    """What JSON can hold. Arrays go to ``arrays``, and leave their key behind.

    ``kinds`` are the dataclasses and named tuples that may occur, by their tags.
    """
    if isinstance(value, np.ndarray):
        key = str(len(arrays))
        arrays[key] = value
        return {"array": key}
    if isinstance(value, HybridPoints):
        named = {name.removeprefix("_"): own for name, own in vars(value).items()}
        return {value.kind: {name: split(own, arrays) for name, own in named.items()}}
    if isinstance(value, Shape):
        parts = [
            n for n in ("points", "vectors", "triangles", "offsets", "weights") if hasattr(value, n)
        ]
        return {value.kind: {name: split(getattr(value, name), arrays) for name in parts}}
    if type(value) in kinds.values():
        tag = next(tag for tag, kind in kinds.items() if kind is type(value))
        names = value._fields if isinstance(value, tuple) else [own.name for own in fields(value)]  # type: ignore[attr-defined]
        return {tag: {name: split(getattr(value, name), arrays, kinds) for name in names}}
    if isinstance(value, Mapping):  # tagged like the rest, so that no name of a user's is special
        return {"map": {name: split(item, arrays, kinds) for name, item in value.items()}}
    if isinstance(value, list | tuple):
        return [split(item, arrays, kinds) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def joined(value: Any, arrays: Mapping[str, Array], kinds: Mapping[str, Any] = _FINDINGS) -> Any:
    """The inverse of ``split``, with every sequence as a tuple."""
    if isinstance(value, list):
        return tuple(joined(item, arrays, kinds) for item in value)
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "array":
        return arrays[content]
    parts = {name: joined(item, arrays, kinds) for name, item in content.items()}
    if tag == "bundle":
        return Bundle(np.split(parts["points"], parts["offsets"][1:-1]), parts["weights"])
    if tag == HybridPoints.kind:
        parts["grid"] = parts["grid"] and Grid(*parts["grid"])
        return hybrid_points(**parts)
    if tag in DIRAC_KINDS:
        return Current(**parts, kind=tag)
    kinds = {"surface": Surface, "landmarks": Landmarks, **kinds}
    return parts if tag == "map" else kinds[tag](**parts)


def write_archive(
    file: BinaryIO, contents: Any, arrays: Mapping[str, Array], compress: bool
) -> None:
    """What ``split`` returned, and the arrays that it set aside."""
    text = np.frombuffer(json.dumps(contents).encode(), np.uint8)
    entries: dict[str, Any] = {**arrays, "contents": text}
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    # savez_compressed has no choice of level, and its level takes three times as long for no gain.
    with zipfile.ZipFile(file, "w", method, compresslevel=1) as archive:
        for key, array in entries.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as entry:
                np.save(entry, array, allow_pickle=False)


@contextmanager
def opened_archive(path: Path) -> Iterator[tuple[Any, Mapping[str, Array]]]:
    """What ``joined`` takes. Raises one of DAMAGE."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        yield json.loads(arrays["contents"].tobytes()), arrays


def write_arrays(path: Path, plain: Mapping[str, Any], compress: bool = True) -> None:
    arrays: dict[str, Array] = {}
    contents = split(plain, arrays)
    with path.open("wb") as file:
        write_archive(file, contents, arrays, compress)


def read_arrays(path: Path) -> dict[str, Any]:
    try:
        with opened_archive(path) as (contents, arrays):
            return joined(contents, arrays)
    except DAMAGE as error:
        raise InputError(
            f"{path} is missing or damaged ({error}). Copy the whole folder again, or fit again."
        ) from error
