"""The distance from a point to the nearest of some segments or triangles."""

import numpy as np

from shapecomplex.compute.backend import Array
from shapecomplex.compute.cpu.lanes import inline, jit
from shapecomplex.compute.cpu.vectors import Vector, cross, dot, minus, plus, point


@inline
def _to_segment(a: Vector, b: Vector) -> float:
    """The squared distance from the origin to the segment (a, b)."""
    along = minus(b, a)
    share = min(max(-dot(a, along) / max(dot(along, along), 1e-300), 0.0), 1.0)
    foot = plus(a, share, along)
    return dot(foot, foot)


@inline
def _to_triangle(a: Vector, b: Vector, c: Vector) -> float:
    normal = cross(minus(b, a), minus(c, a))
    if min(dot(cross(a, b), normal), dot(cross(b, c), normal), dot(cross(c, a), normal)) > 0:
        return dot(a, normal) ** 2 / dot(normal, normal)
    return min(_to_segment(a, b), _to_segment(b, c), _to_segment(c, a))


@jit
def nearest(queries: Array, points: Array, cells: Array, candidates: Array) -> Array:
    out = np.empty(len(queries))
    for i in range(len(queries)):
        query, best = point(queries, i), np.inf
        for cell in candidates[i]:
            a = minus(point(points, cells[cell, 0]), query)
            b = minus(point(points, cells[cell, -1]), query)
            if cells.shape[1] == 3:
                best = min(best, _to_triangle(a, minus(point(points, cells[cell, 1]), query), b))
            else:
                best = min(best, _to_segment(a, b))
        out[i] = np.sqrt(best)
    return out
