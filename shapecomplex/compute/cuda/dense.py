"""Sums over all pairs of Diracs. For a position x and a vector u, against others (y, v),

    current:  Σ exp(-|x - y|²) u·v          varifold:  Σ exp(-|x - y|²) (u·v)²

where a varifold's vectors are first divided by the root of their length.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import cuda, float32

from shapecomplex.compute.backend import Array, Diracs
from shapecomplex.compute.cuda.resident import total
from shapecomplex.compute.cuda.runtime import (
    TILE,
    Doubles2,
    Floats2,
    Floats3,
    Kernel,
    download,
    empty,
    inline,
    split,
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
    set3,
    thread_item,
    times,
)

_TINY = np.float32(1e-30)


class Listed(NamedTuple):
    rows: Any
    norm: float
    varifold: bool


def products(first: Diracs, second: Diracs, varifold: bool) -> tuple[Array, Diracs]:
    blocks, out = _room(len(first.centres), len(second.centres))
    _products(blocks, *out, upload_rows(*first), upload_rows(*second), varifold, 1, 1)
    gradient = download(out[0]).sum(axis=0).T
    return download(out[1]).sum(axis=0), Diracs(gradient[:, :3], gradient[:, 3:])


def listed(target: Diracs, varifold: bool) -> Listed:
    return Listed(upload_rows(*target), products(target, target, varifold)[0].sum(), varifold)


def distance(rows: Any, target: Listed) -> tuple[float, Any]:
    """d² from Diracs (6, m), and its gradient in them as parts (k, 6, m) to be added."""
    blocks, out = _room(rows.shape[1], max(rows.shape[1], target.rows.shape[1]))
    _products(blocks, *out, rows, rows, target.varifold, 1, 2)
    _products(blocks, *out, rows, target.rows, target.varifold, -2, -2)
    return max(total(out[1]) + target.norm, 0.0), out[0]


def _room(count: int, others: int) -> tuple[tuple[int, int], tuple[Any, Any]]:
    blocks = split(count, others)
    return blocks, (empty(blocks[1], 6, count), empty(blocks[1], count, dtype=np.float64))


@inline
def _over_root(n: Vector, varifold: bool) -> Any:
    """1 / √|n| for a varifold. A cell of no size contributes nothing, whatever this is."""
    squared = dot(n, n)
    return ONE / math.sqrt(math.sqrt(squared)) if varifold and squared > _TINY else ONE


@Kernel
def _products(
    gradients: Floats3,
    values: Doubles2,
    first: Floats2,
    second: Floats2,
    varifold: bool,
    of_value: float,
    of_gradient: float,
) -> None:
    """Each Dirac's sum and its gradient, times these factors. Negative ones add to the last."""
    tile, part = cuda.shared.array((6, TILE), float32), cuda.blockIdx.y
    i, real = thread_item(first.shape[1])
    scale, thread = _over_root(get3(first, 3, i), varifold), cuda.threadIdx.x
    x, u = get3(first, 0, i), times(scale, get3(first, 3, i))
    if real and of_value > ZERO:
        clear(gradients[part], i)
        values[part, i] = 0
    low, high, stride = block_tiles(second.shape[1])
    for start in range(low, high, stride):
        value, pull, turn, count = ZERO, ZERO3, ZERO3, load_tile(tile, second, start)
        if thread < count:
            v = get3(tile, 3, thread)
            set3(tile, 3, thread, times(_over_root(v, varifold), v))
        cuda.syncthreads()
        for j in range(count):
            d, v = minus(x, get3(tile, 0, j)), get3(tile, 3, j)
            k, product = gaussian(d), dot(u, v)
            if varifold:
                k *= product
            value += k * product
            pull, turn = plus(pull, k * product, d), plus(turn, k, v)
        if varifold:  # through the square, and through u = n / √|n|
            turn = plus(times(TWO * scale, turn), -value * scale * scale * scale, u)
        if real:  # each tile's value moves to float64, since the terms of a distance nearly cancel
            add3(gradients[part], 0, i, times(-TWO * of_gradient, pull))
            add3(gradients[part], 3, i, times(of_gradient, turn))
            values[part, i] += of_value * value
