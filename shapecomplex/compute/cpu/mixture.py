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
    below,
    exp2,
    first_lane,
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
from shapecomplex.compute.cpu.vectors import Vector, aligned, dot, get3, load3, minus

CENTRE, AXIS, VALUE, PEAK, INVERSE_DOF, POWER, KAPPA = 0, 3, 6, 7, 8, 9, 10  # a block's rows
SUMS = 15
NEVER = -1e6  # the peak of a lane that holds no component
# From this d² on, a term falls with ν for all ν ≥ 3, so a block's least ν bounds it.
_NEAR = 12.0
_VOXELS_AT_ONCE = 2048  # then the float32 sums move to float64


@inline
def _boxes(blocks: Array) -> Array:
    """Per block: its two corners, 1/ν and the power of its least ν, and the sum of its peaks."""
    boxes = aligned(1, 9, -(-len(blocks) // LANES) * LANES)[0]
    for b in range(len(blocks)):
        for axis in range(3):
            centres = load(blocks, (b, CENTRE + axis, 0))
            boxes[axis, b], boxes[3 + axis, b] = -largest(0.0 - centres), largest(centres)
        boxes[6, b] = largest(load(blocks, (b, INVERSE_DOF, 0)))
        boxes[7, b] = -largest(0.0 - load(blocks, (b, POWER, 0)))
        peaks = load(blocks, (b, PEAK, 0))
        top = largest(peaks)
        boxes[8, b] = top + math.log2(total(exp2(peaks - top)))
    return boxes


@inline
def _bounds(boxes: Array, y: Vector, first: int) -> tuple[Vector, Vector]:
    """For LANES blocks: the squared gap to each, and the bound on its terms."""
    before, after = minus(load3(boxes, 0, first), y), minus(y, load3(boxes, 3, first))
    gap = (
        larger(larger(before[0], after[0]), zeros()),
        larger(larger(before[1], after[1]), zeros()),
        larger(larger(before[2], after[2]), zeros()),
    )
    squared = dot(gap, gap)
    fall = load(boxes, (7, first)) * log2(1.0 + squared * load(boxes, (6, first)))
    return squared, load(boxes, (8, first)) - fall


@inline
def _listed(chosen: Array, found: int, first: int, bits: int) -> int:
    while bits:
        chosen[np.uintp(found)] = first + first_lane(bits)
        found, bits = found + 1, bits & (bits - 1)
    return found


@inline
def _lanes3(blocks: Array, b: int, row: int) -> Vector:
    return load(blocks, (b, row, 0)), load(blocks, (b, row + 1, 0)), load(blocks, (b, row + 2, 0))


@inline
def _terms(
    blocks: Array, b: int, y: Vector, n: Vector, f: float, precision: float, kept: Array, k: int
) -> Vector:
    """Into ``kept[k]``: the terms, which it returns, and log t."""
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
    return terms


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
    bounds, left = aligned(1, 1, boxes.shape[1])[0], np.empty(boxes.shape[1] // LANES, np.intp)
    kept, sums = aligned(count, 2, LANES), aligned(count, SUMS, LANES)
    chosen, counted, out = (
        np.empty(count, np.intp),
        np.empty(count + 1, np.intp),
        np.zeros(sums.shape),
    )
    margin = math.log2(tolerance / count) if tolerance > 0 else -np.inf
    log_likelihood, evaluated = 0.0, 0
    for i in range(voxels.shape[1]):
        y, n, f, near = get3(voxels, 0, i), get3(voxels, 3, i), voxels[6, i], 0
        for run in range(len(left)):
            gaps, bound = _bounds(boxes, y, LANES * run)
            store(bounds, (0, LANES * run), bound)
            real, close = (1 << min(count - LANES * run, LANES)) - 1, below(gaps, _NEAR)
            near, left[run] = _listed(chosen, near, LANES * run, real & close), real & ~close
        tops = zeros() - np.inf
        for k in range(near):
            tops = larger(tops, _terms(blocks, chosen[k], y, n, f, precision, kept, k))
        found, least = near, largest(tops) + margin  # for an outlier, all are then evaluated
        for run in range(len(left)):
            low = below(load(bounds, (0, LANES * run)), least)
            found = _listed(chosen, found, LANES * run, left[run] & ~low)
        for k in range(near, found):
            tops = larger(tops, _terms(blocks, chosen[k], y, n, f, precision, kept, k))
        top, mass, counting, evaluated = largest(tops), zeros(), 0, evaluated + found
        least = top + margin - math.log2(LANES)
        for k in range(found):
            counted[np.uintp(counting)] = k
            counting += below(load(kept, (k, 0, 0)), least) != (1 << LANES) - 1
        for place in range(counting):
            share = exp2(load(kept, (counted[place], 0, 0)) - top)
            store(kept, (counted[place], 0, 0), share)
            mass += share
        whole = total(mass)
        log_likelihood += top + math.log2(whole)
        for place in range(counting):
            k = counted[place]
            p = load(kept, (k, 0, 0)) * (1 / whole)
            _tally(sums, blocks, chosen[k], y, n, voxels[7, i], p, load(kept, (k, 1, 0)))
        if (i + 1) % _VOXELS_AT_ONCE == 0 or i + 1 == voxels.shape[1]:
            for b in range(count):
                for row in range(SUMS):
                    for lane in range(LANES):
                        out[b, row, lane] += sums[b, row, lane]
                    store(sums, (b, row, 0), zeros())
    return out, log_likelihood, evaluated * LANES
