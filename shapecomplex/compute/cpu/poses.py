"""The misfit of weighted points under a pose, and its descent. They never run on a GPU.

Each structure has a run of rows, of points less their common centre and of their masses. With a
width w, its misfit to a target t is 1 + (<p, p> - 2 <p, t>) / <t, t>, where
<a, b> = Σ m m' exp(-|a - b|² / w²). Without one the rows correspond, and it is
Σ m |p - t|² / size².
"""

import math
from typing import Any, NamedTuple

import numpy as np

from shapecomplex.compute.backend import Array
from shapecomplex.compute.cpu.lanes import LANES, internal, jit, load, total, zeros
from shapecomplex.compute.cpu.vectors import (
    add_lanes,
    aligned,
    dot,
    gaussian,
    get3,
    load3,
    minus,
    plus,
    point,
    zero3,
)

_MOST_STEPS, _MOST_TRIALS = 60, 8
_LONGEST_STEP = 0.3  # in radians and sizes, so that a descent stays in the basin that it starts in
_ROUNDING = 3e-7  # of a misfit
_STILL = np.eye(3, 4)


class Problem(NamedTuple):
    rows: Array  # (n, 4)
    ends: Array  # of each structure's run
    targets: Array
    target_ends: Array
    widths: Array  # 0 for points that correspond
    norms: Array  # <t, t>
    own_norms: Array  # <p, p> where no pose changes it, and else NaN
    size: float


@internal
def _packed(rows: Array, pose: Array, width: float) -> Array:
    out = aligned(1, 4, -(-len(rows) // LANES) * LANES)[0]
    for i in range(len(rows)):
        for k in range(3):
            out[k, i] = (dot(point(pose, k), point(rows, i)) + pose[k, 3]) / width
        out[3, i] = rows[i, 3]
    return out


@internal
def _overlap(first: Array, second: Array, count: int, factor: float, by_first: Array) -> float:
    """<first, second>. ``by_first`` gains ``factor`` times Σ m m' k (a - b)."""
    result = 0.0
    for i in range(0, first.shape[1], LANES):
        x, masses, value, pull = load3(first, 0, i), load(first, (3, i)), zeros(), zero3()
        for j in range(count):
            d = minus(x, get3(second, 0, j))
            k = gaussian(dot(d, d)) * second[3, j]
            value, pull = value + k, plus(pull, k, d)
        add_lanes(by_first, 0, i, factor * masses, pull)
        result += total(value * masses)
    return result


@jit
def overlap(first: Array, second: Array, width: float) -> float:
    ours = _packed(first, _STILL.copy(), width)
    return _overlap(ours, _packed(second, _STILL.copy(), width), len(second), 0.0, ours.copy())


@jit
def misfit(problem: Problem, pose: Array) -> tuple[float, Array]:
    """The structures' mean misfit under a (3, 4) pose, and its gradient in that."""
    value, by_pose, still, count = 0.0, np.zeros((3, 4)), _STILL.copy(), len(problem.ends)
    for s in range(count):
        rows = problem.rows[problem.ends[s - 1] if s else 0 : problem.ends[s]]
        targets = problem.targets[problem.target_ends[s - 1] if s else 0 : problem.target_ends[s]]
        width, norm, inner = problem.widths[s], problem.norms[s], problem.own_norms[s]
        by = aligned(1, 3, -(-len(rows) // LANES) * LANES)[0]
        if width:
            moved, unit = _packed(rows, pose, width), 4 / (width * norm)
            if math.isnan(inner):
                inner = _overlap(moved, moved, len(rows), -unit, by)
            cross = _overlap(moved, _packed(targets, still, width), len(targets), unit, by)
            value += 1 + (inner - 2 * cross) / norm
        for k in range(3):
            turn, shift = (0.0, 0.0, 0.0), 0.0
            for i in range(len(rows)):
                pull = np.float64(by[k, i])
                if not width:
                    gap = dot(point(pose, k), point(rows, i)) + pose[k, 3] - targets[i, k]
                    pull = 2 * rows[i, 3] * gap / problem.size**2
                    value += pull * gap / 2
                turn, shift = plus(turn, pull, point(rows, i)), shift + pull
            for axis in range(3):
                by_pose[k, axis] += turn[axis] / count
            by_pose[k, 3] += shift / count
    return value / count, by_pose


@internal
def _cost(problem: Problem, x: Array, generators: Array, ridge: float) -> Any:
    """The cost, its gradient, and the pose. x is a shift, a log scale and the generators' shares.

    With H as half their sum, Cayley's map 2 (1 - H)⁻¹ - 1 makes a rotation of a skew matrix.
    """
    less, inverse, pose = np.zeros((3, 3)), np.empty((3, 3)), np.empty((3, 4))
    for a in range(3):
        less[a, a] = 1
        for b in range(3):
            for g in range(len(generators)):
                less[a, b] -= x[4 + g] * generators[g, a, b] / 2
    for a in range(3):
        for b in range(3):
            i, j, k, m = (b + 1) % 3, (b + 2) % 3, (a + 1) % 3, (a + 2) % 3
            inverse[a, b] = less[i, k] * less[j, m] - less[i, m] * less[j, k]
    determinant = dot(point(less, 0), (inverse[0, 0], inverse[1, 0], inverse[2, 0]))
    scale, gradient = math.exp(x[3]), np.zeros(len(x))
    for a in range(3):
        pose[a, 3] = x[a] * problem.size
        for b in range(3):
            inverse[a, b] /= determinant
            pose[a, b] = scale * (2 * inverse[a, b] - (a == b))
    value, by_pose = misfit(problem, pose)
    for a in range(3):
        gradient[a] = by_pose[a, 3] * problem.size
        for b in range(3):
            gradient[3] += by_pose[a, b] * pose[a, b]
            by_half = 0.0
            for i in range(3):
                by_half += inverse[i, a] * dot(point(by_pose, i), point(inverse, b))
            for g in range(len(generators)):
                gradient[4 + g] += scale * by_half * generators[g, a, b]
    for g in range(4, len(x)):
        value += ridge * x[g] ** 2
        gradient[g] += 2 * ridge * x[g]
    return value, gradient, pose


@jit
def descend(
    problem: Problem, generators: Array, limits: Array, ridge: float, settled: float
) -> tuple[float, Array]:
    """BFGS from no move, with each |x| within its limit. Returns the cost and the (3, 4) pose."""
    n = len(limits)
    x, step, turned, inverse = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros((n, n))
    value, gradient, pose = _cost(problem, x, generators, ridge)
    for i in range(n):
        inverse[i, i] = 0.2 * (limits[i] > 0)
    for _ in range(_MOST_STEPS):
        slope, length = 0.0, 0.0
        for i in range(n):
            step[i] = 0
            for j in range(n):
                free = abs(x[j]) < limits[j] or x[j] * gradient[j] > 0
                step[i] -= inverse[i, j] * gradient[j] * free
            step[i] = min(max(x[i] + step[i], -limits[i]), limits[i]) - x[i]
            slope, length = slope + step[i] * gradient[i], length + step[i] ** 2
        if not -slope > settled / 100:
            break
        share, trial = min(1.0, _LONGEST_STEP / math.sqrt(length)), np.empty(n)
        for _ in range(_MOST_TRIALS):
            for i in range(n):
                trial[i] = x[i] + share * step[i]
            new, new_gradient, new_pose = _cost(problem, trial, generators, ridge)
            if new <= value + 1e-4 * share * slope + _ROUNDING:
                break
            share *= 0.35
        else:
            break
        along, across = 0.0, 0.0
        for i in range(n):
            turned[i] = 0
            for j in range(n):
                turned[i] += inverse[i, j] * (new_gradient[j] - gradient[j])
            along += share * step[i] * (new_gradient[i] - gradient[i])
            across += turned[i] * (new_gradient[i] - gradient[i])
        for i in range(n):
            for j in range(n):
                s, t = share * step[i], share * step[j]
                if along > 0:
                    inverse[i, j] += (
                        (1 + across / along) * s * t - s * turned[j] - turned[i] * t
                    ) / along
                else:  # the misfit bends down, so the next step may be longer
                    inverse[i, j] *= 2
        x, value, gradient, pose = trial, new, new_gradient, new_pose
    return value, pose
