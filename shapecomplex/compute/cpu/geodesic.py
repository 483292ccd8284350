"""Time steps for the control points and for the points that they carry, and their adjoints.

Lengths are in kernel widths. A *state* has six rows: the control points c, then the momenta α.
A *path* holds the state at which each of the 2 × steps velocities is taken, then the last state.
With d = c_i - c_j, the kernel k(|d|²), and its derivatives as slope = -k' and bend = k'':

    dc_i/dt = Σ_j k α_j        dα_i/dt = 2 Σ_j slope (α_i·α_j) d        dx/dt = Σ_j k α_j

Points go in chunks, each of which meets only the control points in its reach, so the sums are
quickest with the points in ``neighbourly_order``.

The steps are Heun's. ``SteppedPath`` has Deformetrica's, since its momenta give its shapes only
under those. With R the rates of a state s,

    euler       s' = s + h R(s)                 x' = x + h v(x, s)
    midpoint    s' = s + h R(s + h/2 R(s))      x' = x + h v(x, s)
    rk2         as midpoint                     Heun's, whose last step looks at time 1 + h
"""

from typing import Any

import numpy as np

from shapecomplex.compute.backend import Array
from shapecomplex.compute.cpu.lanes import LANES, inline, jit, larger, largest, load, store
from shapecomplex.compute.cpu.vectors import (
    CHUNK,
    ROWS,
    Vector,
    add_totals,
    dot,
    fill,
    gaussian,
    get3,
    load3,
    minus,
    new_tile,
    plus,
    row3,
    store3,
    zero3,
)

_OUT_OF_REACH = 15.0  # squared widths: the Gaussian is then below its own rounding error
_BOXES = 32  # along each axis
_SPREAD_BITS = np.array([int(f"{box:b}", 8) for box in range(_BOXES)], np.uint16)


@inline
def _kernel(d: Vector, cauchy: bool) -> Any:
    """k, slope and bend"""
    if cauchy:
        k = 1.0 / (1.0 + dot(d, d))
        return k, k * k, 2.0 * k * k * k
    k = gaussian(dot(d, d))
    return k, k, k


@jit
def rates(state: Array, count: int, cauchy: bool) -> Array:
    """dc/dt and dα/dt"""
    out = np.empty_like(state)
    for i in range(0, state.shape[1], LANES):
        c, alpha = load3(state, 0, i), load3(state, 3, i)
        dc, dalpha = zero3(), zero3()
        for j in range(count):
            d, alpha_j = minus(c, get3(state, 0, j)), get3(state, 3, j)
            k, slope, _ = _kernel(d, cauchy)
            dc = plus(dc, k, alpha_j)
            dalpha = plus(dalpha, slope * dot(alpha, alpha_j), d)
        store3(out, 0, i, dc)
        store3(out, 3, i, plus(zero3(), 2.0, dalpha))
    return out


@jit
def rates_adjoint(state: Array, seed: Array, count: int, cauchy: bool) -> Array:
    """The gradient in the state of Σ_i a_i·dc_i/dt + b_i·dα_i/dt, where seed = (a, b)."""
    out = np.empty_like(state)
    for i in range(0, state.shape[1], LANES):
        c, alpha = load3(state, 0, i), load3(state, 3, i)
        a, b = load3(seed, 0, i), load3(seed, 3, i)
        by_c, by_alpha = zero3(), zero3()
        for j in range(count):
            d, alpha_j = minus(c, get3(state, 0, j)), get3(state, 3, j)
            a_j, e = get3(seed, 0, j), minus(b, get3(seed, 3, j))
            k, slope, bend = _kernel(d, cauchy)
            along, product = 2.0 * dot(e, d), dot(alpha, alpha_j)
            by_alpha = plus(plus(by_alpha, k, a_j), slope * along, alpha_j)
            pull = slope * (dot(a, alpha_j) + dot(alpha, a_j)) + bend * product * along
            by_c = plus(plus(by_c, pull, d), 0.0 - slope * product, e)
        store3(out, 0, i, plus(zero3(), -2.0, by_c))
        store3(out, 3, i, by_alpha)
    return out


@jit
def add(out: Array, a: Array, factor: float, b: Array) -> None:
    """out = a + factor b. Array expressions would do, but are slow to compile."""
    for row in range(out.shape[0]):
        for i in range(out.shape[1]):
            out[row, i] = a[row, i] + np.float32(factor) * b[row, i]


@jit
def shoot(path: Array, count: int, cauchy: bool) -> None:
    """Fill the path from its first state."""
    h = 2.0 / (len(path) - 1)
    for t in range(0, len(path) - 1, 2):
        first = rates(path[t], count, cauchy)
        add(path[t + 1], path[t], h, first)
        add(path[t + 2], path[t], h / 2, first)
        add(path[t + 2], path[t + 2], h / 2, rates(path[t + 1], count, cauchy))


@jit
def shoot_adjoint(path: Array, by_path: Array, count: int, cauchy: bool) -> None:
    """From partial derivatives in each state of the path, leave the total in ``by_path[0]``."""
    h = 2.0 / (len(path) - 1)
    seed = np.empty_like(path[0])
    for t in range(len(path) - 3, -1, -2):
        before, guess, after = by_path[t], by_path[t + 1], by_path[t + 2]
        add(guess, guess, h / 2, rates_adjoint(path[t + 1], after, count, cauchy))
        add(seed, guess, 0.5, after)
        add(before, before, h, rates_adjoint(path[t], seed, count, cauchy))
        add(before, before, 1.0, guess)
        add(before, before, 1.0, after)


def neighbourly_order(rows: Array) -> Array:
    """The order of points (3, n) along Morton's curve, which keeps neighbours together."""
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


class SteppedPath:
    """A path under one of Deformetrica's schemes, with ``states`` at the times 0, h, ..., 1."""

    def __init__(self, first: Array, size: int, cauchy: bool, steps: int, scheme: str) -> None:
        self.size, self.cauchy = size, cauchy
        self._h, self._heun = 1 / steps, scheme == "rk2"
        self._midpoints: list[Array] = []
        states = [first]
        for _ in range(steps + self._heun):
            rate = rates(states[-1], size, cauchy)
            if scheme != "euler":
                self._midpoints.append(states[-1] + self._h / 2 * rate)
                rate = rates(self._midpoints[-1], size, cauchy)
            states.append(states[-1] + self._h * rate)
        self._all = np.array(states)
        self.states = self._all[: steps + 1]
        # The state that each of Heun's velocities is taken in, and then the last.
        self._order = np.arange(1, 2 * steps + 2) // 2
        self._order[-2] += 1

    def flow(self, points: Array) -> Array:
        """The trail, from the points at time 0 to those at time 1."""
        length = len(self._order if self._heun else self.states)
        trail = np.empty((length, *points.shape), np.float32)
        trail[0] = points
        if self._heun:
            flow(trail, self._all[self._order], self.size, self.cauchy)
            return trail
        for t, state in enumerate(self.states[:-1]):
            velocity(trail[t + 1], trail[t], state, self.size, self.cauchy)
            trail[t + 1] = trail[t] + self._h * trail[t + 1]
        return trail

    def pull_back(self, trail: Array, by_points: Array) -> Array:
        """Carry ``by_points`` back to the start. Returns the gradient in the first state."""
        h, rest, by_states = self._h, (self.size, self.cauchy), np.zeros_like(self._all)
        if self._heun:
            path = self._all[self._order]
            by_path = np.zeros_like(path)
            flow_adjoint(by_points, by_path, trail, path, *rest)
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
