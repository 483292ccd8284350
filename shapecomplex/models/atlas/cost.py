"""The cost of one subject, and its gradient: the unit of work.

Σ_structures d²(deformed template, subject) / (2 noise²) + Σ_deformations αᵀKα
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shapecomplex.deformation.cascade import Cascade, Stage
from shapecomplex.deformation.geodesic import Parameters
from shapecomplex.metrics.distances import distance_to
from shapecomplex.shapes.geometry import rows_of
from shapecomplex.shapes.smoothing import smoothed
from shapecomplex.shapes.subdivision import subdivided
from shapecomplex.shapes.types import Array, Complex, Shape


@dataclass(frozen=True)
class Term:
    """How one structure enters the cost."""

    metric: str
    width: float | None  # none for landmarks
    noise: float
    smoothing: int = 0  # passes over each subject's shape before it is compared


def as_compared(shape: Shape, width: float | None, smoothing: int) -> Shape:
    """With cells much larger than the width, the metric would see the mesh and not the shape."""
    return shape if width is None else subdivided(smoothed(shape, smoothing), 1.5 * width)


class Evaluation(NamedTuple):
    cost: float
    by_points: Array
    by_stage: list[Parameters]


class SubjectCost:
    def __init__(self, subject: Complex, template: Complex, terms: Mapping[str, Term]) -> None:
        rows = rows_of(template)
        self._parts = [
            (
                rows[name],
                distance_to(
                    as_compared(subject[name], term.width, term.smoothing),
                    template[name],
                    term.metric,
                    term.width,
                ),
                1 / (2 * term.noise**2),
            )
            for name, term in terms.items()
            if name in subject
        ]

    def __call__(
        self, stages: Sequence[Stage], parameters: Sequence[Parameters], points: Array
    ) -> Evaluation:
        cascade = Cascade(stages, parameters, points)
        cost, by_moved = 0.0, np.zeros_like(points)
        for rows, distance, weight in self._parts:
            squared, gradient = distance(cascade.points[rows])
            cost += weight * squared
            by_moved[rows] = weight * gradient
        by_points, by_stage = cascade.pull_back(by_moved)
        for index, (energy, by_energy) in enumerate(cascade.energies()):
            cost += energy
            by_stage[index] = Parameters(*map(np.add, by_stage[index], by_energy))
        return Evaluation(cost, by_points, by_stage)
