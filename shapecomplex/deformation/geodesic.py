"""The diffeomorphism that control points and momenta shoot, cascades, and moved Diracs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from shapecomplex.compute.backend import FINE_SHARE, TABLEAUS
from shapecomplex.compute.devices import backend
from shapecomplex.deformation import TWO_WIDTH
from shapecomplex.shapes.diracs import current_of
from shapecomplex.shapes.types import Array, Current, Shape

MOST_STEPS = 40
STEP = 0.02  # of the deformation's width: float32 still resolves it, and curvature hardly shows
# Schemes with their steps, by the number of velocities that they take.
_PACES = (("heun", 1), ("ralston", 1), ("rk4", 1), ("ralston", 2))
_PACES += tuple(("rk4", steps) for steps in (2, 3, 4, 6, 9, 13))  # type: ignore[assignment]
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
    scheme: str = "heun"  # another of TABLEAUS, or Deformetrica's "euler", "midpoint" or "rk2"

    @property
    def finest(self) -> float:
        """The lesser of its widths, if it has two."""
        return self.width / 2 if self.kernel == TWO_WIDTH else self.width

    @property
    def velocities(self) -> int:
        """How many it takes, under one of TABLEAUS."""
        return self.steps * len(TABLEAUS[self.scheme][0])

    def matrix(self, first: Array, second: Array, slope: bool = False) -> Array:
        """K(first, second), in float64; or how steeply it falls with the squared widths apart."""
        squared = cdist(first, second, "sqeuclidean") / self.width**2
        if self.kernel == "cauchy":
            return (1 + squared) ** (-2 if slope else -1)
        base = np.exp(np.maximum(-squared, -150.0))  # beyond, it is slow and as good as zero
        if self.kernel == TWO_WIDTH:
            fine = FINE_SHARE * np.square(base * base)
            return (1 - FINE_SHARE) * base + (4 if slope else 1) * fine
        return base

    def apply(self, points: Array, parameters: Parameters) -> Array:
        return Geodesic(self, parameters).flow(points)[0]


class Geodesic:
    def __init__(self, deformation: Deformation, parameters: Parameters) -> None:
        self._kernels = backend()
        self._path = self._kernels.shoot(
            *parameters,
            deformation.steps,
            deformation.kernel,
            deformation.scheme,
            deformation.width,
        )

    def end(self) -> Parameters:
        return Parameters(*self._kernels.end(self._path))

    def way_back(self) -> Parameters:
        """The control points and momenta of the inverse deformation."""
        control_points, momenta = self.end()
        return Parameters(control_points, -momenta)

    def energy(self) -> tuple[float, Parameters]:
        """αᵀKα in mm², and its gradient."""
        value, *gradient = self._kernels.energy(self._path)
        return value, Parameters(*gradient)

    def flow(self, points: Array) -> tuple[Array, Any]:
        """The moved points, and the trail that ``pull_back`` needs."""
        return self._kernels.flow(self._path, points)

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


def quickest(
    deformation: Deformation, points: Array, parameters: Parameters, tolerance: float
) -> Deformation:
    """With the scheme and steps that take the fewest velocities to come within ``tolerance``."""

    @cache
    def moved(scheme: str, steps: int) -> Array:
        return replace(deformation, scheme=scheme, steps=steps).apply(points, parameters)

    for scheme, steps in _PACES:
        gaps = moved(scheme, steps) - moved("rk4", 2 * steps)
        if np.einsum("ij,ij->i", gaps, gaps).max() <= tolerance**2:
            break
    return replace(deformation, scheme=scheme, steps=steps)


@dataclass(frozen=True)
class Stage:
    deformation: Deformation
    moves: Array | None = None  # the indices of the points that it acts on; None for all

    @property
    def rows(self) -> Array | slice:
        return slice(None) if self.moves is None else self.moves

    def with_rows(self, whole: Array, rows: Array) -> Array:
        """``whole`` is left as it is."""
        if self.moves is None:
            return rows
        whole = whole.copy()
        whole[self.moves] = rows
        return whole


class Cascade:
    """One forward pass. It keeps what its adjoint needs."""

    def __init__(
        self, stages: Sequence[Stage], parameters: Sequence[Parameters], points: Array
    ) -> None:
        self.points, self._tape = points if stages else points.copy(), []
        for stage, of_stage in zip(stages, parameters, strict=True):
            geodesic = Geodesic(stage.deformation, of_stage)
            moved, trail = geodesic.flow(self.points[stage.rows])
            self.points = stage.with_rows(self.points, moved)
            self._tape.append((stage, geodesic, trail))

    def energies(self) -> list[tuple[float, Parameters]]:
        return [geodesic.energy() for _, geodesic, _ in self._tape]

    def pull_back(self, gradient: Array) -> tuple[Array, list[Parameters]]:
        """From a gradient in ``self.points``, those in the first points and in each stage."""
        gradient, by_stage = gradient if self._tape else gradient.copy(), []
        for stage, geodesic, trail in reversed(self._tape):
            by_rows, by_parameters = geodesic.pull_back(trail, gradient[stage.rows])
            gradient = stage.with_rows(gradient, by_rows)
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
