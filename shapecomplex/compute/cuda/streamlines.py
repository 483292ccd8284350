"""Weighted currents. With segments (x, u) and (y, v), and both ends as one vector, e and f,

    <s, t> = exp(-|e - f|²) Σ exp(-|x - y|²) u·v

A thread has one segment of s. The ends of the other streamlines pass through shared memory, and
only those that are near have their segments read.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numba import cuda, float32

from shapecomplex.compute.backend import Array, StreamlineGradients
from shapecomplex.compute.cpu.backend import CPU
from shapecomplex.compute.cuda.runtime import (
    TILE,
    Doubles2,
    Doubles3,
    Floats1,
    Floats2,
    Ints1,
    Kernel,
    download,
    empty,
    inline,
    split,
    upload,
    upload_rows,
)
from shapecomplex.compute.cuda.vectors import (
    ONE,
    TWO,
    ZERO,
    ZERO3,
    Vector,
    add3,
    block_tiles,
    clear,
    dot,
    gaussian,
    get3,
    load_tile,
    minus,
    plus,
    thread_item,
)

_VANISHING = np.float32(1e-7)  # pairs whose end-point kernel is lower are skipped, as on the CPU


class Packed:
    """Laid out for either device when that first needs it, and then kept there."""

    def __init__(self, points: Array, offsets: Array, ends: Array) -> None:
        self.points, self.offsets, self.ends = points, offsets, ends
        self.owners = np.repeat(np.arange(len(ends)), np.diff(offsets) - 1)  # of each segment
        self.tails = np.arange(len(self.owners)) + self.owners  # its first point

    @cached_property
    def on_cpu(self) -> Any:
        return CPU.streamlines(self.points, self.offsets, self.ends)

    @cached_property
    def on_gpu(self) -> tuple[Any, Any, Any, Any]:
        """The segments, the ends, each streamline's first segment, and each segment's owner."""
        a, b = self.points[self.tails], self.points[self.tails + 1]
        return (
            upload_rows((a + b) / 2, b - a),
            upload_rows(self.ends),
            upload(self.offsets - np.arange(len(self.offsets)), np.int32),
            upload(self.owners, np.int32),
        )

    def totals(self, by_segment: Array) -> Array:
        return np.bincount(self.owners, by_segment, len(self.ends))


def sums(first: Packed, second: Packed, weights: Array, once: bool = False) -> Array:
    """With ``once``, for a norm, each pair of one bundle goes twice to its later streamline."""
    if not (len(first.owners) and len(second.owners)):
        return np.zeros(len(first.ends))
    blocks, scale, arguments = _prepared(first, second, weights)
    out = empty(blocks[1], len(first.owners), dtype=np.float64)
    _sums(blocks, out, *arguments, once)
    return scale * first.totals(download(out).sum(axis=0))


def gradients(first: Packed, second: Packed, weights: Array) -> StreamlineGradients:
    found = np.zeros((13, len(first.owners)))
    if len(first.owners) and len(second.owners):
        blocks, scale, arguments = _prepared(first, second, weights)
        out = empty(blocks[1], *found.shape, dtype=np.float64)
        _gradients(blocks, out, *arguments)
        found = scale * download(out).sum(axis=0)
    by_points, pull, turn = np.zeros(first.points.shape), found[:3].T, found[3:6].T
    by_points[first.tails] -= pull + turn
    by_points[first.tails + 1] -= pull - turn
    by_ends = -2 * np.column_stack([first.totals(row) for row in found[6:12]])
    return StreamlineGradients(first.totals(found[12]), by_points, by_ends)


def _prepared(first: Packed, second: Packed, weights: Array) -> tuple[Any, float, tuple[Any, ...]]:
    scale = float(np.abs(weights).max()) or 1.0  # keeps float32 in range, whatever the weights
    segments, ends, _, owners = first.on_gpu
    arguments = segments, ends, owners, *second.on_gpu[:3], upload(weights / scale)
    return split(len(first.owners), len(weights)), scale, arguments


@inline
def _along(x: Vector, u: Vector, others: Any, low: int, high: int) -> Any:
    """Over one streamline's segments: Σ k u·v, Σ k u·v (x - y) and Σ k v."""
    value, pull, turn = ZERO, ZERO3, ZERO3
    for j in range(low, high):
        d, v = minus(x, get3(others, 0, j)), get3(others, 3, j)
        k = gaussian(d)
        term = k * dot(u, v)
        value += term
        pull, turn = plus(pull, term, d), plus(turn, k, v)
    return value, pull, turn


@Kernel
def _sums(
    out: Doubles2,
    segments: Floats2,
    ends: Floats2,
    owners: Ints1,
    others: Floats2,
    other_ends: Floats2,
    firsts: Ints1,
    weights: Floats1,
    once: bool,
) -> None:
    """Each segment's share of Σ_t w_t <s, t>."""
    tile = cuda.shared.array((6, TILE), float32)
    i, real = thread_item(segments.shape[1])
    x, u, s = get3(segments, 0, i), get3(segments, 3, i), owners[i]
    head, tail, total = get3(ends, 0, s), get3(ends, 3, s), 0.0
    low, high, stride = block_tiles(weights.shape[0])
    for start in range(low, high, stride):
        value = ZERO
        for j in range(load_tile(tile, other_ends, start)):
            t = start + j
            k = gaussian(minus(head, get3(tile, 0, j))) * gaussian(minus(tail, get3(tile, 3, j)))
            if k > _VANISHING and not (once and t > s):
                factor = (TWO if once and t < s else ONE) * weights[t] * k
                value += factor * _along(x, u, others, firsts[t], firsts[t + 1])[0]
        total += np.float64(value)
    if real:
        out[cuda.blockIdx.y, i] = total


@Kernel
def _gradients(
    out: Doubles3,
    segments: Floats2,
    ends: Floats2,
    owners: Ints1,
    others: Floats2,
    other_ends: Floats2,
    firsts: Ints1,
    weights: Floats1,
) -> None:
    """Per segment: Σ term (x - y), the gradient in u, Σ term (e - f) in six rows, and Σ term."""
    tile, sums = cuda.shared.array((6, TILE), float32), out[cuda.blockIdx.y]
    i, real = thread_item(segments.shape[1])
    x, u = get3(segments, 0, i), get3(segments, 3, i)
    head, tail = get3(ends, 0, owners[i]), get3(ends, 3, owners[i])
    if real:
        clear(sums, i)
    low, high, stride = block_tiles(weights.shape[0])
    for start in range(low, high, stride):
        value, by_x, by_u, by_head, by_tail = ZERO, ZERO3, ZERO3, ZERO3, ZERO3
        for j in range(load_tile(tile, other_ends, start)):
            a, b, t = minus(head, get3(tile, 0, j)), minus(tail, get3(tile, 3, j)), start + j
            k = gaussian(a) * gaussian(b)
            if k > _VANISHING:
                along, pull, turn = _along(x, u, others, firsts[t], firsts[t + 1])
                factor = weights[t] * k
                term = factor * along
                value += term
                by_x, by_u = plus(by_x, factor, pull), plus(by_u, factor, turn)
                by_head, by_tail = plus(by_head, term, a), plus(by_tail, term, b)
        if real:
            add3(sums, 0, i, by_x)
            add3(sums, 3, i, by_u)
            add3(sums, 6, i, by_head)
            add3(sums, 9, i, by_tail)
            sums[12, i] += value
