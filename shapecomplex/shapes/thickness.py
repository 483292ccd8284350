"""Places on a surface, and the thickness of a closed one at those places.

Thickness is the diameter of the largest inscribed ball that touches the place. Taken literally,
every bump of a mesh would stop that ball. So it may stand a little off the place, and that gap
counts towards the thickness, which leaves slabs, tubes and shells exact. Towards a sharp edge the
thickness falls, as it must, but less far than to zero.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import cell_masses, cell_vectors, unit
from shapecomplex.shapes.mending import Edges, components
from shapecomplex.shapes.types import Array, Surface

_GAP = 0.2  # g: between the ball and the place, as a share of the depth of its centre
_BUMP = 0.15  # a further gap, as a share of the mean thickness
_SAMPLES_ACROSS = 3  # a wall of the mean thickness
_MOST_SAMPLES = 100_000  # that are added, roughly
_SMOOTHING = 3  # passes over the normals; fewer if edges are longer than the spacing
_CREASE = 0.7  # the cosine below which a triangle keeps its normal, and not its corner's
_SETTLED = 0.99  # a ball that shrinks by less than this is not tried again
_MOST_STEPS = 30
_ANY_DIRECTION = np.array([1.0, np.e, np.pi])


class Samples:
    """A surface as points no more than about ``spacing`` mm apart, its own among them.

    Each has a unit normal, and any ``values`` of the surface's points are interpolated.
    """

    def __init__(self, surface: Surface, spacing: float, values: Array | None = None) -> None:
        vectors = cell_vectors(surface)
        area = np.sqrt(_dots(vectors, vectors)).sum()
        self.spacing = max(spacing, 2 * float(np.sqrt(area / _MOST_SAMPLES)))
        squares = _squared_edges(surface.points.take(surface.triangles, axis=0))
        passes = round(_SMOOTHING * min(self.spacing**2 / squares.mean(), 1))
        normals = _smooth_normals(surface, vectors, passes)
        given = np.zeros(len(normals)) if values is None else values
        rows = np.column_stack([surface.points, normals, given])
        large = np.flatnonzero(np.maximum.reduce(list(squares.T)) > self.spacing**2)
        corners, facing = rows[surface.triangles[large]], unit(vectors[large])[:, None]
        creased = (corners[..., 3:6] * facing).sum(axis=2, keepdims=True) < _CREASE
        corners[..., 3:6] = np.where(creased, facing, corners[..., 3:6])
        rows = np.vstack([rows[normals.any(axis=1)], *_midpoints(corners, self.spacing)])
        self.points, self.normals, self.values = rows[:, :3], unit(rows[:, 3:6]), rows[:, 6]

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.points, leafsize=32, balanced_tree=False, compact_nodes=False)

    def nearest(self, points: Array, normals: Array | None = None) -> Array:
        """For each point, the index of the nearest sample that faces the way of its normal.

        A point that has strayed through a thin wall so finds its own side of it again.
        """
        found = self.tree.query(points)[1]
        if normals is None:
            return found
        lost = np.flatnonzero(_dots(self.normals[found], normals) < 0)
        for count in (16, 128, 1024):
            if not len(lost):
                break
            near = self.tree.query(points[lost], range(1, min(count, len(self.points)) + 1))[1]
            alike = np.einsum("ikj,ij->ik", self.normals[near], normals[lost]) > 0.5
            any_alike = alike.any(axis=1)
            found[lost[any_alike]] = near[any_alike, alike[any_alike].argmax(axis=1)]
            lost = lost[~any_alike]
        return found

    def projected(self, points: Array, normals: Array | None = None) -> Array:
        """The points, moved onto the surface."""
        return self.beside(self.nearest(points, normals), points)

    def beside(self, found: Array, points: Array) -> Array:
        """The place nearest to each point on a small disc about its sample."""
        steps, across = points - self.points[found], self.normals[found]
        steps -= across * _dots(steps, across)[:, None]
        reach = self.spacing / 2
        lengths = np.linalg.norm(steps, axis=1, keepdims=True)
        return self.points[found] + steps * reach / np.maximum(lengths, reach)


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("...j,...j->...", a, b)


def _smooth_normals(surface: Surface, vectors: Array, passes: int) -> Array:
    """The triangles' ``vectors`` at the points. Each pass averages them over one more ring."""
    corners, size = surface.triangles.ravel(), (len(vectors), len(surface.points))
    has = csr_array((np.ones(len(corners)), corners, 3 * np.arange(len(vectors) + 1)), size)
    shares = 1 / np.maximum(np.bincount(corners, minlength=size[1]), 1)[:, None]
    around = has.T
    normals = around @ vectors
    for _ in range(passes):
        normals = around @ (has @ (normals * shares)) / 3
    return unit(normals)


def _squared_edges(corners: Array) -> Array:
    """Edge k of a triangle runs from its corner k to the next."""
    edges = corners[..., :3].take([1, 2, 0], axis=1) - corners[..., :3]
    return _dots(edges, edges)


def _midpoints(corners: Array, spacing: float) -> list[Array]:
    """Halves the longest edges of triangles (m, 3, numbers), whose first three are x, y, z."""
    found = []
    while len(corners):
        squares = _squared_edges(corners)
        large = np.flatnonzero(squares.max(axis=1) > spacing**2)
        longest = squares[large].argmax(axis=1)
        a, b, c = (corners[large, (longest + k) % 3] for k in range(3))
        middle = (a + b) / 2
        # The two triangles at an edge run along it in opposite directions, and one of them will do.
        found.append(middle[(b - a)[:, :3] @ _ANY_DIRECTION > 0])
        corners = np.concatenate([np.stack([a, middle, c], 1), np.stack([middle, b, c], 1)])
    return found


def facing_out(surface: Surface) -> Surface:
    """``topology.outward``, but quick for the usual surface, which needs no change."""
    return surface if _is_like_a_sphere(surface) else topology.outward(surface)


def with_lids(surface: Surface) -> Surface:
    """Closed and facing outward. Each opening gets a fan of triangles about its centre."""
    if _is_like_a_sphere(surface):
        return surface
    surface = topology.outward(surface)
    if not len(rim := Edges(surface.triangles).rim):
        return surface
    points = surface.points
    hole = np.unique(components(rim, len(points))[rim[:, 0]], return_inverse=True)[1]
    sums = np.column_stack([np.bincount(hole, axis) for axis in points[rim[:, 0]].T])
    lids = np.column_stack([rim[:, ::-1], len(points) + hole])
    centres = sums / np.bincount(hole)[:, None]
    closed = Surface(np.vstack([points, centres]), np.vstack([surface.triangles, lids]))
    return topology.outward(closed)


def _is_like_a_sphere(surface: Surface) -> bool:
    """Closed, outward, and with Euler's number 2. It is much quicker to tell than to mend."""
    start = surface.triangles.astype(np.int64)
    end = start.take([1, 2, 0], axis=1)
    return (
        2 * len(surface.points) - len(start) == 4
        and np.array_equal(np.sort(start << 32 | end, None), np.sort(end << 32 | start, None))
        and topology.volume(surface) > 0
    )


def thickness(surface: Surface, points: Array, normals: Array | None = None) -> Array:
    """In mm, at the place nearest to each point (n, 3) that faces the way of its outward normal.

    Openings are closed first. A surface that encloses nothing gives NaN.
    """
    solid = with_lids(surface)
    area = cell_masses(solid).sum()
    usual = 2 * topology.volume(solid) / area if area else 0.0  # a slab's thickness
    if usual <= 1e-6 * np.sqrt(area):
        return np.full(len(points), np.nan)
    samples = Samples(solid, usual / _SAMPLES_ACROSS)
    places, which = np.unique(samples.nearest(points, normals), return_inverse=True)
    at, facing = samples.points[places], samples.normals[places]
    # The ball starts below the bumps, unless the wall is too thin for that.
    below = at - _BUMP * usual * facing
    is_thin = _dots(samples.normals[samples.nearest(below)], facing) < 0
    depths = _centre_depths(samples, np.where(is_thin[:, None], at, below), facing, usual)
    return ((2 - _GAP) * depths + _BUMP * usual * ~is_thin)[which]


def _centre_depths(samples: Samples, places: Array, normals: Array, start: float) -> Array:
    """The least s at which a ball about p − s n, of radius (1 − g) s, meets the surface.

    A ball doubles until a sample stops it, and then shrinks until none lies within.
    """
    depths, stops = np.full(len(places), start), np.full(len(places), -1)
    unsettled = np.arange(len(places))
    for _ in range(_MOST_STEPS):
        p, n, s = places[unsettled], normals[unsettled], depths[unsettled]
        nearest = samples.tree.query(p - s[:, None] * n)[1]
        meets = _meeting(p - samples.points[nearest], n)
        shrinks = meets < s
        grows = ~shrinks & (stops[unsettled] < 0)
        depths[unsettled] = np.where(shrinks, meets, np.where(grows, 2 * s, s))
        stops[unsettled[shrinks]] = nearest[shrinks]
        unsettled = unsettled[grows | (meets < _SETTLED * s)]
        if not len(unsettled):
            break
    # In a thin part, a ball would sink in between the samples.
    between = samples.beside(stops, places - depths[:, None] * normals)
    return np.where(stops < 0, np.nan, np.minimum(depths, _meeting(places - between, normals)))


def _meeting(chords: Array, normals: Array) -> Array:
    """The s at which the ball meets q, with chords w = p − q: g (2 − g) s² − 2 s w·n + |w|² = 0."""
    squares, below = _dots(chords, chords), _dots(chords, normals)
    room = below**2 - _GAP * (2 - _GAP) * squares
    never = np.full(len(chords), np.inf)
    return np.divide(squares, below + np.sqrt(abs(room)), never, where=(below > 0) & (room >= 0))
