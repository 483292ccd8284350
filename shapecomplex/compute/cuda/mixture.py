"""The E-step of the hybrid mixture. With t = 1 + d²/ν, a voxel's term for a component is

    peak − (ν + 3)/2 · log t − κ (1 − (n·m)²) − precision (f − f_j)²

One pass finds each voxel's density, and a second each component's sums. Both take every pair.
"""

import math
from typing import Any

import numpy as np
from numba import cuda, float32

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
    add3,
    block_tiles,
    clear,
    dot,
    get3,
    load_tile,
    minus,
    plus,
    thread_item,
)

_CENTRE, _AXIS, _VALUE = 0, 3, 6  # the rows of both voxels and components
_MEASURED = 7  # of voxels
_PEAK, _INVERSE_DOF, _POWER, _KAPPA = 7, 8, 9, 10  # of components
_LOWEST = np.float32(-3e38)


def posterior_sums(voxels: Array, components: ComponentArrays) -> PosteriorSums:
    centres, axes, values, log_peaks, dof, kappas, precision = components
    rows = upload_rows(centres, axes, values, log_peaks, 1 / dof, (dof + 3) / 2, kappas)
    points, densities = upload_rows(voxels), empty(2, len(voxels))
    _densities(tiles(len(voxels)), densities, points, rows, precision)
    blocks = split(len(centres), len(voxels))
    out = empty(blocks[1], 15, len(centres), dtype=np.float64)
    _tally(blocks, out, densities, points, rows, precision)
    sums, (tops, masses) = download(out).sum(axis=0), download(densities)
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
        pairs=len(voxels) * len(centres),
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
def _densities(out: Floats2, voxels: Floats2, components: Floats2, precision: float) -> None:
    """Each voxel's largest term, and Σ exp(term − largest), which an outlier cannot underflow."""
    tile = cuda.shared.array((11, TILE), float32)
    i, real = thread_item(voxels.shape[1])
    voxel, top, mass = _voxel(voxels, i), _LOWEST, ZERO
    for start in range(0, components.shape[1], TILE):
        for j in range(load_tile(tile, components, start)):
            term = _term(voxel, _component(tile, j), precision)[0]
            share = math.exp(-abs(term - top))
            if term > top:
                top, mass = term, mass * share + ONE
            else:
                mass += share
    if real:
        out[0, i], out[1, i] = top, mass


@Kernel
def _tally(
    out: Doubles3, densities: Floats2, voxels: Floats2, components: Floats2, precision: float
) -> None:
    """The sums of ``PosteriorSums``, three at a time."""
    tile = cuda.shared.array((8, TILE), float32)
    wholes = cuda.shared.array((2, TILE), float32)
    j, real = thread_item(components.shape[1])
    component, sums = _component(components, j), out[cuda.blockIdx.y]
    value, inverse_dof = components[_VALUE, j], components[_INVERSE_DOF, j]
    if real:
        clear(sums, j)
    low, high, stride = block_tiles(voxels.shape[1])
    for start in range(low, high, stride):
        moments, spreads, gaps, diagonal, off = ZERO3, ZERO3, ZERO3, ZERO3, ZERO3
        load_tile(wholes, densities, start)
        for i in range(load_tile(tile, voxels, start)):
            voxel = _voxel(tile, i)
            term, gap, log_t = _term(voxel, component, precision)
            # The two passes may round a term differently, which must not take P above 1.
            p = math.exp(min(term - wholes[0, i], ZERO)) / wholes[1, i]
            (x, y, z), squared, residual = voxel[1], dot(gap, gap), tile[_MEASURED, i] - value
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
