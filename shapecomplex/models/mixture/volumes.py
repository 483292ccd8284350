"""Which component each voxel of an image belongs to, in template space or in a subject's."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.models.mixture.model import MixtureFit, Voxels
from shapecomplex.shapes.geometry import affine, apply, rows_of, stacked
from shapecomplex.shapes.types import Array, Grid, grid_of

_MOST_VOXELS = 20e6


class Owners(NamedTuple):
    grid: Grid
    components: Array  # for each voxel, a row of the stacked regions, or -1

    def painted(self, values: Array, outside: float) -> Array:
        """Not interpolated, since a p-value between two components would mean nothing."""
        return np.append(np.where(np.isnan(values), outside, values), outside)[self.components]


def in_template(fit: MixtureFit) -> Owners:
    """A voxel belongs to a component that is no farther from it than from its own neighbours."""
    return _within_reach(stacked(fit.template), fit.mixture.spacing)


def in_subject(fit: MixtureFit, index: int, subject: Voxels) -> Owners:
    """On the subject's own grid and within its own regions, if it was read from an image."""
    fitted = fit.fitted(index)
    if (grid := grid_of(next(iter(subject.values())))) is None:
        return _within_reach(stacked(fitted), fit.mixture.spacing)
    components, rows = np.full(grid.size, -1, np.int32), rows_of(fitted)
    for name, voxels in subject.items():
        cells = np.rint(apply(np.linalg.inv(grid.affine), voxels.points)).astype(int)
        inside = ((cells >= 0) & (cells < grid.size)).all(axis=1)
        nearest = KDTree(fitted[name].points).query(voxels.points[inside])[1]
        components[tuple(cells[inside].T)] = rows[name].start + nearest
    return Owners(grid, components)


def _within_reach(centres: Array, spacing: float) -> Owners:
    tree = KDTree(centres)
    gap = float(np.median(tree.query(centres, 2)[0][:, 1])) if len(centres) > 1 else 0.0
    reach = max(gap, spacing)
    low, high = centres.min(axis=0) - 2 * reach, centres.max(axis=0) + 2 * reach
    step = max(float(f"{spacing:.2g}"), float(np.cbrt(np.prod(high - low) / _MOST_VOXELS)))
    size = np.ceil((high - low) / step).astype(int) + 1
    grid = Grid(affine(step * np.eye(3), low), tuple(size.tolist()))
    places = np.indices(size).reshape(3, -1).T * step + low
    nearest = tree.query(places, distance_upper_bound=reach)[1]
    return Owners(grid, np.where(nearest < len(centres), nearest, -1).reshape(size))
