"""The paper's three measures of how well the components stand for a subject's voxels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.models.mixture.distributions import leading_axes
from shapecomplex.models.mixture.model import MixtureFit, Reading, Voxels
from shapecomplex.shapes.types import Array

QUALITIES = ("distance_mm", "axis_error_rad", "fa_rmse")


class Residuals(NamedTuple):
    """Of one region, against the voxel nearest to each component. NaN where there is no value."""

    distances: Array  # (subjects, components)
    angles: Array
    values: Array
    back: Array  # (subjects,): the mean distance from a voxel to its nearest component

    def of_subjects(self) -> dict[str, Array]:
        distance = (known_mean(self.distances.T) + self.back) / 2
        found = distance, known_mean(self.angles.T), np.sqrt(known_mean(self.values.T**2))
        return dict(zip(QUALITIES, found, strict=True))


def residuals_of(fit: MixtureFit, subjects: Sequence[Voxels]) -> dict[str, Residuals]:
    found = {
        name: Residuals._make(
            [*np.full((3, *own.axes.shape[:2]), np.nan), np.full(len(subjects), np.nan)]
        )
        for name, own in fit.readings.items()
    }
    for index, subject in enumerate(subjects):
        fitted = fit.fitted(index)
        for name, voxels in subject.items():
            model, own = fitted[name], found[name]
            own.distances[index], nearest = KDTree(voxels.points).query(model.points)
            own.angles[index] = angles_between(model.axes, voxels.axes[nearest])
            own.values[index] = model.values - voxels.values[nearest]
            own.back[index] = KDTree(model.points).query(voxels.points)[0].mean()
    return found


def quality_maps(residuals: Residuals, reading: Reading, rows: Sequence[int]) -> dict[str, Array]:
    """At each component, over some subjects: the errors, and the spread to judge them by."""
    fa, axes = reading.scalars["fa"][rows], reading.axes[rows]
    count = np.isfinite(fa).sum(axis=0)
    unbiased = count / np.where(count > 1, count - 1, np.nan)
    around = angles_between(axes, mean_axes(axes))
    return {
        "distance_mm": known_mean(residuals.distances[rows]),
        "fa_rmse": np.sqrt(known_mean(residuals.values[rows] ** 2)),
        "fa_spread": np.sqrt(known_mean((fa - known_mean(fa)) ** 2) * unbiased),
        "axis_error_rad": known_mean(residuals.angles[rows]),
        "axis_spread_rad": np.sqrt(known_mean(around**2) * unbiased),
    }


def known_mean(values: Array, weights: Array | None = None) -> Array:
    """Over the first axis, of what is not NaN."""
    weights = np.ones(len(values)) if weights is None else weights
    total = np.tensordot(weights, np.isfinite(values), 1)
    return np.tensordot(weights, np.nan_to_num(values), 1) / np.where(total > 1e-9, total, np.nan)


def mean_axes(axes: Array, weights: Array | None = None) -> Array:
    """Of (subjects, components, 3), whatever their signs."""
    known, weights = np.nan_to_num(axes), np.ones(len(axes)) if weights is None else weights
    found, size = leading_axes(np.einsum("kja,kjb->jab", known * weights[:, None, None], known))
    return np.where(size[:, None] > 1e-9, found, np.nan)


def angles_between(first: Array, second: Array) -> Array:
    """Of unit axes, in radians."""
    return np.arccos(np.minimum(np.abs((first * second).sum(axis=-1)), 1))
