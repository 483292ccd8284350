"""The centre and the vector of each segment or triangle, and their adjoint.

A segment (a, b) has the vector b - a, and a triangle (a, b, c) has (b - a) × (c - a) / 2.
"""

import numpy as np

from shapecomplex.compute.backend import Array
from shapecomplex.compute.cpu.lanes import jit
from shapecomplex.compute.cpu.vectors import cross, minus, point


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
