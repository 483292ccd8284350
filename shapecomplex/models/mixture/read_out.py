"""Each subject's values and axis at each component."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.models.mixture.distributions import leading_axes
from shapecomplex.models.mixture.expectation import Prepared, posterior_sums
from shapecomplex.models.mixture.model import MixtureFit, Reading, Region, Voxels
from shapecomplex.shapes.geometry import unit
from shapecomplex.shapes.types import DIFFUSIVITIES, Array, HybridPoints

_COVERED = 0.2  # of the voxels that a component would be expected to hold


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
    prepared = Prepared.of(region)
    if read_out == "position":
        blind = replace(region, kappas=np.zeros_like(region.kappas), value_sigma=1e30)
        prepared = Prepared(blind, Prepared.of(replace(blind, value_sigma=1.0)).log_peaks)
    given = [m for m in DIFFUSIVITIES if any(own and m in own.diffusivities for own in subjects)]
    size = len(subjects), len(region.centres)
    found = Reading({m: np.full(size, np.nan) for m in ("fa", *given)}, np.full((*size, 3), np.nan))

    def read(index: int) -> None:
        if (voxels := subjects[index]) is None:
            return
        jacobians = fit.jacobians(index, region.centres)
        place = (
            np.linalg.inv(fit.alignments[index]),
            fit.turns[index],
            prepared,
            fit.deformed(index, region.centres),
            unit(np.einsum("jab,jb->ja", jacobians, region.axes)),
        )
        for measure, values in {"fa": voxels.values, **voxels.diffusivities}.items():
            scale = _scale(values) / _scale(region.values)  # it is summed less the component's FA
            sums = posterior_sums(voxels, *place, values / scale)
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

    workers.map(read, range(len(subjects)))
    return found


def _scale(values: Array) -> float:
    return float(np.abs(values).mean()) or 1.0
