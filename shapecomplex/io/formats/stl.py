"""STL, which stores each triangle with its own copy of its corners."""

import re
from pathlib import Path

import numpy as np

from shapecomplex.io import limits
from shapecomplex.io.formats.cursor import Cursor, numbers
from shapecomplex.io.frames import Frame, tag, tagged_frame
from shapecomplex.io.meshes import Cells, Mesh
from shapecomplex.io.remarks import cut_short, damaged, zeroed
from shapecomplex.shapes.geometry import cell_vectors, unit
from shapecomplex.shapes.types import Array, Surface

HEADER_SIZE = 80
FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def read_stl(data: bytes, path: Path) -> Mesh:
    # Binary files may begin with "solid" too, but the count after their header has a zero byte.
    if b"solid" in data[:HEADER_SIZE].lower() and b"\0" not in data[: HEADER_SIZE + 4]:
        header, corners = data.lstrip().partition(b"\n")[0], _text_corners(data.lower())
    else:
        header, corners = data[:HEADER_SIZE], _binary_corners(data)
    points, indices = _merged(corners)
    return Mesh(points, tagged_frame(header), Cells.of_size(3, indices))


def _text_corners(text: bytes) -> Array:
    if text.rfind(b"endsolid") <= text.rfind(b"endfacet"):
        raise cut_short()
    corners = re.findall(rb"\svertex\s+(\S+)\s+(\S+)\s+(\S+)", re.sub(rb"solid.*", b"", text))
    if len(corners) != 3 * text.count(b"endfacet"):
        raise damaged("a facet does not have three corners")
    return numbers([word for corner in corners for word in corner]).reshape(-1, 3)


def _binary_corners(data: bytes) -> Array:
    cursor = Cursor(data, HEADER_SIZE)
    facets = cursor.binary(FACET, cursor.binary("<u4", 1).item())
    limits.CELLS.check(len(facets))
    if len(data) - cursor.position >= FACET.itemsize:
        raise damaged("it holds more triangles than its header says")
    # Zeros that begin within the last facet would move its last corner, and tear the surface.
    corners = facets["corners"].reshape(-1, 3)
    at_origin = np.abs(corners).sum(axis=1) == 0
    if at_origin[-1:].any() and (at_origin[-2] or at_origin.sum() == 1):
        raise zeroed()
    return corners


def _merged(corners: Array) -> tuple[Array, Array]:
    """The distinct points in the order in which they first appear, and each corner's index."""
    _, first, inverse = np.unique(corners, axis=0, return_index=True, return_inverse=True)
    return corners[np.sort(first)], np.argsort(np.argsort(first))[inverse.ravel()]


def write_stl(surface: Surface, frame: Frame) -> bytes:
    facets = np.zeros(len(surface.triangles), FACET)
    facets["normal"] = unit(cell_vectors(surface))
    facets["corners"] = surface.points[surface.triangles]
    header = f"ShapeComplex output. {tag(frame)}".encode().ljust(HEADER_SIZE)
    return header + len(facets).to_bytes(4, "little") + facets.tobytes()
