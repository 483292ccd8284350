"""Diracs spread onto a grid. With positions in grid steps of half a width,

    exp(-|x - y|² / 4) = π^(-3/2) Σ_nodes exp(-|x - node|² / 2) exp(-|y - node|² / 2)

A grid has the shape (components, nx, ny, nz). A current has 3 components. A varifold has 6: the
entries of n nᵀ / |n|, with √2 on those off the diagonal, which count twice.

A Dirac reaches a window of 8³ nodes, and the grid is cut into *bricks* of that size. A block fills
one brick from the Diracs that reach it, so no two threads write to one node.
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
    Floats3,
    Floats4,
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
    add3,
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
_REACHES = _COMPONENTS + 6  # whether the Dirac reaches the brick
_ROWS = _REACHES + 1
_COLUMNS = TILE + 1  # so that the rows of one column lie in different banks of shared memory
_NODES_PER_WIDTH = np.float32(NODES_PER_WIDTH)
_ROOT2, _TINY = np.float32(2**0.5), np.float32(1e-18)


class Spread(NamedTuple):
    nodes: Any
    corner: Array  # the first node, in steps from the origin
    squared_sum: float


def spread(target: Diracs, varifold: bool) -> Spread:
    nothing = Spread(upload(np.zeros((6 if varifold else 3, 1, 1, 1))), np.zeros(3, int), 0.0)
    return _difference(upload_rows(*target), target.centres, nothing)[0]


def from_diracs(source: Diracs, target: Spread) -> tuple[float, Diracs]:
    value, parts = distance(upload_rows(*source), source.centres, target)
    gradient = download(parts, 0).T
    return value, Diracs(gradient[:, :3], gradient[:, 3:])


def distance(rows: Any, extent: Array, target: Spread) -> tuple[float, Any]:
    """d² from Diracs (6, m) in the box around the points ``extent``, and its gradient (1, 6, m).

    The difference is formed around the Diracs alone; the rest of the target adds its norm.
    """
    (nodes, corner, inside), covered = _difference(rows, extent, target)
    out, scale = empty(1, *rows.shape), np.pi**-1.5
    _gather(tiles(rows.shape[1]), out, nodes, rows, 2 * scale, *corner)
    return scale * (inside + max(target.squared_sum - covered, 0.0)), out


def _difference(rows: Any, extent: Array, target: Spread) -> tuple[Spread, float]:
    """The Diracs less the target, and the squared sum of the target on the same nodes."""
    steps = extent.astype(np.float32) * _NODES_PER_WIDTH + HALF  # as _position has them
    corner = np.floor(steps.min(axis=0)).astype(int) - (REACH - 1)
    bricks = (np.floor(steps.max(axis=0)).astype(int) + REACH - corner) // _SIDE + 1
    nodes = empty(target.nodes.shape[0], *bricks * _SIDE)
    squares = empty(2, bricks.prod(), dtype=np.float64)
    shift = np.clip(corner - target.corner, -(2**30), 2**30)
    _spread(int(bricks.prod()), nodes, squares, rows, target.nodes, *corner, *shift)
    inside, covered = download(squares).sum(axis=1)
    return Spread(nodes, corner, float(inside)), float(covered)


@inline
def _position(rows: Any, axis: int, i: int) -> Any:
    """A Dirac's first node, in steps from the origin, and its position from there.

    The origin lies midway between nodes, so that a flat shape feels no pull out of its plane.
    """
    steps = rows[axis, i] * _NODES_PER_WIDTH + HALF
    first = int(math.floor(steps)) - (REACH - 1)  # noqa: RUF046  (a float in a kernel)
    return first, steps - np.float32(first)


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
def _load(tile: Any, rows: Any, i: int, origin: Vector, varifold: bool) -> None:
    """Into this thread's column: a Dirac's weights at the brick's nodes, and its components."""
    thread = cuda.threadIdx.x
    tile[_REACHES, thread] = ZERO
    for axis in range(3):
        first, position = _position(rows, axis, i)
        if abs(origin[axis] - first) >= _SIDE:
            return
        for step in range(_SIDE):
            node = origin[axis] + step - first
            weight = _weight(node, position)[0] if 0 <= node < _SIDE else ZERO
            tile[axis * _SIDE + step, thread] = weight
    diagonal, off = _components(get3(rows, 3, i), varifold)
    set3(tile, _COMPONENTS, thread, diagonal)
    set3(tile, _COMPONENTS + 3, thread, off)
    tile[_REACHES, thread] = ONE


@inline
def _add_tile(brick: Any, tile: Any, count: int) -> None:
    for j in range(count):
        for node in range(cuda.threadIdx.x, _NODES if tile[_REACHES, j] > ZERO else 0, TILE):
            a, b, c = _in_brick(node)
            weight = tile[a, j] * tile[_SIDE + b, j] * tile[2 * _SIDE + c, j]
            if weight > ZERO:
                add3(brick, 0, node, times(weight, get3(tile, _COMPONENTS, j)))
                add3(brick, 3, node, times(weight, get3(tile, _COMPONENTS + 3, j)))


@Kernel
def _spread(
    nodes: Floats4,
    squares: Doubles2,
    rows: Floats2,
    target: Floats4,
    x0: int,
    y0: int,
    z0: int,
    dx: int,
    dy: int,
    dz: int,
) -> None:
    """One brick of the Diracs less the target.

    Our first node is (x0, y0, z0) from the origin, and is the target's node (dx, dy, dz).
    """
    tile = cuda.shared.array((_ROWS, _COLUMNS), float32)
    brick = cuda.shared.array((6, _NODES), float32)
    sums = cuda.shared.array((2, TILE), float64)
    index, thread = cuda.blockIdx.x, cuda.threadIdx.x
    ny, nz = nodes.shape[2] // _SIDE, nodes.shape[3] // _SIDE
    origin = index // (ny * nz) * _SIDE, index // nz % ny * _SIDE, index % nz * _SIDE
    for node in range(thread, _NODES, TILE):
        for k in range(6):
            brick[k, node] = ZERO
    for start in range(0, rows.shape[1], TILE):
        cuda.syncthreads()
        if start + thread < rows.shape[1]:
            first = x0 + origin[0], y0 + origin[1], z0 + origin[2]
            _load(tile, rows, start + thread, first, nodes.shape[0] == 6)
        cuda.syncthreads()
        _add_tile(brick, tile, min(TILE, rows.shape[1] - start))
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
def _gather(
    out: Floats3, nodes: Floats4, rows: Floats2, scale: float, x0: int, y0: int, z0: int
) -> None:
    """The gradients of scale Σ nodes × spread(Diracs) in each position and vector."""
    along_z = cuda.local.array((2, _SIDE), float32)
    i, real = thread_item(rows.shape[1])
    if not real:
        return
    (x, px), (y, py), (z, pz) = _position(rows, 0, i), _position(rows, 1, i), _position(rows, 2, i)
    x, y, z, n, varifold = x - x0, y - y0, z - z0, get3(rows, 3, i), nodes.shape[0] == 6
    diagonal, off = _components(n, varifold)
    for c in range(_SIDE):
        along_z[0, c], along_z[1, c] = _weight(c, pz)
    by_position, by_diagonal, by_off = ZERO3, ZERO3, ZERO3
    for a in range(_SIDE):
        wx, slope_x = _weight(a, px)
        for b in range(_SIDE):
            wy, slope_y = _weight(b, py)
            for c in range(_SIDE):
                wz, slope_z = along_z[0, c], along_z[1, c]
                g = _node3(nodes, 0, x + a, y + b, z + c)
                g_off = _node3(nodes, 3, x + a, y + b, z + c) if varifold else ZERO3
                slopes = slope_x * wy * wz, wx * slope_y * wz, wx * wy * slope_z
                by_position = plus(by_position, dot(g, diagonal) + dot(g_off, off), slopes)
                by_diagonal = plus(by_diagonal, wx * wy * wz, g)
                by_off = plus(by_off, wx * wy * wz, g_off)
    by_vector = _components_adjoint(n, by_diagonal, by_off) if varifold else by_diagonal
    set3(out[0], 0, i, times(scale * _NODES_PER_WIDTH, by_position))
    set3(out[0], 3, i, times(scale, by_vector))
