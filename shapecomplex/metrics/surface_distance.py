"""Plain distances in mm, from points to the nearest place on a shape."""

import numpy as np

from shapecomplex.compute.devices import backend
from shapecomplex.shapes.geometry import point_masses
from shapecomplex.shapes.types import Array, Shape

_MOST_POINTS = 20_000  # a mean over more points than this is taken over an even sample


def nearest_distances(points: Array, shape: Shape) -> Array:
    """The exact distance in mm from each point (n, 3) to the shape's nearest cell."""
    return backend().nearest(points, shape.points, shape.cells)


def mean_distance(a: Shape, b: Shape, corresponding: bool = False) -> float:
    """The mean surface distance: over area or length, and over both directions.

    Between ``corresponding`` points it is the mean of their distances.
    """
    if corresponding:
        return float(np.linalg.norm(a.points - b.points, axis=1).mean())
    return (_one_way(a, b) + _one_way(b, a)) / 2


def _one_way(start: Shape, end: Shape) -> float:
    masses = point_masses(start)
    used = np.flatnonzero(masses > 0)
    if len(used) > _MOST_POINTS:
        used = np.random.default_rng(0).choice(used, _MOST_POINTS, replace=False)
    return float(np.average(nearest_distances(start.points[used], end), weights=masses[used]))
