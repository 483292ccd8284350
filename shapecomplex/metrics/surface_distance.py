"""Plain distances in mm, from points to the nearest place on a shape."""

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.compute.devices import backend
from shapecomplex.shapes.geometry import cell_centres, point_masses
from shapecomplex.shapes.types import Array, Shape

_MOST_POINTS = 20_000  # a mean over more points than this is taken over an even sample
_PAIRS_AT_ONCE = 2_000_000


def nearest_distances(points: Array, shape: Shape) -> Array:
    """The exact distance in mm from each point (n, 3) to the shape's nearest cell."""
    centres = cell_centres(shape)
    reach = np.linalg.norm(shape.points[shape.cells] - centres[:, None], axis=2).max()
    tree, found = KDTree(centres), np.empty(len(points))
    unsure, count = np.arange(len(points)), 12
    while len(unsure):
        count = min(count, len(centres))
        again = []
        for batch in np.array_split(unsure, len(unsure) * count // _PAIRS_AT_ONCE + 1):
            gaps, candidates = tree.query(points[batch], range(1, count + 1))
            found[batch] = backend().nearest(points[batch], shape.points, shape.cells, candidates)
            again.append(batch[(gaps[:, -1] - reach < found[batch]) & (count < len(centres))])
        unsure, count = np.concatenate(again), 4 * count
    return found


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
