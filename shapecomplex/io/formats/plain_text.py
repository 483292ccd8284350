"""OFF, Movie.BYU and ShapeWorks' particles, which are plain numbers. None states a frame."""

import codecs
import re
from pathlib import Path

import numpy as np

from shapecomplex.io import limits
from shapecomplex.io.formats.cursor import Cursor, numbers
from shapecomplex.io.frames import tagged_frame
from shapecomplex.io.meshes import Cells, Mesh, whole_numbers
from shapecomplex.io.remarks import cut_short, damaged, not_a

_NUMBER = re.compile(rb"[-+]?[\d.]+(?:[eE][-+]?\d+)?")  # Fortran leaves no space before a sign


def read_off(data: bytes, path: Path) -> Mesh:
    """Colours and normals after a point or a face are passed over."""
    data = data.removeprefix(codecs.BOM_UTF8)
    text = re.sub(rb"\A\s*(ST)?C?N?OFF", b"", re.sub(rb"#.*", b"", data))
    head, *rows = [words for line in text.splitlines() if (words := line.split())] or [[]]
    if len(head) not in (2, 3) or not all(word.isdigit() for word in head):
        raise not_a("a text OFF")
    count, faces = limits.POINTS.check(int(head[0])), limits.CELLS.check(int(head[1]))
    if len(rows) < count + faces:
        raise cut_short()
    if len(rows) > count + faces:
        raise damaged("it has more lines than its counts say")
    cells = [whole_numbers(numbers(row[1 : 1 + int(row[0])])) for row in rows[count:]]
    sizes = [int(row[0]) for row in rows[count:]]
    if list(map(len, cells)) != sizes or any(len(row) < 3 for row in rows[:count]):
        raise damaged("one of its lines is incomplete")
    return Mesh(
        numbers([word for row in rows[:count] for word in row[:3]]).reshape(-1, 3),
        tagged_frame(data),
        polygons=Cells.of_lists(cells),
        ends_mid_line=bool(faces) and not data.endswith((b"\n", b"\r")),
    )


def read_particles(data: bytes, path: Path) -> Mesh:
    """A line of x, y and z for each point, and no count."""
    rows = [
        words for line in data.removeprefix(codecs.BOM_UTF8).splitlines() if (words := line.split())
    ]
    if not (rows and _NUMBER.fullmatch(rows[0][0])):
        raise not_a("a ShapeWorks particles")
    if odd := [number for number, row in enumerate(rows, 1) if len(row) != 3]:
        raise damaged(f"its point {odd[0]} does not have three numbers")
    points = numbers([word for row in rows for word in row]).reshape(-1, 3)
    return Mesh(points, None, ends_mid_line=not data[-1:].isspace())


def read_byu(data: bytes, path: Path) -> Mesh:
    """Indices count from 1, and the last of each face is negative."""
    if _NUMBER.sub(b"", data := data.removeprefix(codecs.BOM_UTF8)).strip():
        raise not_a("a Movie.BYU")
    cursor = Cursor(data)
    parts, count, faces = cursor.count(), cursor.count(), cursor.count()
    limits.POINTS.check(count)
    limits.CELLS.check(faces)
    cursor.line()  # the number of edges, which writers get wrong, and sometimes a flag
    values = numbers(_NUMBER.findall(data, cursor.position))[2 * parts :]
    indices = whole_numbers(values[3 * count :])
    last = np.flatnonzero(indices < 0)
    if len(values) < 3 * count or len(last) < faces:
        raise cut_short()
    if len(last) > faces:
        raise damaged("it has more faces than its counts say")
    return Mesh(
        values[: 3 * count].reshape(-1, 3),
        None,
        polygons=Cells.of(np.diff(last, prepend=-1), np.abs(indices) - 1),
        ends_mid_line=not data.endswith((b"\n", b"\r")),
    )
