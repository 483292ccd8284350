"""Diracs spread onto a grid. With positions in grid steps of half a width,

    exp(-|x - y|² / 4) = π^(-3/2) Σ_nodes exp(-|x - node|² / 2) exp(-|y - node|² / 2)

A grid has the shape (components, nx, ny, nz). A current has 3 components. A varifold has 6: the
entries of n nᵀ / |n|, with √2 on those off the diagonal, which count twice.

A Dirac reaches a window of 8³ nodes, and the grid is cut into *bricks* of that size. Diracs are
sorted by the brick in which their window starts. A block then fills one brick from the Diracs of
eight, and no two threads write to one node.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import cuda, float32, float64

from shapecomplex.compute.backend import NODES_PER_WIDTH, REACH, Array, Diracs
from shapecomplex.compute.cuda.runtime import (
    TILE,
    Doubles2,
    Floats2,
    Floats4,
    Ints1,
    Ints2,
    Kernel,
    download,
    empty,
    inline,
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
    dot,
    get3,
    plus,
    set3,
    sum_columns,
    thread_item,
    times,
)

_SIDE = 2 * REACH  # of a window and of a brick
_NODES = _SIDE**3
_COMPONENTS = 3 * _SIDE  # their first row in a tile, after the weights along each axis
_ROWS = _COMPONENTS + 6
_COLUMNS = TILE + 1  # so that the rows of one column lie in different banks of shared memory
_ROOT2, _TINY = np.float32(2**0.5), np.float32(1e-18)


class Spread(NamedTuple):
    nodes: Any
    corner: Array  # the first node, in steps from the origin
    squared_sum: float


class _Sorted(NamedTuple):
    order: Array
    corner: Array
    bricks: Array  # along each axis
    starts: Any  # each brick's first Dirac
    windows: Any  # each Dirac's first node
    rows: Any  # its position from there, and its vector


def spread(target: Diracs, varifold: bool) -> Spread:
    diracs = _sorted(target)
    nothing = Spread(upload(np.zeros((6 if varifold else 3, 1, 1, 1))), diracs.corner, 0.0)
    nodes, squared_sum, _ = _difference(diracs, nothing)
    return Spread(nodes, diracs.corner, squared_sum)


def distance(source: Diracs, target: Spread) -> tuple[float, Diracs]:
    # The difference is formed around the source alone; the rest of the target adds its norm.
    diracs = _sorted(source)
    nodes, inside, covered = _difference(diracs, target)
    count, scale = len(diracs.order), np.pi**-1.5
    out, gradient = empty(6, count), np.empty((count, 6))
    _gather(tiles(count), out, nodes, diracs.windows, diracs.rows)
    gradient[diracs.order] = 2 * scale * download(out).T
    value = scale * (inside + max(target.squared_sum - covered, 0.0))
    return value, Diracs(NODES_PER_WIDTH * gradient[:, :3], gradient[:, 3:])


def _sorted(diracs: Diracs) -> _Sorted:
    # The origin lies midway between nodes, so that a flat shape feels no pull out of its plane.
    steps = np.ascontiguousarray(diracs.centres.T) * NODES_PER_WIDTH + 0.5
    first = np.floor(steps).astype(int) - (REACH - 1)
    corner = first.min(axis=1)
    windows = first - corner[:, None]
    bricks = (windows.max(axis=1) + _SIDE - 1) // _SIDE + 1
    homes = np.ravel_multi_index(tuple(windows // _SIDE), tuple(bricks))
    order = np.argsort(homes, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(homes, minlength=bricks.prod())))
    return _Sorted(
        order,
        corner,
        bricks,
        upload(starts, np.int32),
        upload(windows[:, order], np.int32),
        upload_rows((steps - first).T[order], diracs.vectors[order]),
    )


def _difference(diracs: _Sorted, target: Spread) -> tuple[Any, float, float]:
    """The Diracs less the target, its squared sum, and that of the target on the same nodes."""
    count = int(diracs.bricks.prod())
    nodes = empty(target.nodes.shape[0], *diracs.bricks * _SIDE)
    squares = empty(2, count, dtype=np.float64)
    shift = np.clip(diracs.corner - target.corner, -(2**30), 2**30)
    _spread(count, nodes, squares, diracs.starts, diracs.windows, diracs.rows, target.nodes, *shift)
    inside, covered = download(squares).sum(axis=1)
    return nodes, float(inside), float(covered)


@inline
def _weight(node: int, position: Any) -> Any:
    """The weight of a node of the window, and its derivative in the position."""
    d = np.float32(node) - position
    weight = math.exp(-HALF * d * d)
    return weight, d * weight


@inline
def _unit(n: Vector) -> Vector:
    length: Any = math.sqrt(dot(n, n))
    return times(ONE / max(length, _TINY), n)


@inline
def _components(n: Vector, varifold: bool) -> tuple[Vector, Vector]:
    if not varifold:
        return n, ZERO3
    u, v, w = _unit(n)
    return (n[0] * u, n[1] * v, n[2] * w), times(_ROOT2, (n[0] * v, n[0] * w, n[1] * w))


@inline
def _components_adjoint(n: Vector, g: Vector, off: Vector) -> Vector:
    """The gradient of nᵀG n / |n| is 2 G u - (uᵀG u) u, with u = n / |n|."""
    u, (xy, xz, yz) = _unit(n), times(ONE / _ROOT2, off)
    turned = dot((g[0], xy, xz), u), dot((xy, g[1], yz), u), dot((xz, yz, g[2]), u)
    return plus(times(TWO, turned), -dot(u, turned), u)


@inline
def _in_brick(node: int) -> tuple[int, int, int]:
    return node // (_SIDE * _SIDE), node // _SIDE % _SIDE, node % _SIDE


@inline
def _load(tile: Any, windows: Any, rows: Any, i: int, origin: Vector, varifold: bool) -> None:
    """Into this thread's column: a Dirac's weights at the brick's nodes, and its components."""
    thread = cuda.threadIdx.x
    for axis in range(3):
        for step in range(_SIDE):
            node = origin[axis] + step - windows[axis, i]
            weight = _weight(node, rows[axis, i])[0] if 0 <= node < _SIDE else ZERO
            tile[axis * _SIDE + step, thread] = weight
    diagonal, off = _components(get3(rows, 3, i), varifold)
    set3(tile, _COMPONENTS, thread, diagonal)
    set3(tile, _COMPONENTS + 3, thread, off)


@inline
def _add_tile(brick: Any, tile: Any, count: int) -> None:
    for node in range(cuda.threadIdx.x, _NODES, TILE):
        a, b, c = _in_brick(node)
        diagonal, off = get3(brick, 0, node), get3(brick, 3, node)
        for j in range(count):
            weight = tile[a, j] * tile[_SIDE + b, j] * tile[2 * _SIDE + c, j]
            if weight > ZERO:
                diagonal = plus(diagonal, weight, get3(tile, _COMPONENTS, j))
                off = plus(off, weight, get3(tile, _COMPONENTS + 3, j))
        set3(brick, 0, node, diagonal)
        set3(brick, 3, node, off)


@Kernel
def _spread(
    nodes: Floats4,
    squares: Doubles2,
    starts: Ints1,
    windows: Ints2,
    rows: Floats2,
    target: Floats4,
    dx: int,
    dy: int,
    dz: int,
) -> None:
    """One brick of the Diracs less the target, whose node (dx, dy, dz) is the first of ours."""
    tile = cuda.shared.array((_ROWS, _COLUMNS), float32)
    brick = cuda.shared.array((6, _NODES), float32)
    sums = cuda.shared.array((2, TILE), float64)
    index, thread = cuda.blockIdx.x, cuda.threadIdx.x
    ny, nz = nodes.shape[2] // _SIDE, nodes.shape[3] // _SIDE
    bx, by, bz = index // (ny * nz), index // nz % ny, index % nz
    origin = bx * _SIDE, by * _SIDE, bz * _SIDE
    for node in range(thread, _NODES, TILE):
        for k in range(6):
            brick[k, node] = ZERO
    for x in range(max(bx - 1, 0), bx + 1):
        for y in range(max(by - 1, 0), by + 1):
            column = (x * ny + y) * nz  # along z the two bricks' Diracs follow each other
            high = starts[column + bz + 1]
            for start in range(starts[column + max(bz - 1, 0)], high, TILE):
                cuda.syncthreads()
                if start + thread < high:
                    _load(tile, windows, rows, start + thread, origin, nodes.shape[0] == 6)
                cuda.syncthreads()
                _add_tile(brick, tile, min(TILE, high - start))
    inside, covered, (_, tx, ty, tz) = 0.0, 0.0, target.shape
    for node in range(thread, _NODES, TILE):
        a, b, c = _in_brick(node)
        x, y, z = origin[0] + a, origin[1] + b, origin[2] + c
        shared = 0 <= x + dx < tx and 0 <= y + dy < ty and 0 <= z + dz < tz
        for k in range(nodes.shape[0]):
            other = target[k, x + dx, y + dy, z + dz] if shared else ZERO
            gap = brick[k, node] - other
            nodes[k, x, y, z] = gap
            inside += np.float64(gap * gap)
            covered += np.float64(other * other)
    sums[0, thread], sums[1, thread] = inside, covered
    sum_columns(sums)
    if thread == 0:
        squares[0, index], squares[1, index] = sums[0, 0], sums[1, 0]


@inline
def _node3(nodes: Any, k: int, x: int, y: int, z: int) -> Vector:
    return nodes[k, x, y, z], nodes[k + 1, x, y, z], nodes[k + 2, x, y, z]


@Kernel
def _gather(out: Floats2, nodes: Floats4, windows: Ints2, rows: Floats2) -> None:
    """The gradients of Σ nodes × spread(Diracs) in each position and vector."""
    along_z = cuda.local.array((2, _SIDE), float32)
    i, real = thread_item(rows.shape[1])
    if not real:
        return
    (x, y, z), n, varifold = get3(windows, 0, i), get3(rows, 3, i), nodes.shape[0] == 6
    diagonal, off = _components(n, varifold)
    for c in range(_SIDE):
        along_z[0, c], along_z[1, c] = _weight(c, rows[2, i])
    by_position, by_diagonal, by_off = ZERO3, ZERO3, ZERO3
    for a in range(_SIDE):
        wx, slope_x = _weight(a, rows[0, i])
        for b in range(_SIDE):
            wy, slope_y = _weight(b, rows[1, i])
            for c in range(_SIDE):
                wz, slope_z = along_z[0, c], along_z[1, c]
                g = _node3(nodes, 0, x + a, y + b, z + c)
                g_off = _node3(nodes, 3, x + a, y + b, z + c) if varifold else ZERO3
                slopes = slope_x * wy * wz, wx * slope_y * wz, wx * wy * slope_z
                by_position = plus(by_position, dot(g, diagonal) + dot(g_off, off), slopes)
                by_diagonal = plus(by_diagonal, wx * wy * wz, g)
                by_off = plus(by_off, wx * wy * wz, g_off)
    set3(out, 0, i, by_position)
    set3(out, 3, i, _components_adjoint(n, by_diagonal, by_off) if varifold else by_diagonal)
