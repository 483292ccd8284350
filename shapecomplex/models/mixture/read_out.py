"""Each subject's values and axis at each component."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from shapecomplex.compute.backend import PosteriorSums
from shapecomplex.compute.workers import Workers
from shapecomplex.models.mixture.distributions import kappas_for, leading_axes
from shapecomplex.models.mixture.expectation import Prepared, posterior_sums
from shapecomplex.models.mixture.model import MixtureFit, Reading, Region, Voxels
from shapecomplex.shapes.geometry import unit
from shapecomplex.shapes.types import DIFFUSIVITIES, Array, HybridPoints

_COVERED = 0.2  # of the voxels that a component would be expected to hold
_SHARPENINGS = 3


def readings_of(
    fit: MixtureFit, subjects: Sequence[Voxels], read_out: str, workers: Workers
) -> dict[str, Reading]:
    return {
        name: _reading(fit, region, [own.get(name) for own in subjects], read_out, workers)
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
    given = [m for m in DIFFUSIVITIES if any(own and m in own.diffusivities for own in subjects)]
    size = len(subjects), len(region.centres)
    found = Reading({m: np.full(size, np.nan) for m in ("fa", *given)}, np.full((*size, 3), np.nan))

    def read(index: int) -> None:
        voxels, jacobians = present[index], fit.jacobians(index, region.centres)
        for measure, values in {"fa": voxels.values, **voxels.diffusivities}.items():
            scale = _scale(values) / _scale(region.values)  # it is summed less the component's FA
            sums = sums_of(index, prepared, values / scale)
            covered = sums.masses > _COVERED * len(values) * np.maximum(
                region.shares, 0.1 / size[1]
            )
            means = region.values[covered] + sums.residuals[covered] / sums.masses[covered]
            found.scalars[measure][index, covered] = scale * means
        # Back as the points were turned, or a difference in all axes alike would be lost.
        axes = (
            leading_axes(sums.scatters[covered])[0]
            @ fit.turns[index]
            @ fit.alignments[index, :3, :3]
        )
        found.axes[index, covered] = unit(
            np.linalg.solve(jacobians[covered], axes[..., None])[..., 0]
        )

    workers.map(read, present)
    return found


def _sharpened(region: Region, sums: Sequence[PosteriorSums], axes: Sequence[Array]) -> Region:
    """With the spreads of FA and axis that the voxels have, free of the fit's limits."""
    masses = np.sum([own.masses for own in sums], axis=0) + 1e-9
    variance = sum(own.residual_squares.sum() for own in sums) / masses.sum()
    along = sum(
        np.einsum("ja,jab,jb->j", a, s.scatters, a) for s, a in zip(sums, axes, strict=True)
    )
    value_sigma = max(float(np.sqrt(variance)), 0.01 * region.value_sigma)
    return replace(region, kappas=kappas_for(along / masses), value_sigma=value_sigma)


def _scale(values: Array) -> float:
    return float(np.abs(values).mean()) or 1.0
