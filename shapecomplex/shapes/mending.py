"""Finds a mesh's edges, and mends seams, repeats and pinholes. Its points never change."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import cell_masses
from shapecomplex.shapes.types import Array, Surface

_SAME_PLACE = 1e-3  # of the usual edge: the two sides of a seam may have been rounded apart
_FLAT = 1e-12  # a triangle's area over the square of its extent
_SCRAMBLE = np.array([2**42 + 15, 2**21 + 17, 1, 2**62])
MOST_HOLE_EDGES = 12
LARGEST_HOLE = 0.02  # a disc with the hole's perimeter, over the area of the piece that it is in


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


class Mended(NamedTuple):
    surface: Surface
    merged: int = 0  # points whose triangles now use another point at the same place
    dropped: int = 0  # empty and repeated triangles
    filled: int = 0  # holes


def mended(surface: Surface) -> Mended:
    """With seams joined, without empty or repeated triangles, and with pinholes closed."""
    points, triangles = surface.points, surface.triangles
    if topology.edge_census(surface).paired:
        return Mended(surface)
    triangles = _with_three_corners(triangles)
    onto = _seams(points, Edges(triangles).rim)
    triangles = _without_repeats(_with_three_corners(onto[triangles]))
    if len(triangles):
        triangles = triangles[~_loose_and_flat(Surface(points, triangles))]
    if not len(triangles):  # it has no area, which the check of a study reports
        return Mended(surface)
    patches = _patches(Surface(points, triangles))
    merged, dropped = (onto != np.arange(len(onto))).sum(), len(surface.triangles) - len(triangles)
    whole = Surface(points, np.concatenate([triangles, *patches]))
    return Mended(whole, int(merged), dropped, len(patches))


def _with_three_corners(triangles: Array) -> Array:
    return triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]


def _seams(points: Array, rim: Array) -> Array:
    """For each point, the one that stands for it. A seam is where rims lie on each other.

    Points that merely coincide stay apart, or two parts that touch would become one.
    """
    onto = np.arange(len(points))
    if not len(rim):
        return onto
    ends, rim = np.unique(rim, return_inverse=True)
    rim, at = rim.reshape(-1, 2), points[ends]
    reach = _SAME_PLACE * np.median(np.linalg.norm(at[rim[:, 0]] - at[rim[:, 1]], axis=1))
    distinct, which = np.unique(at, axis=0, return_inverse=True)
    gaps, near = KDTree(distinct).query(distinct, 8, distance_upper_bound=reach)
    links = np.column_stack([np.nonzero(np.isfinite(gaps))[0], near[np.isfinite(gaps)]])
    place = components(links, len(distinct))[which.ravel()]
    a, b = place[rim].T
    _, edge, counts = np.unique(edge_keys(a, b), return_inverse=True, return_counts=True)
    joined = np.unique(rim[(counts[edge] > 1) & (a != b)])
    _, first, group = np.unique(place[joined], return_index=True, return_inverse=True)
    onto[ends[joined]] = ends[joined[first]][group]
    return onto


def _without_repeats(triangles: Array) -> Array:
    turned = (triangles < np.roll(triangles, 1, axis=1)).sum(axis=1) == 2
    corners = np.sort(triangles, axis=1)
    once = _firsts(np.column_stack([corners, turned]))
    triangles, backs = triangles[once], ~_firsts(corners[once])
    if 4 * backs.sum() > len(triangles):  # written with both sides, for rendering
        return triangles[~backs]
    # Back to back may also be a fin, or a wall between two parts, which a closed mesh needs whole.
    return triangles[~(backs & (Edges(triangles).shared == 3).reshape(-1, 3).all(axis=1))]


def _firsts(rows: Array) -> Array:
    hashes = np.sort(rows.astype(np.int64) @ _SCRAMBLE[: rows.shape[1]])
    if (hashes[1:] != hashes[:-1]).all():  # as is usual, and far quicker to see
        return np.ones(len(rows), bool)
    first = np.zeros(len(rows), bool)
    first[np.unique(rows, axis=0, return_index=True)[1]] = True
    return first


def _loose_and_flat(surface: Surface) -> Array:
    """Which triangles have no area and at most one neighbour. Others hold the mesh together."""
    loose = np.asarray((Edges(surface.triangles).shared == 1).reshape(-1, 3).sum(axis=1) > 1)
    extents = np.ptp(surface.points[surface.triangles[loose]], axis=1).max(axis=1)
    loose[loose] = cell_masses(surface)[loose] <= _FLAT * extents**2
    return loose


def _patches(surface: Surface) -> list[Array]:
    """The triangles that close each small hole. A larger opening may well be meant."""
    points, edges = surface.points, Edges(surface.triangles)
    if not len(rim := edges.rim):
        return []
    hole = np.unique(components(rim, len(points))[rim[:, 0]], return_inverse=True)[1]
    sizes = np.bincount(hole)
    perimeters = np.bincount(hole, np.linalg.norm(points[rim[:, 0]] - points[rim[:, 1]], axis=1))
    piece = topology.pieces(surface)
    around = np.bincount(piece, cell_masses(surface))[piece[np.flatnonzero(edges.shared == 1) // 3]]
    small = (sizes[hole] <= MOST_HOLE_EDGES) & (
        perimeters[hole] ** 2 / (4 * np.pi) <= LARGEST_HOLE * around
    )
    simple = (np.bincount(rim.ravel())[rim] == 2).all(axis=1)
    rims: dict[int, list[list[int]]] = {}
    wanted = (np.bincount(hole, ~(small & simple)) == 0)[hole]
    for number, edge in zip(hole[wanted].tolist(), rim[wanted].tolist(), strict=True):
        rims.setdefault(number, []).append(edge)
    patches = (_patch(points, _loop(hole_rim), edges) for hole_rim in rims.values())
    return [patch for patch in patches if patch is not None]


def _loop(rim: list[list[int]]) -> list[int]:
    """The points around a hole, against the first edge, as a neighbouring triangle would run."""
    loop, rest = rim[0][::-1], rim[1:]
    while len(rest) > 1:
        rest.remove(edge := next(pair for pair in rest if loop[-1] in pair))
        loop.append(sum(edge) - loop[-1])
    return loop


def _patch(points: Array, loop: list[int], edges: Edges) -> Array | None:
    """Cuts off one corner after another, each by the shortest line that is not yet an edge."""
    triangles = []
    while len(loop) > 3:
        corners = [(loop[i - 2], loop[i - 1], loop[i]) for i in range(len(loop))]
        if not (free := [corner for corner in corners if not edges.has(corner[0], corner[2])]):
            return None
        cut = min(
            free, key=lambda corner: float(np.linalg.norm(points[corner[0]] - points[corner[2]]))
        )
        triangles.append(list(cut))
        loop.remove(cut[1])
    return np.array([*triangles, loop])
