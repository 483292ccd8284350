"""The vector field and the norm of a current, and its compression by matching pursuit."""

import numpy as np
from scipy.linalg import solve_triangular

from shapecomplex.compute.backend import Diracs
from shapecomplex.compute.devices import backend
from shapecomplex.errors import InputError
from shapecomplex.metrics.distances import grid_is_faster
from shapecomplex.shapes.diracs import summed
from shapecomplex.shapes.types import Array, Current

_MOST_PAIRS = 2e9  # up to which what must be exact is taken by the dense sum
_SPACING = 0.3  # of the candidates, in widths, for a tolerance of 5%
_MARGIN = 0.995  # for the grid's error in a norm
_GRID_SUFFICES = 0.02  # for a tolerance down to this
_LEAST_PIVOT = 1e-6  # a place that the chosen ones explain better would get a huge vector
_MOST_NUMBERS = 1.2e8  # in the Cholesky factor: about 1 GB


def field_of(current: Current, points: Array, width: float, exact: bool = False) -> Array:
    """Σ exp(−|point − x|² / width²) α, at each of the points."""
    source, origin, scale = _scaled(current, width)
    probes = Diracs((points - origin) / width, np.zeros_like(points))
    count = len(points) + len(current.points)
    pairs = len(points) * len(current.points)
    if pairs > exact * _MOST_PAIRS and grid_is_faster([probes[0], source[0]], count, pairs):
        return -scale / 2 * backend().grid_distance(probes, backend().spread(source, False))[1][1]
    return scale * backend().products(probes, source, False)[1].vectors


def squared_norm(current: Current, width: float, exact: bool = False) -> float:
    """The squared norm, to 1e-4 on a grid. ``exact`` uses the dense sum unless that is slow."""
    source, _, scale = _scaled(current, width)
    count = len(current.points)
    if count**2 > exact * _MOST_PAIRS and grid_is_faster([source.centres], count, count**2):
        nothing = Diracs(source.centres[:1], np.zeros((1, 3)))
        return scale**2 * backend().grid_distance(nothing, backend().spread(source, False))[0]
    return scale**2 * max(float(backend().products(source, source, False)[0].sum()), 0.0)


def _scaled(current: Current, width: float) -> tuple[Diracs, Array, float]:
    """Centred Diracs in widths, with vectors of about one; their origin; and their scale."""
    origin, scale = current.points.mean(axis=0), float(np.abs(current.vectors).max()) or 1.0
    return Diracs((current.points - origin) / width, current.vectors / scale), origin, scale


def compress(current: Current, width: float, tolerance: float) -> Current:
    """Fewer Diracs, verified to differ from ``current`` by at most ``tolerance`` of its norm."""
    exact = tolerance < _GRID_SUFFICES
    norm = squared_norm(current, width, exact)
    allowed = (_MARGIN * tolerance) ** 2 * norm
    spacing = _SPACING * width * min(np.sqrt(tolerance / 0.05), 1.5)
    for attempt in range(3):  # with finer candidates each time, and more room for rounding
        places = _candidates(current, spacing / 2**attempt)
        found = _pursued(
            current, places, width, norm - allowed * 0.9 ** (attempt + 0.2), len(places), exact
        )[0]
        if squared_norm(summed([current, found], [1, -1]), width, exact) <= allowed:
            return found
    return current


def strongest(
    current: Current, width: float, count: int, tolerance: float
) -> tuple[Current, float]:
    """At most ``count`` Diracs, and the share of the squared norm that they hold."""
    norm, places = squared_norm(current, width), _candidates(current, _SPACING * width)
    found, explained = _pursued(current, places, width, (1 - tolerance**2) * norm, count)
    return found, min(explained / norm, 1.0) if norm else 1.0


def _candidates(current: Current, spacing: float) -> Array:
    """The centroid of the Diracs in each box, so that they lie on the shape."""
    # The offset keeps a lattice of voxels from lying on the boxes' walls.
    boxes = ((current.points - current.points.min(axis=0)) / spacing + 0.317).astype(np.int64)
    keys = boxes[:, 0] + (boxes[:, 0].max() + 1.0) * (
        boxes[:, 1] + (boxes[:, 1].max() + 1.0) * boxes[:, 2]
    )
    owner = np.unique(keys, return_inverse=True)[1]
    masses = np.linalg.norm(current.vectors, axis=1)
    masses = masses + 1e-9 * (masses.max() or 1.0)
    sums = np.column_stack([np.bincount(owner, masses * axis) for axis in current.points.T])
    return sums / np.bincount(owner, masses)[:, None]


def _pursued(
    current: Current, places: Array, width: float, goal: float, most: int, exact: bool = False
) -> tuple[Current, float]:
    """Takes the place where the residual field is largest, until ``goal`` is explained.

    Each row of the Cholesky factor is an orthonormal field, at all places. So all vectors are
    solved for anew at each step, without a solve.
    """
    residuals, pivots = field_of(current, places, width, exact), np.ones(len(places))
    most, room = min(most, len(places)), int(_MOST_NUMBERS / len(places))
    factor, coordinates = np.empty((min(most, room), len(places))), np.empty((most, 3))
    scaled, explained = np.ascontiguousarray((places / width).T), 0.0
    chosen: list[int] = []
    while not chosen or (explained < goal and len(chosen) < most):
        if (count := len(chosen)) == room:
            raise InputError(
                f"At a width of {width:.3g} mm this shape needs over {count:,} Diracs. Give a "
                "larger width or tolerance, or split it into several structures."
            )
        best = int((np.einsum("ij,ij->i", residuals, residuals) * (pivots > _LEAST_PIVOT)).argmax())
        if pivots[best] <= _LEAST_PIVOT:
            break
        row = np.exp(-np.minimum(((scaled - scaled[:, best, None]) ** 2).sum(axis=0), 60))
        root = np.sqrt(pivots[best])
        factor[count] = (row - factor[:count, best] @ factor[:count]) / root
        coordinates[count] = residuals[best] / root
        residuals -= factor[count][:, None] * coordinates[count]
        pivots -= factor[count] ** 2
        explained += float(coordinates[count] @ coordinates[count])
        chosen.append(best)
    vectors = solve_triangular(factor[: len(chosen), chosen], coordinates[: len(chosen)])
    return Current(places[chosen], vectors, current.kind), explained
