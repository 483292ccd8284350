"""Weighted currents. With segments (x, u) and (y, v), and both ends as one vector, e and f,

    <s, t> = exp(-|e - f|²) Σ exp(-|x - y|²) u·v

A thread has one segment of s. The ends of the other streamlines pass through shared memory, and
only those that are near have their segments read.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numba import cuda, float32

from shapecomplex.compute.backend import Array, Points
from shapecomplex.compute.cpu.backend import CPU
from shapecomplex.compute.cuda.resident import Resident, total
from shapecomplex.compute.cuda.runtime import (
    TILE,
    Doubles2,
    Floats1,
    Floats2,
    Floats3,
    Ints1,
    Kernel,
    download,
    empty,
    inline,
    split,
    tiles,
    upload,
    upload_rows,
)
from shapecomplex.compute.cuda.vectors import (
    HALF,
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
    set3,
    thread_item,
    times,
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
    scale = float(np.abs(weights).max()) or 1.0  # keeps float32 in range, whatever the weights
    (segments, ends, _, owners), blocks = first.on_gpu, split(len(first.owners), len(weights))
    out = empty(blocks[1], len(first.owners), dtype=np.float64)
    _sums(blocks, out, segments, ends, owners, *second.on_gpu[:3], upload(weights / scale), once)
    return scale * first.totals(download(out).sum(axis=0))


class Bundle(NamedTuple):
    streamlines: Packed
    weights: Any  # over the scale
    scale: float
    point_owners: Any


def bundle(streamlines: Packed, weights: Array) -> Bundle:
    owners, scale = np.repeat(np.arange(len(weights)), np.diff(streamlines.offsets)), weights.max()
    return Bundle(streamlines, upload(weights / scale), float(scale), upload(owners, np.int32))


def distance(
    given: Points, source: Bundle, origin: Array, widths: Array, target: Bundle
) -> tuple[float, Points]:
    points, (_, _, firsts, owners) = Resident.of(given, origin), source.streamlines.on_gpu
    count, lines = len(owners), len(source.weights)
    segments, ends, shift = empty(6, count), empty(6, lines), points.origin - origin
    _lay_out(tiles(count), segments, ends, points.rows, firsts, owners, *widths, *shift)
    blocks = split(count, max(lines, len(target.weights)))
    out = empty(blocks[1], 12, count), empty(blocks[1], count, dtype=np.float64)
    ours, ratio = (segments, ends, owners, source.weights), target.scale / source.scale
    _gradients(blocks, *out, *ours, segments, ends, firsts, source.weights, 1, 2)
    theirs = *target.streamlines.on_gpu[:3], target.weights
    _gradients(blocks, *out, *ours, *theirs, -2 * ratio, -2 * ratio)
    by_points, unit = empty(3, len(points)), (source.scale * widths[0]) ** 2
    _to_points(tiles(len(points)), by_points, out[0], firsts, source.point_owners, *unit / widths)
    return unit * total(out[1]), Resident(by_points).like(given)


@Kernel
def _lay_out(
    segments: Floats2,
    ends: Floats2,
    points: Floats2,
    firsts: Ints1,
    owners: Ints1,
    path: float,
    start: float,
    end: float,
    dx: float,
    dy: float,
    dz: float,
) -> None:
    i, real = thread_item(segments.shape[1])
    if real:
        s = owners[i]
        a = plus((dx, dy, dz), ONE, get3(points, 0, i + s))
        b = plus((dx, dy, dz), ONE, get3(points, 0, i + s + 1))
        set3(segments, 0, i, times(HALF / path, plus(a, ONE, b)))
        set3(segments, 3, i, times(ONE / path, minus(b, a)))
        if i == firsts[s]:
            set3(ends, 0, s, times(ONE / start, a))
        if i + 1 == firsts[s + 1]:
            set3(ends, 3, s, times(ONE / end, b))


@Kernel
def _to_points(
    out: Floats2,
    parts: Floats3,
    firsts: Ints1,
    owners: Ints1,
    path: float,
    start: float,
    end: float,
) -> None:
    """The adjoint of ``_lay_out``, times a factor for each of the three widths."""
    i, real = thread_item(out.shape[1])
    s, by_point = owners[i], ZERO3
    is_first, is_last = i - s == firsts[s], i - s == firsts[s + 1]
    for index in range(parts.shape[0]):
        part = parts[index]
        if not is_last:
            by_point = plus(by_point, path, plus(get3(part, 0, i - s), -ONE, get3(part, 3, i - s)))
        if not is_first:
            before = i - s - 1
            by_point = plus(by_point, path, plus(get3(part, 0, before), ONE, get3(part, 3, before)))
        if is_first or is_last:
            for j in range(firsts[s], firsts[s + 1]):
                by_point = plus(
                    by_point, end if is_last else start, get3(part, 9 if is_last else 6, j)
                )
    if real:
        set3(out, 0, i, by_point)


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
    head, tail, whole = get3(ends, 0, s), get3(ends, 3, s), 0.0
    low, high, stride = block_tiles(weights.shape[0])
    for start in range(low, high, stride):
        value = ZERO
        for j in range(load_tile(tile, other_ends, start)):
            t = start + j
            k = gaussian(minus(head, get3(tile, 0, j))) * gaussian(minus(tail, get3(tile, 3, j)))
            if k > _VANISHING and not (once and t > s):
                factor = (TWO if once and t < s else ONE) * weights[t] * k
                value += factor * _along(x, u, others, firsts[t], firsts[t + 1])[0]
        whole += np.float64(value)
    if real:
        out[cuda.blockIdx.y, i] = whole


@Kernel
def _gradients(
    out: Floats3,
    values: Doubles2,
    segments: Floats2,
    ends: Floats2,
    owners: Ints1,
    own_weights: Floats1,
    others: Floats2,
    other_ends: Floats2,
    firsts: Ints1,
    weights: Floats1,
    of_value: float,
    of_gradient: float,
) -> None:
    """Each segment's sum, and its gradients: half that in x, that in u, and those in both ends.

    They are multiplied by the two factors. Negative ones add to the last results.
    """
    tile, sums = cuda.shared.array((6, TILE), float32), out[cuda.blockIdx.y]
    i, real = thread_item(segments.shape[1])
    x, u = get3(segments, 0, i), get3(segments, 3, i)
    head, tail = get3(ends, 0, owners[i]), get3(ends, 3, owners[i])
    weight = own_weights[owners[i]]
    if real and of_value > ZERO:
        clear(sums, i)
        values[cuda.blockIdx.y, i] = ZERO * dot(x, x)  # NaN for a wild one, which would be skipped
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
            add3(sums, 0, i, times(-of_gradient * weight, by_x))
            add3(sums, 3, i, times(of_gradient * weight, by_u))
            add3(sums, 6, i, times(-TWO * of_gradient * weight, by_head))
            add3(sums, 9, i, times(-TWO * of_gradient * weight, by_tail))
            values[cuda.blockIdx.y, i] += of_value * weight * value
