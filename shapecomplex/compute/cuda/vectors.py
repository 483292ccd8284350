"""What the kernels share: three numbers as a tuple, tiles, and sums across a block.

Numba takes a literal such as 2.0 for float64, which most GPUs run 32 times slower or worse, so
kernels use the constants below.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numba import cuda

from shapecomplex.compute.cuda.runtime import TILE, inline

Vector: TypeAlias = tuple[Any, Any, Any]

ZERO, HALF, ONE, TWO, THREE = (np.float32(value) for value in (0, 0.5, 1, 2, 3))
ZERO3 = (ZERO, ZERO, ZERO)


@inline
def get3(rows: Any, row: int, i: int) -> Vector:
    return rows[row, i], rows[row + 1, i], rows[row + 2, i]


@inline
def set3(rows: Any, row: int, i: int, v: Vector) -> None:
    rows[row, i], rows[row + 1, i], rows[row + 2, i] = v


@inline
def add3(rows: Any, row: int, i: int, v: Vector) -> None:
    rows[row, i] += v[0]
    rows[row + 1, i] += v[1]
    rows[row + 2, i] += v[2]


@inline
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def times(factor: Any, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@inline
def plus(a: Vector, factor: Any, b: Vector) -> Vector:
    """a + factor b"""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inline
def dot(a: Vector, b: Vector) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def gaussian(d: Vector) -> Any:
    return math.exp(-(d[0] * d[0] + d[1] * d[1] + d[2] * d[2]))


@inline
def thread_item(count: int) -> tuple[int, bool]:
    """This thread's item, and whether it is real.

    A thread beyond the last item cannot leave, since its block waits for it at each tile. It
    repeats the last item, and writes nothing.
    """
    i = cuda.blockIdx.x * TILE + cuda.threadIdx.x
    return min(i, count - 1), i < count


@inline
def block_tiles(count: int) -> tuple[int, int, int]:
    """The range of the tiles that fall to this block, in a launch from ``split``."""
    return cuda.blockIdx.y * TILE, count, cuda.gridDim.y * TILE


@inline
def load_tile(tile: Any, rows: Any, start: int) -> int:
    """Copy columns from ``start`` on, and count them. All threads of a block must call it."""
    thread, count = cuda.threadIdx.x, min(TILE, rows.shape[1] - start)
    cuda.syncthreads()  # the last tile is no longer in use
    if thread < count:
        for row in range(rows.shape[0]):
            tile[row, thread] = rows[row, start + thread]
    cuda.syncthreads()
    return count


@inline
def clear(rows: Any, i: int) -> None:
    for row in range(rows.shape[0]):
        rows[row, i] = 0


@inline
def sum_columns(tile: Any) -> None:
    """Sums the columns into the first, in a fixed order. All threads of a block must call it."""
    thread, half = cuda.threadIdx.x, TILE // 2
    cuda.syncthreads()
    while half:
        if thread < half:
            for row in range(tile.shape[0]):
                tile[row, thread] += tile[row, thread + half]
        cuda.syncthreads()
        half //= 2
