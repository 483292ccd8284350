"""Components from k-means of the pooled voxels, and samples of voxels for the coarse levels."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.models.mixture.distributions import LEAST_DOF, leading_axes
from shapecomplex.models.mixture.maximisation import Limits
from shapecomplex.models.mixture.model import Region
from shapecomplex.shapes.geometry import centroids, principal_axes
from shapecomplex.shapes.types import Array, HybridPoints, hybrid_points

_LLOYD_STEPS = 8
_RUN = 16  # the E-step skips components in runs of this many


def sampled(voxels: HybridPoints, count: int, seed: int) -> HybridPoints:
    if len(voxels.points) <= count:
        return voxels
    rows = np.sort(np.random.default_rng(seed).permutation(len(voxels.points))[:count])
    return hybrid_points(voxels.points[rows], voxels.axes[rows], voxels.values[rows])


def first_region(
    samples: Sequence[HybridPoints], count: int, limits: Limits, seed: int, coarser: Region | None
) -> Region:
    """From voxels in template space. ν and κ start at 3 and 1, or as a coarser level left them."""
    points, axes, values = (
        np.concatenate([getattr(own, field) for own in samples])
        for field in ("points", "axes", "values")
    )
    random = np.random.default_rng(seed)
    points += random.normal(0, 0.01 * limits.sigma, points.shape)  # or rounding would break ties
    centres = points[random.permutation(len(points))[:count]]
    count = len(centres)
    for _ in range(_LLOYD_STEPS):
        gaps, owner = KDTree(centres).query(points)
        centres = centroids(points, owner, centres)
    sizes = np.bincount(owner, minlength=count)
    products = (axes[:, :, None] * axes[:, None]).reshape(-1, 9)
    scatters = np.column_stack([np.bincount(owner, own, count) for own in products.T])
    means = (np.bincount(owner, values, count) + 1e-6 * values.mean()) / (sizes + 1e-6)
    order = _in_runs(centres, np.arange(count))
    return Region(
        centres[order],
        leading_axes(scatters.reshape(-1, 3, 3))[0][order],
        means[order],
        np.full(count, 1 / count),
        np.full(count, np.median(coarser.dof) if coarser else LEAST_DOF),
        np.full(count, np.median(coarser.kappas) if coarser else 1.0),
        max(float(np.sqrt(np.mean(gaps**2) / 2)), limits.sigma),
        max(float(np.std(values - means[owner])), limits.value_sigma),
    )


def _in_runs(points: Array, rows: Array) -> Array:
    """Halves along the longest axis, down to whole runs, so that each run is compact."""
    if len(rows) <= _RUN:
        return rows
    own = points[rows]
    rows = rows[np.argsort(own @ principal_axes(np.cov(own.T))[:, 0], kind="stable")]
    half = -(-len(rows) // (2 * _RUN)) * _RUN
    return np.concatenate([_in_runs(points, rows[:half]), _in_runs(points, rows[half:])])
