"""One subject's cost, with no shape subdivided, and the exact distances of a finished fit."""

from collections.abc import Mapping

import numpy as np

from shapecomplex.compute.held import Holdable
from shapecomplex.compute.workers import Workers
from shapecomplex.metrics.distances import Distance, distance_to, exact_distance
from shapecomplex.models.atlas import GLOBAL
from shapecomplex.models.atlas.cost import SubjectCost, Term
from shapecomplex.models.atlas.model import Atlas
from shapecomplex.shapes.geometry import rows_of
from shapecomplex.shapes.types import Array, Complex


class CostAsGiven(SubjectCost):
    def __init__(
        self, subject: Complex, template: Complex, terms: Mapping[str, Term], dimension: int
    ) -> None:
        rows, self._parts = rows_of(template), []
        for name, term in terms.items():
            if name in subject:
                distance = distance_to(subject[name], template[name], term.metric, term.width)
                distance = _in_plane(distance) if dimension == 2 else distance
                self._parts.append((name, rows[name], distance, 1 / (2 * term.noise**2)))


def _in_plane(distance: Distance) -> Distance:
    """A curve could gain length by leaving its plane, and rounding would start it off."""

    def flat(points: Array) -> tuple[float, Array]:
        value, gradient = distance(points)
        return value, gradient * np.array([1, 1, 0])

    return flat


def residuals(atlas: Atlas, momenta: Array, subjects: Holdable[Complex], workers: Workers) -> Array:
    """d² as (subjects, structures)."""

    def of(subject: Complex, own: Array) -> list[float]:
        shapes = atlas.deformed({GLOBAL: own})
        return [
            exact_distance(shapes[name], subject[name], term.metric, term.width)
            for name, term in atlas.terms.items()
        ]

    return np.array(workers.hold(subjects).map(of, momenta))
