"""A project's meshes, with every point and cell as stored: mending one would change the cost."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.files.decoding import checksum, decode, decoding
from shapecomplex.files.formats.vtk_legacy import read_vtk
from shapecomplex.files.frames import Frame, tag, turn
from shapecomplex.files.meshes import Mesh, to_shape
from shapecomplex.files.references import file_bytes
from shapecomplex.shapes.types import Array, Bundle, Landmarks, Shape, Surface


@dataclass(frozen=True)
class StoredMesh:
    """In the file's own coordinates."""

    points: Array
    cells: Array  # triangles, segments, or none
    frame: Frame | None
    sha256: str

    @property
    def rows(self) -> Array:
        """Of segments: the points of the curves that they make, one curve after another."""
        return self.cells[np.column_stack([self._starts, np.ones(len(self.cells), bool)])]

    @property
    def _starts(self) -> Array:
        return np.append(True, self.cells[1:, 0] != self.cells[:-1, 1])

    def shape(self, frame: Frame, corresponding: bool) -> Shape:
        """Curves repeat their junctions, which must not count twice as ``corresponding`` points."""
        points = turn(self.points, frame)
        if self.cells.shape[1] == 3:
            return Surface(points, self.cells)
        if not len(self.cells) or (
            corresponding and not np.array_equal(self.rows, np.arange(len(points)))
        ):
            return Landmarks(points)
        firsts = np.flatnonzero(self._starts)
        return Bundle(np.split(points[self.rows], (firsts + np.arange(len(firsts)))[1:]))

    def flattened(self) -> "StoredMesh":
        return replace(self, points=self.points * [1, 1, 0] + 0.0)


def read_stored(path: Path, kind: str) -> StoredMesh:
    """``kind`` is the deformable-object-type. An error is a predicate."""
    # Deformetrica writes VTK under the extension of the template, whatever that is.
    if path.suffix.lower() == ".stl" and (data := file_bytes(path)).startswith(b"# vtk"):
        with decoding():
            mesh: object = read_vtk(data, path)
        sha256 = checksum(data, None)
    else:
        mesh, sha256 = decode(path)
    if not isinstance(mesh, Mesh):
        raise InputError("is an image, and only meshes are supported. Export its surface as VTK.")
    to_shape(mesh)  # for its checks alone
    points = np.asarray(mesh.points, np.float64)
    cells = np.empty((0, 1), np.int64)
    if kind != "PolyLine" and (mesh.polygons or mesh.strips):
        if mesh.strips or (mesh.polygons.sizes != 3).any():
            raise InputError("has faces that are not triangles. Triangulate it.")
        cells = mesh.polygons.indices.reshape(-1, 3)
        a, b, c = points[cells].transpose(1, 0, 2)
        cells = cells[np.cross(b - a, c - a).any(axis=1)]  # as Deformetrica drops empty ones
    elif kind != "SurfaceMesh" and mesh.lines:
        lines = mesh.lines.only(mesh.lines.sizes >= 2)
        starts = np.delete(np.arange(len(lines.indices)), lines.offsets[1:] - 1)
        cells = lines.indices[np.column_stack([starts, starts + 1])]
    if not len(cells) and kind != "Landmark":
        raise InputError(
            f"has no {'lines' if kind == 'PolyLine' else 'triangles'}, and the object is a {kind}. "
            "Give the right file, or correct <deformable-object-type>."
        )
    return StoredMesh(
        points, cells if len(cells) else np.empty((0, 1), np.int64), mesh.frame, sha256
    )


def as_vtk_reads(points: Array, path: Path) -> Array:
    """In the precision that their file declares, which is single unless it says double."""
    if re.search(rb"\sPOINTS\s+\d+\s+double\s", file_bytes(path), re.IGNORECASE):
        return points
    return points.astype(np.float32).astype(np.float64)


def as_text(like: StoredMesh, points: Array) -> str:
    """Legacy VTK with a point or a cell a line, since scripts read Deformetrica's by line."""
    title = f"ShapeComplex output. {tag(like.frame)}" if like.frame else "ShapeComplex output"
    text = f"# vtk DataFile Version 3.0\n{title}\nASCII\nDATASET POLYDATA\n"
    text += f"POINTS {len(points)} float\n"
    text += ("%.9g %.9g %.9g\n" * len(points)) % tuple((points + 0.0).ravel().tolist())
    count, corners = like.cells.shape
    if count:
        text += f"{'LINES' if corners == 2 else 'POLYGONS'} {count} {count * (corners + 1)}\n"
        text += (f"{corners}{' %d' * corners}\n" * count) % tuple(like.cells.ravel().tolist())
    return text
