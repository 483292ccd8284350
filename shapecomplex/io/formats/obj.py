"""Wavefront OBJ. Normals and textures are passed over, so no point is ever duplicated."""

import codecs
import re
from pathlib import Path

import numpy as np

from shapecomplex.io.formats.cursor import numbers, quoted
from shapecomplex.io.formats.mni import is_mni, read_mni
from shapecomplex.io.frames import Frame, tag, tagged_frame
from shapecomplex.io.meshes import Cells, Mesh
from shapecomplex.io.remarks import (
    CONVERTED_UNITS,
    ONLY_POINTS,
    Remark,
    cut_short,
    damaged,
    not_a,
    zeroed,
)
from shapecomplex.shapes.types import Surface

_UNIT = re.compile(rb"1 unit = *([\d.]+(?:e[-+]?\d+)?) *(\w*)", re.IGNORECASE)
_PLAIN = re.compile(
    rb"(?:#[ -~]*+\r?\n)*+((?:v(?: [-+.0-9eE]++){3}\r?\n)++)((?:f(?: [0-9]{1,9}+){3}\r?\n)++)"
)
_OTHER_UNIT = Remark(
    "unit-not-applied",
    "A comment gives the unit in other terms than mm, and was not applied. Check the size",
    loss=True,
)


def read_obj(data: bytes, path: Path) -> Mesh:
    if is_mni(data):
        return read_mni(data)
    text = re.sub(rb"\\\r?\n", b" ", data.removeprefix(codecs.BOM_UTF8))
    coordinates, faces, lines = _plain_statements(text) or _statements(text)
    if not coordinates:
        raise not_a("a Wavefront OBJ")
    if text.endswith(bytes(2)):  # a single one is how C ends a string
        raise zeroed()
    if b"\0" in text.rstrip(b"\0"):
        raise damaged("it has binary data among its text")
    comments = b"\n".join(re.findall(rb"#.*", text))
    counted = _check_counts(comments, len(coordinates) // 3, len(faces.sizes))
    scale, notes = _millimetres_per_unit(comments)
    return Mesh(
        scale * numbers(coordinates).reshape(-1, 3),
        tagged_frame(comments),
        polygons=faces,
        lines=lines,
        notes=notes + (ONLY_POINTS,) * (not faces.sizes.size and not lines.sizes.size),
        ends_mid_line=not text.endswith((b"\n", b"\r")) and b"#" not in text.splitlines()[-1],
        uncounted=not counted,
    )


def _plain_statements(text: bytes) -> tuple[list[bytes], Cells, Cells] | None:
    """As ``_statements``, ten times as fast, for a file of points and then triangles."""
    if not (plain := _PLAIN.fullmatch(text)):
        return None
    coordinates, corners = plain[1].split(), plain[2].replace(b"f", b"").decode()
    del coordinates[::4]
    return coordinates, Cells.of_size(3, np.fromstring(corners, np.int64, sep=" ") - 1), Cells()


def _statements(text: bytes) -> tuple[list[bytes], Cells, Cells]:
    coordinates: list[bytes] = []
    cells: dict[bytes, list[list[int]]] = {b"f": [], b"l": []}
    for number, line in enumerate(text.splitlines(), 1):
        keyword, *words = line.partition(b"#")[0].split() or [b""]
        if len(words) < {b"v": 3, b"f": 3, b"l": 1}.get(keyword, 0):
            raise damaged(f"its line {number} is incomplete")
        if keyword == b"v":
            coordinates += words[:3]
        elif keyword in cells:
            cells[keyword].append([_index(word, len(coordinates) // 3) for word in words])
    return coordinates, Cells.of_lists(cells[b"f"]), Cells.of_lists(cells[b"l"])


def _index(word: bytes, points_so_far: int) -> int:
    """Indices count from 1, or back from the latest point."""
    try:
        index = int(word.partition(b"/")[0])
    except ValueError:
        raise damaged(f"it has {quoted(word)} where the index of a point should be") from None
    return index - 1 if index >= 0 else points_so_far + index


def _check_counts(comments: bytes, points: int, faces: int) -> bool:
    """The format has no counts, so a cut at a line's end shows only if a comment gives them."""
    stated = re.search(rb"# Vertices: (\d+)\s+# Faces: (\d+)", comments)
    if stated and (points < int(stated[1]) or faces < int(stated[2])):
        raise cut_short()
    return bool(stated)


def _millimetres_per_unit(comments: bytes) -> tuple[float, tuple[Remark, ...]]:
    """Mimics states its unit in a comment. Slicer honours that, if it is in mm."""
    if not (stated := _UNIT.search(comments)):
        return 1.0, ()
    if stated[2].lower() != b"mm" or not (scale := float(stated[1])):
        return 1.0, (_OTHER_UNIT,)
    return scale, (CONVERTED_UNITS,) * (scale != 1)


def write_obj(surface: Surface, frame: Frame) -> bytes:
    lines = [
        f"# ShapeComplex output. {tag(frame)}",
        f"# Vertices: {len(surface.points)}",
        f"# Faces: {len(surface.triangles)}",
        *(f"v {x!r} {y!r} {z!r}" for x, y, z in surface.points.tolist()),
        *(f"f {a} {b} {c}" for a, b, c in (surface.triangles + 1).tolist()),
    ]
    return ("\n".join(lines) + "\n").encode()
