"""Deformetrica's Bayesian atlas: that of ``atlas.bayes`` with τ = 1, and other weights.

For N subjects, Γ = (Σ ααᵀ + w K⁻¹) / (N + w), where w = N/1000 and K is the kernel of the control
points as they start. A structure's variance is σ² = (Σ d² + ν s²) / (NΛ + ν), and σ is √2 noise.
"""

from dataclasses import dataclass

import numpy as np

from shapecomplex.deformation.geodesic import Deformation, Parameters
from shapecomplex.models.atlas.bayes import Covariance, Prior, gram
from shapecomplex.shapes.types import Array

_WEIGHT = 0.001  # per subject


@dataclass(frozen=True)
class Posterior:
    """As a penalty, it is twice the momenta's share of the negative log-posterior."""

    deformation: Deformation
    control_points: Array  # as they start
    subjects: int
    # By structure, in the template's order:
    dimensions: Array  # NΛ
    dof: Array  # ν
    scales: Array  # s²

    @property
    def prior(self) -> Prior:
        return Prior(_WEIGHT * self.subjects, 1.0)

    @property
    def kernel(self) -> Array:
        return self.deformation.matrix(self.control_points, self.control_points)

    def __call__(
        self, deformation: Deformation, control_points: Array, momenta: Array
    ) -> tuple[float, Parameters]:
        cost, gradient = self.prior(deformation, self.control_points, momenta)
        return cost, Parameters(np.zeros_like(control_points), gradient.momenta)

    def variances(self, squared: Array) -> Array:
        """σ², from each structure's Σ d²."""
        return (squared + self.dof * self.scales) / (self.dimensions + self.dof)

    def cost_of_noise(self, variances: Array) -> float:
        """What is added to Σ d²/σ². It is zero at the least noise that can be reached."""
        ratios = variances / self.variances(np.zeros(len(variances)))
        return float((self.dimensions + self.dof) @ (1 / ratios + np.log(ratios) - 1))

    def stiffening(self, momenta: Array) -> float:
        """About how many times αᵀKα a small change of the momenta costs."""
        return (1 + self.subjects / self.prior.weight) / np.exp(
            self._spread(momenta) / self.subjects
        )

    def regularity(self, momenta: Array, variances: Array, dimension: int) -> float:
        """The log-likelihood's term as Deformetrica prints it, which leaves out N/2 log det Γ."""
        weight, size = self.prior.weight, dimension * len(self.control_points)
        log_det = size * np.log(weight / (self.subjects + weight)) + self._spread(momenta)
        log_det -= dimension * np.linalg.slogdet(self.kernel)[1]
        of_noise = (self.dimensions + self.dof) @ np.log(variances)
        of_noise += self.dof @ (self.scales / variances)
        return -float((self.subjects + weight) * size + weight * log_det + of_noise) / 2

    def precision(self, momenta: Array, dimension: int) -> Array:
        """Γ⁻¹, in which the coordinates of one control point follow each other."""
        own = momenta[..., :dimension]
        units = np.eye(own[0].size).reshape(-1, *own.shape[1:])
        return Covariance(self.prior, self.kernel, own).solve(units).reshape(len(units), -1)

    def directions(self, momenta: Array) -> int:
        """In how many the momenta vary by more than the prior's own spread."""
        values = np.linalg.eigvalsh(gram(momenta, self.kernel @ momenta))
        return int((values > self.prior.weight).sum())

    def _spread(self, momenta: Array) -> float:
        """log det(I + G/w)"""
        inner = np.eye(len(momenta)) + gram(momenta, self.kernel @ momenta) / self.prior.weight
        return float(np.linalg.slogdet(inner)[1])
