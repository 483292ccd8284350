"""The MNI's objects, which share the extension .obj with Wavefront's. They are RAS."""

import re

from shapecomplex.io import limits
from shapecomplex.io.formats.cursor import Cursor, numbers
from shapecomplex.io.meshes import Cells, Mesh, whole_numbers
from shapecomplex.io.remarks import damaged
from shapecomplex.shapes.types import Array

_TEXT = re.compile(rb"\s*([PL])\s+[-+.\d]")


def is_mni(data: bytes) -> bool:
    """Wavefront's p and l are followed by a space, and no text holds a zero byte."""
    return bool(_TEXT.match(data)) or (data[:1] in (b"p", b"l") and b"\0" in data[:28])


def read_mni(data: bytes) -> Mesh:
    """Polygons or lines. A capital letter begins text, and a small one little-endian numbers."""
    text = _TEXT.match(data)
    cursor = Cursor(data, text.end(1) if text else 1)
    is_surface = (text[1] if text else data[:1]).upper() == b"P"

    def values(kind: str, count: int) -> Array:
        return numbers(cursor.words(count)) if text else cursor.binary(kind, count)

    def count() -> int:
        if (found := int(whole_numbers(values("<i4", 1))[0])) < 0:
            raise damaged("it has a negative count")
        return found

    values("<f4", 5 if is_surface else 1)  # how it shines, or how thick its lines are
    points = values("<f4", 3 * limits.POINTS.check(count())).reshape(-1, 3).astype(float)
    values("<f4", points.size * is_surface)  # normals
    items, coloured = limits.CELLS.check(count()), count()
    if coloured > 2:
        raise damaged("it has no valid flag for its colours")
    values("u1", 4 * (1, items, len(points))[coloured])
    ends = whole_numbers(values("<i4", items))
    sizes = ends.copy()
    sizes[1:] -= ends[:-1]
    cells = Cells.of(sizes, values("<i4", max(int(ends[-1]), 0) if items else 0))
    if data[cursor.position :].strip():
        raise damaged("it holds more than one object, or more data than its counts say")
    kind = {"polygons" if is_surface else "lines": cells}
    return Mesh(points, "ras", **kind, ends_mid_line=bool(text) and data[-1:].isdigit())  # type: ignore[arg-type]
