"""What the kernels share: three-vectors as tuples, rows of coordinates, and tiles.

A loop that takes a kernel and also uses it is one long chain of dependent instructions, of which
a core overlaps few. Short loops over a tile, one after another, take about half the time.
"""

from typing import Any, TypeAlias

import numpy as np

from shapecomplex.compute.backend import Array
from shapecomplex.compute.cpu.lanes import LANES, exp2, inline, jit, load, store, total, zeros

Vector: TypeAlias = Any
ROWS, CHUNK = 16, 256  # the shape of a tile


def pack(*columns: Array) -> Array:
    """(n, k) arrays as float32 rows, padded with zeros to a whole number of lanes."""
    count = len(columns[0])
    rows = np.zeros((sum(c.shape[1] for c in columns), -(-count // LANES) * LANES), np.float32)
    np.concatenate([c.T for c in columns], out=rows[:, :count], casting="same_kind")
    return rows


def unpack(rows: Array, count: int) -> Array:
    return np.ascontiguousarray(rows[:, :count].T, dtype=np.float64)


@inline
def load3(rows: Array, row: int, i: int) -> Vector:
    return load(rows, (row, i)), load(rows, (row + 1, i)), load(rows, (row + 2, i))


@inline
def store3(rows: Array, row: int, i: int, v: Vector) -> None:
    store(rows, (row, i), v[0])
    store(rows, (row + 1, i), v[1])
    store(rows, (row + 2, i), v[2])


@inline
def get3(rows: Array, row: int, i: int) -> Vector:
    return rows[row, i], rows[row + 1, i], rows[row + 2, i]


@inline
def row3(rows: Array, i: int, column: int) -> Vector:
    return rows[i, column], rows[i, column + 1], rows[i, column + 2]


@inline
def point(points: Array, i: int) -> Vector:
    """From an array with one point per row."""
    return points[i, 0], points[i, 1], points[i, 2]


@inline
def add_totals(rows: Array, row: int, i: int, factor: float, v: Vector) -> None:
    rows[row, i] += factor * total(v[0])
    rows[row + 1, i] += factor * total(v[1])
    rows[row + 2, i] += factor * total(v[2])


@inline
def zero3() -> Vector:
    return zeros(), zeros(), zeros()


@inline
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def plus(a: Vector, factor: Any, b: Vector) -> Vector:
    """a + factor b"""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inline
def dot(a: Vector, b: Vector) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def gaussian(squared: Any) -> Any:
    """exp(-squared)"""
    return exp2(squared * -1.4426950408889634)


@inline
def new_tile() -> Array:
    return np.empty((ROWS, CHUNK), np.float32)


@jit
def fill(tile: Array, many: Array, start: int, stop: int, few: Array, cauchy: bool) -> None:
    """Sets tile[j, i] to the kernel of row j of ``few`` and column start + i of ``many``."""
    for i in range(start, stop, LANES):
        x = load3(many, 0, i)
        for j in range(len(few)):
            d = minus(x, row3(few, j, 0))
            store(tile, (j, i - start), dot(d, d))
    for i in range(0, stop - start, LANES):
        for j in range(len(few)):
            squared = load(tile, (j, i))
            store(tile, (j, i), 1.0 / (1.0 + squared) if cauchy else gaussian(squared))
