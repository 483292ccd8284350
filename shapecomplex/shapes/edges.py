"""The edges of a mesh: which triangles share them, and what that says of the mesh."""

from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from shapecomplex.shapes.types import Array


class Edges:
    """Row ``3 * t + k`` is the edge of triangle t that starts at its corner k."""

    def __init__(self, triangles: Array) -> None:
        self.start = triangles.astype(np.int64).ravel()
        self.end = np.roll(triangles, -1, axis=1).astype(np.int64).ravel()
        keys = edge_keys(self.start, self.end)
        self._order = np.argsort(keys)
        self._sorted = keys[self._order]
        counts = np.diff(np.flatnonzero(np.diff(self._sorted, prepend=-1, append=-1)))
        self.shared = np.empty(len(keys), np.int64)  # by how many triangles
        self.shared[self._order] = np.repeat(counts, counts)

    @cached_property
    def rim(self) -> Array:
        """The edges of one triangle only, as rows of start and end."""
        return np.column_stack([self.start, self.end])[self.shared == 1]

    def has(self, a: int, b: int) -> bool:
        key = min(a, b) << 32 | max(a, b)
        place = np.searchsorted(self._sorted, key)
        return bool(place < len(self._sorted) and self._sorted[place] == key)

    def against_neighbours(self) -> int | None:
        """The fewest triangles to turn so that neighbours agree. None for a one-sided mesh."""
        first, second = self._order[self.shared[self._order] == 2].reshape(-1, 2).T
        clash = self.start[first] == self.start[second]
        if not clash.any():
            return 0
        # Node 2t is triangle t as it is, and 2t + 1 is t turned. Links join those that agree.
        a, b = 2 * (first // 3), 2 * (second // 3)
        links = np.column_stack([np.r_[a, a + 1], np.r_[b + clash, b + ~clash]])
        as_is, turned = components(links, 2 * len(self.start) // 3).reshape(-1, 2).T
        if (as_is == turned).any():
            return None
        piece, side = np.minimum(as_is, turned), as_is < turned
        return int(np.minimum(np.bincount(piece, side), np.bincount(piece, ~side)).sum())


def edge_keys(start: Array, end: Array) -> Array:
    """One number for an edge, whichever way it runs."""
    return np.minimum(start, end).astype(np.int64) << 32 | np.maximum(start, end)


def components(links: Array, size: int) -> Array:
    """For each of ``size`` nodes, the number of the group that pairs (n, 2) join it to."""
    graph = coo_array((np.ones(len(links), bool), tuple(links.T)), shape=(size, size))
    return np.asarray(connected_components(graph, directed=False)[1])
