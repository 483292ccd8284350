"""Finds triangles that cut each other."""

from itertools import chain

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.shapes.geometry import rows_of, stacked
from shapecomplex.shapes.types import Array, Complex, Surface

_BATCH = 20_000  # pairs, whose arrays then stay in the cache


def crossing_triangles(points: Array, triangles: Array) -> Array:
    """The pairs (k, 2) of triangles in which an edge of one passes through the other."""
    corners = points[triangles]
    pairs, faces = _close_pairs(corners), _Faces(corners, triangles)
    found = [pairs[:0]]
    for batch in np.array_split(pairs, len(pairs) // _BATCH + 1):
        first, second = np.ascontiguousarray(batch.T)
        found.append(batch[faces.pierce(first, second) | faces.pierce(second, first)])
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
    first, second, third = corners.transpose(1, 2, 0)
    low = np.minimum(np.minimum(first, second), third, order="C")
    high = np.maximum(np.maximum(first, second), third, order="C")
    centres, reach = (low + high).T / 2, (high - low).max(axis=0)
    usual, tree = np.quantile(reach, 0.95), KDTree(centres, balanced_tree=False)
    a, b = tree.query_pairs(usual, p=np.inf, output_type="ndarray").T
    small = (reach[a] <= usual) & (reach[b] <= usual)
    large = np.flatnonzero(reach > usual)
    lists = tree.query_ball_point(centres[large], reach[large], p=np.inf)
    near, seeker = np.fromiter(chain.from_iterable(lists), int), large.repeat(list(map(len, lists)))
    smaller = (reach[near] < reach[seeker]) | ((reach[near] == reach[seeker]) & (near > seeker))
    a, b = np.append(a[small], seeker[smaller]), np.append(b[small], near[smaller])
    for bottom, top in zip(low, high, strict=True):
        overlap = (bottom[a] <= top[b]) & (bottom[b] <= top[a])
        a, b = a[overlap], b[overlap]
    return np.column_stack([a, b])


class _Faces:
    """The triangles are the last axis of most arrays, which is several times quicker."""

    def __init__(self, corners: Array, triangles: Array) -> None:
        self._corners = corners
        self._normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        self._rounding = 1e-9 * np.linalg.norm(self._normals, axis=1) ** 1.5
        self._by_corner, self._by_axis, self._indices = map(
            np.ascontiguousarray, (corners.transpose(1, 2, 0), self._normals.T, triangles.T)
        )

    def pierce(self, cutter: Array, face: Array) -> Array:
        """Whether an edge of ``cutter`` that shares no point with ``face`` passes through it."""
        gaps = self._by_corner.take(cutter, axis=2) - self._by_corner[0].take(face, axis=1)
        height = (gaps * self._by_axis.take(face, axis=1)).sum(axis=1)
        # Rounding must not turn a point in the plane, or a shared one, into one beside it.
        cutting, other = self._indices.take(cutter, axis=1), self._indices.take(face, axis=1)
        height *= (np.abs(height) > self._rounding[face]) & (cutting[:, None] != other).all(axis=1)
        pierced = np.zeros(len(cutter), bool)
        for start, end in ((0, 1), (1, 2), (2, 0)):
            i = np.flatnonzero(height[start] * height[end] < 0)
            share = height[start, i] / (height[start, i] - height[end, i])
            ends = self._corners[cutter[i]]
            hit = ends[:, start] + share[:, None] * (ends[:, end] - ends[:, start])
            spokes = self._corners[face[i]] - hit[:, None]
            turns = np.cross(spokes, np.roll(spokes, -1, axis=1))
            sides = np.einsum("ikj,ij->ik", turns, self._normals[face[i]])
            pierced[i[(sides >= 0).all(axis=1)]] = True
        return pierced
