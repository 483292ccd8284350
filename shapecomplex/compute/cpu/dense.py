"""Sums over all pairs of cells. Lengths are in kernel widths.

A segment (a, b) has the vector b - a, and a triangle (a, b, c) has (b - a) × (c - a) / 2.

A Dirac is a position x and a vector u. Against others (y, v),

    current:  Σ exp(-|x - y|²) u·v          varifold:  Σ exp(-|x - y|²) (u·v)²

where a varifold's vectors were divided by the root of their length.
"""

import numpy as np

from shapecomplex.compute.backend import Array
from shapecomplex.compute.cpu.lanes import LANES, jit, total, zeros
from shapecomplex.compute.cpu.vectors import (
    add_totals,
    cross,
    dot,
    gaussian,
    get3,
    load3,
    minus,
    plus,
    point,
    zero3,
)

# Partial sums move to float64 after this many pairs, since the terms of a distance nearly cancel.
_RUN = 1024


@jit
def diracs(points: Array, cells: Array, weights: Array) -> tuple[Array, Array]:
    centres, vectors = np.empty((len(cells), 3)), np.empty((len(cells), 3))
    for i in range(len(cells)):
        a, b = point(points, cells[i, 0]), point(points, cells[i, 1])
        if cells.shape[1] == 2:
            for k in range(3):
                centres[i, k] = (a[k] + b[k]) / 2
                vectors[i, k] = weights[i] * (b[k] - a[k])
        else:
            c = point(points, cells[i, 2])
            normal = cross(minus(b, a), minus(c, a))
            for k in range(3):
                centres[i, k] = (a[k] + b[k] + c[k]) / 3
                vectors[i, k] = weights[i] * normal[k] / 2
    return centres, vectors


@jit
def diracs_adjoint(
    points: Array, cells: Array, weights: Array, by_centres: Array, by_vectors: Array
) -> Array:
    out = np.zeros((len(points), 3))
    for i in range(len(cells)):
        g = point(by_vectors, i)
        if cells.shape[1] == 2:
            for k in range(3):
                out[cells[i, 0], k] += by_centres[i, k] / 2 - weights[i] * g[k]
                out[cells[i, 1], k] += by_centres[i, k] / 2 + weights[i] * g[k]
        else:
            for corner in range(3):
                b, c = cells[i, (corner + 1) % 3], cells[i, (corner + 2) % 3]
                turn = cross(minus(point(points, b), point(points, c)), g)
                for k in range(3):
                    out[cells[i, corner], k] += by_centres[i, k] / 3 + weights[i] * turn[k] / 2
    return out


@jit
def products(first: Array, count: int, second: Array, varifold: bool) -> Array:
    """For each Dirac of ``first``, its sum's gradient in x (3 rows), in u (3), and the sum (1).

    The rows of ``first`` are x and u, and those of ``second`` are y and v.
    """
    out = np.zeros((7, count))
    for start in range(0, second.shape[1], _RUN):
        for i in range(count):
            x, u = get3(first, 0, i), get3(first, 3, i)
            value, by_x, by_u = zeros(), zero3(), zero3()
            for j in range(start, min(start + _RUN, second.shape[1]), LANES):
                d, v = minus(x, load3(second, 0, j)), load3(second, 3, j)
                k, product = gaussian(dot(d, d)), dot(u, v)
                if varifold:
                    k *= product
                term = k * product
                value += term
                by_x = plus(by_x, term, d)
                by_u = plus(by_u, k, v)
            add_totals(out, 0, i, -2.0, by_x)
            add_totals(out, 3, i, 2.0 if varifold else 1.0, by_u)
            out[6, i] += total(value)
    return out
