"""Which component each voxel of an image belongs to, in template space or in a subject's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from shapecomplex.models.mixture.defaults import spacing_of
from shapecomplex.models.mixture.model import MixtureFit, Voxels
from shapecomplex.shapes.geometry import affine, apply, rows_of, stacked
from shapecomplex.shapes.types import Array, Grid, HybridPoints, grid_of

_MOST_VOXELS = 20e6


class Owners(NamedTuple):
    grid: Grid
    components: Array  # for each voxel, a row of the stacked regions, or -1

    def painted(self, values: Array, outside: float) -> Array:
        """Not interpolated, since a p-value between two components would mean nothing."""
        return np.append(np.where(np.isnan(values), outside, values), outside)[self.components]


def in_template(fit: MixtureFit, subjects: Sequence[Voxels]) -> Owners:
    """Each region is as large as in the median subject, once that is aligned."""
    scales = np.linalg.det(fit.alignments)
    volume = sum(
        np.median(found)
        for name in fit.readings
        if (
            found := [
                volume_of(s[name]) / k for s, k in zip(subjects, scales, strict=True) if name in s
            ]
        )
    )
    return _nearest(stacked(fit.template), fit.mixture.spacing, float(volume))


def volume_of(voxels: HybridPoints) -> float:
    grid = grid_of(voxels)
    each = abs(np.linalg.det(grid.affine)) if grid else spacing_of([{"": voxels}]) ** 3
    return float(len(voxels.points) * each)


def in_subject(fit: MixtureFit, index: int, subject: Voxels) -> Owners:
    """On the subject's own grid and within its own regions, if it was read from an image."""
    fitted = fit.fitted(index)
    if (grid := grid_of(next(iter(subject.values())))) is None:
        return _nearest(stacked(fitted), fit.mixture.spacing, sum(map(volume_of, subject.values())))
    components, rows = np.full(grid.size, -1, np.int32), rows_of(fitted)
    for name, voxels in subject.items():
        cells = np.rint(apply(np.linalg.inv(grid.affine), voxels.points)).astype(int)
        inside = ((cells >= 0) & (cells < grid.size)).all(axis=1)
        nearest = KDTree(fitted[name].points).query(voxels.points[inside])[1]
        components[tuple(cells[inside].T)] = rows[name].start + nearest
    return Owners(grid, components)


def _nearest(centres: Array, spacing: float, volume: float) -> Owners:
    """As many of the voxels nearest to the centres as make this volume."""
    tree = KDTree(centres)
    gap = float(np.median(tree.query(centres, 2)[0][:, 1])) if len(centres) > 1 else 0.0
    reach = 1.5 * max(gap, spacing)
    low, high = centres.min(axis=0) - reach, centres.max(axis=0) + reach
    step = max(float(f"{spacing:.2g}"), float(np.cbrt(np.prod(high - low) / _MOST_VOXELS)))
    size = np.ceil((high - low) / step).astype(int) + 1
    grid = Grid(affine(step * np.eye(3), low), tuple(size.tolist()))
    places = np.indices(size).reshape(3, -1).T * step + low
    gaps, nearest = tree.query(places, distance_upper_bound=reach)
    # Smoothed, or there would be holes between the centres.
    smooth = gaussian_filter(np.minimum(gaps, reach).reshape(size), gap / step / 2, mode="nearest")
    limit = np.sort(smooth, axis=None)[min(round(volume / step**3), len(gaps) - 1)]
    inside = (smooth.ravel() <= limit) & (gaps < reach)
    return Owners(grid, np.where(inside, nearest, -1).reshape(size))
