"""Heun's steps for the control points and their momenta, and their adjoint.

Lengths are in kernel widths. A *state* has six rows: the control points c, then the momenta α.
A *path* holds the state at which each of the 2 × steps velocities is taken, then the last state.
With d = c_i - c_j, the kernel k(|d|²), and its derivatives as slope = -k' and bend = k'':

    dc_i/dt = Σ_j k α_j        dα_i/dt = 2 Σ_j slope (α_i·α_j) d        dx/dt = Σ_j k α_j
"""

from typing import Any

import numpy as np

from shapecomplex.compute.backend import Array
from shapecomplex.compute.cpu.lanes import LANES, inline, jit
from shapecomplex.compute.cpu.vectors import (
    Vector,
    dot,
    gaussian,
    get3,
    load3,
    minus,
    plus,
    store3,
    zero3,
)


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
