"""The smooth, closed surface of a mask.

All the work is done in voxel indices and the affine comes last. So the staircase is smoothed by
the size of its steps along each axis, and a turned or scaled image gives the same mesh.
"""

import numpy as np
from nibabel.affines import apply_affine
from vtkmodules.vtkCommonDataModel import vtkPolyData
from vtkmodules.vtkFiltersCore import vtkWindowedSincPolyDataFilter

from shapecomplex.files import limits
from shapecomplex.shapes.polydata import contoured, to_surface
from shapecomplex.shapes.topology import volume
from shapecomplex.shapes.types import Array, Surface

PASS_BAND = 0.05
ITERATIONS = 30
LONGEST_MOVE = 0.45  # voxels; at 0.5, a part that is one voxel thick would collapse


def mask_surface(mask: Array, affine: Array) -> Surface:
    """The outward surface of a mask that is not empty, enclosing the volume of its voxels."""
    box = bounding_box(mask)
    cropped = mask[box]
    padded = np.pad(cropped, 1)
    if 6 * np.count_nonzero(cropped) > limits.CELLS.most // 2:  # VTK would end the process
        faces = sum(np.count_nonzero(np.diff(padded, axis=axis)) for axis in range(3))
        limits.CELLS.check(2 * int(faces))
    staircase = contoured(padded.astype(np.uint8), 0.5)
    rough = to_surface(staircase)
    triangles = rough.triangles
    if volume(rough) < 0:
        triangles = triangles[:, ::-1]
    points = rough.points + _limited(_smoothed(staircase) - rough.points)
    points = _with_volume(Surface(points, triangles), int(cropped.sum()))
    corner = np.array([axis.start - 1 for axis in box])
    mirrored = np.linalg.det(affine[:3, :3]) < 0
    return Surface(apply_affine(affine, points + corner), triangles[:, :: -1 if mirrored else 1])


def bounding_box(mask: Array) -> tuple[slice, ...]:
    """The smallest box around what is true in a 3-D mask that is not empty."""
    plane = np.asarray(mask.any(axis=2))
    used = map(np.flatnonzero, (plane.any(axis=1), plane.any(axis=0), mask.any(axis=(0, 1))))
    return tuple(slice(indices[0], indices[-1] + 1) for indices in used)


def _smoothed(staircase: vtkPolyData) -> Array:
    smoother = vtkWindowedSincPolyDataFilter()
    smoother.SetInputData(staircase)
    smoother.SetPassBand(PASS_BAND)
    smoother.SetNumberOfIterations(ITERATIONS)
    smoother.NormalizeCoordinatesOn()
    smoother.Update()
    return to_surface(smoother.GetOutput()).points


def _limited(moves: Array) -> Array:
    lengths = np.linalg.norm(moves, axis=1, keepdims=True)
    return moves * (LONGEST_MOVE / np.maximum(lengths, LONGEST_MOVE))


def _with_volume(surface: Surface, wanted: float) -> Array:
    """Contouring cuts corners, which costs a small structure several percent. Give that back."""
    points, triangles = surface.points, surface.triangles
    a, b, c = points[triangles.T]
    gradient = np.zeros_like(points)  # of the volume, by each point
    np.add.at(gradient, triangles, np.cross(b - a, c - a)[:, None] / 6)
    areas = np.linalg.norm(gradient, axis=1, keepdims=True)
    normals = gradient / np.maximum(areas, 1e-12)
    offset = 0.0
    for _ in range(3):
        lacking = wanted - volume(surface.with_points(points + offset * normals))
        offset = np.clip(offset + lacking / areas.sum(), 0, LONGEST_MOVE)
    return points + offset * normals
