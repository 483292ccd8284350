"""A mixture, and the subjects' transforms of it. These are stored."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from shapecomplex.shapes.geometry import apply, unit
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Array, HybridPoints, hybrid_points

_JITTER = 1e-4  # keeps the whitened basis within float32's reach
_LEAST_EXPONENT = -30.0  # beyond, float32 meets numbers so small that the processor slows down
_POINTS_AT_ONCE = 4096
Voxels: TypeAlias = dict[str, HybridPoints]  # one subject's, by region
ORIENTATION = "orientation"


@dataclass(frozen=True)
class Field:
    """The displacement at p is Σ exp(−|p − anchor|² / width²) weight."""

    anchors: Array
    width: float

    @cached_property
    def whitening(self) -> Array:
        """Makes weights of coefficients, whose plain sum of squares is the field's norm."""
        gram = self.gaussians(self.anchors) + _JITTER * np.eye(len(self.anchors))
        return solve_triangular(cholesky(gram), np.eye(len(gram)))

    def gaussians(self, points: Array) -> Array:
        exponents = cdist(points, self.anchors, "sqeuclidean") / -(self.width**2)
        return np.exp(np.maximum(exponents, _LEAST_EXPONENT, out=exponents), out=exponents)

    def slopes(self, points: Array, directions: Array, gaussians: Array) -> Array:
        """The derivatives of ``gaussians`` along a direction at each point."""
        ahead = directions @ self.anchors.T - (directions * points).sum(axis=1, keepdims=True)
        return gaussians * ahead * (2 / self.width**2)

    def displacements(self, points: Array, weights: Array) -> Array:
        parts = np.array_split(points, len(points) // _POINTS_AT_ONCE + 1)
        return np.concatenate([self.gaussians(part) @ weights for part in parts])

    def jacobians(self, points: Array, weights: Array) -> Array:
        """(n, 3, 3), of p + displacement."""
        gaussians, moments = self.gaussians(points), weights[:, :, None] * self.anchors[:, None]
        pulled = np.tensordot(gaussians, moments, 1)
        pulled -= (gaussians @ weights)[:, :, None] * points[:, None]
        return np.eye(3) + pulled * (2 / self.width**2)

    def origins(self, places: Array, weights: Array, steps: int = 4) -> Array:
        """The points that are displaced to these places, by fixed-point iteration."""
        points = places
        for _ in range(steps):
            points = places - self.displacements(points, weights)
        return points


@dataclass(frozen=True)
class Region:
    """The components of one region, in template space. Neighbours come in runs."""

    centres: Array
    axes: Array
    values: Array
    shares: Array  # π
    dof: Array  # ν
    kappas: Array
    sigma: float  # mm
    value_sigma: float


Regions: TypeAlias = dict[str, Region]


@dataclass(frozen=True)
class Mixture:
    """New subjects pass through the same levels as the study's own did, from coarse to fine."""

    rigid_levels: tuple[Regions, ...]
    nonrigid_levels: tuple[Regions, ...]
    field: Field | None
    flexibility: float  # mm
    spacing: float  # of the voxels, mm
    upright: bool  # whether the subjects came in a common pose

    @property
    def regions(self) -> Regions:
        return (self.nonrigid_levels or self.rigid_levels)[-1]


@dataclass(frozen=True)
class Reading:
    """One region of all subjects, at the components. NaN where a subject barely covers one."""

    scalars: dict[str, Array]  # (subjects, components), by measure
    axes: Array  # (subjects, components, 3), in template space

    def of(self, measure: str) -> Array:
        return self.axes if measure == ORIENTATION else self.scalars[measure]


@dataclass(frozen=True)
class MixtureFit:
    mixture: Mixture
    alignments: Array  # (subjects, 4, 4), from template space
    turns: Array  # (subjects, 3, 3), that best match their axes to the template's
    weights: Array  # (subjects, anchors, 3), of the field
    readings: dict[str, Reading]
    costs: Array
    rigid_iterations: int  # of the costs, so many are stage 1's
    settled: bool

    @property
    def template(self) -> Voxels:
        return {
            name: hybrid_points(region.centres, region.axes, region.values)
            for name, region in self.mixture.regions.items()
        }

    def of(self, rows: Array) -> "MixtureFit":
        """With the subjects in another order."""
        readings = {
            name: Reading({m: values[rows] for m, values in r.scalars.items()}, r.axes[rows])
            for name, r in self.readings.items()
        }
        each = {name: getattr(self, name)[rows] for name in ("alignments", "turns", "weights")}
        return replace(self, readings=readings, **each)

    def deformed(self, index: int, points: Array) -> Array:
        """In template space."""
        field = self.mixture.field
        return points + field.displacements(points, self.weights[index]) if field else points

    def jacobians(self, index: int, points: Array) -> Array:
        if field := self.mixture.field:
            return field.jacobians(points, self.weights[index])
        return np.broadcast_to(np.eye(3), (len(points), 3, 3))

    def fitted(self, index: int) -> Voxels:
        """The components in a subject's space, with the values and axes that it has there."""
        found, alignment = {}, self.alignments[index]
        for name, region in self.mixture.regions.items():
            reading = self.readings[name]
            linear = alignment[:3, :3] @ self.jacobians(index, region.centres)
            scalars = {measure: values[index] for measure, values in reading.scalars.items()}
            found[name] = hybrid_points(
                apply(alignment, self.deformed(index, region.centres)),
                unit(np.einsum("jab,jb->ja", linear, reading.axes[index])),
                scalars.pop("fa"),
                scalars,
            )
        return found


def voxels_of(study: Study) -> list[Voxels]:
    return [
        {name: shape for name, shape in shapes.items() if isinstance(shape, HybridPoints)}
        for shapes in study.values()
    ]
