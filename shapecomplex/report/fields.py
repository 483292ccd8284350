"""A displacement field as a sum of Gaussians: the worker fits it, and a panel evaluates it.

The shape slider must move a bundle from wherever the connectivity slider has left it. Frames for
every pair of motions would be too many, and integrating the flow at each step too slow.
"""

from collections.abc import Iterable

import numpy as np

from shapecomplex.shapes.types import Array

_SPACING, _WIDEST_SPACING = 0.45, 0.55  # of the centres, in widths
_MOST_CENTRES = 1500  # a step of the slider takes time in proportion
_RIDGE = 1e-5  # keeps the coefficients small enough for float32
_CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T
_POINTS_AT_ONCE = 256  # so that their Gaussians stay in the cache


class FieldFit:
    """For fields of one smoothness ``width``, at the ``places`` where they will be evaluated."""

    def __init__(self, places: Iterable[Array], width: float) -> None:
        step = _SPACING * width
        fine = _WIDEST_SPACING * width / 3
        self.samples = _corners(np.concatenate([_thinned(part, fine / 2) for part in places]), fine)
        while len(centres := _thinned(self.samples, step)) > _MOST_CENTRES:
            step *= 1.1
        width = max(width, step / _WIDEST_SPACING)
        self.centres, self.width = centres, width
        self._basis = _gaussians(self.samples, centres, width)
        self._inverse = np.linalg.inv(self._basis.T @ self._basis + _RIDGE * np.eye(len(centres)))

    def coefficients(self, displacements: Array) -> Array:
        """Of the field that is nearest to these displacements of ``samples``."""
        return (self._inverse @ (self._basis.T @ displacements)).astype(np.float32)


def displaced(points: Array, centres: Array, width: float, coefficients: Array) -> Array:
    """x + Σ exp(−|x − centre|² / width²) coefficient."""
    origin = centres.mean(axis=0)  # far from it, float32 would lose the distances
    near, centres = (points - origin).astype(np.float32), (centres - origin).astype(np.float32)
    parts = np.array_split(near, len(near) // _POINTS_AT_ONCE + 1)
    return points + np.concatenate([_gaussians(p, centres, width) @ coefficients for p in parts])


def _gaussians(points: Array, centres: Array, width: float) -> Array:
    points, centres = points / width, centres / width
    exponents = points @ (2 * centres.T)
    exponents -= (points**2).sum(axis=1)[:, None]
    exponents -= (centres**2).sum(axis=1)
    # Beyond this floor, float32 reaches numbers so small that the processor slows down.
    return np.exp(np.maximum(exponents, -40, out=exponents), out=exponents)


def _corners(points: Array, step: float) -> Array:
    """Of the lattice's cells that hold points. They enclose them, so nothing is extrapolated."""
    cells = np.unique(points // step, axis=0)
    return step * np.unique((cells[:, None] + _CORNERS).reshape(-1, 3), axis=0)


def _thinned(points: Array, step: float) -> Array:
    """The mean of the points in each cell of a lattice."""
    cells = ((points - points.min(axis=0)) // step).astype(np.int64)
    keys = np.ravel_multi_index(tuple(cells.T), cells.max(axis=0) + 1)
    _, cell, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return np.column_stack([np.bincount(cell, axis) / counts for axis in points.T])
