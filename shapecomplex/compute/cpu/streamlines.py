"""Weighted currents: sums over pairs of streamlines, and their gradients, in kernel widths.

With segments (x, u) and (y, v), and both end points as one vector of six, e and f,

    <s, t> = exp(-|e - f|²) Σ exp(-|x - y|²) u·v

The lanes hold 16 segments of one streamline, so its gradient needs no sums across them.
"""

from typing import Any, NamedTuple

import numpy as np

from shapecomplex.compute.backend import Array
from shapecomplex.compute.cpu.lanes import LANES, inline, internal, jit, load, store, total, zeros
from shapecomplex.compute.cpu.vectors import (
    CHUNK,
    ROWS,
    add_lanes,
    add_totals,
    aligned,
    dot,
    fill,
    gaussian,
    get3,
    load3,
    minus,
    new_tile,
    plus,
    row3,
    store3,
    zero3,
)

# Pairs whose end-point kernel is lower are skipped. They hold a few millionths of a norm.
VANISHING = 1e-7
_GOLDEN = 0.6180339887498949
BLOCK = 512  # streamlines that stay in the cache while all others pass them


class Packed(NamedTuple):
    segments: Array  # rows x and u; each streamline is padded to whole lanes with u = 0
    firsts: Array  # each streamline's first column
    counts: Array  # and its number of segments
    ends: Array  # six rows


@jit
def lay_out(points: Array, offsets: Array, firsts: Array, segments: Array) -> None:
    for i in range(len(firsts)):
        for p in range(offsets[i], offsets[i + 1] - 1):
            column = firsts[i] + p - offsets[i]
            for k in range(3):
                segments[k, column] = (points[p + 1, k] + points[p, k]) / 2
                segments[3 + k, column] = points[p + 1, k] - points[p, k]


@inline
def near_ends(
    query_ends: Array,
    i: int,
    ends: Array,
    low: int,
    high: int,
    least: float,
    kernels: Array,
    near: Array,
) -> int:
    """Count and list those of a block whose end-point kernel with i is above ``least``."""
    start, end = get3(query_ends, 0, i), get3(query_ends, 3, i)
    for j in range(low, high, LANES):
        a, b = minus(start, load3(ends, 0, j)), minus(end, load3(ends, 3, j))
        store(kernels, (j - low,), gaussian(dot(a, a) + dot(b, b)))
    count = 0
    for j in range(max(high - low, 0)):
        near[np.uintp(count)] = low + j
        count += kernels[j] > least
    return count


@inline
def _along(segments: Array, first: int, count: int, other: Array, low: int, size: int) -> Any:
    """The product of two streamlines as plain currents."""
    value = zeros()
    for column in range(first, first + count, LANES):
        x, u = load3(segments, 0, column), load3(segments, 3, column)
        for step in range(size):
            j = np.uintp(low + step)  # unsigned, or Numba tests each index for wrapping
            d = minus(x, get3(other, 0, j))
            value += gaussian(dot(d, d)) * dot(u, get3(other, 3, j))
    return total(value)


@inline
def block_buffers() -> tuple[Array, Array]:
    return np.empty(BLOCK, np.float32), np.empty(BLOCK, np.int64)


@jit
def squared_norms(a: Packed) -> Array:
    out = np.empty(len(a.counts))
    for i in range(len(out)):
        out[i] = _along(a.segments, a.firsts[i], a.counts[i], a.segments, a.firsts[i], a.counts[i])
    return out


@jit
def sums(a: Packed, b: Packed, weights: Array, earlier: bool, drawn: int) -> Array:
    """Σ_j w_j <a_i, b_j> for each i; over j < i alone if ``earlier``.

    The weighted segments of the near b_j are set side by side, and summed a chunk at a time.
    With ``drawn``, the factors w_j k_j add up, and a b_j is taken whenever they pass a quantum.
    """
    out, (kernels, near) = np.zeros(len(a.counts)), block_buffers()
    chunk, tile = aligned(1, 6, CHUNK)[0], new_tile()
    rows = np.empty((a.counts.max() if len(out) else 0, 6), np.float32)
    quanta, owed = np.zeros(len(out)), np.empty(len(out))
    for i in range(len(out) if drawn else 0):
        for low in range(0, len(weights), BLOCK):
            high = min(low + BLOCK, len(weights))
            for n in range(near_ends(a.ends, i, b.ends, low, high, VANISHING, kernels, near)):
                quanta[i] += weights[near[n]] * kernels[near[n] - low] / drawn
        owed[i] = quanta[i] * (i * _GOLDEN % 1)
    for low in range(0, len(weights), BLOCK):
        for i in range(low if earlier else 0, len(out)):
            high = min(low + BLOCK, i if earlier else len(weights))
            found = near_ends(a.ends, i, b.ends, low, high, VANISHING, kernels, near)
            segments, filled = rows[: a.counts[i] if found else 0], 0
            for step in range(len(segments)):
                for k in range(6):
                    segments[step, k] = a.segments[k, a.firsts[i] + step]
            for n in range(found):
                j = near[n]
                factor = weights[j] * kernels[j - low]
                if 0 < factor < quanta[i]:
                    owed[i] += factor
                    if owed[i] < quanta[i]:
                        continue
                    owed[i], factor = owed[i] - quanta[i], quanta[i]
                for column in range(b.firsts[j], b.firsts[j] + b.counts[j], LANES):
                    store3(chunk, 0, filled, load3(b.segments, 0, column))
                    store3(chunk, 3, filled, plus(zero3(), factor, load3(b.segments, 3, column)))
                    filled += LANES
                    if filled == CHUNK:
                        out[i] += _with_chunk(segments, chunk, filled, tile)
                        filled = 0
            if filled:
                out[i] += _with_chunk(segments, chunk, filled, tile)
    return out


@internal
def _with_chunk(segments: Array, chunk: Array, filled: int, tile: Array) -> float:
    """Σ k u·v, of the rows of ``segments`` with the columns of ``chunk``."""
    value = zeros()
    for first in range(0, len(segments), ROWS):
        rows = segments[first : min(first + ROWS, len(segments))]
        fill(tile, chunk, 0, filled, rows, False)
        for column in range(0, filled, LANES):
            turn = zero3()
            for j in range(len(rows)):
                turn = plus(turn, load(tile, (j, column)), row3(rows, j, 3))
            value += dot(turn, load3(chunk, 3, column))
    return total(value)


@jit
def row(a: Packed, i: int) -> Array:
    """<a_i, a_j> for each j."""
    out = np.zeros(len(a.counts))
    kernels, near = block_buffers()
    first, count = a.firsts[i], a.counts[i]
    for low in range(0, len(out), BLOCK):
        high = min(low + BLOCK, len(out))
        for n in range(near_ends(a.ends, i, a.ends, low, high, VANISHING, kernels, near)):
            j = near[n]
            along = _along(a.segments, first, count, a.segments, a.firsts[j], a.counts[j])
            out[j] = kernels[j - low] * along
    return out


@jit
def likeness(a: Packed, norms: Array, enough: float) -> Array:
    """Each streamline's largest cosine with another. The search stops at ``enough``."""
    out = np.zeros(len(norms))
    kernels, near = block_buffers()
    blocks = -(-len(out) // BLOCK)
    for i in range(len(out)):
        first, count = a.firsts[i], a.counts[i]
        for block in range(blocks):
            low = (i // BLOCK + block) % blocks * BLOCK  # in a sorted bundle its like are close by
            high, least = min(low + BLOCK, len(out)), max(out[i], VANISHING)
            for n in range(near_ends(a.ends, i, a.ends, low, high, least, kernels, near)):
                j = near[n]
                # The end-point kernel bounds the cosine.
                if j != i and out[i] < min(kernels[j - low], enough) and norms[i] * norms[j] > 0:
                    along = _along(a.segments, first, count, a.segments, a.firsts[j], a.counts[j])
                    out[i] = max(out[i], kernels[j - low] * along / (norms[i] * norms[j]))
            if out[i] >= enough:
                break
    return out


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
def self_gradients(a: Packed, weights: Array) -> tuple[Array, Array, Array]:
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
        add_lanes(by_rows, 6 * step + 3, 0, for_rows * k, u)
    for step in range(count):
        term, d = load(tile, (step, 0)), minus(x, get3(segments, 0, np.uintp(first + step)))
        pull = plus(pull, term, d)
        add_lanes(by_rows, 6 * step, 0, for_rows * term, d)
    add_lanes(by_lanes, 0, column, -2 * for_lanes, pull)
    add_lanes(by_lanes, 3, column, for_lanes, turn)
    return total(dot(u, turn))
