"""A shape as a few weighted points: enough to find its pose, and the same for any kind of shape."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from shapecomplex.compute.backend import Diracs, backend
from shapecomplex.shapes.geometry import moments, point_masses, principal_axes
from shapecomplex.shapes.types import Array, Shape

_BINS_PER_WIDTH = 2.5


class Cloud(NamedTuple):
    points: Array
    masses: Array  # they sum to one


def cloud_of(shape: Shape, width: float) -> Cloud:
    """Fine enough for a kernel of this width."""
    return _binned(shape.points, point_masses(shape), width)


def pooled(clouds: Sequence[Cloud], width: float) -> Cloud:
    points, masses = map(np.concatenate, zip(*clouds, strict=True))
    return _binned(points, masses, width)


def overlap(first: Cloud, second: Cloud, width: float) -> tuple[float, Array]:
    """Σ m m' exp(-|x - x'|² / width²), and its gradient in the first cloud's points."""
    origin = second.points[0]

    def diracs(cloud: Cloud) -> Diracs:  # a mass is a current that always points one way
        return Diracs((cloud.points - origin) / width, np.outer(cloud.masses, (1.0, 0.0, 0.0)))

    values, gradient = backend().products(diracs(first), diracs(second), False)
    return float(values.sum()), gradient.centres / width


def _binned(points: Array, masses: Array, width: float) -> Cloud:
    """The centroids of boxes along the principal axes, so that the pose does not matter."""
    points, masses = points[masses > 0], masses[masses > 0] / masses.sum()
    centroid, covariance = moments(points, masses)
    local = (points - centroid) @ principal_axes(covariance)
    boxes = np.rint(local * _BINS_PER_WIDTH / width).astype(np.int64)
    boxes -= boxes.min(axis=0)
    size = boxes.max(axis=0) + 1
    _, box = np.unique(boxes @ [size[1] * size[2], size[2], 1], return_inverse=True)
    totals = np.bincount(box, masses)
    sums = np.column_stack([np.bincount(box, masses * axis) for axis in points.T])
    return Cloud(sums / totals[:, None], totals)
