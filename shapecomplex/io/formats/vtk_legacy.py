"""Reads VTK's legacy format, versions 1.0 to 5.1, for polygonal data."""

import codecs
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.io import limits
from shapecomplex.io.formats.cursor import Cursor, numbers, quoted
from shapecomplex.io.frames import tagged_frame
from shapecomplex.io.meshes import POINT_ARRAYS, WEIGHTS, Cells, Mesh, whole_numbers
from shapecomplex.io.remarks import ONLY_POINTS, Remark, cut_short, damaged, not_a
from shapecomplex.shapes.types import Array

TYPES = {
    b"char": "i1",
    b"signed_char": "i1",
    b"unsigned_char": "u1",
    b"short": "i2",
    b"unsigned_short": "u2",
    b"int": "i4",
    b"unsigned_int": "u4",
    b"vtkidtype": "i4",
    b"vtktypeint32": "i4",
    b"long": "i8",
    b"unsigned_long": "u8",
    b"vtktypeint64": "i8",
    b"vtktypeuint64": "u8",
    b"float": "f4",
    b"double": "f8",
}
_MANY_LANDMARKS = 100
CELL_KINDS = (b"VERTICES", b"LINES", b"POLYGONS", b"TRIANGLE_STRIPS")
COMPONENTS = {  # of the arrays that are announced as: keyword, name, type
    b"VECTORS": 3,
    b"NORMALS": 3,
    b"TENSORS": 9,
    b"TENSORS6": 6,
    b"GLOBAL_IDS": 1,
    b"PEDIGREE_IDS": 1,
    b"EDGE_FLAGS": 1,
}


def read_vtk(data: bytes, path: Path) -> Mesh:
    try:
        return _Parser(data, ">").mesh()
    except InputError:
        # The format is big-endian, but old MRtrix wrote the machine's order. Cells that add up
        # only in that order prove it.
        with suppress(InputError):
            text = "Little-endian data, which the VTK format forbids, were read as such"
            mesh = _Parser(data, "<").mesh()
            if mesh.polygons or mesh.strips or mesh.lines:
                return replace(mesh, notes=(Remark("little-endian", text),))
        raise


class _Parser:
    """Walks every section, also those that are not needed, so that a cut is always noticed."""

    def __init__(self, data: bytes, byte_order: str) -> None:
        self.cursor = Cursor(data.removeprefix(codecs.BOM_UTF8).lstrip())
        self.byte_order = byte_order
        self.points = np.empty((0, 3))
        self.cells = dict.fromkeys(CELL_KINDS, Cells())
        self.weights: Array | None = None
        self.point_arrays: dict[str, Array] = {}
        self.owner, self.tuples = b"", 0  # whose arrays follow, and how long they are
        if not self.cursor.line().lower().startswith(b"# vtk datafile"):
            raise not_a("a legacy VTK")
        self.frame = tagged_frame(self.cursor.line())
        encoding = self.cursor.word().upper()
        if encoding not in (b"ASCII", b"BINARY") or self.cursor.word().upper() != b"DATASET":
            raise damaged("its header is incomplete")
        self.is_text = encoding == b"ASCII"

    def mesh(self) -> Mesh:
        if (dataset := self.cursor.word().upper()) != b"POLYDATA":
            raise InputError(
                f"holds a data set of the type {quoted(dataset)}, not POLYDATA. Save an image as "
                "NRRD or NIfTI; of a grid, save the surface (Extract Surface in ParaView)."
            )
        keyword = b""
        while self.cursor.peek():
            keyword = self.cursor.word().upper()
            self._section(keyword)
        vertices, lines, polygons, strips = self.cells.values()
        weights = None if self.weights is None else self.weights[len(vertices) :][: len(lines)]
        mid_line = self.is_text and not self.cursor.data[-1:].isspace()
        unended = mid_line and keyword in CELL_KINDS[1:]
        # A few bare points are how some programs write landmarks. Many are likelier half a mesh.
        bare = keyword == b"POINTS" and (mid_line or len(self.points) > _MANY_LANDMARKS)
        notes = (ONLY_POINTS,) * (bare and not any(self.cells.values()))
        mesh = Mesh(self.points, self.frame, polygons, strips, lines, weights, notes, unended)
        return replace(mesh, point_arrays=self.point_arrays)

    def _section(self, keyword: bytes) -> None:
        cursor = self.cursor
        if keyword == b"POINTS":
            count = limits.POINTS.check(cursor.count())
            self.points = self._numbers(cursor.word(), 3 * count).reshape(-1, 3)
            self._skip_metadata(3)
        elif keyword in CELL_KINDS:
            self.cells[keyword] = self._cells(limits.CELLS.check(cursor.count()), cursor.count())
        elif keyword in (b"POINT_DATA", b"CELL_DATA"):
            self.owner, self.tuples = keyword, cursor.count()
        elif keyword == b"FIELD":
            self._field()
        else:
            self._attribute(keyword)

    def _cells(self, count: int, size: int) -> Cells:
        if self.cursor.peek().upper() != b"OFFSETS":
            return _unpack_cells(whole_numbers(self._numbers(b"int", size)), count)
        arrays = []
        for length in (count, size):  # version 5: OFFSETS, then CONNECTIVITY
            self.cursor.word()
            arrays.append(whole_numbers(self._numbers(self.cursor.word(), length)))
            self._skip_metadata(1)
        return Cells.of(np.diff(arrays[0]), arrays[1])

    def _field(self) -> None:
        self.cursor.word()
        for _ in range(self.cursor.count()):
            if (name := self.cursor.word()) != b"NULL_ARRAY":
                components, tuples = self.cursor.count(), self.cursor.count()
                self._array(name, self.cursor.word(), components, tuples)

    def _attribute(self, keyword: bytes) -> None:
        cursor, tuples = self.cursor, self.tuples
        if keyword in COMPONENTS:
            self._array(cursor.word(), cursor.word(), COMPONENTS[keyword], tuples)
        elif keyword == b"SCALARS":
            name, kind = cursor.word(), cursor.word()
            components = cursor.count() if cursor.peek().isdigit() else 1
            cursor.word(), cursor.word()  # LOOKUP_TABLE and its name
            self._array(name, kind, components, tuples)
        elif keyword == b"TEXTURE_COORDINATES":
            name, components = cursor.word(), cursor.count()
            self._array(name, cursor.word(), components, tuples)
        elif keyword == b"COLOR_SCALARS":
            self._array(cursor.word(), b"unsigned_char", cursor.count(), tuples)
        elif keyword == b"LOOKUP_TABLE":
            self._array(cursor.word(), b"unsigned_char", 4, cursor.count())
        else:
            raise damaged(f"it has {quoted(keyword)} where a section should begin")

    def _array(self, name: bytes, kind: bytes, components: int, tuples: int) -> None:
        count = components * tuples
        if kind.lower() in (b"string", b"utf8_string"):
            self.cursor.line()
            strings = [self._string() for _ in range(count)]
            if name == b"SPACE" and strings:  # left by converting a .vtp that Slicer wrote
                self.frame = self.frame or tagged_frame(b"SPACE=" + strings[0])
        elif kind.lower() == b"variant":  # a line of text for each, in binary files too
            for _ in range(count + 1):
                self.cursor.line()
        elif name == WEIGHTS.encode() and self.owner == b"CELL_DATA":
            self.weights = self._numbers(kind, count)
        elif self._describes_voxels(text := name.decode(errors="replace"), components):
            self.point_arrays[text] = self._numbers(kind, count)
        elif self.is_text:
            self.cursor.words(count)
        elif kind.lower() == b"bit":
            self._numbers(b"char", (count + 7) // 8)
        else:
            self._numbers(kind, count)
        self._skip_metadata(components)

    def _describes_voxels(self, name: str, components: int) -> bool:
        only_points = not any(self.cells[kind] for kind in CELL_KINDS[1:])
        return only_points and self.owner == b"POINT_DATA" and POINT_ARRAYS.get(name) == components

    def _numbers(self, kind: bytes, count: int) -> Array:
        if self.is_text:
            return numbers(self.cursor.words(count))
        if kind.lower() not in TYPES:
            raise damaged(f"it has {quoted(kind)} where a type of number should be")
        self.cursor.line()
        return self.cursor.binary(self.byte_order + TYPES[kind.lower()], count)

    def _string(self) -> bytes:
        if self.is_text:
            return self.cursor.line()
        # The top two bits say how many bytes the length takes.
        first = self.cursor.take(1)[0]
        rest = self.cursor.take((7, 3, 1, 0)[first >> 6])
        return self.cursor.take(int.from_bytes(bytes([first & 0x3F]) + rest, "big"))

    def _skip_metadata(self, components: int) -> None:
        if self.cursor.peek().upper() != b"METADATA":
            return
        self.cursor.word()
        self.cursor.line()
        while line := self.cursor.line():
            if line.upper() == b"COMPONENT_NAMES":  # a name may be an empty line
                for _ in range(components):
                    self.cursor.line()


def _unpack_cells(packed: Array, count: int) -> Cells:
    """Before version 5, each cell is its size followed by its indices."""
    if count > len(packed):
        raise cut_short()
    if count and len(packed) % count == 0:  # cells of one size, as is usual, need no walk
        rows = packed.reshape(count, -1)
        if (rows[:, 0] == rows.shape[1] - 1).all():
            return Cells.of(rows[:, 0], rows[:, 1:])
    starts, position = np.empty(count, np.int64), 0
    for cell in range(count):
        if not 0 <= position < len(packed):
            raise damaged("the sizes of its cells do not add up")
        starts[cell] = position
        position += packed.item(position) + 1
    return Cells.of(packed[starts], np.delete(packed, starts))
