"""The template that best explains the subjects, given their deformations."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from shapecomplex.compute.held import Holdable
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation.geodesic import Deformation
from shapecomplex.deformation.transport import Diffeomorphism
from shapecomplex.metrics.compression import compress
from shapecomplex.metrics.currents import field_of
from shapecomplex.shapes.diracs import current_of, summed
from shapecomplex.shapes.types import Array, Current, Shape

_STEPS, _RIDGE = 8, 1e-3  # of conjugate gradients, and of their preconditioner


class Observed(NamedTuple):
    """One structure of one subject, in template space."""

    shape: Shape
    warp: Diffeomorphism


def mean_template(currents: Sequence[Current], width: float, tolerance: float) -> Current:
    return compress(summed(currents, np.full(len(currents), 1 / len(currents))), width, tolerance)


def next_template(
    template: Current,
    subjects: Holdable[Observed],
    width: float,
    tolerance: float,
    workers: Workers,
) -> Current:
    """At new places, unless the old ones serve better.

    The mean of the subjects pulled back is the backward model's template. It only proposes the
    places: the vectors are the forward model's.
    """
    backward = workers.hold(subjects).map(lambda own: own.warp.inverse.moved(own.shape))
    starts = mean_template(backward, width, tolerance), template
    found = [least_squares(start, subjects, width, workers) for start in starts]
    return min(found, key=lambda pair: pair[1])[0]


def least_squares(
    start: Current,
    subjects: Holdable[Observed],
    width: float,
    workers: Workers,
) -> tuple[Current, float]:
    """Vectors at these places that lower Σ |φ(template) − subject|², and that less a constant."""

    def carried(own: Observed) -> tuple[Callable[[Array], Array], Array]:
        way = own.warp.transport(start)

        def normal(vectors: Array) -> Array:
            pushed = Current(way.points, way.push(vectors), start.kind)
            return way.pull(field_of(pushed, way.points, width))

        return normal, way.pull(field_of(current_of(own.shape), way.points, width))

    equations = workers.hold(subjects).prepared(carried)

    def times(vectors: Array) -> Array:
        return np.sum(equations.map(lambda own: own[0](vectors)), axis=0)

    gram = Deformation(width).matrix(start.points, start.points)
    gram[gram < 1e-12] = 0  # denormal products would be slow
    factor = cho_factor(gram + _RIDGE * np.eye(len(gram)), check_finite=False)
    goal, vectors = np.sum(equations.map(lambda own: own[1]), axis=0), start.vectors
    residual, direction, last = goal - times(vectors), np.zeros_like(goal), 1.0
    for _ in range(_STEPS):
        smooth = cho_solve(factor, residual, check_finite=False)
        if (size := float(np.vdot(residual, smooth))) <= 1e-10 * abs(np.vdot(goal, vectors)):
            break
        direction, last = smooth + size / last * direction, size
        change = times(direction)
        step = size / max(float(np.vdot(direction, change)), 1e-3 * size)
        vectors, residual = vectors + step * direction, residual - step * change
    return Current(start.points, vectors, start.kind), -float(np.vdot(vectors, goal + residual))
