"""A current as a few Diracs, by orthogonal matching pursuit."""

import numpy as np
from scipy.linalg import solve_triangular

from shapecomplex.errors import InputError
from shapecomplex.metrics.currents import field_of, squared_norm
from shapecomplex.shapes.diracs import summed
from shapecomplex.shapes.types import Array, Current

_SPACING = 0.3  # of the candidates, in widths, for a tolerance of 5%
_MARGIN = 0.995  # for the grid's error in a norm
_GRID_SUFFICES = 0.02  # for a tolerance down to this
_LEAST_PIVOT = 1e-6  # a place that the chosen ones explain better would get a huge vector
_MOST_NUMBERS = 1.2e8  # in the Cholesky factor: about 1 GB


def compress(current: Current, width: float, tolerance: float) -> Current:
    """It differs from ``current`` by at most ``tolerance`` of its norm, which is verified."""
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
    sums = np.column_stack([np.bincount(owner, masses * own) for own in current.points.T])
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
