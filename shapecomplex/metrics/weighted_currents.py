"""Bundles as weighted currents (Gori 2018): alike if their paths and both their ends are."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from shapecomplex.compute.backend import Points
from shapecomplex.compute.devices import backend
from shapecomplex.shapes.streamlines import ends, lengths, weighted_quantile
from shapecomplex.shapes.types import Array, Bundle

Widths: TypeAlias = tuple[float, float, float]  # path, start, end; mm

_PER_SPREAD = 0.45
_PATH_PER_LENGTH = 0.14
_END_PER_LENGTH = 0.12


def three_widths(width: float | Widths) -> Widths:
    path, start, end = map(float, np.broadcast_to(width, 3))
    return path, start, end


class Space:
    """Packs streamlines for its ``kernels`` alone: centred on a bundle, and in widths."""

    def __init__(self, around: Bundle, widths: Widths) -> None:
        self.kernels, self.path_width = backend(), widths[0]
        self.end_widths = np.array(widths[1:])[:, None]
        self.origin = ends(around).mean(axis=(0, 1))

    def ends(self, points: Array, offsets: Array) -> Array:
        """Both ends of each streamline, as (n, 6)."""
        both = points[np.column_stack([offsets[:-1], offsets[1:] - 1])]
        return ((both - self.origin) / self.end_widths).reshape(-1, 6)

    def packed(self, points: Array, offsets: Array) -> Any:
        scaled = points - self.origin
        scaled /= self.path_width
        return self.kernels.streamlines(scaled, offsets, self.ends(points, offsets))


class WeightedCurrentDistance:
    """<a,a> - 2<a,b> + <b,b>"""

    def __init__(self, target: Bundle, source: Bundle, widths: Widths) -> None:
        self._space = space = Space(target, widths)
        ours, theirs = (space.packed(shape.points, shape.offsets) for shape in (source, target))
        self._source = space.kernels.bundle(ours, source.weights)
        self._target = space.kernels.bundle(theirs, target.weights)
        self._norm = space.kernels.streamline_norm(theirs, target.weights) * widths[0] ** 2
        self._widths = np.array(widths, float)

    def __call__(self, points: Points) -> tuple[float, Points]:
        value, gradient = self._space.kernels.bundle_distance(
            points, self._source, self._space.origin, self._widths, self._target
        )
        return max(value + self._norm, 0.0), gradient


def squared_norm(bundle: Bundle, widths: Widths) -> float:
    space = Space(bundle, widths)
    packed = space.packed(bundle.points, bundle.offsets)
    return space.kernels.streamline_norm(packed, bundle.weights) * widths[0] ** 2


def squared_difference(a: Bundle, b: Bundle, widths: Widths) -> float:
    """d² without its gradient, in half the time or less."""
    space = Space(b, widths)
    first, second = space.packed(a.points, a.offsets), space.packed(b.points, b.offsets)
    norm = space.kernels.streamline_norm
    cross = a.weights @ space.kernels.streamline_sums(first, second, b.weights)
    value = norm(first, a.weights) - 2 * cross + norm(second, b.weights)
    return max(float(value), 0.0) * widths[0] ** 2


def default_widths(bundles: Sequence[Bundle]) -> Widths:
    """Path, start and end widths in mm, from lengths and ends. Streamlines must run alike."""
    path, start, end = map(float, np.median([_widths(bundle) for bundle in bundles], axis=0))
    return path, start, end


def end_spreads(tips: Array, weights: Array) -> Array:
    """The median distance of the starts from their centre, and that of the ends."""
    gaps = np.linalg.norm(tips - np.average(tips, axis=0, weights=weights), axis=2)
    return np.array([weighted_quantile(side, weights, 0.5) for side in gaps.T])


def _widths(bundle: Bundle) -> Array:
    each = lengths(bundle)
    length = weighted_quantile(each, bundle.weights, 0.5) or each.max() or 1.0
    spreads = end_spreads(ends(bundle), bundle.weights)
    at_ends = np.maximum(_PER_SPREAD * spreads, _END_PER_LENGTH * length)
    return np.array([max(_PATH_PER_LENGTH * length, at_ends.min()), *at_ends])
