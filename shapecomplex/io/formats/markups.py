"""Slicer's markups: a list of points gives landmarks, and curves and lines a bundle."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.io.frames import as_frame, turn
from shapecomplex.io.meshes import Cells, Mesh
from shapecomplex.io.remarks import CONVERTED_UNITS, Remark, not_a
from shapecomplex.shapes.types import Array

_CURVES = {"Curve", "ClosedCurve", "Line"}
_MILLIMETRES = {"mm": 1.0, "um": 1e-3}
_STRAIGHT = Remark(
    "straight-curves", "Markup curves were taken as straight between their control points"
)


def read_markups(data: bytes, path: Path) -> Mesh:
    if b'"markups"' not in data:
        raise not_a("a Slicer markups")
    markups = json.loads(data)["markups"]
    kinds = [markup["type"] for markup in markups]
    if kinds != ["Fiducial"] and not (kinds and set(kinds) <= _CURVES):
        raise InputError(
            f"holds {', '.join(kinds) or 'nothing'}. Save one point list, or curves and lines."
        )
    frame = as_frame(markups[0].get("coordinateSystem", "LPS"), "its coordinate system")
    parts = [turn(_points(markup), frame) for markup in markups]
    notes = (CONVERTED_UNITS,) * any(_scale(markup) != 1 for markup in markups)
    points = np.concatenate(parts)
    if kinds == ["Fiducial"]:
        return Mesh(points, frame, notes=notes)
    lines = Cells.of(list(map(len, parts)), np.arange(len(points)))
    return Mesh(points, frame, lines=lines, notes=notes + (_STRAIGHT,) * (set(kinds) != {"Line"}))


def _points(markup: dict[str, Any]) -> Array:
    """The control points (n, 3) in RAS and mm. A closed curve repeats its first."""
    controls = markup.get("controlPoints", [])
    unplaced = [
        str(point.get("label") or number)
        for number, point in enumerate(controls, 1)
        if point.get("positionStatus", "defined") != "defined" or "position" not in point
    ]
    if unplaced:  # leaving them out would pair the later landmarks wrongly
        raise InputError(f"has points that were not placed: {', '.join(unplaced)}. Place them.")
    points = np.array([point["position"] for point in controls], float).reshape(len(controls), 3)
    points = np.vstack([points, points[: int(markup["type"] == "ClosedCurve")]])
    frame = as_frame(markup.get("coordinateSystem", "LPS"), "its coordinate system")
    return _scale(markup) * turn(points, frame)


def _scale(markup: dict[str, Any]) -> float:
    given = markup.get("coordinateUnits", "mm")
    name = given if isinstance(given, str) else given[0]  # a coded entry starts with its code
    if name not in _MILLIMETRES:
        raise InputError(f'is in the unit "{name}". Save it in mm.')
    return _MILLIMETRES[name]
