"""Kernel values of a few points against a chunk of many, in a tile that fits the first cache.

A loop that takes a kernel and also uses it is one long chain of dependent instructions, of which
a core overlaps few. Short loops over a tile, one after another, take about half the time.
"""

import numpy as np

from shapecomplex.compute.backend import Array
from shapecomplex.compute.cpu.lanes import LANES, inline, jit, load, store
from shapecomplex.compute.cpu.vectors import dot, gaussian, load3, minus, row3

ROWS, CHUNK = 16, 256


@inline
def new_tile() -> Array:
    return np.empty((ROWS, CHUNK), np.float32)


@jit
def fill(tile: Array, many: Array, start: int, stop: int, few: Array, cauchy: bool) -> None:
    """``many`` has a point in each column, and ``few`` one in each row."""
    for i in range(start, stop, LANES):
        x = load3(many, 0, i)
        for j in range(len(few)):
            d = minus(x, row3(few, j, 0))
            store(tile, (j, i - start), dot(d, d))
    for i in range(0, stop - start, LANES):
        for j in range(len(few)):
            squared = load(tile, (j, i))
            store(tile, (j, i), 1.0 / (1.0 + squared) if cauchy else gaussian(squared))
