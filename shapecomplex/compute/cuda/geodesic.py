"""Heun's steps for the control points and for the points that they carry, and their adjoints.

A *state* has six rows: the control points c, then the momenta α. A path holds the state at each
of the 2 × steps *stages* at which a velocity is taken, then the last state. An even stage starts
a step, and an odd one is Euler's guess of its end. With d = c_i - c_j, the kernel k(|d|²),
slope = -k' and bend = k'':

    dc_i/dt = Σ_j k α_j        dα_i/dt = 2 Σ_j slope (α_i·α_j) d        dx/dt = Σ_j k α_j
"""

from typing import Any, NamedTuple

import numpy as np
from numba import cuda, float32

from shapecomplex.compute.backend import Array
from shapecomplex.compute.cuda.runtime import (
    TILE,
    Floats2,
    Floats3,
    Kernel,
    download,
    empty,
    inline,
    tiles,
    upload,
    upload_rows,
)
from shapecomplex.compute.cuda.vectors import (
    HALF,
    ONE,
    TWO,
    ZERO3,
    Vector,
    add3,
    dot,
    gaussian,
    get3,
    load_tile,
    minus,
    plus,
    set3,
    sum_columns,
    thread_item,
    times,
)


class Path(NamedTuple):
    states: Any
    rates: Any  # at time 0
    h: float
    cauchy: bool


def shoot(control_points: Array, momenta: Array, steps: int, cauchy: bool) -> Path:
    count = len(control_points)
    states = np.zeros((2 * steps + 1, 6, count), np.float32)
    states[0, :3], states[0, 3:] = control_points.T, momenta.T
    path = Path(upload(states), empty(6, count), 1 / steps, cauchy)
    for stage in range(2 * steps):  # a launch each, since every block needs all of the last stage
        _shoot(tiles(count), stage, *path)
    return path


def end(path: Path) -> tuple[Array, Array]:
    state = download(path.states, len(path.states) - 1)
    return state[:3].T, state[3:].T


def energy(path: Path) -> tuple[float, Array, Array]:
    # The rates are Hamilton's equations, so they are the energy's own gradient.
    rates, momenta = download(path.rates), download(path.states, 0)[3:]
    return float(np.vdot(momenta, rates[:3])), -2 * rates[3:].T, 2 * rates[:3].T


def flow(path: Path, points: Array) -> tuple[Array, Any]:
    if not len(points):
        return points.copy(), None
    moves, trail = upload_rows(points), empty(len(path.states) - 1, 3, len(points))
    _flow(tiles(len(points)), moves, trail, path.states, path.h, path.cauchy)
    # Only the displacement takes on float32's rounding, so that no momenta means no change.
    return points + download(moves).T, trail


def pull_back(path: Path, trail: Any, gradient: Array) -> tuple[Array, Array, Array]:
    states, _, h, cauchy = path
    length, _, count = states.shape
    scale = np.abs(gradient).max() or 1.0  # keeps float32 in range, whatever the units
    by_points, seeds = upload_rows(gradient / scale), empty(*trail.shape)
    by_states = empty(*states.shape)
    _flow_adjoint(tiles(len(gradient)), by_points, seeds, trail, states, h, cauchy)
    _velocity_adjoint((count, length), by_states, seeds, trail, states, cauchy)
    for stage in reversed(range(length - 1)):
        _shoot_adjoint(tiles(count), stage, by_states, states, h, cauchy)
    by_first = scale * download(by_states, 0)
    return scale * download(by_points).T, by_first[:3].T, by_first[3:].T


@inline
def _kernel(d: Vector, cauchy: bool) -> Any:
    """k, slope and bend"""
    if cauchy:
        k = ONE / (ONE + dot(d, d))
        return k, k * k, TWO * k * k * k
    k = gaussian(d)
    return k, k, k


@Kernel
def _shoot(stage: int, states: Floats3, rates: Floats2, h: float, cauchy: bool) -> None:
    """Add this stage's rates to the states after it, which start as zeros."""
    tile, state = cuda.shared.array((6, TILE), float32), states[stage]
    i, real = thread_item(state.shape[1])
    c, alpha, dc, force = get3(state, 0, i), get3(state, 3, i), ZERO3, ZERO3
    for start in range(0, state.shape[1], TILE):
        for j in range(load_tile(tile, state, start)):
            d, alpha_j = minus(c, get3(tile, 0, j)), get3(tile, 3, j)
            k, slope, _ = _kernel(d, cauchy)
            dc = plus(dc, k, alpha_j)
            force = plus(force, TWO * slope * dot(alpha, alpha_j), d)
    if not real:
        return
    if stage == 0:
        set3(rates, 0, i, dc)
        set3(rates, 3, i, force)
    if stage & 1:
        add3(states[stage + 1], 0, i, times(HALF * h, dc))
        add3(states[stage + 1], 3, i, times(HALF * h, force))
    else:
        set3(states[stage + 1], 0, i, plus(c, h, dc))
        set3(states[stage + 1], 3, i, plus(alpha, h, force))
        set3(states[stage + 2], 0, i, plus(c, HALF * h, dc))
        set3(states[stage + 2], 3, i, plus(alpha, HALF * h, force))


@inline
def _seed(by_states: Any, stage: int, row: int, i: int, h: Any) -> Vector:
    """The gradient in a stage's rates."""
    after = get3(by_states[stage + 1], row, i)
    if stage & 1:
        return times(HALF * h, after)
    return times(h, plus(after, HALF, get3(by_states[stage + 2], row, i)))


@Kernel
def _shoot_adjoint(stage: int, by_states: Floats3, states: Floats3, h: float, cauchy: bool) -> None:
    """Make the partial derivative in this stage's state total. Later ones must be so already."""
    tile = cuda.shared.array((6, TILE), float32)
    seeds = cuda.shared.array((6, TILE), float32)
    state, thread = states[stage], cuda.threadIdx.x
    i, real = thread_item(state.shape[1])
    c, alpha, by_c, by_alpha = get3(state, 0, i), get3(state, 3, i), ZERO3, ZERO3
    a, b = _seed(by_states, stage, 0, i, h), _seed(by_states, stage, 3, i, h)
    for start in range(0, state.shape[1], TILE):
        count = load_tile(tile, state, start)
        if thread < count:
            set3(seeds, 0, thread, _seed(by_states, stage, 0, start + thread, h))
            set3(seeds, 3, thread, _seed(by_states, stage, 3, start + thread, h))
        cuda.syncthreads()
        for j in range(count):
            d, alpha_j = minus(c, get3(tile, 0, j)), get3(tile, 3, j)
            a_j, e = get3(seeds, 0, j), minus(b, get3(seeds, 3, j))
            k, slope, bend = _kernel(d, cauchy)
            along, product = TWO * dot(e, d), dot(alpha, alpha_j)
            by_alpha = plus(plus(by_alpha, k, a_j), slope * along, alpha_j)
            pull = slope * (dot(a, alpha_j) + dot(alpha, a_j)) + bend * product * along
            by_c = plus(plus(by_c, -TWO * pull, d), TWO * slope * product, e)
    if real:
        if not stage & 1:  # the state is also a term of the next two
            for later in range(stage + 1, stage + 3):
                by_c = plus(by_c, ONE, get3(by_states[later], 0, i))
                by_alpha = plus(by_alpha, ONE, get3(by_states[later], 3, i))
        add3(by_states[stage], 0, i, by_c)
        add3(by_states[stage], 3, i, by_alpha)


@Kernel
def _flow(points: Floats2, trail: Floats3, states: Floats3, h: float, cauchy: bool) -> None:
    """Replace the points by their displacements. The trail gets their place at each stage."""
    tile = cuda.shared.array((6, TILE), float32)
    i, real = thread_item(points.shape[1])
    first = get3(points, 0, i) if real else ZERO3
    x, moved = first, ZERO3
    for stage in range(trail.shape[0]):
        v = ZERO3
        for start in range(0, states.shape[2], TILE):
            for j in range(load_tile(tile, states[stage], start)):
                v = plus(v, _kernel(minus(x, get3(tile, 0, j)), cauchy)[0], get3(tile, 3, j))
        if real:
            set3(trail[stage], 0, i, x)
        moved = plus(moved, HALF * h, v)
        x = plus(first, ONE, moved) if stage & 1 else plus(x, h, v)
    if real:
        set3(points, 0, i, moved)


@Kernel
def _flow_adjoint(
    by_points: Floats2, seeds: Floats3, trail: Floats3, states: Floats3, h: float, cauchy: bool
) -> None:
    """Carry ``by_points`` back to the start. ``seeds`` gets the gradient in each velocity."""
    tile = cuda.shared.array((6, TILE), float32)
    i, real = thread_item(by_points.shape[1])
    g, by_x = get3(by_points, 0, i) if real else ZERO3, ZERO3
    for stage in range(trail.shape[0] - 1, -1, -1):
        # At an even stage g already holds the guess's gradient, by_x, which counts in full.
        seed = times(HALF * h, g if stage & 1 else plus(g, ONE, by_x))
        x, by_x = get3(trail[stage], 0, i), ZERO3
        for start in range(0, states.shape[2], TILE):
            for j in range(load_tile(tile, states[stage], start)):
                d = minus(x, get3(tile, 0, j))
                by_x = plus(by_x, -TWO * _kernel(d, cauchy)[1] * dot(seed, get3(tile, 3, j)), d)
        g = plus(g, ONE, by_x)
        if real:
            set3(seeds[stage], 0, i, seed)
    if real:
        set3(by_points, 0, i, g)


@Kernel
def _velocity_adjoint(
    by_states: Floats3, seeds: Floats3, trail: Floats3, states: Floats3, cauchy: bool
) -> None:
    """The gradient of Σ_i seed_i·v(x_i). Points are many, so a control point has a whole block."""
    sums = cuda.shared.array((6, TILE), float32)
    j, stage, thread = cuda.blockIdx.x, cuda.blockIdx.y, cuda.threadIdx.x
    c, alpha, by_c, by_alpha = get3(states[stage], 0, j), get3(states[stage], 3, j), ZERO3, ZERO3
    if stage < trail.shape[0]:  # no velocity is taken in the last state
        points, by_velocities = trail[stage], seeds[stage]
        for i in range(thread, points.shape[1], TILE):
            d, seed = minus(get3(points, 0, i), c), get3(by_velocities, 0, i)
            k, slope, _ = _kernel(d, cauchy)
            by_c = plus(by_c, TWO * slope * dot(seed, alpha), d)
            by_alpha = plus(by_alpha, k, seed)
    set3(sums, 0, thread, by_c)
    set3(sums, 3, thread, by_alpha)
    sum_columns(sums)
    if thread == 0:
        for row in range(6):
            by_states[stage, row, j] = sums[row, 0]
