"""Finds triangles that cut each other."""

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.shapes.geometry import rows_of, stacked
from shapecomplex.shapes.types import Array, Complex, Surface

_BATCH = 200_000


def crossing_triangles(points: Array, triangles: Array) -> Array:
    """The pairs (k, 2) of triangles in which an edge of one passes through the other."""
    corners = points[triangles]
    pairs = _close_pairs(corners)
    found = [pairs[:0]]
    for batch in np.array_split(pairs, len(pairs) // _BATCH + 1):
        first, second = batch.T
        cut = _pierces(corners, triangles, first, second) | _pierces(
            corners, triangles, second, first
        )
        found.append(batch[cut])
    return np.concatenate(found)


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


def _close_pairs(corners: Array) -> Array:
    """Pairs whose boxes overlap. The few large triangles search on their own, farther."""
    low, high = corners.min(axis=1), corners.max(axis=1)
    centres, reach = (low + high) / 2, (high - low).max(axis=1)
    usual, tree = np.quantile(reach, 0.95), KDTree(centres)
    pairs = tree.query_pairs(usual, p=np.inf, output_type="ndarray")
    parts = [pairs[(reach[pairs] <= usual).all(axis=1)]]
    for i in np.flatnonzero(reach > usual):
        near = np.array(tree.query_ball_point(centres[i], reach[i], p=np.inf))
        near = near[(reach[near] < reach[i]) | ((reach[near] == reach[i]) & (near > i))]
        parts.append(np.column_stack([np.full(len(near), i), near]))
    a, b = np.concatenate(parts).T
    overlap = ((low[a] <= high[b]) & (low[b] <= high[a])).all(axis=1)
    return np.column_stack([a, b])[overlap]


def _pierces(corners: Array, triangles: Array, cutter: Array, face: Array) -> Array:
    """Whether an edge of ``cutter`` that shares no point with ``face`` passes through it."""
    ends, walls = corners[cutter], corners[face]
    normal = np.cross(walls[:, 1] - walls[:, 0], walls[:, 2] - walls[:, 0])
    height = np.einsum("ikj,ij->ik", ends - walls[:, :1], normal)
    # Rounding must not turn a point in the plane, or a shared one, into one beside it.
    height[np.abs(height) <= 1e-9 * np.linalg.norm(normal, axis=1, keepdims=True) ** 1.5] = 0
    height[(triangles[cutter][:, :, None] == triangles[face][:, None, :]).any(axis=2)] = 0
    pierced = np.zeros(len(cutter), bool)
    for start, end in ((0, 1), (1, 2), (2, 0)):
        i = np.flatnonzero(height[:, start] * height[:, end] < 0)
        share = height[i, start] / (height[i, start] - height[i, end])
        hit = ends[i, start] + share[:, None] * (ends[i, end] - ends[i, start])
        spokes = walls[i] - hit[:, None]
        sides = np.einsum("ikj,ij->ik", np.cross(spokes, np.roll(spokes, -1, axis=1)), normal[i])
        pierced[i[(sides >= 0).all(axis=1)]] = True
    return pierced
