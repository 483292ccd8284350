"""Points, and gradients in them, that stay on the device between a step's kernels."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numba import cuda, float64

from shapecomplex.compute.backend import Array, Points
from shapecomplex.compute.cuda.runtime import (
    TILE,
    Doubles2,
    Floats1,
    Floats2,
    Kernel,
    download,
    empty,
    tiles,
    upload,
    upload_rows,
)
from shapecomplex.compute.cuda.vectors import (
    TWO,
    dot,
    get3,
    minus,
    plus,
    set3,
    sum_columns,
    thread_item,
    times,
)


class Resident:
    """``origin`` + ``rows``, which are (3, n) in float32. That of a gradient is zero."""

    def __init__(self, rows: Any, origin: Array | None = None) -> None:
        self.rows, self.origin = rows, np.zeros(3) if origin is None else origin

    @classmethod
    def of(cls, points: Points, origin: Array | None = None) -> "Resident":
        """An array is uploaded around ``origin``, or around its mean."""
        if isinstance(points, Resident):
            return points
        origin = points.mean(axis=0) if origin is None else origin
        return cls(upload_rows(points - origin), origin)

    def like(self, given: Points) -> Points:
        """Fetched, unless ``given`` is resident too."""
        return self if isinstance(given, Resident) else np.asarray(self)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.ascontiguousarray(download(self.rows).T + self.origin)

    def __len__(self) -> int:
        return int(self.rows.shape[1])

    def __rmul__(self, factor: float) -> "Resident":
        rows = empty(*self.rows.shape)
        _copy(tiles(len(self)), rows, 0, self.rows, 0, len(self), factor, 0, 0, 0)
        return Resident(rows, factor * self.origin)

    def copy(self) -> "Resident":
        return 1.0 * self

    def __getitem__(self, which: slice | Array) -> "Resident":
        if isinstance(which, slice) and which == slice(None):
            return self
        runs = list(self._runs(which))
        rows = empty(3, sum(count for _, _, count in runs))
        for start, place, count in runs:
            _copy(tiles(count), rows, place, self.rows, start, count, 1, 0, 0, 0)
        return Resident(rows, self.origin)

    def __setitem__(self, which: slice | Array, points: Points) -> None:
        part = Resident.of(points, self.origin)
        for start, place, count in self._runs(which):
            shift = part.origin - self.origin
            _copy(tiles(count), self.rows, start, part.rows, place, count, 1, *shift)

    def _runs(self, which: slice | Array) -> Iterator[tuple[int, int, int]]:
        """Where each run of rows starts, here and among those chosen, and its length."""
        rows = np.arange(len(self))[which]
        cuts = [0, *(np.flatnonzero(np.diff(rows) != 1) + 1), len(rows)]
        return ((int(rows[low]), int(low), int(high - low)) for low, high in pairwise(cuts))


class Landmarks(NamedTuple):
    points: Resident
    weights: Any


def landmarks(points: Array, weights: Array) -> Landmarks:
    return Landmarks(Resident.of(points), upload(weights))


def landmark_distance(given: Points, target: Landmarks) -> tuple[float, Points]:
    points = Resident.of(given, target.points.origin)
    pulls, values = empty(3, len(points)), empty(1, len(points), dtype=np.float64)
    shift = points.origin - target.points.origin
    _gaps(
        tiles(len(points)), pulls, values, points.rows, target.points.rows, target.weights, *shift
    )
    return total(values), Resident(pulls).like(given)


def total(values: Any) -> float:
    """Of an array in float64. One number comes back for each tile of its columns."""
    blocks = tiles(values.shape[1])
    sums = empty(1, blocks, dtype=np.float64)
    _sums(blocks, sums, values)
    return float(download(sums).sum())


@Kernel
def _copy(
    out: Floats2,
    place: int,
    rows: Floats2,
    start: int,
    count: int,
    factor: float,
    x: float,
    y: float,
    z: float,
) -> None:
    i, real = thread_item(count)
    if real:
        set3(out, 0, place + i, plus((x, y, z), factor, get3(rows, 0, start + i)))


@Kernel
def _gaps(
    pulls: Floats2,
    values: Doubles2,
    points: Floats2,
    targets: Floats2,
    weights: Floats1,
    x: float,
    y: float,
    z: float,
) -> None:
    i, real = thread_item(points.shape[1])
    if real:
        gap = minus(get3(points, 0, i), minus(get3(targets, 0, i), (x, y, z)))
        set3(pulls, 0, i, times(TWO * weights[i], gap))
        values[0, i] = weights[i] * dot(gap, gap)


@Kernel
def _sums(out: Doubles2, values: Doubles2) -> None:
    sums = cuda.shared.array((1, TILE), float64)
    i, real = thread_item(values.shape[1])
    sums[0, cuda.threadIdx.x] = 0
    for row in range(values.shape[0] if real else 0):
        sums[0, cuda.threadIdx.x] += values[row, i]
    sum_columns(sums)
    if cuda.threadIdx.x == 0:
        out[0, cuda.blockIdx.x] = sums[0, 0]
