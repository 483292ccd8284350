"""The vector field and the norm of a current."""

import numpy as np

from shapecomplex.compute.backend import Diracs, backend
from shapecomplex.metrics.distances import grid_is_faster
from shapecomplex.shapes.types import Array, Current

_MOST_PAIRS = 2e9  # up to which what must be exact is taken by the dense sum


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
    """To 1e-4 on the grid. With ``exact`` the dense sum is used unless it would take long."""
    source, _, scale = _scaled(current, width)
    count = len(current.points)
    if count**2 > exact * _MOST_PAIRS and grid_is_faster([source.centres], count, count**2):
        nothing = Diracs(source.centres[:1], np.zeros((1, 3)))
        return scale**2 * backend().grid_distance(nothing, backend().spread(source, False))[0]
    return scale**2 * max(float(backend().products(source, source, False)[0].sum()), 0.0)


def _scaled(current: Current, width: float) -> tuple[Diracs, Array, float]:
    """For float32's sake: centred, and with vectors of about one."""
    origin, scale = current.points.mean(axis=0), float(np.abs(current.vectors).max()) or 1.0
    return Diracs((current.points - origin) / width, current.vectors / scale), origin, scale
