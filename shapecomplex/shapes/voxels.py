"""Which voxels of a grid show a shape."""

import numpy as np
from scipy import ndimage

from shapecomplex.shapes import topology
from shapecomplex.shapes.fields import inside_of
from shapecomplex.shapes.geometry import apply
from shapecomplex.shapes.types import Array, Bundle, Grid, Shape, Surface

_RIM = 2  # voxels below a closed surface
_MOST_STEPS = 64  # along the edge of a cell


def voxels_of(shape: Shape, grid: Grid) -> Array:
    """Indices (n, 3): the outer voxels within a closed surface, or else those that it touches."""
    at = apply(np.linalg.inv(grid.affine), shape.points)
    if topology.is_solid(shape):
        # The box may reach one voxel beyond the grid, whose edge must not count as inside.
        low = np.maximum(np.floor(at.min(axis=0)), -1).astype(int)
        high = np.minimum(np.ceil(at.max(axis=0)), grid.size).astype(int)
        if (high < low).any():
            return np.empty((0, 3), int)
        inside = inside_of(Surface(at - low, shape.triangles), tuple((high - low + 1).tolist()))
        if inside.any():
            rim = inside & ~ndimage.binary_erosion(inside, iterations=_RIM)
            return _within(np.argwhere(rim) + low, grid)
    if isinstance(shape, Surface | Bundle):
        at = _filled(at[shape.cells])
    flat = np.ravel_multi_index(tuple(_within(np.rint(at).astype(int), grid).T), grid.size)
    return np.column_stack(np.unravel_index(np.unique(flat), grid.size))


def _within(cells: Array, grid: Grid) -> Array:
    return np.asarray(cells[((cells >= 0) & (cells < grid.size)).all(axis=1)])


def _filled(corners: Array) -> Array:
    """Points under a voxel apart, on segments or triangles with these corners."""
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    steps, found = np.clip(np.ceil(1.5 * longest), 1, _MOST_STEPS).astype(int), []
    for count in np.unique(steps):
        others = np.indices([count + 1] * (corners.shape[1] - 1)).reshape(corners.shape[1] - 1, -1)
        others = others[:, others.sum(axis=0) <= count]
        weights = np.vstack([count - others.sum(axis=0), others]).T / count
        found.append((weights @ corners[steps == count]).reshape(-1, 3))
    return np.concatenate(found)
