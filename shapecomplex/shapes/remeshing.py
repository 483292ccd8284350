"""The same shape with other cells: evened out, smoothed or subdivided."""

from collections import defaultdict
from collections.abc import Callable
from itertools import chain

import numpy as np
from scipy.sparse import csr_array, diags_array

from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import cell_centres, cell_masses, cell_size, to_points, unit
from shapecomplex.shapes.types import Array, Bundle, Shape, Surface

_LONGEST, _SHORTEST = 1.45, 0.6  # edges, against the wanted length
_FLAT = 0.7  # the least cosine between a triangle's normals before and after a change
_MOST_PASSES = 4
_FEW = 0.03  # changes per triangle, after which a further pass finds next to none
_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])

_SHRINK, _SWELL = 0.5, -0.52  # Taubin's two steps, which together keep the size
_MOST_CELLS = 200_000  # at which subdivision stops

Triangle = tuple[int, int, int]


def remeshed(surface: Surface, edge: float) -> Surface:
    """Split long edges, collapse short ones, flip towards six neighbours, and relax."""
    for _ in range(_MOST_PASSES):
        mesh = _Mesh(surface)
        for a, b in mesh.edges(lambda length: length > _LONGEST * edge)[::-1]:
            mesh.split(a, b)
        for a, b in mesh.edges(lambda length: length < _SHORTEST * edge):
            mesh.collapse(a, b, _LONGEST * edge)
        for a, b in mesh.worth_flipping():
            mesh.flip(a, b)
        surface = slid(slid(mesh.surface()))
        if mesh.changes < _FEW * len(surface.triangles):
            break
    return surface


def slid(surface: Surface) -> Surface:
    """Each point moves to the centroid of its triangles, within its tangent plane."""
    areas, normals = cell_masses(surface), topology.point_normals(surface)
    centroids = to_points(surface, cell_centres(surface) * areas[:, None])
    slide = centroids / to_points(surface, areas)[:, None] - surface.points
    slide -= normals * (slide * normals).sum(axis=1, keepdims=True)
    # At a ridge or a tip there is no tangent plane, and sliding would blunt it.
    facing = unit(_normals(surface.points[surface.triangles]))
    mean_normal = to_points(surface, facing * areas[:, None])
    flatness = np.linalg.norm(mean_normal, axis=1) / to_points(surface, areas)
    return surface.with_points(surface.points + slide * flatness[:, None] ** 4)


def _normals(corners: Array) -> Array:
    """Normals of triangles (m, 3, 3), of twice their area. np.cross is slow for so few."""
    u, v = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    return u.take(_NEXT, 1) * v.take(_LAST, 1) - u.take(_LAST, 1) * v.take(_NEXT, 1)


class _Mesh:
    """``_next[a][b] = c`` for each triangle (a, b, c), so ``_next[a]`` is the ring around a."""

    def __init__(self, surface: Surface) -> None:
        self._points = list(surface.points)
        self._next: dict[int, dict[int, int]] = defaultdict(dict)
        self.changes = -1
        self._replace([], surface.triangles.tolist())

    def surface(self) -> Surface:
        triangles = [
            (a, b, c) for a, ring in self._next.items() for b, c in ring.items() if a < min(b, c)
        ]
        return topology.kept(Surface(self._points, triangles), np.ones(len(triangles), bool))

    def edges(self, wanted: Callable[[Array], Array]) -> list[list[int]]:
        """From the shortest to the longest."""
        starts, ends = self._sides()
        pairs, points = np.column_stack([starts, ends])[starts < ends], np.array(self._points)
        lengths = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
        order = np.argsort(lengths, kind="stable")
        return pairs[order[wanted(lengths[order])]].tolist()

    def _sides(self) -> tuple[Array, Array]:
        """Where each triangle's edges start and end, ring by ring."""
        starts = np.repeat(list(self._next), list(map(len, self._next.values())))
        return starts, np.fromiter(chain.from_iterable(self._next.values()), int, len(starts))

    def worth_flipping(self) -> list[list[int]]:
        """The edges whose ends have far more neighbours than the two points across."""
        (starts, ends), rings = self._sides(), self._next.values()
        across = np.fromiter(chain.from_iterable(ring.values() for ring in rings), int, len(starts))
        degrees, (low, high) = np.bincount(starts), np.sort([starts, ends], axis=0)
        _, first, edge = np.unique(
            low * len(degrees) + high, return_index=True, return_inverse=True
        )
        gains = np.bincount(edge, degrees[starts] - degrees[across])
        return np.column_stack([low, high])[first[gains > 2]].tolist()

    def split(self, a: int, b: int) -> None:
        c, d, middle = self._next[a][b], self._next[b][a], len(self._points)
        self._points.append((self._points[a] + self._points[b]) / 2)
        halves = [(a, middle, c), (middle, b, c), (b, middle, d), (middle, a, d)]
        self._replace([(a, b, c), (b, a, d)], halves)

    def collapse(self, a: int, b: int, longest: float) -> None:
        if b not in self._next[a]:
            return
        common = self._next[a].keys() & self._next[b].keys()
        if len(common) != 2 or min(len(self._next[c]) for c in common) < 5:
            return  # it would pinch the surface, or leave a spike
        around = [(end, u, v) for end in (a, b) for u, v in self._next[end].items()]
        stay = [(end, u, v) for end, u, v in around if not {u, v} & {a, b}]
        before = self._corners(stay)
        after = before.copy()
        after[:, 0] = middle = (self._points[a] + self._points[b]) / 2
        turn = (unit(_normals(before)) * unit(_normals(after))).sum(axis=1)
        if turn.min() > _FLAT and np.linalg.norm(after[:, 1] - middle, axis=1).max() < longest:
            self._points[a] = middle
            self._replace(around, [(a, u, v) for _, u, v in stay])

    def flip(self, a: int, b: int) -> None:
        if b not in self._next[a]:
            return
        c, d = self._next[a][b], self._next[b][a]
        gain = len(self._next[a]) + len(self._next[b]) - len(self._next[c]) - len(self._next[d])
        if gain <= 2 or d in self._next[c] or min(len(self._next[a]), len(self._next[b])) < 5:
            return
        old, new = [(a, b, c), (b, a, d)], [(a, d, c), (b, c, d)]
        normals = unit(_normals(self._corners(old + new)))
        if (normals @ normals.T).min() > _FLAT:
            self._replace(old, new)

    def _corners(self, triangles: list[Triangle]) -> Array:
        return np.array([[self._points[i] for i in triangle] for triangle in triangles])

    def _replace(self, old: list[Triangle], new: list[Triangle]) -> None:
        self.changes += 1
        for a, b, c in old:
            for start, end in ((a, b), (b, c), (c, a)):
                self._next[start].pop(end, None)
        for a, b, c in new:
            self._next[a][b], self._next[b][c], self._next[c][a] = c, a, b


def smoothed(shape: Shape, passes: int) -> Shape:
    """The shape after Taubin's smoothing, which keeps its size and the ends of its curves."""
    if passes == 0:
        return shape
    laplacian, points = _laplacian(shape), shape.points
    for _ in range(passes):
        points = points + _SHRINK * (laplacian @ points)
        points = points + _SWELL * (laplacian @ points)
    return shape.with_points(points)


def _laplacian(shape: Shape) -> csr_array:
    """The matrix that gives each point's step to the mean of its neighbours."""
    links = topology.neighbours(shape)
    degree = links.sum(axis=1)
    moves = degree > (1 if isinstance(shape, Bundle) else 0)
    return diags_array(moves / np.maximum(degree, 1)) @ links - diags_array(moves * 1.0)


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
