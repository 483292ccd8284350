"""The E-step of the hybrid mixture. With t = 1 + d²/ν, a voxel's term for a component is

    peak − (ν + 3)/2 · log t − κ (1 − (n·m)²) − precision (f − f_j)²

One pass finds each voxel's density, and a second each component's sums. Both voxels and
components come in *runs* of neighbours. A run of components is skipped where the bound on its terms
is under tolerance / runs of the voxel's largest term, so that less than ``tolerance`` is lost.
"""

import math
from typing import Any

import numpy as np
from numba import cuda

from shapecomplex.compute.backend import Array, ComponentArrays, PosteriorSums
from shapecomplex.compute.cuda.runtime import (
    TILE,
    Doubles3,
    Floats2,
    Kernel,
    download,
    empty,
    inline,
    split,
    tiles,
    upload_rows,
)
from shapecomplex.compute.cuda.vectors import (
    ONE,
    THREE,
    ZERO,
    ZERO3,
    Vector,
    add3,
    block_tiles,
    clear,
    dot,
    get3,
    minus,
    plus,
    thread_item,
)

_CENTRE, _AXIS, _VALUE = 0, 3, 6  # the rows of both voxels and components
_MEASURED = 7  # of voxels
_PEAK, _INVERSE_DOF, _POWER, _KAPPA = 7, 8, 9, 10  # of components
_LOW, _HIGH, _BOUND = 0, 3, 6  # of runs. Components' then have 1/ν and the power of their least ν.
_RUN = min(16, TILE // 2)
# From this d² on, a term falls with ν for all ν ≥ 3, so a run's least ν bounds it.
_NEAR = np.float32(12)
_LOWEST = np.float32(-3e38)


def posterior_sums(voxels: Array, components: ComponentArrays, tolerance: float) -> PosteriorSums:
    centres, axes, values, log_peaks, dof, kappas, precision = components
    rows = upload_rows(centres, axes, values, log_peaks, 1 / dof, (dof + 3) / 2, kappas)
    firsts = np.arange(0, len(centres), _RUN)
    least, peaks = np.minimum.reduceat(dof, firsts), np.logaddexp.reduceat(log_peaks, firsts)
    margin = math.log(tolerance / len(firsts)) if tolerance > 0 else _LOWEST / 2
    runs = upload_rows(*_boxes(centres), peaks - margin, 1 / least, (least + 3) / 2)
    points, densities = upload_rows(voxels), empty(3, len(voxels))
    _densities(tiles(len(voxels)), densities, points, rows, runs, precision)
    tops, masses, pairs = download(densities)
    lowest = np.minimum.reduceat(tops, np.arange(0, len(tops), _RUN))
    voxel_runs = upload_rows(*_boxes(voxels[:, :3]), lowest)
    blocks = split(len(centres), len(voxels))
    out = empty(blocks[1], 15, len(centres), dtype=np.float64)
    _tally(blocks, out, densities, points, voxel_runs, rows, runs, precision)
    sums = download(out).sum(axis=0)
    return PosteriorSums(
        masses=sums[0],
        residuals=sums[1],
        residual_squares=sums[2],
        pulls=sums[3],
        squares=sums[4],
        logs=sums[5],
        gaps=sums[6:9].T,
        scatters=sums[[9, 12, 13, 12, 10, 14, 13, 14, 11]].T.reshape(-1, 3, 3),
        log_likelihood=float(np.sum(tops + np.log(masses))),
        pairs=int(pairs.sum()),
    )


def _boxes(points: Array) -> tuple[Array, Array]:
    firsts = np.arange(0, len(points), _RUN)
    return np.minimum.reduceat(points, firsts), np.maximum.reduceat(points, firsts)


@inline
def _squared_gap(runs: Any, run: int, low: Vector, high: Vector) -> Any:
    before, after = minus(get3(runs, _LOW, run), high), minus(low, get3(runs, _HIGH, run))
    gap = (
        max(before[0], after[0], ZERO),
        max(before[1], after[1], ZERO),
        max(before[2], after[2], ZERO),
    )
    return dot(gap, gap)


@inline
def _may_count(runs: Any, run: int, squared: Any, top: Any) -> Any:
    """Whether a run that is not near may matter beside the term ``top``."""
    return (
        runs[_BOUND, run] - runs[_BOUND + 2, run] * math.log1p(squared * runs[_BOUND + 1, run])
        >= top
    )


@inline
def _voxel(rows: Any, i: int) -> Any:
    return get3(rows, _CENTRE, i), get3(rows, _AXIS, i), rows[_VALUE, i]


@inline
def _component(rows: Any, j: int) -> Any:
    return _voxel(rows, j), rows[_PEAK, j], rows[_INVERSE_DOF, j], rows[_POWER, j], rows[_KAPPA, j]


@inline
def _term(voxel: Any, component: Any, precision: Any) -> Any:
    """The term, the voxel's gap from the centre, and log t."""
    (y, n, f), ((centre, axis, value), peak, inverse_dof, power, kappa) = voxel, component
    gap, cosine, residual = minus(y, centre), dot(n, axis), f - value
    log_t = math.log1p(dot(gap, gap) * inverse_dof)
    fall = kappa * (ONE - cosine * cosine) + precision * residual * residual + power * log_t
    return peak - fall, gap, log_t


@Kernel
def _densities(
    out: Floats2, voxels: Floats2, components: Floats2, runs: Floats2, precision: float
) -> None:
    """Each voxel's largest term, Σ exp(term − largest), which cannot underflow, and its pairs."""
    i, real = thread_item(voxels.shape[1])
    voxel, top, mass, pairs = _voxel(voxels, i), _LOWEST, ZERO, ZERO
    for sweep in range(2):  # the near runs first, which tell how large a term must be
        enough = top
        for run in range(runs.shape[1]):
            squared = _squared_gap(runs, run, voxel[0], voxel[0])
            if (squared >= _NEAR) != (sweep == 1) or (
                sweep and not _may_count(runs, run, squared, enough)
            ):
                continue
            for j in range(run * _RUN, min((run + 1) * _RUN, components.shape[1])):
                term, pairs = _term(voxel, _component(components, j), precision)[0], pairs + ONE
                share = math.exp(-abs(term - top))
                if term > top:
                    top, mass = term, mass * share + ONE
                else:
                    mass += share
    if real:
        out[0, i], out[1, i], out[2, i] = top, mass, pairs


@Kernel
def _tally(
    out: Doubles3,
    densities: Floats2,
    voxels: Floats2,
    voxel_runs: Floats2,
    components: Floats2,
    runs: Floats2,
    precision: float,
) -> None:
    """The sums of ``PosteriorSums``, three at a time."""
    j, real = thread_item(components.shape[1])
    component, sums = _component(components, j), out[cuda.blockIdx.y]
    value, inverse_dof = components[_VALUE, j], components[_INVERSE_DOF, j]
    if real:
        clear(sums, j)
    low, high, stride = block_tiles(voxels.shape[1])
    for start in range(low, high, stride):
        moments, spreads, gaps, diagonal, off = ZERO3, ZERO3, ZERO3, ZERO3, ZERO3
        for first in range(start, min(start + TILE, high), _RUN):
            run = first // _RUN
            box = get3(voxel_runs, _LOW, run), get3(voxel_runs, _HIGH, run)
            apart = _squared_gap(runs, j // _RUN, box[0], box[1])
            if apart >= _NEAR and not _may_count(runs, j // _RUN, apart, voxel_runs[_BOUND, run]):
                continue
            for i in range(first, min(first + _RUN, high)):
                voxel = _voxel(voxels, i)
                term, gap, log_t = _term(voxel, component, precision)
                # The two passes may round a term differently, which must not take P above 1.
                p = math.exp(min(term - densities[0, i], ZERO)) / densities[1, i]
                (x, y, z), squared, residual = voxel[1], dot(gap, gap), voxels[_MEASURED, i] - value
                pull = (ONE + THREE * inverse_dof) / (ONE + squared * inverse_dof)
                moments = plus(moments, p, (ONE, residual, residual * residual))
                spreads = plus(spreads, p, (pull, pull * squared, log_t))
                gaps = plus(gaps, p * pull, gap)
                diagonal = plus(diagonal, p, (x * x, y * y, z * z))
                off = plus(off, p, (x * y, x * z, y * z))
        if real:
            add3(sums, 0, j, moments)
            add3(sums, 3, j, spreads)
            add3(sums, 6, j, gaps)
            add3(sums, 9, j, diagonal)
            add3(sums, 12, j, off)
