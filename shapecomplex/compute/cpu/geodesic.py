"""Time steps for the control points and for the points that they carry, and their adjoints.

Lengths are in kernel widths. A *state* has six rows: the control points c, then the momenta α.
A *path* holds the state at which each velocity is taken, then the last state.
With d = c_i - c_j, the kernel k(|d|²), and its derivatives as slope = -k' and bend = k'':

    dc_i/dt = Σ_j k α_j        dα_i/dt = 2 Σ_j slope (α_i·α_j) d        dx/dt = Σ_j k α_j

Points go in chunks, each of which meets only the control points in its reach, so the sums are
quickest with neighbours side by side.

A *tableau* is one of TABLEAUS times the step h. ``SteppedPath`` has Deformetrica's steps, since its
momenta give its shapes only under those. With R the rates of a state s,

    euler       s' = s + h R(s)                 x' = x + h v(x, s)
    midpoint    s' = s + h R(s + h/2 R(s))      x' = x + h v(x, s)
    rk2         as midpoint                     Heun's, whose last step looks at time 1 + h
"""

from typing import Any

import numpy as np

from shapecomplex.compute.backend import CAUCHY, FINE_SHARE, GAUSSIAN, TABLEAUS, Array
from shapecomplex.compute.cpu.lanes import (
    LANES,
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
    ROWS,
    Vector,
    add_lanes,
    add_totals,
    aligned,
    dot,
    fill,
    gaussian,
    get3,
    load3,
    minus,
    morton_order,
    new_tile,
    plus,
    row3,
    store3,
    zero3,
)

_OUT_OF_REACH = 15.0  # squared widths: the Gaussian is then below its own rounding error
_CHUNK = 128


@inline
def _from_base(base: Any, kernel: int) -> Any:
    """k, slope and bend, from the Gaussian or from Cauchy's kernel."""
    if kernel == GAUSSIAN:
        return base, base, base
    square = larger(base * base, zeros() + 1e-9)  # whose products stay clear of denormals
    if kernel == CAUCHY:
        return base, base * base, 2.0 * base * base * base
    wide, fine = (1 - FINE_SHARE) * base, FINE_SHARE * square * square
    return wide + fine, wide + 4.0 * fine, wide + 16.0 * fine


@inline
def _kernel(d: Vector, kernel: int) -> Any:
    return _from_base(1.0 / (1.0 + dot(d, d)) if kernel == CAUCHY else gaussian(dot(d, d)), kernel)


@jit
def rates(state: Array, count: int, kernel: int) -> Array:
    """dc/dt and dα/dt"""
    out = np.empty_like(state)
    for i in range(0, state.shape[1], LANES):
        c, alpha = load3(state, 0, i), load3(state, 3, i)
        dc, dalpha = zero3(), zero3()
        for j in range(count):
            d, alpha_j = minus(c, get3(state, 0, j)), get3(state, 3, j)
            k, slope, _ = _kernel(d, kernel)
            dc = plus(dc, k, alpha_j)
            dalpha = plus(dalpha, slope * dot(alpha, alpha_j), d)
        store3(out, 0, i, dc)
        store3(out, 3, i, plus(zero3(), 2.0, dalpha))
    return out


@jit
def rates_adjoint(state: Array, seed: Array, count: int, kernel: int) -> Array:
    """The gradient in the state of Σ_i a_i·dc_i/dt + b_i·dα_i/dt, where seed = (a, b)."""
    out = np.empty_like(state)
    for i in range(0, state.shape[1], LANES):
        c, alpha = load3(state, 0, i), load3(state, 3, i)
        a, b = load3(seed, 0, i), load3(seed, 3, i)
        by_c, by_alpha = zero3(), zero3()
        for j in range(count):
            d, alpha_j = minus(c, get3(state, 0, j)), get3(state, 3, j)
            a_j, e = get3(seed, 0, j), minus(b, get3(seed, 3, j))
            k, slope, bend = _kernel(d, kernel)
            along, product = 2.0 * dot(e, d), dot(alpha, alpha_j)
            by_alpha = plus(plus(by_alpha, k, a_j), slope * along, alpha_j)
            pull = slope * (dot(a, alpha_j) + dot(alpha, a_j)) + bend * product * along
            by_c = plus(plus(by_c, pull, d), 0.0 - slope * product, e)
        store3(out, 0, i, plus(zero3(), -2.0, by_c))
        store3(out, 3, i, by_alpha)
    return out


@internal
def add(out: Array, a: Array, factor: float, b: Array) -> None:
    """out = a + factor b. Array expressions would do, but are slow to compile."""
    for row in range(out.shape[0]):
        for i in range(0, out.shape[1], LANES):
            store(out, (row, i), load(a, (row, i)) + factor * load(b, (row, i)))


@internal
def _advance(series: Array, t: int, rate: Array, tableau: Array) -> None:
    """Put the rate that was taken at entry t into the later entries of its step."""
    stages = tableau.shape[1]
    stage = t % stages
    start, end = series[t - stage], series[t - stage + stages]
    if stage + 1 < stages:
        add(series[t + 1], start, tableau[0, stage], rate)
    add(end, end if stage else start, tableau[1, stage], rate)


@jit
def shoot(
    control_points: Array, momenta: Array, width: float, steps: int, tableau: Array, kernel: int
) -> tuple[Array, Array, Array]:
    """The path around the control points' mean, its rates at time 0, and that mean."""
    count, origin = len(momenta), np.zeros(3)
    path = aligned(steps * tableau.shape[1] + 1, 6, -(-count // LANES) * LANES)
    for k in range(3):
        for j in range(count):
            origin[k] += control_points[j, k] / count
        for j in range(count):
            path[0, k, j] = (control_points[j, k] - origin[k]) / width
            path[0, 3 + k, j] = momenta[j, k] / width
    first = rates(path[0], count, kernel)
    for t in range(len(path) - 1):
        _advance(path, t, rates(path[t], count, kernel) if t else first, tableau)
    return path, first, origin


@jit
def energy(state: Array, rates: Array, count: int, width: float) -> tuple[float, Array, Array]:
    """The rates are Hamilton's equations, so they are the energy's own gradient."""
    value, by_state = 0.0, np.empty((2, count, 3))
    for j in range(count):
        for k in range(3):
            value += np.float64(state[3 + k, j]) * rates[k, j]
            by_state[0, j, k] = -2 * width * rates[3 + k, j]
            by_state[1, j, k] = 2 * width * rates[k, j]
    return value * width * width, by_state[0], by_state[1]


@internal
def shoot_adjoint(path: Array, by_path: Array, count: int, kernel: int, tableau: Array) -> None:
    """From partial derivatives in each state of the path, leave the total in ``by_path[0]``."""
    stages, seed = tableau.shape[1], np.empty_like(path[0])
    for start in range(len(path) - 1 - stages, -1, -stages):
        after = by_path[start + stages]
        for t in range(start + stages - 1, start - 1, -1):
            lead, weight = tableau[0, t - start], tableau[1, t - start]
            add(seed, after, lead / weight, by_path[t + 1])
            add(by_path[t], by_path[t], weight, rates_adjoint(path[t], seed, count, kernel))
        for t in range(start + 1, start + stages + 1):
            add(by_path[start], by_path[start], 1.0, by_path[t])


@internal
def _in_reach(room: Any, points: Array, start: int, stop: int, state: Array, kernel: int) -> int:
    """Count and list the control points that reach the box around a chunk, one per row."""
    near, which, gaps = room
    for j in range(0, gaps.shape[1], LANES):
        store(gaps, (0, j), zeros())
    for axis in range(0 if kernel == CAUCHY else 3):
        high = load(points, (axis, start))
        negated = 0.0 - high
        for i in range(start, stop, LANES):
            x = load(points, (axis, i))
            high, negated = larger(high, x), larger(negated, 0.0 - x)
        top, bottom = largest(high), -largest(negated)
        for j in range(0, gaps.shape[1], LANES):
            c = load(state, (axis, j))
            gap = larger(larger(c - top, bottom - c), zeros())
            store(gaps, (0, j), load(gaps, (0, j)) + gap * gap)
    found = 0
    for j in range(len(near)):
        which[np.uintp(found)] = j
        found += not gaps[0, j] > _OUT_OF_REACH
    for n in range(found):
        for row in range(6):
            near[n, row] = state[row, which[n]]
    return found


@inline
def _room(count: int) -> tuple[Array, Array, Array]:
    gaps = aligned(1, 1, -(-count // LANES) * LANES)[0]
    return np.empty((count, 6), np.float32), np.empty(count, np.uintp), gaps


@jit
def velocity(out: Array, points: Array, state: Array, count: int, kernel: int) -> None:
    near, _, _ = room = _room(count)
    kernels = new_tile()
    for start in range(0, points.shape[1], _CHUNK):
        stop = min(start + _CHUNK, points.shape[1])
        found = _in_reach(room, points, start, stop, state, kernel)
        for i in range(start, stop, LANES):
            store3(out, 0, i, zero3())
        for first in range(0, found, ROWS):
            rows = near[first : min(first + ROWS, found)]
            fill(kernels, points, start, stop, rows, kernel == CAUCHY)
            for i in range(start, stop, LANES):
                v = load3(out, 0, i)
                for j in range(len(rows)):
                    k = _from_base(load(kernels, (j, i - start)), kernel)[0]
                    v = plus(v, k, row3(rows, j, 3))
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
    kernel: int,
) -> None:
    """Add the gradients of h Σ_i seed_i·v(x_i)."""
    near, which, _ = room = _room(count)
    kernels, scale = new_tile(), np.float32(-2.0 * h)
    sums = aligned(1, 6 * count, LANES)[0]  # by control point, and still in lanes
    for start in range(0, points.shape[1], _CHUNK):
        stop = min(start + _CHUNK, points.shape[1])
        found = _in_reach(room, points, start, stop, state, kernel)
        for first in range(0, found, ROWS):
            rows = near[first : min(first + ROWS, found)]
            fill(kernels, points, start, stop, rows, kernel == CAUCHY)
            for j in range(len(rows)):  # each kernel gives way to its pull along x - c
                push = scale * rows[j, 3], scale * rows[j, 4], scale * rows[j, 5]
                by_alpha, pulls, moment = zero3(), zeros(), zero3()
                for i in range(start, stop, LANES):
                    k, slope, _ = _from_base(load(kernels, (j, i - start)), kernel)
                    g = load3(seed, 0, i)
                    pull = slope * dot(g, push)
                    store(kernels, (j, i - start), pull)
                    by_alpha, pulls = plus(by_alpha, k, g), pulls + pull
                    moment = plus(moment, pull, load3(points, 0, i))
                row = 6 * np.intp(which[first + j])
                add_lanes(sums, row, 0, 1.0, plus(moment, 0.0 - pulls, row3(rows, j, 0)))
                add_lanes(sums, row + 3, 0, 1.0, by_alpha)
            for i in range(start, stop, LANES):
                x, by_x = load3(points, 0, i), load3(by_points, 0, i)
                for j in range(len(rows)):
                    by_x = plus(by_x, load(kernels, (j, i - start)), minus(x, row3(rows, j, 0)))
                store3(by_points, 0, i, by_x)
    for j in range(count):
        add_totals(by_state, 0, j, -1.0, load3(sums, 6 * j, 0))
        add_totals(by_state, 3, j, h, load3(sums, 6 * j + 3, 0))


@jit
def flow(trail: Array, path: Array, count: int, kernel: int, tableau: Array) -> None:
    """Fill the trail, which holds the points at each state of the path, from its first entry."""
    v = aligned(1, 3, trail.shape[2])[0]
    for t in range(len(path) - 1):
        velocity(v, trail[t], path[t], count, kernel)
        _advance(trail, t, v, tableau)


@jit
def flow_adjoint(
    by_points: Array,
    by_path: Array,
    trail: Array,
    path: Array,
    count: int,
    kernel: int,
    tableau: Array,
) -> None:
    """Carry ``by_points`` from the end to the start, and add the derivatives in each state."""
    stages, room = tableau.shape[1], aligned(2, 3, trail.shape[2])
    seed, after, later = room[0], room[1], room[1]
    for t in range(len(path) - 2, -1, -1):
        lead, weight = tableau[0, t % stages], tableau[1, t % stages]
        if (t + 1) % stages == 0:
            add(after, by_points, 0.0, by_points)
        add(seed, after, lead / weight, later)
        later = aligned(1, 3, trail.shape[2])[0]
        velocity_adjoint(later, by_path[t], trail[t], path[t], seed, weight, count, kernel)
        add(by_points, by_points, 1.0, later)


@jit
def first_of_trail(points: Array, origin: Array, width: float, length: int) -> tuple[Array, Array]:
    """A trail with its first entry, and the point in each of its columns."""
    order = morton_order(points)
    trail = aligned(length, 3, -(-len(order) // LANES) * LANES)
    for column in range(trail.shape[2]):
        i = order[min(column, len(order) - 1)]  # padding with the last keeps its chunk small
        for k in range(3):
            trail[0, k, column] = (points[i, k] - origin[k]) / width
    return trail, order


@jit
def displaced(points: Array, trail: Array, order: Array, width: float) -> Array:
    """Only the displacement takes on float32's rounding, so that no momenta means no change."""
    out, last = np.empty((len(order), 3)), len(trail) - 1
    for column in range(len(order)):
        for k in range(3):
            move = trail[last, k, column] - trail[0, k, column]
            out[order[column], k] = points[order[column], k] + width * move
    return out


@jit
def in_columns(gradient: Array, order: Array) -> tuple[Array, float]:
    """As the trail's columns, over a scale that keeps float32 in range whatever the units."""
    rows, scale = aligned(1, 3, -(-len(order) // LANES) * LANES)[0], 1e-300
    for i in range(len(order)):
        scale = max(scale, abs(gradient[i, 0]), abs(gradient[i, 1]), abs(gradient[i, 2]))
    for column in range(len(order)):
        for k in range(3):
            rows[k, column] = gradient[order[column], k] / scale
    return rows, scale


@jit
def from_columns(
    rows: Array, order: Array, by_first: Array, count: int, scale: float
) -> tuple[Array, Array, Array]:
    """The gradients in the points, the control points and the momenta."""
    by_points, by_state = np.empty((len(order), 3)), np.empty((2, count, 3))
    for k in range(3):
        for column in range(len(order)):
            by_points[order[column], k] = scale * rows[k, column]
        for j in range(count):
            by_state[0, j, k] = scale * by_first[k, j]
            by_state[1, j, k] = scale * by_first[3 + k, j]
    return by_points, by_state[0], by_state[1]


# One call each, since threads wait for the interpreter between two calls.


@jit
def carry(
    points: Array,
    origin: Array,
    width: float,
    path: Array,
    count: int,
    kernel: int,
    tableau: Array,
) -> tuple[Array, Array, Array]:
    """The moved points, their trail, and the point in each of its columns."""
    trail, order = first_of_trail(points, origin, width, len(path))
    flow(trail, path, count, kernel, tableau)
    return displaced(points, trail, order, width), trail, order


@jit
def carry_adjoint(
    gradient: Array,
    trail: Array,
    order: Array,
    path: Array,
    count: int,
    kernel: int,
    tableau: Array,
) -> tuple[Array, Array, Array]:
    (by_points, scale), by_path = in_columns(gradient, order), np.zeros_like(path)
    flow_adjoint(by_points, by_path, trail, path, count, kernel, tableau)
    shoot_adjoint(path, by_path, count, kernel, tableau)
    return from_columns(by_points, order, by_path[0], count, scale)


class SteppedPath:
    """A path under one of Deformetrica's schemes, with ``states`` at the times 0, h, ..., 1."""

    def __init__(self, first: Array, size: int, kernel: int, steps: int, scheme: str) -> None:
        self.size, self.kernel = size, kernel
        self._h, self._heun = 1 / steps, scheme == "rk2"
        self._tableau = np.array(TABLEAUS["heun"]) / steps
        self._midpoints: list[Array] = []
        states = [first]
        for _ in range(steps + self._heun):
            rate = rates(states[-1], size, kernel)
            if scheme != "euler":
                self._midpoints.append(states[-1] + self._h / 2 * rate)
                rate = rates(self._midpoints[-1], size, kernel)
            states.append(states[-1] + self._h * rate)
        self._all = np.array(states)
        self.states = self._all[: steps + 1]
        # The state that each of Heun's velocities is taken in, and then the last.
        self._order = np.arange(1, 2 * steps + 2) // 2
        self._order[-2] += 1
        self.length = len(self._order if self._heun else self.states)  # of a trail

    def flow(self, trail: Array) -> None:
        """Fill the trail from its first entry."""
        if self._heun:
            flow(trail, self._all[self._order], self.size, self.kernel, self._tableau)
            return
        for t, state in enumerate(self.states[:-1]):
            velocity(trail[t + 1], trail[t], state, self.size, self.kernel)
            trail[t + 1] = trail[t] + self._h * trail[t + 1]

    def pull_back(self, trail: Array, by_points: Array) -> Array:
        """Carry ``by_points`` back to the start. Returns the gradient in the first state."""
        h, rest, by_states = self._h, (self.size, self.kernel), np.zeros_like(self._all)
        if self._heun:
            path = self._all[self._order]
            by_path = np.zeros_like(path)
            flow_adjoint(by_points, by_path, trail, path, *rest, self._tableau)
            np.add.at(by_states, self._order, by_path)
        else:
            for t in reversed(range(len(trail) - 1)):
                velocity_adjoint(
                    by_points, by_states[t], trail[t], self._all[t], by_points.copy(), h, *rest
                )
        for t in reversed(range(len(self._all) - 1)):
            after = by_states[t + 1]
            if self._midpoints:
                middle = h * rates_adjoint(self._midpoints[t], after, *rest)
                change = middle + h / 2 * rates_adjoint(self._all[t], middle, *rest)
            else:
                change = h * rates_adjoint(self._all[t], after, *rest)
            by_states[t] += after + change
        return by_states[0]
