"""Smooth displacements, as sums of Gaussians on a few anchors: a low-rank form of the paper's G."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from shapecomplex.shapes.types import Array

_JITTER = 1e-4  # keeps the whitened basis within float32's reach
_LEAST_EXPONENT = -30.0  # beyond, float32 meets numbers so small that the processor slows down
_POINTS_AT_ONCE = 4096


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
