"""How a surface's triangles hang together, and which way they face."""

from typing import NamedTuple, TypeGuard

import numpy as np
from scipy.sparse import coo_array, csr_array
from vtkmodules.vtkFiltersCore import vtkPolyDataNormals

from shapecomplex.compute.cpu import meshes
from shapecomplex.shapes.geometry import cell_vectors, frozen, remembered, to_points, unit
from shapecomplex.shapes.polydata import to_polydata, to_surface
from shapecomplex.shapes.types import Array, Shape, Surface


def neighbours(shape: Shape) -> csr_array:
    """The symmetric 0/1 matrix of points that share an edge."""
    start, end = shape.cells.ravel(), np.roll(shape.cells, -1, axis=1).ravel()
    size = len(shape.points)
    directed = coo_array((np.ones(len(start)), (start, end)), shape=(size, size))
    return csr_array((directed + directed.T) > 0, dtype=np.float64)


def pieces(surface: Surface) -> Array:
    """For each triangle, the number of the connected piece that it is in."""
    return meshes.pieces(surface.triangles, len(surface.points))


class Census(NamedTuple):
    """What holds for every edge."""

    paired: bool  # it is in two triangles
    closed: bool  # it is in an even number
    agreeing: bool  # no two run along it the same way


@remembered
def edge_census(surface: Surface) -> Census:
    return Census(*meshes.edge_census(surface.triangles, len(surface.points)))


def is_closed(surface: Surface) -> bool:
    return edge_census(surface).closed


def is_solid(shape: Shape) -> TypeGuard[Surface]:
    return isinstance(shape, Surface) and is_closed(shape)


def _cone_volumes(surface: Surface) -> Array:
    middle = np.full(len(surface.points), 1 / len(surface.points)) @ surface.points
    return meshes.cones(surface.points, surface.triangles, tuple(middle), False)


def volume(surface: Surface) -> float:
    """The volume of a closed surface in mm³; negative if it faces inward."""
    return float(_cone_volumes(surface).sum())


@remembered
def enclosed(surface: Surface) -> float:
    """The volume, whichever way the triangles face."""
    return volume(outward(surface))


def point_normals(surface: Surface) -> Array:
    return unit(to_points(surface, cell_vectors(surface)))


def flipped(surface: Surface, which: Array) -> Surface:
    """The surface with the triangles of a mask turned over."""
    if not which.any():
        return surface
    triangles = np.where(which[:, None], surface.triangles[:, ::-1], surface.triangles)
    return Surface(surface.points, triangles)


def outward(surface: Surface) -> Surface:
    """Neighbours face the same way: out of a closed surface, and to an open one's convex side."""
    if not edge_census(surface).agreeing:
        normals = vtkPolyDataNormals()
        normals.SetInputData(to_polydata(surface))
        normals.SplittingOff()
        normals.ConsistencyOn()
        normals.Update()
        surface = Surface(surface.points, to_surface(normals.GetOutput()).triangles)
    piece = pieces(surface)
    inward = np.bincount(piece, _cone_volumes(surface)) < 0
    return flipped(surface, (inward ^ _cavities(surface, piece))[piece])


def _cavities(surface: Surface, piece: Array) -> Array:
    """Which pieces lie inside the largest one: a hollow's wall faces into the hollow."""
    cavity = np.zeros(piece.max() + 1, bool)
    if len(cavity) > 1 and is_closed(surface):
        largest = np.abs(np.bincount(piece, _cone_volumes(surface))).argmax()
        hull = frozen(surface.triangles[piece == largest], np.int32)
        for number in np.flatnonzero(np.arange(len(cavity)) != largest):
            probe = surface.points[surface.triangles[(piece == number).argmax()]].mean(axis=0)
            angles = meshes.cones(surface.points, hull, tuple(probe), True)
            cavity[number] = abs(angles.sum()) > 2 * np.pi
    return cavity


def kept(surface: Surface, which: Array) -> Surface:
    """The triangles of a mask, with only the points that they use."""
    triangles = surface.triangles if which.all() else surface.triangles[which]
    used = np.zeros(len(surface.points), bool)
    used[triangles] = True
    if used.all() and triangles is surface.triangles:
        return surface
    return Surface(surface.points[used], (np.cumsum(used) - 1)[triangles])
