"""The same shape in smaller cells, for a metric that counts each cell at its centre."""

import numpy as np

from shapecomplex.shapes.geometry import cell_size
from shapecomplex.shapes.types import Bundle, Shape, Surface

_MOST_CELLS = 200_000


def subdivided(shape: Shape, size: float) -> Shape:
    """Halve every edge until the usual one is at most ``size``."""
    if not isinstance(shape, Surface | Bundle):
        return shape
    while len(shape.cells) < _MOST_CELLS and cell_size(shape) > size:
        shape = _quartered(shape) if isinstance(shape, Surface) else _halved(shape)
    return shape


def _halved(bundle: Bundle) -> Bundle:
    doubled = (np.repeat(line, 2, axis=0) for line in bundle.streamlines)
    return Bundle([(line[:-1] + line[1:]) / 2 for line in doubled], bundle.weights)


def _quartered(surface: Surface) -> Surface:
    corners = surface.triangles
    sides = np.sort(
        np.stack([corners, np.roll(corners, -1, axis=1)], axis=2).reshape(-1, 2), axis=1
    )
    edges, side = np.unique(sides, axis=0, return_inverse=True)
    middles = side.reshape(-1, 3) + len(surface.points)
    tips = np.stack([corners, middles, np.roll(middles, 1, axis=1)], axis=2).reshape(-1, 3)
    points = np.vstack([surface.points, surface.points[edges].mean(axis=1)])
    return Surface(points, np.vstack([tips, middles]))
