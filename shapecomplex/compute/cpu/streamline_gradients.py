"""The gradients of the sums in ``streamlines``.

The lanes hold 16 segments of one streamline, so its gradient needs no sums across them.
"""

from typing import Any

import numpy as np

from shapecomplex.compute.backend import Array
from shapecomplex.compute.cpu.lanes import LANES, inline, jit, load, store, total, zeros
from shapecomplex.compute.cpu.streamlines import BLOCK, VANISHING, Packed, block_buffers, near_ends
from shapecomplex.compute.cpu.vectors import (
    add_totals,
    dot,
    gaussian,
    get3,
    load3,
    minus,
    plus,
    store3,
    zero3,
)


@jit
def to_points(by_segments: Array, offsets: Array, firsts: Array) -> Array:
    """The adjoint of ``lay_out``."""
    out = np.zeros((offsets[-1], 3))
    for i in range(len(firsts)):
        for p in range(offsets[i], offsets[i + 1] - 1):
            column = firsts[i] + p - offsets[i]
            for k in range(3):
                out[p, k] += by_segments[k, column] / 2 - by_segments[3 + k, column]
                out[p + 1, k] += by_segments[k, column] / 2 + by_segments[3 + k, column]
    return out


@jit
def gradients(a: Packed, b: Packed, weights: Array) -> tuple[Array, Array, Array]:
    """Σ_j w_j <a_i, b_j> for each i, and its gradients in the segments and in the ends of a_i."""
    values, by_ends = np.zeros(len(a.counts)), np.zeros((len(a.counts), 6))
    by_segments, lanes = np.zeros(a.segments.shape), np.empty((6, LANES), np.float32)
    kernels, near = block_buffers()
    for low in range(0, len(weights), BLOCK):
        high = min(low + BLOCK, len(weights))
        for i in range(len(values)):
            found = near_ends(a.ends, i, b.ends, low, high, VANISHING, kernels, near)
            for column in range(a.firsts[i], a.firsts[i] + a.counts[i], LANES):
                x, u = load3(a.segments, 0, column), load3(a.segments, 3, column)
                by_x, by_u = zero3(), zero3()
                for n in range(found):
                    j = near[n]
                    along, pull, turn = _pair(x, u, b.segments, b.firsts[j], b.counts[j])
                    factor = weights[j] * kernels[j - low]
                    by_x, by_u = plus(by_x, -2 * factor, pull), plus(by_u, factor, turn)
                    values[i] += factor * along
                    for k in range(6):
                        by_ends[i, k] -= 2 * factor * along * (a.ends[k, i] - b.ends[k, j])
                store3(lanes, 0, 0, by_x)
                store3(lanes, 3, 0, by_u)
                for k in range(6):
                    for lane in range(LANES):
                        by_segments[k, column + lane] += lanes[k, lane]
    return values, by_segments, by_ends


@inline
def _pair(x: Any, u: Any, other: Array, low: int, size: int) -> Any:
    """Σ k u·v, and for each lane Σ k u·v (x - y) and Σ k v."""
    value, pull, turn = zeros(), zero3(), zero3()
    for step in range(size):
        j = np.uintp(low + step)
        d, v = minus(x, get3(other, 0, j)), get3(other, 3, j)
        k = gaussian(dot(d, d))
        term = k * dot(u, v)
        value += term
        pull, turn = plus(pull, term, d), plus(turn, k, v)
    return total(value), pull, turn


@jit
def own_gradients(a: Packed, weights: Array) -> tuple[Array, Array, Array]:
    """``gradients(a, a, weights)`` in two thirds of the time: a pair is taken once, for both."""
    values, by_ends = np.zeros(len(a.counts)), np.zeros((len(a.counts), 6))
    by_segments, (kernels, near) = np.zeros(a.segments.shape, np.float32), block_buffers()
    by_rows = np.empty((6 * a.counts.max(), LANES), np.float32)  # for i, and still in lanes
    tile = np.empty((a.counts.max(), LANES), np.float32)
    for i in range(len(values)):
        first, count = a.firsts[i], a.counts[i]
        for step in range(2 * count):
            store3(by_rows, 3 * step, 0, zero3())
        for low in range(0, i + 1, BLOCK):
            high = min(low + BLOCK, i + 1)
            for n in range(near_ends(a.ends, i, a.ends, low, high, VANISHING, kernels, near)):
                j, along = near[n], 0.0
                for_i = (j != i) * weights[j] * kernels[j - low]
                for_j = weights[i] * kernels[j - low]
                for column in range(a.firsts[j], a.firsts[j] + a.counts[j], LANES):
                    along += _both_ways(
                        a.segments, column, first, count, for_j, for_i, by_segments, by_rows, tile
                    )
                values[i] += for_i * along
                values[j] += for_j * along
                for k in range(6):
                    pull = 2 * along * (a.ends[k, i] - a.ends[k, j])
                    by_ends[i, k] -= for_i * pull
                    by_ends[j, k] += for_j * pull
        for step in range(count):
            add_totals(by_segments, 0, first + step, 2.0, load3(by_rows, 6 * step, 0))
            add_totals(by_segments, 3, first + step, 1.0, load3(by_rows, 6 * step + 3, 0))
    return values, by_segments.astype(np.float64), by_ends


@inline
def _both_ways(
    segments: Array,
    column: int,
    first: int,
    count: int,
    for_lanes: float,
    for_rows: float,
    by_lanes: Array,
    by_rows: Array,
    tile: Array,
) -> Any:
    """Σ k u·v of the lanes at ``column`` with ``count`` rows from ``first``. Adds to both sides."""
    x = load3(segments, 0, column)
    for step in range(count):
        d = minus(x, get3(segments, 0, np.uintp(first + step)))
        store(tile, (step, 0), dot(d, d))
    for step in range(count):
        store(tile, (step, 0), gaussian(load(tile, (step, 0))))
    u, turn, pull = load3(segments, 3, column), zero3(), zero3()
    for step in range(count):
        k, v = load(tile, (step, 0)), get3(segments, 3, np.uintp(first + step))
        turn = plus(turn, k, v)
        store(tile, (step, 0), k * dot(u, v))
        _add(by_rows, 6 * step + 3, 0, for_rows * k, u)
    for step in range(count):
        term, d = load(tile, (step, 0)), minus(x, get3(segments, 0, np.uintp(first + step)))
        pull = plus(pull, term, d)
        _add(by_rows, 6 * step, 0, for_rows * term, d)
    _add(by_lanes, 0, column, -2 * for_lanes, pull)
    _add(by_lanes, 3, column, for_lanes, turn)
    return total(dot(u, turn))


@inline
def _add(rows: Array, row: int, column: int, factor: Any, vector: Any) -> None:
    store3(rows, row, column, plus(load3(rows, row, column), factor, vector))
