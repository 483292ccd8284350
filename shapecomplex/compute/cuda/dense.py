"""Sums over all pairs of Diracs. For a position x and a vector u, against others (y, v),

    current:  Σ exp(-|x - y|²) u·v          varifold:  Σ exp(-|x - y|²) (u·v)²

where a varifold's vectors were divided by the root of their length.
"""

import numpy as np
from numba import cuda, float32

from shapecomplex.compute.backend import Array, Diracs
from shapecomplex.compute.cuda.runtime import (
    TILE,
    Doubles3,
    Floats2,
    Kernel,
    download,
    empty,
    split,
    upload_rows,
)
from shapecomplex.compute.cuda.vectors import (
    ZERO,
    ZERO3,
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


def products(first: Diracs, second: Diracs, varifold: bool) -> tuple[Array, Diracs]:
    u, v = first.vectors, second.vectors
    if varifold:
        root = _root_length(u)
        u, v = u / root, v / _root_length(v)
    blocks = split(len(u), len(v))
    out = empty(blocks[1], 7, len(u), dtype=np.float64)
    _products(blocks, out, upload_rows(first.centres, u), upload_rows(second.centres, v), varifold)
    sums = download(out).sum(axis=0)
    values, by_u = sums[6], sums[3:6].T
    if varifold:  # through the square, and through u = n / √|n|
        by_u = 2 * by_u / root - u * (values[:, None] / root**3)
    return values, Diracs(-2 * sums[:3].T, by_u)


def _root_length(vectors: Array) -> Array:
    """√|n|, or 1 for a cell of no size, which then contributes nothing."""
    root = np.sqrt(np.linalg.norm(vectors, axis=1, keepdims=True))
    return np.where(root > 1e-30, root, 1.0)


@Kernel
def _products(out: Doubles3, first: Floats2, second: Floats2, varifold: bool) -> None:
    """With each term as k u·v, the rows are Σ term (x - y), Σ k v and Σ term."""
    tile, sums = cuda.shared.array((6, TILE), float32), out[cuda.blockIdx.y]
    i, real = thread_item(first.shape[1])
    x, u = get3(first, 0, i), get3(first, 3, i)
    if real:
        clear(sums, i)
    low, high, stride = block_tiles(second.shape[1])
    for start in range(low, high, stride):
        value, pull, turn = ZERO, ZERO3, ZERO3
        for j in range(load_tile(tile, second, start)):
            d, v = minus(x, get3(tile, 0, j)), get3(tile, 3, j)
            k, product = gaussian(d), dot(u, v)
            if varifold:
                k *= product
            value += k * product
            pull, turn = plus(pull, k * product, d), plus(turn, k, v)
        if real:  # each tile moves to float64, since the terms of a distance nearly cancel
            add3(sums, 0, i, pull)
            add3(sums, 3, i, turn)
            sums[6, i] += value
