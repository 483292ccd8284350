"""Each subject's values at the components, how well they stand for its voxels, and images."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

from shapecomplex.compute.backend import PosteriorSums
from shapecomplex.compute.workers import Workers
from shapecomplex.methods.mixture.defaults import spacing_of
from shapecomplex.methods.mixture.expectation import Prepared, kappas_for, posterior_sums
from shapecomplex.methods.mixture.mixture import MixtureFit, Reading, Region, Voxels
from shapecomplex.shapes.geometry import affine, apply, rows_of, stacked, unit
from shapecomplex.shapes.types import DIFFUSIVITIES, Array, Grid, HybridPoints, grid_of
from shapecomplex.stats.statistics import angles_between, known_mean, leading_axes, mean_axes

_COVERED = 0.2  # of the voxels that a component would be expected to hold
_SHARPENINGS = 3
QUALITIES = ("distance_mm", "axis_error_rad", "fa_rmse")
_MOST_VOXELS = 20e6


def readings_of(
    fit: MixtureFit, subjects: Sequence[Voxels], read_out: str, workers: Workers
) -> dict[str, Reading]:
    return {
        name: _reading(fit, region, [subject.get(name) for subject in subjects], read_out, workers)
        for name, region in fit.mixture.regions.items()
    }


def _reading(
    fit: MixtureFit,
    region: Region,
    subjects: Sequence[HybridPoints | None],
    read_out: str,
    workers: Workers,
) -> Reading:
    def sums_of(index: int, prepared: Prepared, measured: Array | None = None) -> PosteriorSums:
        pose, turn = np.linalg.inv(fit.alignments[index]), fit.turns[index]
        return posterior_sums(present[index], pose, turn, prepared, *places[index], measured)

    def placed(index: int) -> tuple[Array, Array]:
        axes = np.einsum("jab,jb->ja", fit.jacobians(index, region.centres), region.axes)
        return fit.deformed(index, region.centres), unit(axes)

    present = {index: voxels for index, voxels in enumerate(subjects) if voxels}
    places = dict(zip(present, workers.map(placed, present), strict=True))
    blind = replace(region, kappas=np.zeros_like(region.kappas), value_sigma=1e30)
    prepared = Prepared(blind, Prepared.of(replace(blind, value_sigma=1.0)).log_peaks)
    for _ in range(_SHARPENINGS if read_out == "paper" and present else 0):
        each = workers.map(partial(sums_of, prepared=prepared), present)
        prepared = Prepared.of(_sharpened(region, each, [axes for _, axes in places.values()]))
    given = [m for m in DIFFUSIVITIES if any(m in v.diffusivities for v in present.values())]
    size = len(subjects), len(region.centres)
    found = Reading({m: np.full(size, np.nan) for m in ("fa", *given)}, np.full((*size, 3), np.nan))

    shares = np.maximum(region.shares, 0.1 / size[1])

    def read(index: int) -> None:
        voxels, jacobians = present[index], fit.jacobians(index, region.centres)
        for measure, values in {"fa": voxels.values, **voxels.diffusivities}.items():
            scale = _scale(values) / _scale(region.values)  # it is summed less the component's FA
            sums = sums_of(index, prepared, values / scale)
            covered = sums.masses > _COVERED * len(values) * shares
            means = region.values[covered] + sums.residuals[covered] / sums.masses[covered]
            found.scalars[measure][index, covered] = scale * means
        # Back as the points were turned, or a difference in all axes alike would be lost.
        axes = leading_axes(sums.scatters[covered])[0]
        axes = axes @ fit.turns[index] @ fit.alignments[index, :3, :3]
        undeformed = np.linalg.solve(jacobians[covered], axes[..., None])[..., 0]
        found.axes[index, covered] = unit(undeformed)

    workers.map(read, present)
    return found


def _sharpened(region: Region, sums: Sequence[PosteriorSums], axes: Sequence[Array]) -> Region:
    """With the spreads of FA and axis that the voxels have, free of the fit's limits."""
    masses = np.sum([part.masses for part in sums], axis=0) + 1e-9
    variance = sum(part.residual_squares.sum() for part in sums) / masses.sum()
    pairs = zip(sums, axes, strict=True)
    along = sum(np.einsum("ja,jab,jb->j", a, s.scatters, a) for s, a in pairs)
    value_sigma = max(float(np.sqrt(variance)), 0.01 * region.value_sigma)
    return replace(region, kappas=kappas_for(along / masses), value_sigma=value_sigma)


def _scale(values: Array) -> float:
    return float(np.abs(values).mean()) or 1.0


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
    found = {}
    for name, reading in fit.readings.items():
        distances, angles, values = np.full((3, *reading.axes.shape[:2]), np.nan)
        found[name] = Residuals(distances, angles, values, np.full(len(subjects), np.nan))
    for index, subject in enumerate(subjects):
        fitted = fit.fitted(index)
        for name, voxels in subject.items():
            model, residuals = fitted[name], found[name]
            tree = KDTree(voxels.points, balanced_tree=False)
            residuals.distances[index], nearest = tree.query(model.points)
            residuals.angles[index] = angles_between(model.axes, voxels.axes[nearest])
            residuals.values[index] = model.values - voxels.values[nearest]
            residuals.back[index] = (
                KDTree(model.points, balanced_tree=False).query(voxels.points)[0].mean()
            )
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


class Owners(NamedTuple):
    grid: Grid
    components: Array  # for each voxel, a row of the stacked regions, or -1

    def painted(self, values: Array, outside: float) -> Array:
        """Not interpolated, since a p-value between two components would mean nothing."""
        return np.append(np.where(np.isnan(values), outside, values), outside)[self.components]


def in_template(fit: MixtureFit, subjects: Sequence[Voxels]) -> Owners:
    """Each region is as large as in the median subject, once that is aligned."""
    scaled, volume = list(zip(subjects, np.linalg.det(fit.alignments), strict=True)), 0.0
    for name in fit.readings:
        if found := [volume_of(voxels[name]) / scale for voxels, scale in scaled if name in voxels]:
            volume += np.median(found)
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
