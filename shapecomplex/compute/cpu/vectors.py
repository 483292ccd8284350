"""What the kernels share: three-vectors as tuples, rows of coordinates, and tiles.

A loop that takes a kernel and also uses it is one long chain of dependent instructions, of which
a core overlaps few. Short loops over a tile, one after another, take about half the time.
"""

from typing import Any, TypeAlias

import numpy as np

from shapecomplex.compute.backend import Array
from shapecomplex.compute.cpu.lanes import (
    LANES,
    exp2,
    inline,
    internal,
    load,
    store,
    total,
    zeros,
)

Vector: TypeAlias = Any
ROWS, CHUNK = 16, 256  # the shape of a tile
_SPREAD_BITS = np.array([int(f"{box:b}", 8) for box in range(64)], np.int32)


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
def add_lanes(rows: Array, row: int, column: int, factor: Any, v: Vector) -> None:
    store3(rows, row, column, plus(load3(rows, row, column), factor, v))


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


@internal
def bounds(points: Array) -> Array:
    """The lowest and the highest corner of points (n, 3). NaN is passed over."""
    box = np.empty((2, 3))
    for k in range(3):
        low, high = np.inf, -np.inf
        for i in range(len(points)):
            low = points[i, k] if points[i, k] < low else low
            high = points[i, k] if points[i, k] > high else high
        box[0, k], box[1, k] = low, high
    return box


@internal
def sorted_by(keys: Array, count: int) -> Array:
    """The stable order of keys from 0 to below ``count``."""
    order, ends = np.empty(len(keys), np.intp), np.zeros(count + 1, np.int32)
    for key in keys:
        ends[np.uintp(key + 1)] += 1
    for key in range(count):
        ends[key + 1] += ends[key]
    for i in range(len(keys)):
        order[np.uintp(ends[np.uintp(keys[i])])] = i
        ends[np.uintp(keys[i])] += 1
    return order


@internal
def morton_order(points: Array) -> Array:
    """The order of points (n, 3) along Morton's curve, which keeps neighbours together."""
    box, keys = bounds(points), np.zeros(len(points), np.intp)
    side = 8 if len(points) < 200 else 32 if len(points) < 12_000 else 64
    size = max(box[1, 0] - box[0, 0], box[1, 1] - box[0, 1], box[1, 2] - box[0, 2], 1e-300)
    for k in range(3):
        for i in range(len(points)):
            place = (points[i, k] - box[0, k]) * (side / size)
            # A wild trial step gives some order, and any will do.
            keys[i] |= (
                _SPREAD_BITS[np.uintp(min(place, side - 1)) if place > 0 else np.uintp(0)] << k
            )
    return sorted_by(keys, side**3)


@internal
def aligned(length: int, rows: int, columns: int) -> Array:
    """Zeros whose lanes each lie in one line of the cache, which saves a fifth of a sum's time."""
    size = length * rows * columns
    room = np.zeros(size + LANES, np.float32)
    skipped = -np.intp(room.ctypes.data // 4) % LANES
    return room[skipped : skipped + size].reshape(length, rows, columns)


@inline
def new_tile() -> Array:
    return aligned(1, ROWS, CHUNK)[0]


@inline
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
