"""Slicer's markups: a list of points gives landmarks, and curves and lines a bundle."""

import csv
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.io.formats.cursor import numbers
from shapecomplex.io.frames import as_frame, turn
from shapecomplex.io.meshes import Cells, Mesh
from shapecomplex.io.remarks import CONVERTED_UNITS, Remark, damaged, not_a
from shapecomplex.shapes.types import Array

_CURVES = {"Curve", "ClosedCurve", "Line"}
_LABEL, _STATUS = 11, 14  # columns of an fcsv file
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
        names = [str(point.get("label", "")) for point in markups[0].get("controlPoints", [])]
        return Mesh(points, frame, notes=notes, names=_if_distinct(names))
    lines = Cells.of(list(map(len, parts)), np.arange(len(points)))
    return Mesh(points, frame, lines=lines, notes=notes + (_STRAIGHT,) * (set(kinds) != {"Line"}))


def read_fcsv(data: bytes, path: Path) -> Mesh:
    """Slicer's older lists of points, whose columns stand in a fixed order."""
    text = data.decode("utf-8-sig", errors="replace")
    if not re.match(
        r'\s*"?# *(Markups fiducial|Fiducial List|CoordinateSystem|columns)', text, re.I
    ):
        raise not_a("a Slicer fiducials")
    is_of_slicer_3 = bool(re.search(r"# *columns *= *label", text))
    stated = re.search(r"# *CoordinateSystem *= *(\w+)", text)
    given = stated[1] if stated else "RAS" if is_of_slicer_3 else None
    frame = given and as_frame({"0": "RAS", "1": "LPS"}.get(given, given), "its coordinate system")
    lines = [line for line in text.splitlines() if not re.match(r'\s*"?#|[\s,]*$', line)]
    rows, least = list(csv.reader(lines)), 4 if is_of_slicer_3 else _LABEL + 1
    if "\0" in text or any(len(row) < least for row in rows):
        raise damaged("one of its lines is incomplete, or is not separated by commas")
    names = [row[0 if is_of_slicer_3 else _LABEL].strip() for row in rows]
    _check_placed(names, [row[_STATUS : _STATUS + 1] in ([], [""], ["2"]) for row in rows])
    points = numbers([cell.encode() for row in rows for cell in row[1:4]]).reshape(-1, 3)
    return Mesh(points, frame or None, names=_if_distinct(names))


def _if_distinct(names: list[str]) -> tuple[str, ...]:
    keys = {" ".join(name.casefold().split()) for name in names}
    return tuple(names) if len(keys - {""}) == len(names) else ()


def _check_placed(names: list[str], placed: list[bool]) -> None:
    """Leaving a point out would pair the later landmarks wrongly."""
    unplaced = [names[i] or str(i + 1) for i, is_placed in enumerate(placed) if not is_placed]
    if unplaced:
        raise InputError(f"has points that were not placed: {', '.join(unplaced)}. Place them.")


def _points(markup: dict[str, Any]) -> Array:
    """The control points (n, 3) in RAS and mm. A closed curve repeats its first."""
    controls = markup.get("controlPoints", [])
    _check_placed(
        [str(point.get("label") or "") for point in controls],
        [p.get("positionStatus", "defined") == "defined" and "position" in p for p in controls],
    )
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
