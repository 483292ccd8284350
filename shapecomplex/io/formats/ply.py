"""PLY: a header that lists elements and their properties, then their rows as text or binary."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.io import limits
from shapecomplex.io.formats.cursor import Cursor, numbers, quoted
from shapecomplex.io.frames import Frame, tag, tagged_frame
from shapecomplex.io.meshes import Cells, Mesh
from shapecomplex.io.remarks import cut_short, damaged, not_a
from shapecomplex.shapes.types import Array, Surface

BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_OF_CELLS, _INDICES = ("face", "tristrips", "range_grid"), ("vertex_indices", "vertex_index")
OLD_TYPE_NAMES = {
    "char": "int8",
    "uchar": "uint8",
    "short": "int16",
    "ushort": "uint16",
    "int": "int32",
    "uint": "uint32",
    "float": "float32",
    "double": "float64",
}


class Property(NamedTuple):
    name: str
    dtype: np.dtype
    size_dtype: np.dtype | None  # a list is preceded by its size


@dataclass
class Element:
    count: int
    properties: list[Property] = field(default_factory=list)


Columns = dict[str, tuple[Array, Array]]  # by property: its size in each row, and all its values


def read_ply(data: bytes, path: Path) -> Mesh:
    if not data.startswith(b"ply"):
        raise not_a("a PLY")
    if not (end := re.search(rb"\nend_header[ \t\r]*\n", data)):
        raise cut_short()
    header, body = data[: end.start()], data[end.end() :]
    byte_order, elements = _parse_header(header)
    for name, element in elements.items():
        if name not in _OF_CELLS and any(p.name in _INDICES for p in element.properties):
            raise damaged(f"its header lists the corners of faces under {quoted(name.encode())}")
        (limits.POINTS if name == "vertex" else limits.CELLS).check(element.count)
        if element.count * len(element.properties) > len(body):
            raise cut_short()
    # Text is turned into binary doubles, so that one reader serves both.
    cursor = Cursor(body if byte_order else numbers(body.split()).tobytes())
    found = {name: _columns(cursor, element) for name, element in elements.items()}
    if cursor.data[cursor.position :].strip():
        raise damaged("it holds more data than its header says")
    if not {"x", "y", "z"} <= found.get("vertex", {}).keys():
        raise damaged("its header lists no vertices with x, y and z")
    points = np.column_stack([found["vertex"][axis][1] for axis in "xyz"])
    faces, strips, lines = _faces(found.get("face")), _strips(found), _edges(found)
    unended = not byte_order and bool(faces) and data[-1:].isdigit()
    if "face" in found and not (faces or strips or lines) and elements["face"].count:
        raise damaged("its faces have no vertex_indices")
    return Mesh(points, tagged_frame(header), faces, strips, lines, ends_mid_line=unended)


def _parse_header(header: bytes) -> tuple[str, dict[str, Element]]:
    byte_order, elements, element = "", {}, Element(0)

    def dtype(name: str) -> np.dtype:
        if not re.fullmatch(r"(u?int|float)\d+", OLD_TYPE_NAMES.get(name, name)):
            raise damaged(f"its header has {quoted(name.encode())} where a type should be")
        stored = np.dtype(OLD_TYPE_NAMES.get(name, name))
        return np.dtype(byte_order + stored.str[1:] if byte_order else "f8")

    for line in header.splitlines()[1:]:
        match line.decode("latin-1").split():
            case ["format", encoding, _] if encoding in BYTE_ORDERS:
                byte_order = BYTE_ORDERS[encoding]
            case ["element", name, count] if count.isdigit() and name not in elements:
                element = elements[name] = Element(int(count))
            case ["property", "list", size_type, value_type, name]:
                element.properties.append(Property(name, dtype(value_type), dtype(size_type)))
            case ["property", value_type, name]:
                element.properties.append(Property(name, dtype(value_type), None))
            case ["format" | "element" | "property", *_]:
                raise damaged(f"its header has the faulty line {quoted(line)}")
    return byte_order, elements


def _columns(cursor: Cursor, element: Element) -> Columns:
    if element.count == 0 or not element.properties:
        return {p.name: (np.empty(0), np.empty(0)) for p in element.properties}
    start = cursor.position
    with suppress(InputError):
        return _columns_of_equal_rows(cursor, element)
    cursor.position = start
    rows = [_row(cursor, element) for _ in range(element.count)]
    return {
        p.name: (np.array([len(values) for values in column]), np.concatenate(column))
        for p, column in zip(element.properties, zip(*rows, strict=True), strict=True)
    }


def _row(cursor: Cursor, element: Element) -> list[Array]:
    return [
        cursor.binary(
            p.dtype, 1 if p.size_dtype is None else int(cursor.binary(p.size_dtype, 1)[0])
        )
        for p in element.properties
    ]


def _columns_of_equal_rows(cursor: Cursor, element: Element) -> Columns:
    """All rows in one step, if their lists are as long as the first row's. They usually are."""
    first = _row(Cursor(cursor.data, cursor.position), element)
    layout: list[tuple[str, np.dtype, tuple[int, ...]]] = []
    for p, values in zip(element.properties, first, strict=True):
        layout += [] if p.size_dtype is None else [(f"{p.name} size", p.size_dtype, ())]
        layout += [(p.name, p.dtype, values.shape)]
    rows = cursor.binary(np.dtype(layout), element.count)
    columns = {}
    for p, values in zip(element.properties, first, strict=True):
        if p.size_dtype is not None and (rows[f"{p.name} size"] != len(values)).any():
            raise InputError("has rows of unequal length.")
        columns[p.name] = np.full(element.count, len(values)), rows[p.name].ravel()
    return columns


def _faces(columns: Columns | None) -> Cells:
    if not columns:
        return Cells()
    if not (indices := columns.get("vertex_indices") or columns.get("vertex_index")):
        raise damaged("its faces have no vertex_indices")
    return Cells.of(*indices)


def _strips(found: dict[str, Columns]) -> Cells:
    rows = _faces(found.get("tristrips"))
    joined = np.insert(rows.indices, rows.offsets[1:], -1)  # -1 ends a strip
    strips = [strip[strip != -1] for strip in np.split(joined, np.flatnonzero(joined == -1))]
    return Cells.of_lists([strip for strip in strips if len(strip)])


def _edges(found: dict[str, Columns]) -> Cells:
    if not {"vertex1", "vertex2"} <= (edges := found.get("edge", {})).keys():
        return Cells()
    pairs = np.column_stack([edges["vertex1"][1], edges["vertex2"][1]])
    return Cells.of_size(2, pairs)


def write_ply(surface: Surface, frame: Frame) -> bytes:
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"comment {tag(frame)}",
        f"element vertex {len(surface.points)}",
        *(f"property double {axis}" for axis in "xyz"),
        f"element face {len(surface.triangles)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    faces = np.empty(len(surface.triangles), [("size", "u1"), ("indices", "<i4", 3)])
    faces["size"], faces["indices"] = 3, surface.triangles
    return "\n".join(header).encode() + surface.points.astype("<f8").tobytes() + faces.tobytes()
