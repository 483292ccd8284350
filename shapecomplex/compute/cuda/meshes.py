"""A mesh's distance: from its points to its Diracs, through a grid or a dense sum, and back."""

from typing import Any, NamedTuple

import numpy as np
from numba import cuda, float32

from shapecomplex.compute.backend import MOST_NODES, NODES_PER_WIDTH, REACH, Array, Points
from shapecomplex.compute.cuda import dense, grid
from shapecomplex.compute.cuda.resident import Resident
from shapecomplex.compute.cuda.runtime import (
    TILE,
    Floats1,
    Floats2,
    Floats3,
    Ints1,
    Ints2,
    Kernel,
    download,
    empty,
    inline,
    tiles,
    upload,
)
from shapecomplex.compute.cuda.vectors import (
    HALF,
    ONE,
    THREE,
    ZERO3,
    Vector,
    get3,
    minus,
    plus,
    set3,
    thread_item,
    times,
)

_FAR = np.float32(1e8)  # widths; it also stands for NaN


class Mesh(NamedTuple):
    cells: Any  # (2 or 3, m)
    weights: Any
    starts: Any  # each point's first entry in ``corners``
    corners: Any  # 3 × cell + corner, point by point


def mesh(cells: Array, weights: Array, count: int) -> Mesh:
    order = np.argsort(cells.ravel(), kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(cells.ravel(), minlength=count)))
    corners = 3 * (order // cells.shape[1]) + order % cells.shape[1]
    lists = upload(starts, np.int32), upload(corners, np.int32)
    return Mesh(upload(cells.T, np.int32), upload(weights), *lists)


def distance(
    given: Points, mesh: Mesh, origin: Array, width: float, target: grid.Spread | dense.Listed
) -> tuple[float, Points] | None:
    points, (corners, count) = Resident.of(given, origin), mesh.cells.shape
    rows, boxes, shift = empty(6, count), empty(2 * tiles(count), 3), points.origin - origin
    _diracs(tiles(count), rows, boxes, points.rows, mesh.cells, mesh.weights, width, *shift)
    if isinstance(target, grid.Spread):
        extent = download(boxes)
        nodes = np.prod(np.ptp(extent, axis=0) * NODES_PER_WIDTH + 2 * REACH + 4)
        if not (nodes < 2 * MOST_NODES and np.abs(extent).max() < _FAR):
            return None
        value, parts = grid.distance(rows, extent, target)
    else:
        value, parts = dense.distance(rows, target)
    out, unit = empty(3, len(points)), width ** (2 * (corners - 1))
    _diracs_adjoint(tiles(len(points)), out, parts, points.rows, *mesh, width, unit / width)
    return value * unit, Resident(out).like(given)


@inline
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@Kernel
def _diracs(
    out: Floats2,
    boxes: Floats2,
    points: Floats2,
    cells: Ints2,
    weights: Floats1,
    width: float,
    dx: float,
    dy: float,
    dz: float,
) -> None:
    """In widths. Each block also gives the two corners of the box around its centres."""
    centres, thread = cuda.shared.array((3, TILE), float32), cuda.threadIdx.x
    i, real = thread_item(cells.shape[1])
    a = get3(points, 0, cells[0, i])
    side = times(ONE / width, minus(get3(points, 0, cells[1, i]), a))
    centre, vector = times(HALF, side), side
    if cells.shape[0] == 3:
        other = times(ONE / width, minus(get3(points, 0, cells[2, i]), a))
        centre, vector = (
            times(ONE / THREE, plus(side, ONE, other)),
            times(HALF, _cross(side, other)),
        )
    centre = plus(centre, ONE / width, plus((dx, dy, dz), ONE, a))
    if real:
        set3(out, 0, i, centre)
        set3(out, 3, i, times(weights[i], vector))
    set3(centres, 0, thread, centre)
    cuda.syncthreads()
    if thread < 3:
        low, high = _FAR, -_FAR
        for j in range(TILE):
            x = centres[thread, j] if abs(centres[thread, j]) < _FAR else _FAR
            low, high = min(low, x), max(high, x)
        boxes[2 * cuda.blockIdx.x, thread], boxes[2 * cuda.blockIdx.x + 1, thread] = low, high


@Kernel
def _diracs_adjoint(
    out: Floats2,
    parts: Floats3,
    points: Floats2,
    cells: Ints2,
    weights: Floats1,
    starts: Ints1,
    corners: Ints1,
    width: float,
    factor: float,
) -> None:
    i, real = thread_item(points.shape[1])
    by_point = ZERO3
    for entry in range(starts[i], starts[i + 1]):
        cell, corner, by_centre, by_vector = corners[entry] // 3, corners[entry] % 3, ZERO3, ZERO3
        for part in range(parts.shape[0]):
            by_centre = plus(by_centre, ONE, get3(parts[part], 0, cell))
            by_vector = plus(by_vector, weights[cell], get3(parts[part], 3, cell))
        if cells.shape[0] == 2:
            by_point = plus(plus(by_point, HALF, by_centre), ONE if corner else -ONE, by_vector)
        else:
            b, c = cells[(corner + 1) % 3, cell], cells[(corner + 2) % 3, cell]
            turn = _cross(minus(get3(points, 0, b), get3(points, 0, c)), by_vector)
            by_point = plus(plus(by_point, ONE / THREE, by_centre), HALF / width, turn)
    if real:
        set3(out, 0, i, times(factor, by_point))
