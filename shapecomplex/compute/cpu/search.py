"""Searches among a mesh's cells, through a tree of their boxes.

A node holds the boxes of its LANES children. Node 0 is the root, and node n has the children
LANES × n + 1 and on. Those beyond the last node are the cells, along Morton's curve. The boxes are
in float32, around the mesh's middle and a little wider, and whatever they let through is decided
in float64.
"""

from typing import Any

import numpy as np

from shapecomplex.compute.backend import Array
from shapecomplex.compute.cpu.lanes import (
    LANES,
    below,
    first_lane,
    inline,
    internal,
    jit,
    larger,
    largest,
    load,
    store,
    zeros,
)
from shapecomplex.compute.cpu.vectors import (
    Vector,
    aligned,
    bounds,
    cross,
    dot,
    minus,
    morton_order,
    plus,
    point,
)

_DEEPEST = 9
_MARGIN = 1e-6  # of the mesh's size, against float32's rounding


@internal
def _tree(points: Array, cells: Array) -> tuple[Array, Array, Array, float]:
    """Each node's negated lowest and its highest corners; the cells; the middle and the size."""
    centres, box = np.empty((len(cells), 3)), bounds(points)
    size = max(box[1, 0] - box[0, 0], box[1, 1] - box[0, 1], box[1, 2] - box[0, 2], 1e-30)
    for k in range(3):
        box[0, k] = (box[0, k] + box[1, k]) / 2
        for i in range(len(cells)):
            centres[i, k] = points[cells[i, 0], k] + points[cells[i, -1], k]
    inner, leaves = 0, 1
    while LANES * leaves < len(cells):
        inner, leaves = inner + leaves, LANES * leaves
    order, nodes = morton_order(centres), aligned(inner - (-len(cells) // LANES), 6, LANES)
    for place in range(len(nodes) * LANES):
        node, lane = len(nodes) - 1 - place // LANES, place % LANES
        child, cell = LANES * node + 1 + lane, LANES * (node - inner) + lane
        for row in range(6):
            reach, k, sign = -np.inf, row % 3, 2 * (row // 3) - 1
            if node < inner and child < len(nodes):
                reach = largest(load(nodes, (child, row, 0)))
            for corner in range(cells.shape[1] if 0 <= cell < len(cells) else 0):
                x = (points[cells[order[cell], corner], k] - box[0, k]) / size
                reach = max(reach, sign * x + _MARGIN)
            nodes[node, row, lane] = reach
    return nodes, order, box[0], size


@inline
def _first_cell(cells: Array) -> int:
    """As a child's number."""
    first, leaves = 1, 1
    while LANES * leaves < len(cells):
        leaves *= LANES
        first += leaves
    return first


@inline
def _gaps(nodes: Array, node: int, low: Vector, high: Vector) -> Any:
    """The squared distances from a box to those of a node's children."""
    squared = zeros()
    for k in range(3):
        before = -high[k] - load(nodes, (node, k, 0))
        gap = larger(larger(before, low[k] - load(nodes, (node, 3 + k, 0))), zeros())
        squared += gap * gap
    return squared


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


@inline
def _to_cell(query: Vector, points: Array, cells: Array, cell: int) -> float:
    a, b = minus(point(points, cells[cell, 0]), query), minus(point(points, cells[cell, -1]), query)
    if cells.shape[1] == 3:
        return _to_triangle(a, minus(point(points, cells[cell, 1]), query), b)
    return _to_segment(a, b)


@jit
def nearest(queries: Array, points: Array, cells: Array) -> Array:
    (nodes, order, middle, size), out = _tree(points, cells), np.empty(len(queries))
    first, last = _first_cell(cells), 0
    gaps, visited = np.empty((_DEEPEST, LANES), np.float32), np.empty(_DEEPEST, np.intp)
    for i in morton_order(queries):
        query, depth = point(queries, i), 0
        at = plus((0.0, 0.0, 0.0), 1 / size, minus(query, (middle[0], middle[1], middle[2])))
        best, visited[0] = _to_cell(query, points, cells, last), 0  # the last answer is near
        store(gaps, (0, 0), _gaps(nodes, 0, at, at))
        while depth >= 0:
            left = load(gaps, (depth, 0))
            least = -largest(0.0 - left)
            if not least * size * size < best * (1 + 10 * _MARGIN):
                depth -= 1
                continue
            lane = first_lane(-1 - below(zeros() + least, left))
            child, gaps[depth, lane] = LANES * visited[depth] + 1 + lane, np.inf
            if child < first:
                depth += 1
                visited[depth] = child
                store(gaps, (depth, 0), _gaps(nodes, child, at, at))
                continue
            squared = _to_cell(query, points, cells, order[child - first])
            if squared < best:
                best, last = squared, order[child - first]
        out[i] = np.sqrt(best)
    return out


@internal
def _pierces(points: Array, cells: Array, cutter: int, face: int) -> bool:
    """Whether an edge of ``cutter`` that shares no point with ``face`` passes through it."""
    a, b = point(points, cells[face, 0]), point(points, cells[face, 1])
    c = point(points, cells[face, 2])
    normal = cross(minus(b, a), minus(c, a))
    squared = dot(normal, normal)
    for side in range(3):
        i, j = cells[cutter, side], cells[cutter, (side + 1) % 3]
        start, end = point(points, i), point(points, j)
        above, below = dot(minus(start, a), normal), dot(minus(end, a), normal)
        # Rounding must not turn a point in the plane, or a shared one, into one beside it.
        if above * below >= 0 or min(above**2, below**2) <= 1e-18 * squared * np.sqrt(squared):
            continue
        shared = False
        for corner in range(3):
            shared |= (cells[face, corner] == i) | (cells[face, corner] == j)
        hit = plus(start, above / (above - below), minus(end, start))
        u, v, w = minus(a, hit), minus(b, hit), minus(c, hit)
        turns = dot(cross(u, v), normal), dot(cross(v, w), normal), dot(cross(w, u), normal)
        if not shared and min(turns[0], turns[1], turns[2]) >= 0:
            return True
    return False


@jit
def crossing(points: Array, cells: Array, pairs: Array) -> int:
    """Count the pairs of triangles that cut each other, and list as many as have room."""
    nodes, order, _, _ = _tree(points, cells)
    first, pending, found = _first_cell(cells), np.empty(_DEEPEST * LANES, np.intp), 0
    for place in range(len(cells)):
        box, i = nodes[(first + place - 1) // LANES, :, place % LANES], order[place]
        low, high = (-box[0], -box[1], -box[2]), (box[3], box[4], box[5])
        pending[0], count = 0, 1
        while count:
            count -= 1
            node = pending[count]
            touching = below(_gaps(nodes, node, low, high), 1e-30)
            while touching:
                child = LANES * node + 1 + first_lane(touching)
                touching &= touching - 1
                if child < first:
                    pending[count] = child
                    count += 1
                elif child - first > place:
                    j = order[child - first]
                    if _pierces(points, cells, i, j) or _pierces(points, cells, j, i):
                        if found < len(pairs):
                            pairs[found, 0], pairs[found, 1] = i, j
                        found += 1
    return found
