"""Points and cells as a file holds them, and the shape that they make."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from vtkmodules.vtkFiltersCore import vtkTriangleFilter

from shapecomplex.errors import InputError, suggestion
from shapecomplex.io import limits
from shapecomplex.io.frames import Frame
from shapecomplex.io.remarks import Remark, damaged
from shapecomplex.shapes.polydata import cell_array, to_polydata, to_surface
from shapecomplex.shapes.types import (
    DIFFUSIVITIES,
    DIRAC_KINDS,
    Array,
    Bundle,
    Current,
    HybridPoints,
    Landmarks,
    Shape,
    Surface,
    bundle_of,
)

WEIGHTS = "streamline_weight"  # the array in which a file keeps a bundle's weights
AXIS, FA = "axis", "FA"  # the arrays that make points voxels of white matter
POINT_ARRAYS = {AXIS: 3, FA: 1} | {name.upper(): 1 for name in DIFFUSIVITIES}  # with their widths
DIRACS = {f"dirac_{kind}": kind for kind in DIRAC_KINDS}  # those that make them a current
POINT_ARRAYS |= dict.fromkeys(DIRACS, 3)
_JOINED = Remark(
    "trx-groups-joined",
    "Groups of streamlines were read as one bundle. To pick one, add #NAME",
    loss=True,
)
FARTHEST_MM = 1e12  # no anatomy in any unit reaches this, but misread bytes do


@dataclass(frozen=True)
class Cells:
    """Cell i has ``sizes[i]`` points. Their indices follow each other in ``indices``."""

    sizes: Array = field(default_factory=lambda: np.empty(0, np.int64))
    indices: Array = field(default_factory=lambda: np.empty(0, np.int64))

    @classmethod
    def of(cls, sizes: ArrayLike, indices: ArrayLike) -> Self:
        sizes, indices = whole_numbers(sizes), whole_numbers(indices).ravel()
        if (sizes < 0).any() or (sizes > len(indices)).any() or sizes.sum() != len(indices):
            raise damaged("the sizes of its cells do not add up")
        return cls(sizes, indices)

    @classmethod
    def of_size(cls, size: int, indices: Array) -> Self:
        return cls.of(np.full(indices.size // size, size), indices)

    @classmethod
    def of_lists(cls, cells: Sequence[Sequence[int] | Array]) -> Self:
        return cls.of([len(c) for c in cells], np.concatenate(cells)) if len(cells) else cls()

    @property
    def offsets(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.sizes)])

    def only(self, keep: Array) -> "Cells":
        return Cells(self.sizes[keep], self.indices[np.repeat(keep, self.sizes)])

    def __len__(self) -> int:
        return len(self.sizes)


@dataclass(frozen=True)
class Mesh:
    """What a reader of surfaces or curves returns, in the file's own frame."""

    points: Array
    frame: Frame | None  # None if the file does not state it
    polygons: Cells = field(default_factory=Cells)
    strips: Cells = field(default_factory=Cells)
    lines: Cells = field(default_factory=Cells)
    weights: Array | None = None  # one a line
    notes: tuple[Remark, ...] = ()
    ends_mid_line: bool = False  # text that stops in a list of cells, without a line break
    point_arrays: dict[str, Array] = field(default_factory=dict)  # flat, as they are stored
    uncounted: bool = False  # the file does not say how many faces it has
    groups: dict[str, Array] = field(default_factory=dict)  # the indices of their lines, by name
    names: tuple[str, ...] = ()  # of landmarks


def whole_numbers(values: ArrayLike) -> Array:
    given = np.asarray(values)
    whole = given.astype(np.int64)
    if (whole != given).any():
        raise damaged("a count or an index is not a whole number")
    return whole


def ends_in_zeros(mesh: Mesh) -> bool:
    """Whether its last cell, or else its last points, are what a run of zero bytes would give."""
    last = [cells for cells in (mesh.lines, mesh.polygons, mesh.strips) if cells]
    if not last:
        return len(mesh.points) > 1 and not mesh.points[-2:].any()
    return not last[-1].sizes[-1] or not last[-1].indices[-2:].any()


def group_of(mesh: Mesh, selector: str) -> Mesh:
    """The streamlines of a group, or of several that are joined with +."""
    known = {name.casefold(): name for name in mesh.groups} | {name: name for name in mesh.groups}
    keep = np.zeros(len(mesh.lines), bool)
    for word in [selector] if selector.casefold() in known else selector.split("+"):
        if (name := known.get(word.strip(), known.get(word.strip().casefold()))) is None:
            raise InputError(f'has no group "{word.strip()}". {suggestion(word, mesh.groups)}')
        keep[mesh.groups[name]] = True
    if not keep.any():
        raise InputError(f'has no streamline in the group "{selector}". Pick another.')
    lines, weights = mesh.lines.only(keep), None if mesh.weights is None else mesh.weights[keep]
    own = Cells(lines.sizes, np.arange(len(lines.indices)))
    return replace(mesh, points=mesh.points[lines.indices], lines=own, weights=weights, groups={})


def to_shape(mesh: Mesh) -> tuple[Shape, list[Remark]]:
    """Faces make a surface, or else lines a bundle, or else the points are a shape of their own."""
    _check(mesh)
    notes = [*mesh.notes, *[_JOINED] * (len(mesh.groups) > 1)]
    shape: Shape
    if mesh.polygons or mesh.strips:
        shape = _surface(mesh, notes)
    elif mesh.lines:
        shape = _bundle(mesh, notes)
    elif name := next((key for key in DIRACS if key in mesh.point_arrays), None):
        shape = Current(mesh.points, _at_points(mesh)[name], DIRACS[name])
    elif {AXIS, FA} <= mesh.point_arrays.keys():
        shape = _voxels(mesh, notes)
    else:
        shape = Landmarks(mesh.points)
    if mesh.ends_mid_line and not _looks_whole(mesh, shape):
        raise InputError(
            "ends in the middle of a line and its shape is incomplete, so it was probably cut "
            "short. Copy it again from its source or, if it is whole, add a line break at its end."
        )
    return shape, notes


def _check(mesh: Mesh) -> None:
    count = limits.POINTS.check(len(mesh.points))
    limits.CELLS.check(len(mesh.polygons) + len(mesh.strips) + len(mesh.lines))
    if count == 0:
        raise InputError("holds no points. Export it again, and check that the shape is there.")
    if bad := int((~np.isfinite(mesh.points).all(axis=1)).sum()):
        raise InputError(
            f"has NaN or infinite coordinates in {bad} of its {count} points. "
            "Remove those points, or export it again."
        )
    if (farthest := float(np.abs(mesh.points).max())) > FARTHEST_MM:
        raise damaged(f"it has a coordinate of {farthest:.1e} mm")
    for cells in (mesh.polygons, mesh.strips, mesh.lines):
        if ((cells.indices < 0) | (cells.indices >= count)).any():
            raise damaged(f"a cell names a point that is not among its {count} points")


def _surface(mesh: Mesh, notes: list[Remark]) -> Surface:
    polygons, strips = (cells.only(cells.sizes >= 3) for cells in (mesh.polygons, mesh.strips))
    if dropped := len(mesh.polygons) + len(mesh.strips) - len(polygons) - len(strips):
        text = "Faces of fewer than three points were dropped"
        notes.append(Remark("short-faces-dropped", text, dropped, loss=True))
    if mesh.lines:
        text = "Lines stored with a surface were dropped"
        notes.append(Remark("lines-dropped", text, len(mesh.lines), loss=True))
    if divided := int((polygons.sizes > 3).sum()) + len(strips):
        text = "Polygons and strips were divided into triangles"
        notes.append(Remark("triangulated", text, divided))
        triangles = _triangulate(mesh.points, polygons, strips)
    else:
        triangles = polygons.indices.reshape(-1, 3)
    if len(triangles) == 0:
        raise InputError("has no face with three distinct points. Export it again as triangles.")
    return Surface(mesh.points, triangles)


def _triangulate(points: Array, polygons: Cells, strips: Cells) -> Array:
    polydata = to_polydata(Landmarks(points))
    polydata.SetPolys(cell_array(polygons.offsets, polygons.indices))
    polydata.SetStrips(cell_array(strips.offsets, strips.indices))
    divider = vtkTriangleFilter()  # unlike a fan, it is right for concave polygons
    divider.PassVertsOff()
    divider.SetInputData(polydata)
    divider.Update()
    if divider.GetOutput().GetNumberOfPolys() == 0:
        return np.empty((0, 3))
    triangles = to_surface(divider.GetOutput()).triangles
    # A strip turns a corner by repeating a point.
    return triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]


def _bundle(mesh: Mesh, notes: list[Remark]) -> Bundle:
    weights = np.ones(len(mesh.lines)) if mesh.weights is None else mesh.weights
    if weights.shape != (len(mesh.lines),) or not (np.isfinite(weights) & (weights > 0)).all():
        raise damaged(f'its array "{WEIGHTS}" does not give each line one positive weight')
    keep = mesh.lines.sizes >= 2
    if not keep.any():
        raise InputError("has no streamline of two or more points. Export it again.")
    if dropped := int((~keep).sum()):
        text = "Streamlines of a single point were dropped"
        notes.append(Remark("short-streamlines-dropped", text, dropped, loss=True))
    if unused := len(mesh.points) - int(np.count_nonzero(np.bincount(mesh.lines.indices))):
        doubt = ". The file may have been cut short" * mesh.uncounted
        text = f"Points that no line uses were dropped{doubt}"
        notes.append(Remark("unused-points-dropped", text, unused, loss=True))
    lines = mesh.lines.only(keep)
    joined, weights = _join_segments(lines, weights[keep])
    if len(joined) < len(lines):
        text = "Segments that follow each other were joined into curves"
        notes.append(Remark("segments-joined", text, len(lines)))
    return bundle_of(mesh.points.take(joined.indices, axis=0), joined.offsets, weights)


def _join_segments(lines: Cells, weights: Array) -> tuple[Cells, Array]:
    """Some programs store a curve as two-point lines. Unjoined, its points would count twice."""
    if (lines.sizes != 2).any():
        return lines, weights
    pairs = lines.indices.reshape(-1, 2)
    starts = np.append(True, (pairs[1:, 0] != pairs[:-1, 1]) | (weights[1:] != weights[:-1]))
    sizes = np.diff(np.append(np.flatnonzero(starts), len(pairs))) + 1
    return Cells(sizes, pairs[np.column_stack([starts, np.ones_like(starts)])]), weights[starts]


def point_arrays(shape: Shape) -> dict[str, Array]:
    """The per-point arrays that a file needs for this shape, by name."""
    if isinstance(shape, HybridPoints):
        diffusivities = {name.upper(): values for name, values in shape.diffusivities.items()}
        return {AXIS: shape.axes, FA: shape.values, **diffusivities}
    return {f"dirac_{shape.kind}": shape.vectors} if isinstance(shape, Current) else {}


def _at_points(mesh: Mesh) -> dict[str, Array]:
    count = len(mesh.points)
    for name, values in mesh.point_arrays.items():
        if values.size != count * POINT_ARRAYS[name]:
            raise damaged(f'its array "{name}" does not match its {count} points')
    return {name: values.reshape(count, -1) for name, values in mesh.point_arrays.items()}


def _voxels(mesh: Mesh, notes: list[Remark]) -> HybridPoints:
    arrays = _at_points(mesh)
    keep = np.isfinite(np.hstack(list(arrays.values()))).all(axis=1) & arrays[AXIS].any(axis=1)
    if not keep.any():
        raise InputError("has no point with both an axis and an FA. Export it again.")
    if dropped := int((~keep).sum()):
        text = "Points without an axis or a value were dropped"
        notes.append(Remark("incomplete-points-dropped", text, dropped, loss=True))
    axes, values = arrays.pop(AXIS)[keep], arrays.pop(FA)[keep, 0]
    diffusivities = {name.lower(): array[keep, 0] for name, array in arrays.items()}
    return HybridPoints(mesh.points[keep], axes, values, diffusivities=diffusivities)


def _looks_whole(mesh: Mesh, shape: Shape) -> bool:
    """A cut through the cells leaves a hole in a surface, and points unused in a bundle."""
    if not isinstance(shape, Surface):
        return len(np.unique(mesh.lines.indices)) == len(mesh.points)
    # Slicer's process imports this file, and may lack the SciPy that shapes.mending needs.
    edges = np.sort(shape.triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)
    closed = (np.unique(edges, axis=0, return_counts=True)[1] > 1).all()
    return bool(closed) or len(mesh.points) < 10  # an index of one digit cannot lose its end
