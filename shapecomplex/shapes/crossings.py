"""Finds triangles that cut each other."""

import numpy as np

from shapecomplex.compute.devices import backend
from shapecomplex.shapes.geometry import rows_of, stacked
from shapecomplex.shapes.types import Array, Complex, Surface


def crossing_triangles(points: Array, triangles: Array) -> Array:
    """The pairs (k, 2) of triangles in which an edge of one passes through the other."""
    return backend().crossing(points, triangles)


def crossings(shapes: Complex) -> dict[tuple[str, str], Array]:
    """By pair of structures, the points of crossing triangles, as rows of ``stacked(shapes)``."""
    rows = rows_of(shapes)
    parts = {n: s.triangles + rows[n].start for n, s in shapes.items() if isinstance(s, Surface)}
    if not parts:
        return {}
    names, triangles = list(parts), np.concatenate(list(parts.values()))
    owner = np.repeat(np.arange(len(names)), [len(part) for part in parts.values()])
    pairs = np.sort(crossing_triangles(stacked(shapes), triangles), axis=1)
    return {
        (names[a], names[b]): np.unique(triangles[pairs[(owner[pairs] == (a, b)).all(axis=1)]])
        for a, b in np.unique(owner[pairs], axis=0)
    }
