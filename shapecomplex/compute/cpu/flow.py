"""Heun's steps for the points that a geodesic carries, and their adjoint.

The names are those of ``geodesic``. Points go in chunks, each of which meets only the control
points in its reach, so the sums are quickest with the points in ``neighbourly_order``.
"""

import numpy as np

from shapecomplex.compute.backend import Array
from shapecomplex.compute.cpu.geodesic import add
from shapecomplex.compute.cpu.lanes import LANES, inline, jit, larger, largest, load, store
from shapecomplex.compute.cpu.tiles import CHUNK, ROWS, fill, new_tile
from shapecomplex.compute.cpu.vectors import (
    add_totals,
    dot,
    load3,
    minus,
    plus,
    row3,
    store3,
    zero3,
)

_OUT_OF_REACH = 15.0  # squared widths: the Gaussian is then below its own rounding error
_BOXES = 32  # along each axis
_SPREAD_BITS = np.array([int(f"{box:b}", 8) for box in range(_BOXES)], np.uint16)


def neighbourly_order(rows: Array) -> Array:
    """Along Morton's curve, for points as three rows."""
    low = rows.min(axis=1, keepdims=True, initial=np.inf)
    with np.errstate(all="ignore"):  # a wild trial step gives some order, and any will do
        boxes = ((rows - low) * ((_BOXES - 1) / (rows - low).max(initial=0))).astype(np.intp)
    x, y, z = _SPREAD_BITS.take(boxes, mode="clip")
    return np.argsort(x | y << 1 | z << 2, kind="stable")


@jit
def _in_reach(
    near: Array, which: Array, points: Array, start: int, stop: int, state: Array, cauchy: bool
) -> int:
    """Count and list the control points that reach the box around a chunk, one per row."""
    gaps = near[:, 6]
    for j in range(len(near)):
        gaps[j] = 0.0
    for axis in range(0 if cauchy else 3):
        high = load(points, (axis, start))
        negated = 0.0 - high
        for i in range(start, stop, LANES):
            x = load(points, (axis, i))
            high, negated = larger(high, x), larger(negated, 0.0 - x)
        top, bottom = largest(high), -largest(negated)
        for j in range(len(near)):
            gap = max(state[axis, j] - top, bottom - state[axis, j], np.float32(0))
            gaps[j] += gap * gap
    found = 0
    for j in range(len(near)):
        which[np.uintp(found)] = j
        found += not gaps[j] > _OUT_OF_REACH
    for n in range(found):
        for row in range(6):
            near[n, row] = state[row, which[n]]
    return found


@inline
def _room(count: int) -> tuple[Array, Array]:
    return np.empty((count, 7), np.float32), np.empty(count, np.uintp)


@jit
def velocity(out: Array, points: Array, state: Array, count: int, cauchy: bool) -> None:
    (near, which), kernels = _room(count), new_tile()
    for start in range(0, points.shape[1], CHUNK):
        stop = min(start + CHUNK, points.shape[1])
        found = _in_reach(near, which, points, start, stop, state, cauchy)
        for i in range(start, stop, LANES):
            store3(out, 0, i, zero3())
        for first in range(0, found, ROWS):
            rows = near[first : min(first + ROWS, found)]
            fill(kernels, points, start, stop, rows, cauchy)
            for i in range(start, stop, LANES):
                v = load3(out, 0, i)
                for j in range(len(rows)):
                    v = plus(v, load(kernels, (j, i - start)), row3(rows, j, 3))
                store3(out, 0, i, v)


@jit
def velocity_adjoint(
    by_points: Array,
    by_state: Array,
    points: Array,
    state: Array,
    seed: Array,
    h: float,
    count: int,
    cauchy: bool,
) -> None:
    """Add the gradients of h Σ_i seed_i·v(x_i)."""
    (near, which), kernels, scale = _room(count), new_tile(), np.float32(-2.0 * h)
    for start in range(0, points.shape[1], CHUNK):
        stop = min(start + CHUNK, points.shape[1])
        found = _in_reach(near, which, points, start, stop, state, cauchy)
        for first in range(0, found, ROWS):
            rows = near[first : min(first + ROWS, found)]
            fill(kernels, points, start, stop, rows, cauchy)
            for j in range(len(rows)):  # each kernel gives way to its pull along x - c
                push = scale * rows[j, 3], scale * rows[j, 4], scale * rows[j, 5]
                by_alpha = zero3()
                for i in range(start, stop, LANES):
                    k, g = load(kernels, (j, i - start)), load3(seed, 0, i)
                    by_alpha = plus(by_alpha, k, g)
                    store(kernels, (j, i - start), (k * k if cauchy else k) * dot(g, push))
                add_totals(by_state, 3, which[first + j], h, by_alpha)
            for j in range(len(rows)):
                c, by_c = row3(rows, j, 0), zero3()
                for i in range(start, stop, LANES):
                    by_c = plus(by_c, load(kernels, (j, i - start)), minus(load3(points, 0, i), c))
                add_totals(by_state, 0, which[first + j], -1.0, by_c)
            for i in range(start, stop, LANES):
                x, by_x = load3(points, 0, i), load3(by_points, 0, i)
                for j in range(len(rows)):
                    by_x = plus(by_x, load(kernels, (j, i - start)), minus(x, row3(rows, j, 0)))
                store3(by_points, 0, i, by_x)


@jit
def flow(trail: Array, path: Array, count: int, cauchy: bool) -> None:
    """Fill the trail, which holds the points at each state of the path, from its first entry."""
    h = 2.0 / (len(path) - 1)
    v = np.empty_like(trail[0])
    for t in range(0, len(path) - 1, 2):
        velocity(v, trail[t], path[t], count, cauchy)
        add(trail[t + 1], trail[t], h, v)
        add(trail[t + 2], trail[t], h / 2, v)
        velocity(v, trail[t + 1], path[t + 1], count, cauchy)
        add(trail[t + 2], trail[t + 2], h / 2, v)


@jit
def flow_adjoint(
    by_points: Array, by_path: Array, trail: Array, path: Array, count: int, cauchy: bool
) -> None:
    """Carry ``by_points`` from the end to the start, and add the derivatives in each state."""
    h = 2.0 / (len(path) - 1)
    seed = np.empty_like(by_points)
    for t in range(len(path) - 3, -1, -2):
        guess = np.zeros_like(by_points)
        velocity_adjoint(
            guess, by_path[t + 1], trail[t + 1], path[t + 1], by_points, h / 2, count, cauchy
        )
        add(seed, guess, 0.5, by_points)
        add(by_points, by_points, 1.0, guess)
        velocity_adjoint(by_points, by_path[t], trail[t], path[t], seed, h, count, cauchy)
