"""The Bayesian estimate of Gori 2018: the covariance of the momenta, and each structure's noise.

Gori's cost has ½ αᵀΓ⁻¹α, where Γ has the prior τ²K⁻¹ with the weight w. All here is that cost
times 2τ², so that the prior alone gives αᵀKα, and noise² is his σ² / 2τ². For N subjects,

    Γ = (Σ α αᵀ + w τ² K⁻¹) / (w + N)

which is never formed: Woodbury's identity needs only the N × N matrix G of α_iᵀKα_j.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from shapecomplex.deformation.geodesic import Deformation, Parameters
from shapecomplex.shapes.types import Array

SPREAD = 0.15  # τ, the usual speed of a point, in deformation widths
_COVARIANCE_WEIGHT = 1.0  # w, per coordinate of the momenta
_NOISE_WEIGHT = 0.05  # of the noise's prior, against the data's; it keeps the noise from zero


class Penalty(Protocol):
    def __call__(
        self, deformation: Deformation, control_points: Array, momenta: Array
    ) -> tuple[float, Parameters]:
        """What the momenta of all subjects cost in place of Σ αᵀKα, and its gradient."""


@dataclass(frozen=True)
class Prior:
    """Of one deformation's Γ. As a penalty, it has Γ at its closed form for the momenta given."""

    weight: float  # w
    variance: float  # τ², mm²

    def __call__(
        self, deformation: Deformation, control_points: Array, momenta: Array
    ) -> tuple[float, Parameters]:
        """τ² (w + N) log det(I + G / wτ²)"""
        kernel, count = deformation.matrix(control_points, control_points), len(momenta)
        velocities, gain = _times(kernel, momenta), 1 + count / self.weight
        inner = np.eye(count) + gram(momenta, velocities) / (self.weight * self.variance)
        mixed = gain * np.tensordot(np.linalg.inv(inner), momenta, 1)
        slope = kernel
        if deformation.kernel != "gaussian":
            slope = deformation.matrix(control_points, control_points, slope=True)
        pull = slope * np.tensordot(momenta, mixed * (4 / deformation.width**2), ((0, 2), (0, 2)))
        by_control_points = pull @ control_points - pull.sum(axis=1)[:, None] * control_points
        cost = self.variance * (self.weight + count) * np.linalg.slogdet(inner)[1]
        return float(cost), Parameters(by_control_points, 2 * _times(kernel, mixed))


def _times(kernel: Array, momenta: Array) -> Array:
    """``kernel @ momenta`` as one product, which reads the kernel once and not once a subject."""
    return np.tensordot(momenta, kernel, (1, 1)).swapaxes(1, 2)


class Covariance:
    """Γ as some subjects' momenta give it. As a penalty, it holds Γ and the control points."""

    def __init__(self, prior: Prior, kernel: Array, momenta: Array) -> None:
        self._kernel, self._velocities = kernel, kernel @ momenta
        self._gain = 1 + len(momenta) / prior.weight
        shift = prior.weight * prior.variance * np.eye(len(momenta))
        self._inverse = np.linalg.inv(shift + gram(momenta, self._velocities))

    def solve(self, momenta: Array) -> Array:
        """τ²Γ⁻¹α, for (subjects, control points, 3)."""
        shares = gram(momenta, self._velocities) @ self._inverse
        return self._gain * (self._kernel @ momenta - np.tensordot(shares, self._velocities, 1))

    def __call__(
        self, deformation: Deformation, control_points: Array, momenta: Array
    ) -> tuple[float, Parameters]:
        solved = self.solve(momenta)
        return float(np.vdot(momenta, solved)), Parameters(0 * control_points, 2 * solved)


def products_under(prior: Prior, plain: Array, learnt_from: Array) -> Array:
    """From G, each α_iᵀΓ⁻¹α_j up to a factor, where Γ is that of the subjects of a mask."""
    shift = prior.weight * prior.variance * np.eye(learnt_from.sum())
    theirs = plain[learnt_from]
    return plain - theirs.T @ np.linalg.solve(shift + theirs[:, learnt_from], theirs)


def discriminant_under(prior: Prior, plain: Array, contrast: Array) -> Array:
    """From G, the weights of the subjects in K⁻¹Γ⁻¹ Σ cᵢαᵢ, up to a factor."""
    return np.linalg.solve(prior.weight * prior.variance * np.eye(len(plain)) + plain, contrast)


def prior_for(control_points: Array, width: float) -> Prior:
    """``width`` is the global deformation's, so that all deformations share one τ."""
    return Prior(_COVARIANCE_WEIGHT * control_points.size, (SPREAD * width) ** 2)


@dataclass(frozen=True)
class NoisePrior:
    """Of one structure."""

    usual: float  # the default noise
    dimensions: float  # of the residuals of all subjects together: NΛ
    variance: float  # τ², mm²

    def best(self, squared: float) -> float:
        """The noise that minimises the cost, for the subjects' summed d²."""
        weight = _NOISE_WEIGHT * self.dimensions
        total = squared / (2 * self.variance) + weight * self.usual**2
        return float(np.sqrt(total / (weight + self.dimensions)))

    def cost(self, noise: float) -> float:
        """What is added to d² / (2 noise²). It is zero at the least noise that can be reached."""
        ratio = (noise / self.best(0.0)) ** 2
        count = (1 + _NOISE_WEIGHT) * self.dimensions
        return float(self.variance * count * (1 / ratio + np.log(ratio) - 1))


def gram(first: Array, second: Array) -> Array:
    return np.tensordot(first, second, ((1, 2), (1, 2)))
