"""The cost of one subject, and its gradient: the unit of work.

Σ_structures d²(deformed template, subject) / (2 noise²) + Σ_deformations αᵀKα
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shapecomplex.compute.backend import Points
from shapecomplex.compute.devices import backend
from shapecomplex.deformation.geodesic import Cascade, Parameters, Stage
from shapecomplex.metrics.distances import Distance, Width, distance_to
from shapecomplex.shapes.geometry import rows_of
from shapecomplex.shapes.remeshing import smoothed, subdivided
from shapecomplex.shapes.types import Array, Complex, Shape


@dataclass(frozen=True)
class Term:
    """How one structure enters the cost."""

    metric: str
    width: Width | None  # none for landmarks
    noise: float
    smoothing: int = 0  # passes over each subject's shape before it is compared


def path_width(width: Width) -> float:
    return width[0] if isinstance(width, tuple) else width


def times(factor: float, width: Width) -> Width:
    if isinstance(width, tuple):
        return factor * width[0], factor * width[1], factor * width[2]
    return factor * width


def as_compared(shape: Shape, width: Width | None, smoothing: int) -> Shape:
    """Smoothed and subdivided: with cells far over the width, the metric would see the mesh."""
    if width is None:
        return shape
    return subdivided(smoothed(shape, smoothing), 1.5 * path_width(width))


class Evaluation(NamedTuple):
    cost: float
    by_points: Array
    by_stage: list[Parameters]
    squared: dict[str, float]  # d², by structure


class SubjectCost:
    def __init__(self, subject: Complex, template: Complex, terms: Mapping[str, Term]) -> None:
        rows, self.parts = rows_of(template), []
        for name, term in terms.items():
            if name in subject:
                distance = self._distance(subject[name], template[name], term)
                self.parts.append((name, rows[name], distance, 1 / (2 * term.noise**2)))

    def _distance(self, shape: Shape, template: Shape, term: Term) -> Distance:
        compared = as_compared(shape, term.width, term.smoothing)
        return distance_to(compared, template, term.metric, term.width)

    def misfit(self, points: Points) -> tuple[float, Points, dict[str, float]]:
        """Of the template's moved points: the data's term, its gradient, and d² by structure."""
        cost, by_points, squared = 0.0, 0.0 * points, {}
        for name, rows, distance, weight in self.parts:
            squared[name], gradient = distance(points[rows])
            cost += weight * squared[name]
            by_points[rows] = weight * gradient
        return cost, by_points, squared

    def value(
        self, stages: Sequence[Stage], parameters: Sequence[Parameters], points: Array, energy: bool
    ) -> tuple[float, dict[str, float]]:
        """The cost and d² by structure, without the adjoint."""
        cascade = Cascade(stages, parameters, backend().resident(points))
        cost, _, squared = self.misfit(cascade.points)
        return cost + energy * sum(value for value, _ in cascade.energies()), squared

    def __call__(
        self,
        stages: Sequence[Stage],
        parameters: Sequence[Parameters],
        points: Array,
        energy: bool = True,
    ) -> Evaluation:
        """Without ``energy`` it leaves αᵀKα out, for a penalty that ties the subjects together."""
        cascade = Cascade(stages, parameters, backend().resident(points))
        cost, by_moved, squared = self.misfit(cascade.points)
        by_points, by_stage = cascade.pull_back(by_moved)
        for index, (value, by_energy) in enumerate(cascade.energies() if energy else ()):
            cost += value
            by_stage[index] = Parameters(*map(np.add, by_stage[index], by_energy))
        return Evaluation(cost, np.asarray(by_points), by_stage, squared)
