"""Weighted currents: sums over pairs of streamlines. Lengths are in kernel widths.

With segments (x, u) and (y, v), and both end points as one vector of six, e and f,

    <s, t> = exp(-|e - f|²) Σ exp(-|x - y|²) u·v
"""

from typing import Any, NamedTuple

import numpy as np

from shapecomplex.compute.backend import Array
from shapecomplex.compute.cpu.lanes import LANES, inline, jit, load, store, total, zeros
from shapecomplex.compute.cpu.tiles import CHUNK, ROWS, fill, new_tile
from shapecomplex.compute.cpu.vectors import (
    dot,
    gaussian,
    get3,
    load3,
    minus,
    plus,
    row3,
    store3,
    zero3,
)

# Pairs whose end-point kernel is lower are skipped. They hold a few millionths of a norm.
VANISHING = 1e-7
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
    own: Array, i: int, ends: Array, low: int, high: int, least: float, kernels: Array, near: Array
) -> int:
    """Count and list those of a block whose end-point kernel with i is above ``least``."""
    start, end = get3(own, 0, i), get3(own, 3, i)
    for j in range(low, high, LANES):
        a, b = minus(start, load3(ends, 0, j)), minus(end, load3(ends, 3, j))
        store(kernels, (j - low,), gaussian(dot(a, a) + dot(b, b)))
    count = 0
    for j in range(max(high - low, 0)):
        near[np.uintp(count)] = low + j
        count += kernels[j] > least
    return count


@inline
def _along(own: Array, first: int, count: int, other: Array, low: int, size: int) -> Any:
    """The product of two streamlines as plain currents."""
    value = zeros()
    for column in range(first, first + count, LANES):
        x, u = load3(own, 0, column), load3(own, 3, column)
        for step in range(size):
            j = np.uintp(low + step)  # unsigned, or Numba tests each index for wrapping
            d = minus(x, get3(other, 0, j))
            value += gaussian(dot(d, d)) * dot(u, get3(other, 3, j))
    return total(value)


@inline
def block_buffers() -> tuple[Array, Array]:
    return np.empty(BLOCK, np.float32), np.empty(BLOCK, np.int64)


@jit
def own_products(a: Packed) -> Array:
    out = np.empty(len(a.counts))
    for i in range(len(out)):
        out[i] = _along(a.segments, a.firsts[i], a.counts[i], a.segments, a.firsts[i], a.counts[i])
    return out


@jit
def sums(a: Packed, b: Packed, weights: Array, earlier: bool) -> Array:
    """Σ_j w_j <a_i, b_j> for each i; over j < i alone if ``earlier``.

    The weighted segments of the near b_j are set side by side, and summed a chunk at a time.
    """
    out, (kernels, near) = np.zeros(len(a.counts)), block_buffers()
    chunk, tile = np.empty((6, CHUNK), np.float32), new_tile()
    rows = np.empty((a.counts.max() if len(out) else 0, 6), np.float32)
    for low in range(0, len(weights), BLOCK):
        for i in range(low if earlier else 0, len(out)):
            high = min(low + BLOCK, i if earlier else len(weights))
            found = near_ends(a.ends, i, b.ends, low, high, VANISHING, kernels, near)
            own, filled = rows[: a.counts[i] if found else 0], 0
            for step in range(len(own)):
                for k in range(6):
                    own[step, k] = a.segments[k, a.firsts[i] + step]
            for n in range(found):
                j = near[n]
                factor = weights[j] * kernels[j - low]
                for column in range(b.firsts[j], b.firsts[j] + b.counts[j], LANES):
                    store3(chunk, 0, filled, load3(b.segments, 0, column))
                    store3(chunk, 3, filled, plus(zero3(), factor, load3(b.segments, 3, column)))
                    filled += LANES
                    if filled == CHUNK:
                        out[i] += _with_chunk(own, chunk, filled, tile)
                        filled = 0
            if filled:
                out[i] += _with_chunk(own, chunk, filled, tile)
    return out


@jit
def _with_chunk(own: Array, chunk: Array, filled: int, tile: Array) -> float:
    """Σ k u·v, of the segments in the rows of ``own`` with those in the columns of ``chunk``."""
    value = zeros()
    for first in range(0, len(own), ROWS):
        rows = own[first : min(first + ROWS, len(own))]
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
