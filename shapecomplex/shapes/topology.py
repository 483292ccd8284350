"""How a surface's triangles hang together, and which way they face."""

from typing import TypeGuard

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components
from vtkmodules.vtkFiltersCore import vtkPolyDataNormals

from shapecomplex.shapes.geometry import cell_centres, cell_vectors, to_points, unit
from shapecomplex.shapes.polydata import to_polydata, to_surface
from shapecomplex.shapes.types import Array, Shape, Surface


def _edges(shape: Shape) -> tuple[Array, Array]:
    """Where each edge of each cell starts and ends."""
    cells = shape.cells.astype(np.int64)
    return cells.ravel(), np.roll(cells, -1, axis=1).ravel()


def neighbours(shape: Shape) -> csr_array:
    """The symmetric 0/1 matrix of points that share an edge."""
    start, end = _edges(shape)
    size = len(shape.points)
    directed = coo_array((np.ones(len(start)), (start, end)), shape=(size, size))
    return csr_array((directed + directed.T) > 0, dtype=np.float64)


def pieces(surface: Surface) -> Array:
    """For each triangle, the number of the connected piece that it is in."""
    triangles, size = surface.triangles, len(surface.points)
    # Each triangle is a node of its own beside the points, so that nothing has to be sorted.
    starts = np.r_[np.zeros(size, int), 3 * np.arange(len(triangles) + 1)]
    nodes = (size + len(triangles),) * 2
    graph = csr_array((np.ones(triangles.size), triangles.ravel().copy(), starts), shape=nodes)
    return np.unique(connected_components(graph, directed=False)[1][size:], return_inverse=True)[1]


def is_closed(surface: Surface) -> bool:
    start, end = _edges(surface)
    keys = np.minimum(start, end) * len(surface.points) + np.maximum(start, end)
    keys = np.sort(keys[start != end])
    return np.array_equal(keys[::2], keys[1::2])


def is_solid(shape: Shape) -> TypeGuard[Surface]:
    return isinstance(shape, Surface) and is_closed(shape)


def _cone_volumes(surface: Surface) -> Array:
    centres = cell_centres(surface) - surface.points.mean(axis=0)
    return np.einsum("ij,ij->i", centres, cell_vectors(surface)) / 3


def volume(surface: Surface) -> float:
    """The volume of a closed surface in mm³; negative if it faces inward."""
    return float(_cone_volumes(surface).sum())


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
    start, end = _edges(surface)
    keys = np.sort(start * len(surface.points) + end)
    if (keys[1:] == keys[:-1]).any():  # two neighbours run along their edge the same way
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
        hull = surface.points[surface.triangles[piece == largest]]
        for number, first in enumerate(np.unique(piece, return_index=True)[1]):
            probe = surface.points[surface.triangles[first]].mean(axis=0)
            cavity[number] = number != largest and abs(_winding(hull - probe)) > 0.5
    return cavity


def _winding(corners: Array) -> float:
    """The solid angle of triangles (m, 3, 3) at the origin, over 4π."""
    a, b, c = unit(corners).transpose(1, 0, 2)
    height = np.einsum("ij,ij->i", a, np.cross(b, c))
    return float(np.arctan2(height, 1 + (a * b + b * c + c * a).sum(axis=1)).sum() / (2 * np.pi))


def kept(surface: Surface, which: Array) -> Surface:
    """The triangles of a mask, with only the points that they use."""
    used, triangles = np.unique(surface.triangles[which], return_inverse=True)
    return Surface(surface.points[used], triangles.reshape(-1, 3))
