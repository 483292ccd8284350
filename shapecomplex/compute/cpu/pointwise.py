"""A studentised statistic at every point under many permutations, and its enhancement by clusters.

For the vectors y_i of the subjects at one point, their residuals r_i = y_i - (Q Qᵀ y)_i under the
model Q, a contrast c and variance weights w:

    b = Σ c_i y_i        V = Σ w_i r_i r_iᵀ        T² = bᵀ (V + shrinkage × trace(V) I)⁻¹ b
"""

import numpy as np

from shapecomplex.compute.backend import Array
from shapecomplex.compute.cpu.lanes import LANES, jit, load, store, zeros
from shapecomplex.compute.cpu.vectors import cross, dot, load3, plus, store3, zero3


@jit
def hotelling(
    data: Array, orders: Array, basis: Array, contrasts: Array, weights: Array, shrinkage: float
) -> Array:
    """``data`` is (blocks, 3 × subjects, LANES). Returns (orders, contrasts, blocks × LANES)."""
    out = np.empty((len(orders), len(contrasts), len(data) * LANES), np.float32)
    fitted = np.empty((3 * len(basis), LANES), np.float32)
    for block in range(len(data)):
        y = data[block]
        for p in range(len(orders)):
            order = orders[p]
            for k in range(len(basis)):
                total = zero3()
                for i in range(len(order)):
                    total = plus(total, basis[k, i], load3(y, 3 * order[i], 0))
                store3(fitted, 3 * k, 0, total)
            for c in range(len(contrasts)):
                b, top, rest = zero3(), zero3(), zero3()  # V's first row, and yy, yz, zz
                for i in range(len(order)):
                    r = load3(y, 3 * order[i], 0)
                    b = plus(b, contrasts[c, i], r)
                    for k in range(len(basis)):
                        r = plus(r, -basis[k, i], load3(fitted, 3 * k, 0))
                    top = plus(top, weights[c, i] * r[0], r)
                    wy, wz = weights[c, i] * r[1], weights[c, i] * r[2]
                    rest = (rest[0] + wy * r[1], rest[1] + wy * r[2], rest[2] + wz * r[2])
                # The data have unit spread, so the floor only matters where nothing varies.
                ridge = shrinkage * (top[0] + rest[0] + rest[2]) + 1e-9
                first = (top[0] + ridge, top[1], top[2])
                second = (top[1], rest[0] + ridge, rest[1])
                third = (top[2], rest[1], rest[2] + ridge)
                minors = cross(second, third)
                solved = (dot(minors, b), dot(cross(third, first), b), dot(cross(first, second), b))
                store(out, (p, c, block * LANES), dot(solved, b) / dot(first, minors))
    return out


@jit
def squared_t(
    data: Array, orders: Array, basis: Array, contrasts: Array, weights: Array, shrinkage: float
) -> Array:
    """As ``hotelling``, of one number at each point: ``data`` is (blocks, subjects, LANES)."""
    out = np.empty((len(orders), len(contrasts), len(data) * LANES), np.float32)
    fitted = np.empty((len(basis), LANES), np.float32)
    for block in range(len(data)):
        y = data[block]
        for p in range(len(orders)):
            order = orders[p]
            for k in range(len(basis)):
                total = zeros()
                for i in range(len(order)):
                    total = total + basis[k, i] * load(y, (order[i], 0))
                store(fitted, (k, 0), total)
            for c in range(len(contrasts)):
                b, variance = zeros(), zeros()
                for i in range(len(order)):
                    r = load(y, (order[i], 0))
                    b = b + contrasts[c, i] * r
                    for k in range(len(basis)):
                        r = r - basis[k, i] * load(fitted, (k, 0))
                    variance = variance + weights[c, i] * r * r
                store(out, (p, c, block * LANES), b * b / (variance + shrinkage * variance + 1e-9))
    return out


@jit
def tfce(
    heights: Array, keys: Array, starts: Array, neighbours: Array, extents: Array, power: float
) -> Array:
    """Threshold-free cluster enhancement, without steps. ``keys`` end in the points, lowest first.

    As the threshold falls, each point joins the clusters around it and stands for the whole, until
    a lower point takes it up. Its score is that stretch's integral, plus the score of that point.
    """
    out, count = np.empty(heights.shape, np.float32), heights.shape[1]
    root, taker, extent = np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count)
    for row in range(len(heights)):
        root[:] = -1
        for rank in range(count - 1, -1, -1):
            point = keys[row, rank] & 0xFFFFFFFF
            root[point], taker[point], total = point, -1, extents[point]
            for link in range(starts[point], starts[point + 1]):
                other = root[neighbours[link]]
                if other < 0:
                    continue
                while root[other] != other:
                    above = root[other]
                    root[other], other = point, above
                root[neighbours[link]] = point
                if other != point:
                    root[other] = taker[other] = point
                    total += extent[other]
            extent[point] = total
        for rank in range(count):
            point = keys[row, rank] & 0xFFFFFFFF
            cube, below = float(heights[row, point]) ** 3, 0.0
            if taker[point] >= 0:
                cube -= float(heights[row, taker[point]]) ** 3
                below = out[row, taker[point]]
            size = extent[point] if power == 1 else extent[point] ** power
            out[row, point] = below + size * cube / 3
    return out
