"""RAS and LPS: how files state them, how they are converted, and what an untagged file means."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Literal, TypeAlias

import numpy as np

from shapecomplex.errors import InputError, Problems, suggestion
from shapecomplex.shapes.types import Array, Bundle, Current, HybridPoints, Shape, hybrid_points

Frame: TypeAlias = Literal["ras", "lps"]
UntaggedFrame: TypeAlias = str | Mapping[str, str] | None


def as_frame(value: object, setting: str) -> Frame:
    match value.strip().lower() if isinstance(value, str) else None:
        case "ras":
            return "ras"
        case "lps":
            return "lps"
    raise InputError(f'{setting} is {value!r}. Choose "ras" or "lps".')


def other(frame: Frame) -> Frame:
    return "lps" if frame == "ras" else "ras"


def turn(vectors: Array, frame: Frame) -> Array:
    """From ``frame`` to RAS, or back. It is half a turn about z, so triangles keep their side."""
    return vectors if frame == "ras" else vectors * np.array([-1.0, -1.0, 1.0])


def turn_shape(shape: Shape, frame: Frame) -> Shape:
    if frame == "ras":
        return shape
    points = turn(shape.points, frame)
    if isinstance(shape, HybridPoints):
        return hybrid_points(points, turn(shape.axes, frame), shape.values, shape.diffusivities)
    if isinstance(shape, Current):
        return Current(points, turn(shape.vectors, frame), shape.kind)
    return shape.with_points(points)


def tag(frame: Frame) -> str:
    """The words that Slicer looks for in a file's header or comments."""
    return f"SPACE={frame.upper()}"


def tagged_frame(header: bytes) -> Frame | None:
    found = re.search(rb"SPACE=(RAS|LPS)", header)
    return as_frame(found[1].decode(), "SPACE") if found else None


def default_frame(untagged: Iterable[Shape]) -> Frame:
    """Slicer takes an untagged model for LPS, and SlicerDMRI an untagged bundle for RAS."""
    return "ras" if all(isinstance(shape, Bundle) for shape in untagged) else "lps"


def frames_by_structure(given: UntaggedFrame, structures: Collection[str]) -> dict[str, Frame]:
    """The setting ``untagged_frame``, for each structure that it speaks of."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        return dict.fromkeys(structures, as_frame(given, "untagged_frame"))
    known = {name.casefold(): name for name in structures}
    frames: dict[str, Frame] = {}
    problems = Problems()
    for name, value in given.items():
        with problems.collect():
            if (structure := known.get(str(name).strip().casefold())) is None:
                raise InputError(
                    f'untagged_frame names "{name}", which is not a structure of the study. '
                    + suggestion(str(name), structures)
                )
            frames[structure] = as_frame(value, f'untagged_frame of "{name}"')
    problems.raise_any()
    return frames
