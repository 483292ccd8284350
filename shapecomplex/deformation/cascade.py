"""Deformations one after another, each acting on some of the points."""

from collections.abc import Sequence
from dataclasses import dataclass

from shapecomplex.compute.backend import Array
from shapecomplex.deformation.geodesic import Deformation, Geodesic, Parameters


@dataclass(frozen=True)
class Stage:
    deformation: Deformation
    moves: Array | None = None  # the indices of the points that it acts on; None for all

    @property
    def rows(self) -> Array | slice:
        return slice(None) if self.moves is None else self.moves


class Cascade:
    """One forward pass. It keeps what its adjoint needs."""

    def __init__(
        self, stages: Sequence[Stage], parameters: Sequence[Parameters], points: Array
    ) -> None:
        self.points = points.copy()
        self._tape = []
        for stage, own in zip(stages, parameters, strict=True):
            geodesic = Geodesic(stage.deformation, own)
            self.points[stage.rows], trail = geodesic.flow(self.points[stage.rows])
            self._tape.append((stage, geodesic, trail))

    def energies(self) -> list[tuple[float, Parameters]]:
        return [geodesic.energy() for _, geodesic, _ in self._tape]

    def pull_back(self, gradient: Array) -> tuple[Array, list[Parameters]]:
        """From a gradient in ``self.points``, those in the first points and in each stage."""
        gradient = gradient.copy()
        by_stage = []
        for stage, geodesic, trail in reversed(self._tape):
            gradient[stage.rows], by_parameters = geodesic.pull_back(trail, gradient[stage.rows])
            by_stage.append(by_parameters)
        return gradient, by_stage[::-1]


def undone(stages: Sequence[Stage], parameters: Sequence[Parameters], points: Array) -> Array:
    """Where points came from, that all of the stages have moved."""
    for stage, own in zip(stages[::-1], parameters[::-1], strict=True):
        points = stage.deformation.apply(points, Geodesic(stage.deformation, own).way_back())
    return points
