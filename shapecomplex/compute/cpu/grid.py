"""Diracs spread onto a grid, which makes a distance linear in the number of cells.

A Gaussian is the convolution of two narrower ones. With positions in grid steps of half a width,

    exp(-|x - y|² / 4) = π^(-3/2) Σ_nodes exp(-|x - node|² / 2) exp(-|y - node|² / 2)

to about 1e-4, when each Dirac reaches its nearest 8³ nodes. A grid has the shape
(nx, ny, 2 nz × pairs): components go in pairs, so that the 8 nodes along z of one pair fill the
lanes. A current has 2 pairs (one component is idle). A varifold has 3: the entries of
n nᵀ / |n|, with √2 on those off the diagonal, which count twice.
"""

from typing import Any

import numpy as np

from shapecomplex.compute.backend import REACH, Array
from shapecomplex.compute.cpu.lanes import LANES, inline, jit, load, store, total, zeros
from shapecomplex.compute.cpu.vectors import gaussian, plus, zero3

_NODE = np.repeat(np.arange(2 * REACH, dtype=np.float32), 2)
_EVEN = np.tile(np.array([1, 0], np.float32), REACH * 2)
_ROOT2 = 2**0.5
_BATCH = 32


@inline
def _window(position: float) -> Any:
    """The first node in reach, each node's weight, and its derivative in the position."""
    first = int(position) - (REACH - 1)
    d = load(_NODE, (0,)) - (position - first)
    weight = gaussian(0.5 * d * d)
    return first, weight, d * weight


@inline
def _components(vectors: Array, i: int, varifold: bool) -> Any:
    x, y, z = vectors[i, 0], vectors[i, 1], vectors[i, 2]
    if not varifold:
        return x, y, z, 0.0, 0.0, 0.0
    inverse = 1.0 / max(np.sqrt(x * x + y * y + z * z), 1e-300)
    u, v, w = x * inverse, y * inverse, z * inverse
    return x * u, y * v, z * w, _ROOT2 * x * v, _ROOT2 * x * w, _ROOT2 * y * w


@inline
def _pair(first: float, second: float) -> Any:
    return second + (first - second) * load(_EVEN, (0,))


@inline
def _by_box(positions: Array, nx: int, ny: int, nz: int) -> tuple[Array, Array]:
    """An order in which those between the same nodes follow each other, and each one's box."""
    boxes, order = np.empty(len(positions), np.intp), np.empty(len(positions), np.intp)
    ends = np.zeros(nx * ny * nz, np.int32)
    for i in range(len(boxes)):
        boxes[i] = (int(positions[i, 0]) * ny + int(positions[i, 1])) * nz + int(positions[i, 2])
        ends[boxes[i]] += 1
    for box in range(1, len(ends)):
        ends[box] += ends[box - 1]
    for i in range(len(boxes)):
        ends[boxes[i]] -= 1
        order[ends[boxes[i]]] = i
    return order, boxes


@inline
def _add_batch(grid: Array, x0: int, y0: int, z: int, batch: Array, count: int, pair: int) -> None:
    """Four columns of nodes at a time stay in registers while all the Diracs are added."""
    for a in range(2 * REACH):
        for b in range(0, 2 * REACH, 4):
            x, y = x0 + a, y0 + b
            first, second = load(grid, (x, y, z)), load(grid, (x, y + 1, z))
            third, fourth = load(grid, (x, y + 2, z)), load(grid, (x, y + 3, z))
            for n in range(count):
                sheet = batch[n, 0, 2 * a] * load(batch, (n, 2 + pair, 0))
                first += batch[n, 1, 2 * b] * sheet
                second += batch[n, 1, 2 * b + 2] * sheet
                third += batch[n, 1, 2 * b + 4] * sheet
                fourth += batch[n, 1, 2 * b + 6] * sheet
            store(grid, (x, y, z), first)
            store(grid, (x, y + 1, z), second)
            store(grid, (x, y + 2, z), third)
            store(grid, (x, y + 3, z), fourth)


@jit
def spread(grid: Array, positions: Array, vectors: Array, varifold: bool) -> None:
    """Add the Diracs to the grid. Every position must be REACH nodes inside it.

    Writing nodes takes longer than the sums, so Diracs that reach the same nodes go as a batch.
    """
    pairs = 3 if varifold else 2
    depth = grid.shape[2] // pairs
    order, boxes = _by_box(positions, grid.shape[0], grid.shape[1], depth // 2)
    batch, count = np.empty((_BATCH, 5, LANES), np.float32), 0
    for place in range(len(order)):
        i = order[place]
        x0, along_x, _ = _window(positions[i, 0])
        y0, along_y, _ = _window(positions[i, 1])
        z0, along_z, _ = _window(positions[i, 2])
        store(batch, (count, 0, 0), along_x)
        store(batch, (count, 1, 0), along_y)
        q = _components(vectors, i, varifold)
        for pair in range(3):
            store(batch, (count, 2 + pair, 0), along_z * _pair(q[2 * pair], q[2 * pair + 1]))
        count += 1
        if count == _BATCH or place + 1 == len(order) or boxes[order[place + 1]] != boxes[i]:
            for pair in range(pairs):
                _add_batch(grid, x0, y0, pair * depth + 2 * z0, batch, count, pair)
            count = 0


@jit
def gather(grid: Array, positions: Array, vectors: Array, varifold: bool) -> tuple[Array, Array]:
    """The adjoint of ``spread``: gradients of Σ grid × spread(Diracs) in positions and vectors."""
    pairs = 3 if varifold else 2
    depth = grid.shape[2] // pairs
    by_positions, by_vectors = np.empty((len(positions), 3)), np.empty((len(positions), 3))
    weights = np.empty((4, LANES), np.float32)
    by_q = np.zeros(6)
    for i in range(len(positions)):
        x0, along_x, slope_x = _window(positions[i, 0])
        y0, along_y, slope_y = _window(positions[i, 1])
        z0, along_z, slope_z = _window(positions[i, 2])
        store(weights, (0, 0), along_x)
        store(weights, (1, 0), along_y)
        store(weights, (2, 0), slope_x)
        store(weights, (3, 0), slope_y)
        q, by_position = _components(vectors, i, varifold), zero3()
        for pair in range(pairs):
            value, by_x, by_y, z = zeros(), zeros(), zeros(), pair * depth + 2 * z0
            for a in range(2 * REACH):
                row, row_by_y = zeros(), zeros()
                for b in range(2 * REACH):
                    nodes = load(grid, (x0 + a, y0 + b, z))
                    row += weights[1, 2 * b] * nodes
                    row_by_y += weights[3, 2 * b] * nodes
                value += weights[0, 2 * a] * row
                by_x += weights[2, 2 * a] * row
                by_y += weights[0, 2 * a] * row_by_y
            terms = (by_x * along_z, by_y * along_z, value * slope_z)
            by_position = plus(by_position, _pair(q[2 * pair], q[2 * pair + 1]), terms)
            by_q[2 * pair] = total(value * along_z * _pair(1.0, 0.0))
            by_q[2 * pair + 1] = total(value * along_z * _pair(0.0, 1.0))
        by_vector = _components_adjoint(vectors, i, by_q, varifold)
        for k in range(3):
            by_positions[i, k] = total(by_position[k])
            by_vectors[i, k] = by_vector[k]
    return by_positions, by_vectors


@inline
def _components_adjoint(vectors: Array, i: int, g: Array, varifold: bool) -> Any:
    """For a varifold, the gradient of nᵀG n / |n| is 2 G u - (uᵀG u) u, with u = n / |n|."""
    if not varifold:
        return g[0], g[1], g[2]
    x, y, z = vectors[i, 0], vectors[i, 1], vectors[i, 2]
    inverse = 1.0 / max(np.sqrt(x * x + y * y + z * z), 1e-300)
    u, v, w = x * inverse, y * inverse, z * inverse
    gu = g[0] * u + (g[3] * v + g[4] * w) / _ROOT2
    gv = g[1] * v + (g[3] * u + g[5] * w) / _ROOT2
    gw = g[2] * w + (g[4] * u + g[5] * v) / _ROOT2
    along = u * gu + v * gv + w * gw
    return 2 * gu - along * u, 2 * gv - along * v, 2 * gw - along * w


@jit
def squared_sum(grid: Array) -> float:
    """In float64, for a grid whose last axis is a whole number of lanes."""
    result = 0.0
    for a in range(grid.shape[0]):
        for b in range(grid.shape[1]):
            row = zeros()
            for z in range(0, grid.shape[2], LANES):
                nodes = load(grid, (a, b, z))
                row += nodes * nodes
            result += total(row)
    return result
