"""Passes over a mesh's cells. They take a shape's own arrays, and never run on a GPU."""

import math

import numpy as np

from shapecomplex.compute.backend import Array
from shapecomplex.compute.cpu.lanes import LANES, inline, jit, larger, load, store
from shapecomplex.compute.cpu.vectors import Vector, cross, dot, minus, plus, point, sorted_by

# A line through the nodes passes this far beside them, in steps, so that it meets no edge.
_ASIDE = 3.1e-7, 1.7e-7


@inline
def _corners(points: Array, triangles: Array, i: int) -> tuple[Vector, Vector, Vector]:
    a, b = point(points, triangles[i, 0]), point(points, triangles[i, 1])
    return a, b, point(points, triangles[i, -1])


@jit
def cell_vectors(points: Array, cells: Array) -> tuple[Array, Array]:
    """A triangle's normal with its area as length, or a segment's own vector; and the lengths."""
    vectors, lengths = np.empty((len(cells), 3)), np.empty(len(cells))
    for i in range(len(cells)):
        a, b, c = _corners(points, cells, i)
        v = minus(b, a)
        if cells.shape[1] == 3:
            v = plus((0.0, 0.0, 0.0), 0.5, cross(v, minus(c, a)))
        vectors[i, 0], vectors[i, 1], vectors[i, 2] = v
        lengths[i] = math.sqrt(dot(v, v))
    return vectors, lengths


@jit
def to_points(cells: Array, values: Array, count: int) -> Array:
    """Share each cell's row of values equally among its points."""
    out = np.zeros((count, values.shape[1]))
    for k in range(values.shape[1]):
        for i in range(len(cells)):
            share = values[i, k] / cells.shape[1]
            for corner in range(cells.shape[1]):
                out[np.uintp(cells[i, corner]), k] += share
    return out


@jit
def cones(points: Array, triangles: Array, apex: Vector, angles: bool) -> Array:
    """The signed volume that each triangle spans with the apex, or else its solid angle."""
    out = np.empty(len(triangles))
    for i in range(len(triangles)):
        a, b, c = _corners(points, triangles, i)
        u, v, w = minus(a, apex), minus(b, apex), minus(c, apex)
        triple = dot(u, cross(minus(b, a), minus(c, a)))
        out[i] = triple / 6
        if angles:
            x, y, z = math.sqrt(dot(u, u)), math.sqrt(dot(v, v)), math.sqrt(dot(w, w))
            out[i] = 2 * math.atan2(
                triple, x * y * z + dot(u, v) * z + dot(v, w) * x + dot(w, u) * y
            )
    return out


@inline
def _root(parents: Array, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@jit
def pieces(triangles: Array, count: int) -> Array:
    """Each triangle's connected piece. They are numbered in the order of their first points."""
    parents, numbers = np.empty(count, np.intp), np.zeros(count, np.intp)
    for node in range(count):
        parents[node] = node
    for i in range(len(triangles)):
        for corner in range(2):
            a = _root(parents, np.intp(triangles[i, corner]))
            b = _root(parents, np.intp(triangles[i, 2]))
            parents[max(a, b)] = min(a, b)
    out = np.empty(len(triangles), np.intp)
    for i in range(len(triangles)):
        out[i] = _root(parents, np.intp(triangles[i, 0]))
        numbers[out[i]] = 1
    for node in range(1, count):
        numbers[node] += numbers[node - 1]
    for i in range(len(triangles)):
        out[i] = numbers[out[i]] - 1
    return out


@jit
def edge_census(triangles: Array, count: int) -> tuple[bool, bool, bool]:
    """Whether each edge is in two triangles; in an even number; and at most once either way."""
    lower, upper = np.empty(triangles.size, np.intp), np.empty(triangles.size, np.intp)
    for i in range(len(triangles)):
        for corner in range(3):
            a, b = triangles[i, corner], triangles[i, corner - 1]
            lower[3 * i + corner], upper[3 * i + corner] = min(a, b), 2 * max(a, b) + (a < b)
    order, uses, start = sorted_by(lower, count), np.zeros(2 * count, np.int32), 0
    paired = closed = agreeing = True
    for stop in range(1, len(order) + 1):
        low = lower[order[start]]
        uses[upper[order[stop - 1]]] += 1
        if stop < len(order) and lower[order[stop]] == low:
            continue
        for place in range(start, stop):
            key = upper[order[place]]
            both = uses[key] + uses[key ^ 1]
            paired &= both == 2
            closed &= (both % 2 == 0) | (key // 2 == low)
            agreeing &= uses[key] == 1
        for place in range(start, stop):
            uses[upper[order[place]]] = 0
        start = stop
    return paired, closed, agreeing


@jit
def inside(points: Array, triangles: Array, nx: int, ny: int, nz: int) -> Array:
    """Which nodes a closed surface encloses, by its crossings along z. Points are in indices."""
    out = np.zeros((nx, ny, nz), np.uint8)
    for i in range(len(triangles)):
        a, b, c = _corners(points, triangles, i)
        x0, x1 = min(a[0], b[0], c[0]) - _ASIDE[0], max(a[0], b[0], c[0]) - _ASIDE[0]
        y0, y1 = min(a[1], b[1], c[1]) - _ASIDE[1], max(a[1], b[1], c[1]) - _ASIDE[1]
        for x in range(max(math.ceil(x0), 0), min(math.floor(x1) + 1, nx)):
            for y in range(max(math.ceil(y0), 0), min(math.floor(y1) + 1, ny)):
                line = x + _ASIDE[0], y + _ASIDE[1], 0.0
                u, v, w = minus(a, line), minus(b, line), minus(c, line)
                p, q, r = cross(v, w)[2], cross(w, u)[2], cross(u, v)[2]
                if min(p, q, r) > 0 or max(p, q, r) < 0:
                    z = max(math.ceil((p * a[2] + q * b[2] + r * c[2]) / (p + q + r)), 0)
                    if z < nz:
                        out[x, y, z] ^= 1
    for x in range(nx):
        for y in range(ny):
            for z in range(1, nz):
                out[x, y, z] ^= out[x, y, z - 1]
    return out


@jit
def upper_envelope(values: Array) -> Array:
    """max_j values[j] - (i - j)² for each row i: one axis of a negated distance transform."""
    out = np.empty_like(values)
    for column in range(0, values.shape[1], LANES):
        for i in range(len(values)):
            best = load(values, (i, column))
            for j in range(len(values)):
                best = larger(load(values, (j, column)) - np.float32((i - j) * (i - j)), best)
            store(out, (i, column), best)
    return out


@jit
def moments(points: Array, masses: Array) -> tuple[Array, Array]:
    """The centroid and the covariance."""
    mass, centre, covariance = 0.0, (0.0, 0.0, 0.0), np.empty((3, 3))
    for i in range(len(points)):
        mass, centre = mass + masses[i], plus(centre, masses[i], point(points, i))
    x = y = z = (0.0, 0.0, 0.0)
    centre = plus(x, 1 / mass, centre)
    for i in range(len(points)):
        d = minus(point(points, i), centre)
        x, y, z = (
            plus(x, masses[i] * d[0], d),
            plus(y, masses[i] * d[1], d),
            plus(z, masses[i] * d[2], d),
        )
    centroid = np.empty(3)
    for k in range(3):
        centroid[k] = centre[k]
        covariance[0, k], covariance[1, k], covariance[2, k] = x[k] / mass, y[k] / mass, z[k] / mass
    return centroid, covariance
