"""The centre and the vector of each segment or triangle, and their adjoint.

A segment (a, b) has the vector b - a, and a triangle (a, b, c) has (b - a) × (c - a) / 2. These
are small differences of large coordinates, and so are taken in float64.
"""

from typing import Any

import numpy as np

from shapecomplex.compute.backend import Array, Diracs
from shapecomplex.compute.cuda.runtime import (
    Doubles1,
    Doubles2,
    Ints1,
    Ints2,
    Kernel,
    download,
    empty,
    inline,
    tiles,
    upload,
)
from shapecomplex.compute.cuda.vectors import Vector, get3, minus, own_item, plus, set3, times


def diracs(points: Array, cells: Array, weights: Array) -> Diracs:
    out = empty(6, len(cells), dtype=np.float64)
    _diracs(tiles(len(cells)), out, *_mesh(points, cells, weights))
    found = download(out)
    return Diracs(found[:3].T, found[3:].T)


def diracs_adjoint(points: Array, cells: Array, weights: Array, gradient: Diracs) -> Array:
    corners = np.argsort(cells, axis=None, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(cells.ravel(), minlength=len(points))))
    out = empty(3, len(points), dtype=np.float64)
    _diracs_adjoint(
        tiles(len(points)),
        out,
        upload(np.column_stack(gradient).T, np.float64),
        upload(corners, np.int32),
        upload(starts, np.int32),
        *_mesh(points, cells, weights),
    )
    return download(out).T


def _mesh(points: Array, cells: Array, weights: Array) -> tuple[Any, Any, Any]:
    return upload(points.T, np.float64), upload(cells, np.int32), upload(weights, np.float64)


@inline
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@Kernel
def _diracs(out: Doubles2, points: Doubles2, cells: Ints2, weights: Doubles1) -> None:
    i, real = own_item(cells.shape[0])
    if not real:
        return
    a, b = get3(points, 0, cells[i, 0]), get3(points, 0, cells[i, 1])
    if cells.shape[1] == 2:
        centre, vector = times(0.5, plus(a, 1.0, b)), minus(b, a)
    else:
        c = get3(points, 0, cells[i, 2])
        centre = times(1 / 3, plus(plus(a, 1.0, b), 1.0, c))
        vector = times(0.5, _cross(minus(b, a), minus(c, a)))
    set3(out, 0, i, centre)
    set3(out, 3, i, times(weights[i], vector))


@Kernel
def _diracs_adjoint(
    out: Doubles2,
    gradient: Doubles2,
    corners: Ints1,
    starts: Ints1,
    points: Doubles2,
    cells: Ints2,
    weights: Doubles1,
) -> None:
    """Point p is the entries ``corners[starts[p]:starts[p + 1]]`` of the flattened cells."""
    p, real = own_item(points.shape[1])
    if not real:
        return
    size, total = cells.shape[1], (0.0, 0.0, 0.0)
    for entry in range(starts[p], starts[p + 1]):
        i, corner = corners[entry] // size, corners[entry] % size
        total, g = plus(total, 1 / size, get3(gradient, 0, i)), get3(gradient, 3, i)
        if size == 2:
            total = plus(total, weights[i] if corner else -weights[i], g)
        else:
            b, c = cells[i, (corner + 1) % 3], cells[i, (corner + 2) % 3]
            edge = minus(get3(points, 0, b), get3(points, 0, c))
            total = plus(total, weights[i] / 2, _cross(edge, g))
    set3(out, 0, p, total)
