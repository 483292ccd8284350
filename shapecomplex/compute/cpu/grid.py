"""Diracs spread onto a grid, which makes a distance linear in the number of cells.

A Gaussian is the convolution of two narrower ones. With positions in grid steps of half a width,

    exp(-|x - y|² / 4) = π^(-3/2) Σ_nodes exp(-|x - node|² / 2) exp(-|y - node|² / 2)

to about 1e-4, when each Dirac reaches its nearest 8³ nodes. A grid has the shape
(nx, ny, 2 nz × pairs): components go in pairs, so that the 8 nodes along z of one pair fill the
lanes. A current has 2 pairs (one component is idle). A varifold has 3: the entries of
n nᵀ / |n|, with √2 on those off the diagonal, which count twice.

A Dirac's nodes start anywhere along z, so its lanes would straddle lines of the cache. Those that
start at the same z therefore work on a *layer*: a copy (nx, ny, 3 pairs × lanes) of their nodes.
"""

from typing import Any

import numpy as np

from shapecomplex.compute.backend import MOST_NODES, NODES_PER_WIDTH, REACH, Array
from shapecomplex.compute.cpu.dense import diracs, diracs_adjoint
from shapecomplex.compute.cpu.lanes import (
    LANES,
    inline,
    internal,
    jit,
    load,
    store,
    total,
    two_totals,
    zeros,
)
from shapecomplex.compute.cpu.vectors import (
    Vector,
    aligned,
    bounds,
    dot,
    gaussian,
    plus,
    sorted_by,
    zero3,
)

_SIDE = 2 * REACH  # of a Dirac's window
_NODE = np.repeat(np.arange(_SIDE, dtype=np.float32), 2)
_EVEN = np.tile(np.array([1, 0], np.float32), _SIDE)
_ROOT2 = 2**0.5
_BATCH = 24
_ACROSS, _ALONG, _PAIRS = 0, 1, 3  # the rows of a Dirac in a table


@inline
def _windows(positions: Array, i: int) -> Any:
    """The weights along x and y, in turns; and those along z and their slopes, each twice."""
    x, y, z = positions[i, 0], positions[i, 1], positions[i, 2]
    across = load(_NODE, (0,)) - (REACH - 1) - _pair(x - int(x), y - int(y))
    along = load(_NODE, (0,)) - (REACH - 1 + z - int(z))
    first, second = gaussian(0.5 * across * across), gaussian(0.5 * along * along)
    return first, second, along * second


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
def _pairs(q: Any) -> Vector:
    return _pair(q[0], q[1]), _pair(q[2], q[3]), _pair(q[4], q[5])


@inline
def _nodes(layer: Array, x: int, y: int) -> Vector:
    return load(layer, (x, y, 0)), load(layer, (x, y, LANES)), load(layer, (x, y, 2 * LANES))


@internal
def _by_layer(grid: Array, positions: Array, pairs: int) -> tuple[Array, Array, Array]:
    """An order by z, x and y; each Dirac's box; and by layer, its end in that and its extent."""
    nx, ny, nz = grid.shape[0], grid.shape[1], grid.shape[2] // (2 * pairs)
    boxes, layers = np.empty(len(positions), np.intp), np.zeros((nz, 5), np.intp)
    for i in range(len(boxes)):
        x, y, z = int(positions[i, 0]), int(positions[i, 1]), int(positions[i, 2])
        boxes[i], row = (z * nx + x) * ny + y, np.uintp(z - REACH + 1)
        layers[row, 0] += 1
        layers[row, 1], layers[row, 2] = max(layers[row, 1], nx - x), max(layers[row, 2], x)
        layers[row, 3], layers[row, 4] = max(layers[row, 3], ny - y), max(layers[row, 4], y)
    for z in range(nz):
        layers[z, 1], layers[z, 3] = nx - layers[z, 1] - REACH + 1, ny - layers[z, 3] - REACH + 1
        layers[z, 2], layers[z, 4] = layers[z, 2] + REACH + 1, layers[z, 4] + REACH + 1
        layers[z, 0] += layers[z - 1, 0] if z else 0
    return sorted_by(boxes, nx * ny * nz), boxes, layers


@internal
def _lay_out(table: Array, positions: Array, vectors: Array, which: Array, varifold: bool) -> None:
    """Into each Dirac's rows: its windows and its pairs. In a loop of their own, they overlap."""
    for n in range(len(which)):
        i = np.uintp(which[n])
        windows, q = _windows(positions, i), _pairs(_components(vectors, i, varifold))
        for row in range(3):
            store(table, (n, row, 0), windows[row])
        for pair in range(3):
            store(table, (n, _PAIRS + pair, 0), q[pair])


@inline
def _pairs_of(table: Array, n: int, factor: Any) -> Vector:
    first, second = load(table, (n, _PAIRS, 0)), load(table, (n, _PAIRS + 1, 0))
    return factor * first, factor * second, factor * load(table, (n, _PAIRS + 2, 0))


@internal
def _spread(grid: Array, positions: Array, vectors: Array, pairs: int, sorting: Any) -> None:
    """Writing nodes takes longer than the sums, so two Diracs that reach the same go together."""
    (order, boxes, layers), depth = sorting, grid.shape[2] // pairs
    layer, table = aligned(grid.shape[0], grid.shape[1], 3 * LANES), aligned(_BATCH, 6, LANES)
    for z in range(len(layers)):
        for start in range(layers[z - 1, 0] if z else 0, layers[z, 0], _BATCH):
            which, n = order[start : min(start + _BATCH, layers[z, 0])], 0
            _lay_out(table, positions, vectors, which, pairs == 3)
            while n < len(which):
                i, m = which[n], min(n + 1, len(which) - 1)
                twins = (m > n) & (boxes[i] == boxes[which[m]])
                first = _pairs_of(table, n, load(table, (n, _ALONG, 0)))
                second = _pairs_of(table, m, load(table, (m, _ALONG, 0)) * (1.0 * twins))
                x0, y0 = int(positions[i, 0]) - REACH + 1, int(positions[i, 1]) - REACH + 1
                for a in range(_SIDE):
                    p, q = table[n, _ACROSS, 2 * a], table[m, _ACROSS, 2 * a]
                    ours = p * first[0], p * first[1], p * first[2]
                    theirs = q * second[0], q * second[1], q * second[2]
                    for b in range(_SIDE):
                        nodes = _nodes(layer, x0 + a, y0 + b)
                        nodes = plus(nodes, table[n, _ACROSS, 2 * b + 1], ours)
                        nodes = plus(nodes, table[m, _ACROSS, 2 * b + 1], theirs)
                        store(layer, (x0 + a, y0 + b, 0), nodes[0])
                        store(layer, (x0 + a, y0 + b, LANES), nodes[1])
                        store(layer, (x0 + a, y0 + b, 2 * LANES), nodes[2])
                n += 1 + twins
        for x in range(layers[z, 1], layers[z, 2]):
            for y in range(layers[z, 3], layers[z, 4]):
                for pair in range(pairs):
                    at = x, y, pair * depth + 2 * z
                    store(grid, at, load(grid, at) + load(layer, (x, y, pair * LANES)))
                    store(layer, (x, y, pair * LANES), zeros())


@internal
def _read(layer: Array, table: Array, positions: Array, which: Array) -> None:
    """Each Dirac's rows give way to its gradients, still in lanes: in x, y, z, and in its pairs."""
    for n in range(len(which)):
        i = np.uintp(which[n])
        x0, y0 = int(positions[i, 0]) - REACH + 1, int(positions[i, 1]) - REACH + 1
        # A weight's slope is itself times its node's distance. Running sums give those distances by
        # additions, which many cores do beside their products.
        value, along_x, along_y = zero3(), zero3(), zero3()
        for a in range(_SIDE):
            row, running = zero3(), zero3()
            for b in range(_SIDE):
                row = plus(row, table[n, _ACROSS, 2 * b + 1], _nodes(layer, x0 + a, y0 + b))
                running = running[0] + row[0], running[1] + row[1], running[2] + row[2]
            value = plus(value, table[n, _ACROSS, 2 * a], row)
            along_x = along_x[0] + value[0], along_x[1] + value[1], along_x[2] + value[2]
            along_y = plus(along_y, table[n, _ACROSS, 2 * a], running)
        q, along = _pairs_of(table, n, 1.0), load(table, (n, _ALONG, 0))
        whole = dot(q, value)
        store(table, (n, 2, 0), whole * load(table, (n, _ALONG + 1, 0)))
        store(table, (n, 0, 0), ((x0 + _SIDE - positions[i, 0]) * whole - dot(q, along_x)) * along)
        store(table, (n, 1, 0), ((y0 + _SIDE - positions[i, 1]) * whole - dot(q, along_y)) * along)
        for pair in range(3):
            store(table, (n, _PAIRS + pair, 0), value[pair] * along)


@internal
def _gather(
    grid: Array, positions: Array, vectors: Array, pairs: int, sorting: Any, scale: float
) -> tuple[Array, Array]:
    """The adjoint of ``_spread``: the gradients of scale Σ grid × spread(Diracs), in widths."""
    (order, _, layers), depth = sorting, grid.shape[2] // pairs
    by_centres, by_vectors = np.empty((len(positions), 3)), np.empty((len(positions), 3))
    layer, table = aligned(grid.shape[0], grid.shape[1], 3 * LANES), aligned(_BATCH, 6, LANES)
    for z in range(len(layers)):
        for x in range(layers[z, 1], layers[z, 2]):
            for y in range(layers[z, 3], layers[z, 4]):
                for pair in range(pairs):
                    store(layer, (x, y, pair * LANES), load(grid, (x, y, pair * depth + 2 * z)))
        for start in range(layers[z - 1, 0] if z else 0, layers[z, 0], _BATCH):
            which = order[start : min(start + _BATCH, layers[z, 0])]
            _lay_out(table, positions, vectors, which, pairs == 3)
            _read(layer, table, positions, which)
            for n in range(len(which)):
                i, q = np.uintp(which[n]), _pairs_of(table, n, scale)
                by_q = two_totals(q[0]) + two_totals(q[1]) + two_totals(q[2])
                by_vector = _components_adjoint(vectors, i, by_q, pairs == 3)
                for k in range(3):
                    by_centres[i, k] = scale * NODES_PER_WIDTH * total(load(table, (n, k, 0)))
                    by_vectors[i, k] = by_vector[k]
    return by_centres, by_vectors


@inline
def _components_adjoint(vectors: Array, i: int, g: Any, varifold: bool) -> Any:
    """For a varifold, the gradient of nᵀG n / |n| is 2 G u - (uᵀG u) u, with u = n / |n|."""
    if not varifold:
        return np.float64(g[0]), np.float64(g[1]), np.float64(g[2])
    x, y, z = vectors[i, 0], vectors[i, 1], vectors[i, 2]
    inverse = 1.0 / max(np.sqrt(x * x + y * y + z * z), 1e-300)
    u, v, w = x * inverse, y * inverse, z * inverse
    gu = g[0] * u + (g[3] * v + g[4] * w) * (1 / _ROOT2)
    gv = g[1] * v + (g[3] * u + g[5] * w) * (1 / _ROOT2)
    gw = g[2] * w + (g[4] * u + g[5] * v) * (1 / _ROOT2)
    along = u * gu + v * gv + w * gw
    return 2 * gu - along * u, 2 * gv - along * v, 2 * gw - along * w


@internal
def _empty_grid(centres: Array, pairs: int) -> tuple[Array, Array, Array]:
    """Zeroed nodes around the centres, the first node, and the centres in steps from it."""
    box, corner, size = bounds(centres), np.empty(3, np.intp), np.empty(3, np.intp)
    positions = np.empty((len(centres), 3))
    for k in range(3):
        unit = _SIDE if k == 2 else 1  # so that the lanes of any two grids coincide
        # The origin lies midway between nodes, so that a flat shape feels no pull out of its plane.
        corner[k] = (int(np.floor(box[0, k] * NODES_PER_WIDTH + 0.5)) - REACH) // unit * unit
        last = int(np.floor(box[1, k] * NODES_PER_WIDTH + 0.5)) + REACH + 1
        size[k] = ((last - corner[k]) // unit + 1) * unit
        for i in range(len(centres)):
            positions[i, k] = centres[i, k] * NODES_PER_WIDTH + 0.5 - corner[k]
    return aligned(size[0], size[1], 2 * pairs * size[2]), corner, positions


@internal
def _subtract(grid: Array, target: Array, shift: Any, pairs: int) -> tuple[float, float]:
    """Returns the squared sum of the difference, and that of the target on the same nodes."""
    depth, theirs, left, covered = grid.shape[2] // pairs, target.shape[2] // pairs, 0.0, 0.0
    for x in range(grid.shape[0]):
        for y in range(grid.shape[1]):
            gaps, others = zeros(), zeros()
            shared = 0 <= x + shift[0] < target.shape[0] and 0 <= y + shift[1] < target.shape[1]
            for pair in range(pairs):
                for z in range(0, depth, LANES):
                    gap, at = load(grid, (x, y, pair * depth + z)), z + 2 * shift[2]
                    if shared and 0 <= at < theirs:
                        other = load(target, (x + shift[0], y + shift[1], pair * theirs + at))
                        gap, others = gap - other, others + other * other
                        store(grid, (x, y, pair * depth + z), gap)
                    gaps += gap * gap
            left, covered = left + total(gaps), covered + total(others)
    return left, covered


@jit
def spread(centres: Array, vectors: Array, varifold: bool) -> tuple[Array, Array, float]:
    """A grid, its first node in steps from the origin, and its squared sum."""
    pairs = 2 + varifold
    grid, corner, positions = _empty_grid(centres, pairs)
    _spread(grid, positions, vectors, pairs, _by_layer(grid, positions, pairs))
    return grid, corner, _subtract(grid, grid, (len(grid), len(grid), len(grid)), pairs)[0]


@jit
def distance(
    centres: Array, vectors: Array, target: Array, first: Array, norm: float, varifold: bool
) -> tuple[float, Array, Array]:
    """d² to what ``spread`` returned, and the gradients in the Diracs.

    The difference is formed around the Diracs alone; the rest of the target adds its norm.
    """
    pairs, scale = 2 + varifold, np.pi**-1.5
    grid, corner, positions = _empty_grid(centres, pairs)
    sorting = _by_layer(grid, positions, pairs)
    _spread(grid, positions, vectors, pairs, sorting)
    shift = corner[0] - first[0], corner[1] - first[1], corner[2] - first[2]
    left, covered = _subtract(grid, target, shift, pairs)
    by_centres, by_vectors = _gather(grid, positions, vectors, pairs, sorting, 2 * scale)
    return scale * (left + max(norm - covered, 0.0)), by_centres, by_vectors


@jit
def mesh_distance(
    given: Array,
    cells: Array,
    weights: Array,
    origin: Array,
    width: float,
    target: Array,
    first: Array,
    norm: float,
    varifold: bool,
) -> tuple[float, Array]:
    """``distance`` from a mesh's points, in the units of ``width``. -1 if no grid holds them."""
    points, nodes, check = np.empty((len(given), 3)), 1.0, 0.0
    for i in range(len(given)):
        for k in range(3):
            points[i, k] = (given[i, k] - origin[k]) / width
            check += abs(points[i, k])
    box = bounds(points)
    for k in range(3):
        nodes *= (box[1, k] - box[0, k]) * NODES_PER_WIDTH + 2 * REACH + 4
    if not (nodes < 2 * MOST_NODES and check < 1e15):
        return -1.0, points
    centres, vectors = diracs(points, cells, weights)
    value, by_centres, by_vectors = distance(centres, vectors, target, first, norm, varifold)
    by_points = diracs_adjoint(points, cells, weights, by_centres, by_vectors)
    unit = width * width * (width * width if cells.shape[1] == 3 else 1.0)  # area², or length²
    for i in range(len(points)):
        for k in range(3):
            by_points[i, k] *= unit / width
    return value * unit, by_points
