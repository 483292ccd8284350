"""The diffeomorphism that control points and momenta shoot, cascades, and moved Diracs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from shapecomplex.compute.devices import backend
from shapecomplex.shapes.diracs import current_of
from shapecomplex.shapes.types import Array, Current, Shape

MOST_STEPS = 40
STEP = 0.02  # of the deformation's width: float32 still resolves it, and curvature hardly shows
_STENCIL = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])


class Parameters(NamedTuple):
    """Control points and momenta, each (n, 3) in mm, or a gradient in them."""

    control_points: Array
    momenta: Array


@dataclass(frozen=True)
class Deformation:
    """A family of diffeomorphisms: a kernel, its width in mm, and its steps in time."""

    width: float
    kernel: str = "gaussian"
    steps: int = 10
    scheme: str = "heun"  # or, in a project of Deformetrica's, "euler", "midpoint" or "rk2"

    def matrix(self, first: Array, second: Array) -> Array:
        """K(first, second), in float64."""
        squared = cdist(first, second, "sqeuclidean") / self.width**2
        return 1 / (1 + squared) if self.kernel == "cauchy" else np.exp(-squared)

    def apply(self, points: Array, parameters: Parameters) -> Array:
        return Geodesic(self, parameters).flow(points)[0]


class Geodesic:
    """Converts between millimetres and the back end's centred kernel widths."""

    def __init__(self, deformation: Deformation, parameters: Parameters) -> None:
        self._kernels, self._width = backend(), deformation.width
        self._origin = parameters.control_points.mean(axis=0)
        self._path = self._kernels.shoot(
            (parameters.control_points - self._origin) / self._width,
            parameters.momenta / self._width,
            deformation.steps,
            deformation.kernel,
            deformation.scheme,
        )

    def end(self) -> Parameters:
        control_points, momenta = self._kernels.end(self._path)
        return Parameters(control_points * self._width + self._origin, momenta * self._width)

    def way_back(self) -> Parameters:
        """The control points and momenta of the inverse deformation."""
        control_points, momenta = self.end()
        return Parameters(control_points, -momenta)

    def energy(self) -> tuple[float, Parameters]:
        """αᵀKα in mm², and its gradient."""
        value, by_control_points, by_momenta = self._kernels.energy(self._path)
        width = self._width
        return value * width**2, Parameters(by_control_points * width, by_momenta * width)

    def flow(self, points: Array) -> tuple[Array, Any]:
        """The moved points, and the trail that ``pull_back`` needs."""
        start = (points - self._origin) / self._width
        moved, trail = self._kernels.flow(self._path, start)
        return points + (moved - start) * self._width, trail

    def pull_back(self, trail: Any, gradient: Array) -> tuple[Array, Parameters]:
        """The exact adjoint of the discrete steps: gradients in the points and parameters."""
        by_points, *by_parameters = self._kernels.pull_back(self._path, trail, gradient)
        return by_points, Parameters(*by_parameters)


def steps_for(
    deformation: Deformation, points: Array, parameters: Parameters, tolerance: float
) -> int:
    """The fewest steps that keep every point within ``tolerance`` mm of the converged flow."""
    finer = Deformation(deformation.width, deformation.kernel, 2 * deformation.steps)
    gap = deformation.apply(points, parameters) - finer.apply(points, parameters)
    # Heun's error falls as 1/steps², so halving the step shows three quarters of it.
    error = 4 / 3 * np.linalg.norm(gap, axis=1).max()
    return int(np.clip(np.ceil(deformation.steps * np.sqrt(error / tolerance)), 1, MOST_STEPS))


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
        for stage, of_stage in zip(stages, parameters, strict=True):
            geodesic = Geodesic(stage.deformation, of_stage)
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
    """The points (n, 3) moved back through every stage, the last one first."""
    for stage, of_stage in zip(stages[::-1], parameters[::-1], strict=True):
        points = stage.deformation.apply(points, Geodesic(stage.deformation, of_stage).way_back())
    return points


class Transport(NamedTuple):
    """It takes the Dirac (x, α) to (φ(x), M α). M is dφ, or for normals its cofactors."""

    points: Array
    matrices: Array

    def push(self, vectors: Array) -> Array:
        return np.einsum("nab,nb->na", self.matrices, vectors)

    def pull(self, field: Array) -> Array:
        """The adjoint: from a vector field at the moved points, one at the first."""
        return np.einsum("nab,na->nb", self.matrices, field)


class Diffeomorphism:
    """A deformation that is shot once, and then moves any number of shapes."""

    def __init__(self, deformation: Deformation, parameters: Parameters) -> None:
        self._deformation, self._geodesic = deformation, Geodesic(deformation, parameters)

    @cached_property
    def inverse(self) -> "Diffeomorphism":
        return Diffeomorphism(self._deformation, self._geodesic.way_back())

    def moved(self, shape: Shape) -> Current:
        """A mesh moves by its points, and a current is pushed forward."""
        if isinstance(shape, Current):
            way = self.transport(shape)
            return Current(way.points, way.push(shape.vectors), shape.kind)
        return current_of(shape.with_points(self._geodesic.flow(shape.points)[0]))

    def transport(self, current: Current) -> Transport:
        """The moved points (n, 3) and matrices (n, 3, 3), with dφ by central differences."""
        step = STEP * self._deformation.width
        stencils = (current.points + step * _STENCIL[:, None]).reshape(-1, 3)
        moved = self._geodesic.flow(stencils)[0].reshape(len(_STENCIL), -1, 3)
        columns = (moved[1:4] - moved[4:]) / (2 * step)
        if current.kind == "normal":
            columns = np.cross(np.roll(columns, -1, axis=0), np.roll(columns, -2, axis=0))
        return Transport(moved[0], columns.transpose(1, 2, 0))
