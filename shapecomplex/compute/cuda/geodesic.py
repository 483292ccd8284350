"""Time steps for the control points and for the points that they carry, and their adjoints.

A *state* has six rows: the control points c, then the momenta α, in kernel widths. A path holds
the state at each *stage* at which a velocity is taken, then the last state. A *tableau* is one of
TABLEAUS times the step. With d = c_i - c_j, the kernel k(|d|²), slope = -k' and bend = k'':

    dc_i/dt = Σ_j k α_j        dα_i/dt = 2 Σ_j slope (α_i·α_j) d        dx/dt = Σ_j k α_j
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import cuda, float32

from shapecomplex.compute.backend import CAUCHY, FINE_SHARE, GAUSSIAN, TABLEAUS, Array, Points
from shapecomplex.compute.cuda.resident import Resident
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

_WIDE, _FINE = np.float32(1 - FINE_SHARE), np.float32(FINE_SHARE)
_FOUR = np.float32(4)


class Path(NamedTuple):
    states: Any
    tableau: Any
    kernel: int
    rates: Any  # at time 0
    momenta: Array
    origin: Array
    width: float


def shoot(
    control_points: Array, momenta: Array, steps: int, kernel: int, scheme: str, width: float
) -> Path:
    count, origin, tableau = len(momenta), control_points.mean(axis=0), _tableau(scheme, steps)
    states, rates = empty(steps * tableau.shape[1] + 1, 6, count), empty(6, count)
    first = upload_rows((control_points - origin) / width, momenta / width)
    for stage in range(len(states) - 1):  # a launch each, since every block needs all of the last
        _shoot(tiles(count), stage, states, tableau, kernel, first, rates)
    return Path(states, tableau, kernel, rates, momenta, origin, width)


@cache
def _tableau(scheme: str, steps: int) -> Any:
    return upload(np.array(TABLEAUS[scheme]) / steps)


def end(path: Path) -> tuple[Array, Array]:
    state = path.width * download(path.states, len(path.states) - 1)
    return state[:3].T + path.origin, state[3:].T


def energy(path: Path) -> tuple[float, Array, Array]:
    # The rates are Hamilton's equations, so they are the energy's own gradient.
    rates = path.width * download(path.rates).T
    return float(np.vdot(path.momenta, rates[:, :3])), -2 * rates[:, 3:], 2 * rates[:, :3]


def flow(path: Path, given: Points) -> tuple[Points, Any]:
    if not len(given):
        return given.copy(), None
    points, stays = Resident.of(given, path.origin), isinstance(given, Resident)
    out, trail = empty(3, len(points)), empty(len(path.states) - 1, 3, len(points))
    shift = points.origin - path.origin
    _flow(tiles(len(points)), out, trail, points.rows, *path[:3], path.width, stays, *shift)
    # Only the displacement takes on float32's rounding, so that no momenta means no change.
    return Resident(out, points.origin) if stays else given + download(out).T, trail


def pull_back(path: Path, trail: Any, gradient: Points) -> tuple[Points, Array, Array]:
    length, _, count = path.states.shape
    if isinstance(gradient, Resident):
        scale, by_points = 1.0, gradient.copy()
    else:
        scale = np.abs(gradient).max() or 1.0  # keeps float32 in range, whatever the units
        by_points = Resident.of(gradient / scale, np.zeros(3))
    seeds, by_states = empty(*trail.shape), empty(*path.states.shape)
    _flow_adjoint(tiles(len(gradient)), by_points.rows, seeds, trail, *path[:3])
    _velocity_adjoint((count, length), by_states, seeds, trail, path.states, path.kernel)
    for stage in reversed(range(length - 1)):
        _shoot_adjoint(tiles(count), stage, by_states, *path[:3])
    by_first = scale * download(by_states, 0)
    return scale * by_points.like(gradient), by_first[:3].T, by_first[3:].T


@inline
def _kernel(d: Vector, kernel: int) -> Any:
    """k, slope and bend"""
    if kernel == CAUCHY:
        k = ONE / (ONE + dot(d, d))
        return k, k * k, TWO * k * k * k
    k = gaussian(d)
    if kernel == GAUSSIAN:
        return k, k, k
    wide, fine = _WIDE * k, _FINE * (k * k) * (k * k)
    return wide + fine, wide + _FOUR * fine, wide + _FOUR * _FOUR * fine


@Kernel
def _shoot(
    stage: int, states: Floats3, tableau: Floats2, kernel: int, first: Floats2, rates: Floats2
) -> None:
    """Put this stage's rates into the later states of its step."""
    tile, state = cuda.shared.array((6, TILE), float32), states[stage] if stage else first
    i, real = thread_item(state.shape[1])
    c, alpha, dc, force = get3(state, 0, i), get3(state, 3, i), ZERO3, ZERO3
    for start in range(0, state.shape[1], TILE):
        for j in range(load_tile(tile, state, start)):
            d, alpha_j = minus(c, get3(tile, 0, j)), get3(tile, 3, j)
            k, slope, _ = _kernel(d, kernel)
            dc = plus(dc, k, alpha_j)
            force = plus(force, TWO * slope * dot(alpha, alpha_j), d)
    if not real:
        return
    place = stage % tableau.shape[1]
    begun, ended = states[stage - place], states[stage - place + tableau.shape[1]]
    for row in range(0, 6, 3):
        rate = force if row else dc
        if stage == 0:
            set3(rates, row, i, rate)
            set3(begun, row, i, get3(first, row, i))
        if place + 1 < tableau.shape[1]:
            set3(states[stage + 1], row, i, plus(get3(begun, row, i), tableau[0, place], rate))
        set3(ended, row, i, plus(get3(ended if place else begun, row, i), tableau[1, place], rate))


@inline
def _seed(by_states: Any, stage: int, row: int, i: int, tableau: Any) -> Vector:
    """The gradient in a stage's rates."""
    place = stage % tableau.shape[1]
    after = times(tableau[1, place], get3(by_states[stage - place + tableau.shape[1]], row, i))
    return plus(after, tableau[0, place], get3(by_states[stage + 1], row, i))


@Kernel
def _shoot_adjoint(
    stage: int, by_states: Floats3, states: Floats3, tableau: Floats2, kernel: int
) -> None:
    """Make the partial derivative in this stage's state total. Later ones must be so already."""
    tile = cuda.shared.array((6, TILE), float32)
    seeds = cuda.shared.array((6, TILE), float32)
    state, thread = states[stage], cuda.threadIdx.x
    i, real = thread_item(state.shape[1])
    c, alpha, by_c, by_alpha = get3(state, 0, i), get3(state, 3, i), ZERO3, ZERO3
    a, b = _seed(by_states, stage, 0, i, tableau), _seed(by_states, stage, 3, i, tableau)
    for start in range(0, state.shape[1], TILE):
        count = load_tile(tile, state, start)
        if thread < count:
            set3(seeds, 0, thread, _seed(by_states, stage, 0, start + thread, tableau))
            set3(seeds, 3, thread, _seed(by_states, stage, 3, start + thread, tableau))
        cuda.syncthreads()
        for j in range(count):
            d, alpha_j = minus(c, get3(tile, 0, j)), get3(tile, 3, j)
            a_j, e = get3(seeds, 0, j), minus(b, get3(seeds, 3, j))
            k, slope, bend = _kernel(d, kernel)
            along, product = TWO * dot(e, d), dot(alpha, alpha_j)
            by_alpha = plus(plus(by_alpha, k, a_j), slope * along, alpha_j)
            pull = slope * (dot(a, alpha_j) + dot(alpha, a_j)) + bend * product * along
            by_c = plus(plus(by_c, -TWO * pull, d), TWO * slope * product, e)
    if real:
        if stage % tableau.shape[1] == 0:  # the state is also a term of the others of its step
            for later in range(stage + 1, stage + 1 + tableau.shape[1]):
                by_c = plus(by_c, ONE, get3(by_states[later], 0, i))
                by_alpha = plus(by_alpha, ONE, get3(by_states[later], 3, i))
        add3(by_states[stage], 0, i, by_c)
        add3(by_states[stage], 3, i, by_alpha)


@Kernel
def _flow(
    out: Floats2,
    trail: Floats3,
    points: Floats2,
    states: Floats3,
    tableau: Floats2,
    kernel: int,
    width: float,
    whole: bool,
    dx: float,
    dy: float,
    dz: float,
) -> None:
    """The displacements, or the ``whole`` moved points. The trail gets each stage's places."""
    tile = cuda.shared.array((6, TILE), float32)
    i, real = thread_item(points.shape[1])
    first = times(ONE / width, plus((dx, dy, dz), ONE, get3(points, 0, i)))
    x, begun, moved = first, first, ZERO3
    for stage in range(trail.shape[0]):
        v, place = ZERO3, stage % tableau.shape[1]
        for start in range(0, states.shape[2], TILE):
            for j in range(load_tile(tile, states[stage], start)):
                v = plus(v, _kernel(minus(x, get3(tile, 0, j)), kernel)[0], get3(tile, 3, j))
        if real:
            set3(trail[stage], 0, i, x)
        moved = plus(moved, tableau[1, place], v)
        if place + 1 == tableau.shape[1]:
            begun = plus(first, ONE, moved)
        x = plus(begun, tableau[0, place], v)
    if real:
        set3(out, 0, i, plus(get3(points, 0, i) if whole else ZERO3, width, moved))


@Kernel
def _flow_adjoint(
    by_points: Floats2,
    seeds: Floats3,
    trail: Floats3,
    states: Floats3,
    tableau: Floats2,
    kernel: int,
) -> None:
    """Carry ``by_points`` back to the start. ``seeds`` gets the gradient in each velocity."""
    tile = cuda.shared.array((6, TILE), float32)
    i, real = thread_item(by_points.shape[1])
    g, after, by_x = get3(by_points, 0, i) if real else ZERO3, ZERO3, ZERO3
    for stage in range(trail.shape[0] - 1, -1, -1):
        place = stage % tableau.shape[1]
        if place + 1 == tableau.shape[1]:
            after = g
        seed = plus(times(tableau[1, place], after), tableau[0, place], by_x)
        x, by_x = get3(trail[stage], 0, i), ZERO3
        for start in range(0, states.shape[2], TILE):
            for j in range(load_tile(tile, states[stage], start)):
                d = minus(x, get3(tile, 0, j))
                by_x = plus(by_x, -TWO * _kernel(d, kernel)[1] * dot(seed, get3(tile, 3, j)), d)
        g = plus(g, ONE, by_x)
        if real:
            set3(seeds[stage], 0, i, seed)
    if real:
        set3(by_points, 0, i, g)


@Kernel
def _velocity_adjoint(
    by_states: Floats3, seeds: Floats3, trail: Floats3, states: Floats3, kernel: int
) -> None:
    """The gradient of Σ_i seed_i·v(x_i). Points are many, so a control point has a whole block."""
    sums = cuda.shared.array((6, TILE), float32)
    j, stage, thread = cuda.blockIdx.x, cuda.blockIdx.y, cuda.threadIdx.x
    c, alpha, by_c, by_alpha = get3(states[stage], 0, j), get3(states[stage], 3, j), ZERO3, ZERO3
    if stage < trail.shape[0]:  # no velocity is taken in the last state
        points, by_velocities = trail[stage], seeds[stage]
        for i in range(thread, points.shape[1], TILE):
            d, seed = minus(get3(points, 0, i), c), get3(by_velocities, 0, i)
            k, slope, _ = _kernel(d, kernel)
            by_c = plus(by_c, TWO * slope * dot(seed, alpha), d)
            by_alpha = plus(by_alpha, k, seed)
    set3(sums, 0, thread, by_c)
    set3(sums, 3, thread, by_alpha)
    sum_columns(sums)
    if thread == 0:
        for row in range(6):
            by_states[stage, row, j] = sums[row, 0]
