"""Deformetrica's meshes, its text files of numbers, and the names of its output."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.io.decoding import checksum, decode, decoding
from shapecomplex.io.formats.vtk_legacy import read_vtk
from shapecomplex.io.frames import Frame, tag, turn
from shapecomplex.io.meshes import FARTHEST_MM, Mesh, to_shape
from shapecomplex.io.references import file_bytes
from shapecomplex.io.tables.decoding import decode_text
from shapecomplex.shapes.types import Array, Bundle, Landmarks, Shape, Surface

Line = tuple[int, list[str]]
REGRESSION = "GeodesicRegression"
PREFIXES = ("DeterministicAtlas", "BayesianAtlas", REGRESSION)
SUBJECTS = "ShapeComplex__Subjects.txt"  # the order of the momenta
CHECKSUMS = "ShapeComplex__Checksums.txt"  # they tell our files from those of Deformetrica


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
    """``kind`` is the deformable-object-type. Errors leave the file's name to the caller."""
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
    cells = cells if len(cells) else np.empty((0, 1), np.int64)
    return StoredMesh(points, cells, mesh.frame, sha256)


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


def read_rows(path: Path, columns: int) -> Array:
    return _numbers(_lines(path), columns)


def read_points(path: Path, dimension: int) -> Array:
    """With three coordinates, whatever the dimension."""
    return padded(_bounded(read_rows(path, dimension)))


def read_momenta(path: Path, subjects: int, points: int, dimension: int) -> Array:
    """A line of three sizes comes first, which one subject's may lack."""
    lines, wanted = _lines(path), [subjects, points, dimension]
    # Sizes and one row too few are as many lines as the momenta alone.
    sized = bool(lines) and lines[0][1] in (["1", str(n), "3"] for n in (points, points - 1))
    if subjects > 1 or len(lines) != points or sized:
        words = lines.pop(0)[1] if lines else []
        if len(words) != 3 or not all(word.isdecimal() for word in words):
            raise InputError(f'does not begin with its sizes, "{subjects} {points} {dimension}".')
        if [int(word) for word in words] != wanted:
            raise InputError(
                "holds momenta of {} subjects at {} control points in {}-D, and the project has "
                "{} subjects and {} control points in {}-D. Give the XML files that it was made "
                "with.".format(*words, *wanted)
            )
    if len(lines) != subjects * points:
        raise InputError(
            f"has {len(lines)} rows of momenta, and not {subjects * points}. Copy it again."
        )
    return padded(_bounded(_numbers(lines, dimension))).reshape(subjects, points, 3)


def padded(rows: Array) -> Array:
    return np.pad(rows, ((0, 0), (0, 3 - rows.shape[1])))


def rows_text(rows: Array) -> str:
    return "".join(" ".join(map(repr, row)) + "\n" for row in (rows + 0.0).tolist())


def momenta_text(momenta: Array) -> str:
    return "{} {} {}\n".format(*momenta.shape) + "".join("\n" + rows_text(m) for m in momenta)


def _lines(path: Path) -> list[Line]:
    data = file_bytes(path)
    try:
        text = decode_text(data, lambda _: 0)[0]
    except InputError:
        raise InputError("is not text. Give a text file with a row of numbers a line.") from None
    split = (line.partition("#")[0].split() for line in text.splitlines())
    return [(number, words) for number, words in enumerate(split, 1) if words]


def _numbers(lines: list[Line], columns: int) -> Array:
    rows = []
    for number, words in lines:
        try:
            rows.append([float(word) for word in words])
        except ValueError:
            rows.append([])
        if len(rows[-1]) != columns or not np.isfinite(rows[-1]).all():
            raise InputError(
                f'has "{" ".join(words)[:60]}" in line {number}. Give {columns} finite numbers a '
                "line, with decimal points and spaces between them."
            )
    if not rows:
        raise InputError("holds no numbers. Copy it again from its source.")
    return np.array(rows)


def _bounded(rows: Array) -> Array:
    if (largest := np.abs(rows).max()) > FARTHEST_MM:
        raise InputError(f"has a value of {largest:.1e}. Copy it again from its source.")
    return rows


def as_file_name(name: str) -> str:
    """Scripts expect the id itself, so only what no file name can hold is replaced."""
    return re.sub(r'[\\/:*?"<>|\x00-\x1f]', "_", name)


@dataclass(frozen=True)
class Names:
    """A registration has those of a deterministic atlas. Those of shapes lack the extension."""

    bayesian: bool

    def parameter(self, what: str) -> str:
        return f"{PREFIXES[self.bayesian]}__EstimatedParameters__{what}.txt"

    def template(self, name: str) -> str:
        return f"{PREFIXES[self.bayesian]}__EstimatedParameters__Template_{as_file_name(name)}"

    def reconstruction(self, name: str, subject: str) -> str:
        return self._of("Reconstruction", name, subject)

    def flow(self, name: str, subject: str, time: int) -> str:
        return f"{self._of('flow', name, subject)}__tp_{time}"

    def _of(self, what: str, name: str, subject: str) -> str:
        return as_file_name(f"{PREFIXES[self.bayesian]}__{what}__{name}__subject_{subject}")


def output_in(folder: Path) -> list[str]:
    """The files there that have such names."""
    return sorted(path.name for prefix in PREFIXES for path in folder.glob(f"{prefix}__*"))
