"""The E-step of the hybrid mixture, as sums per component.

Lengths are in σ and logarithms to base 2. With t = 1 + d²/ν, a voxel's term for a component is

    peak − (ν + 3)/2 · log t − κ (1 − (n·m)²) − precision (f − f_j)²

Components come in blocks of LANES. A block is skipped for a voxel if its terms add up to less
than tolerance / blocks of the voxel's largest term, so that less than ``tolerance`` is lost.
"""

import math

import numpy as np

from shapecomplex.compute.backend import Array
from shapecomplex.compute.cpu.lanes import (
    LANES,
    exp2,
    inline,
    jit,
    larger,
    largest,
    load,
    log2,
    store,
    total,
    zeros,
)
from shapecomplex.compute.cpu.vectors import Vector, dot, get3, load3, minus

CENTRE, AXIS, VALUE, PEAK, INVERSE_DOF, POWER, KAPPA = 0, 3, 6, 7, 8, 9, 10  # a block's rows
SUMS = 15
NEVER = -1e6  # the peak of a lane that holds no component
# From this d² on, a term falls with ν for all ν ≥ 3, so a block's least ν bounds it.
_NEAR = 12.0
_VOXELS_AT_ONCE = 2048  # then the float32 sums move to float64


@inline
def _boxes(blocks: Array) -> Array:
    """Per block: its two corners, 1/ν and the power of its least ν, and the sum of its peaks."""
    boxes = np.zeros((9, -(-len(blocks) // LANES) * LANES), np.float32)
    boxes[:6], boxes[8] = 1e6, NEVER
    for b in range(len(blocks)):
        for axis in range(3):
            boxes[axis, b] = blocks[b, CENTRE + axis].min()
            boxes[3 + axis, b] = blocks[b, CENTRE + axis].max()
        boxes[6, b], boxes[7, b] = blocks[b, INVERSE_DOF].max(), blocks[b, POWER].min()
        peaks = load(blocks, (b, PEAK, 0))
        top = largest(peaks)
        boxes[8, b] = top + math.log2(total(exp2(peaks - top)))
    return boxes


@inline
def _bounds(boxes: Array, y: Vector, gaps: Array, bounds: Array) -> None:
    for first in range(0, len(gaps), LANES):
        below, above = minus(load3(boxes, 0, first), y), minus(y, load3(boxes, 3, first))
        gap = (
            larger(larger(below[0], above[0]), zeros()),
            larger(larger(below[1], above[1]), zeros()),
            larger(larger(below[2], above[2]), zeros()),
        )
        squared = dot(gap, gap)
        fall = load(boxes, (7, first)) * log2(1.0 + squared * load(boxes, (6, first)))
        store(gaps, (first,), squared)
        store(bounds, (first,), load(boxes, (8, first)) - fall)


@inline
def _lanes3(blocks: Array, b: int, row: int) -> Vector:
    return load(blocks, (b, row, 0)), load(blocks, (b, row + 1, 0)), load(blocks, (b, row + 2, 0))


@inline
def _terms(
    blocks: Array, b: int, y: Vector, n: Vector, f: float, precision: float, kept: Array, k: int
) -> float:
    """Into ``kept[k]``: the terms, and log t. Returns the largest term."""
    gap, cosine = minus(y, _lanes3(blocks, b, CENTRE)), dot(n, _lanes3(blocks, b, AXIS))
    log_t = log2(1.0 + dot(gap, gap) * load(blocks, (b, INVERSE_DOF, 0)))
    residual = f - load(blocks, (b, VALUE, 0))
    terms = (
        load(blocks, (b, PEAK, 0))
        - load(blocks, (b, KAPPA, 0)) * (1.0 - cosine * cosine)
        - precision * residual * residual
        - load(blocks, (b, POWER, 0)) * log_t
    )
    store(kept, (k, 0, 0), terms)
    store(kept, (k, 1, 0), log_t)
    return largest(terms)


@inline
def _add(sums: Array, b: int, row: int, value: Vector) -> None:
    store(sums, (b, row, 0), load(sums, (b, row, 0)) + value)


@inline
def _tally(
    sums: Array, blocks: Array, b: int, y: Vector, n: Vector, f: float, p: Vector, log_t: Vector
) -> None:
    gap, inverse_dof = minus(y, _lanes3(blocks, b, CENTRE)), load(blocks, (b, INVERSE_DOF, 0))
    squared, residual = dot(gap, gap), f - load(blocks, (b, VALUE, 0))
    pull = p * (1.0 + 3.0 * inverse_dof) / (1.0 + squared * inverse_dof)
    _add(sums, b, 0, p)
    _add(sums, b, 1, pull)
    _add(sums, b, 2, pull * gap[0])
    _add(sums, b, 3, pull * gap[1])
    _add(sums, b, 4, pull * gap[2])
    _add(sums, b, 5, pull * squared)
    _add(sums, b, 6, p * residual)
    _add(sums, b, 7, p * residual * residual)
    _add(sums, b, 8, p * log_t)
    _add(sums, b, 9, p * (n[0] * n[0]))
    _add(sums, b, 10, p * (n[0] * n[1]))
    _add(sums, b, 11, p * (n[0] * n[2]))
    _add(sums, b, 12, p * (n[1] * n[1]))
    _add(sums, b, 13, p * (n[1] * n[2]))
    _add(sums, b, 14, p * (n[2] * n[2]))


@jit
def posterior_sums(
    voxels: Array, blocks: Array, precision: float, tolerance: float
) -> tuple[Array, float, int]:
    """``voxels`` has the rows x, y, z, the axis, the value, and what is measured in its place.

    Returns (blocks, SUMS, LANES), the log-likelihood, and how many pairs were evaluated.
    """
    count, boxes = len(blocks), _boxes(blocks)
    gaps, bounds = np.empty(boxes.shape[1], np.float32), np.empty(boxes.shape[1], np.float32)
    kept = np.empty((count, 2, LANES), np.float32)
    chosen, tops = np.empty(count, np.int64), np.empty(count, np.float32)
    sums, out = np.zeros((count, SUMS, LANES), np.float32), np.zeros((count, SUMS, LANES))
    margin = math.log2(tolerance / count) if tolerance > 0 else -np.inf
    log_likelihood, evaluated = 0.0, 0
    for i in range(voxels.shape[1]):
        y, n, f = get3(voxels, 0, i), get3(voxels, 3, i), voxels[6, i]
        _bounds(boxes, y, gaps, bounds)
        top, found = -np.inf, 0
        for b in range(count):
            chosen[found] = b
            found += gaps[b] < _NEAR
        for k in range(found):
            tops[k] = _terms(blocks, chosen[k], y, n, f, precision, kept, k)
            top = max(top, tops[k])
        near, least = found, top + margin  # for an outlier it is so low that all are evaluated
        for b in range(count if near < count else 0):
            if found < count:
                chosen[found] = b
                found += (gaps[b] >= _NEAR) & (bounds[b] >= least)
        for k in range(near, found):
            tops[k] = _terms(blocks, chosen[k], y, n, f, precision, kept, k)
            top = max(top, tops[k])
        evaluated += found
        mass, least = zeros(), top + margin - math.log2(LANES)
        for k in range(found):
            if tops[k] >= least:
                share = exp2(load(kept, (k, 0, 0)) - top)
                store(kept, (k, 0, 0), share)
                mass += share
        whole = total(mass)
        log_likelihood += top + math.log2(whole)
        for k in range(found):
            if tops[k] >= least:
                p = load(kept, (k, 0, 0)) * (1 / whole)
                _tally(sums, blocks, chosen[k], y, n, voxels[7, i], p, load(kept, (k, 1, 0)))
        if (i + 1) % _VOXELS_AT_ONCE == 0 or i + 1 == voxels.shape[1]:
            out += sums
            sums[:] = 0
    return out, log_likelihood, evaluated * LANES
