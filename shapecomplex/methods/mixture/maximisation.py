"""The M-step: the subjects' transforms given the template, and then the template given those."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import brentq

from shapecomplex.alignment.pose import nearest_rotation
from shapecomplex.methods.mixture.expectation import (
    Evidence,
    Prepared,
    kappas_for,
    moves_of,
    next_dof,
)
from shapecomplex.methods.mixture.mixture import Region, Regions
from shapecomplex.shapes.geometry import affine
from shapecomplex.shapes.types import Array
from shapecomplex.stats.statistics import leading_axes

_EMPTY = 1e-3  # voxels; a component with less stays as it is


class Limits(NamedTuple):
    """Without them, components would collapse onto the voxels' lattice or onto single values."""

    sigma: float  # the least
    value_sigma: float  # the least
    kappa: float  # the most


class PoseStep(NamedTuple):
    """At the scale a, the subject's expected log-likelihood is −A a²/2 + B a + C log a."""

    turn: Array
    axis_turn: Array
    start: Array  # this point goes
    end: Array  # to that
    a: float
    b: float
    c: float

    def scale(self, multiplier: float = 0.0) -> float:
        root = np.sqrt(self.b**2 + 4 * self.a * (self.c - multiplier))
        return float((self.b + root) / (2 * self.a))

    def matrix(self, scale: float) -> Array:
        return affine(scale * self.turn, self.end - scale * self.turn @ self.start)


def pose_step(evidence: Mapping[str, Evidence], regions: Regions, tied: bool) -> PoseStep:
    """Unless ``tied``, the axes turn on their own, or fibres that differ would turn the anatomy.

    Watson's term is convex in the rotation, so raising its tangent raises it too.
    """
    own = [(seen, regions[name]) for name, seen in evidence.items()]
    weights = np.concatenate([seen.sums.pulls / region.sigma**2 for seen, region in own])
    targets = np.concatenate([seen.targets for seen, _ in own])
    centres = np.concatenate([region.centres for _, region in own])
    start, end = weights @ targets / weights.sum(), weights @ centres / weights.sum()
    arms = (targets - start) * weights[:, None]
    by_position = (centres - end).T @ arms
    by_axes = sum(
        (2 * r.kappas * r.axes.T) @ np.einsum("jab,jb->ja", seen.scatters, r.axes)
        for seen, r in own
    )
    pulls = [by_position + by_axes] * 2 if tied else [by_position, by_axes]
    turn, axis_turn = (  # in a tie, no turn
        nearest_rotation(own + (1e-6 * np.abs(own).max() + 1e-300) * np.eye(3)) for own in pulls
    )
    spread = np.vdot(arms, targets - start) + sum(s.within / r.sigma**2 for s, r in own)
    voxels = sum(seen.voxels for seen, _ in own)
    return PoseStep(
        turn, axis_turn, start, end, spread + 1e-9, np.vdot(turn, by_position), 3.0 * voxels
    )


def balanced_scales(steps: Sequence[PoseStep]) -> list[float]:
    """The best scales whose product is one, by a Lagrange multiplier."""

    def log_product(multiplier: float) -> float:
        return float(sum(np.log(max(step.scale(multiplier), 1e-9)) for step in steps))

    low, high = -max(step.a + abs(step.b) for step in steps), min(step.c for step in steps)
    if log_product(high) > 0:
        return [1.0] * len(steps)
    multiplier = brentq(log_product, low, high, xtol=1e-12)
    return [step.scale(multiplier) for step in steps]


def next_coefficients(
    evidence: Mapping[str, Evidence],
    coefficients: Array,
    regions: Mapping[str, Prepared],
    flexibility: float,
) -> Array:
    """Solves for the change, so that float32's rounding cannot move the fixed point."""
    hessian, gradient = np.eye(len(coefficients)), -coefficients
    for name, seen in evidence.items():
        prepared = regions[name]
        assert prepared.basis
        roots = np.sqrt(seen.sums.pulls + 1e-6)[:, None] * (flexibility / prepared.region.sigma)
        weighted = prepared.basis.at_centres * roots.astype(np.float32)
        gaps = roots * (seen.targets - prepared.region.centres - moves_of(prepared, coefficients))
        hessian += weighted.T @ weighted
        gradient = gradient + weighted.T @ gaps.astype(np.float32)
    hessian += 1e-6 * hessian.max() * np.eye(len(hessian))  # more than the rounding
    return coefficients + cho_solve(cho_factor(hessian, check_finite=False), gradient)


def next_region(
    region: Region, evidence: Sequence[Evidence], displacements: Sequence[Array], limits: Limits
) -> Region:
    """``displacements`` are each subject's, of the centres."""
    masses, pulls, residuals, squares, logs = (
        np.sum([getattr(seen.sums, field) for seen in evidence], axis=0)
        for field in ("masses", "pulls", "residuals", "residual_squares", "logs")
    )
    alive, count = masses > _EMPTY, masses.sum()
    mass = np.where(alive, masses, np.inf)
    gaps = [
        s.targets - own - region.centres for s, own in zip(evidence, displacements, strict=True)
    ]
    pairs = list(zip(evidence, gaps, strict=True))
    shift = sum(seen.sums.pulls[:, None] * gap for seen, gap in pairs)
    shift = shift / np.where(alive, pulls, np.inf)[:, None]
    spread = sum(seen.within + (seen.sums.pulls @ (gap - shift) ** 2).sum() for seen, gap in pairs)
    axes, leading = leading_axes(np.sum([seen.scatters for seen in evidence], axis=0))
    value_spread = max((squares - residuals**2 / mass).sum(), 0.0)
    return Region(
        region.centres + shift,
        np.where(alive[:, None], axes, region.axes),
        region.values + residuals / mass,
        np.maximum(masses / count, 1e-12),
        np.where(alive, next_dof(region.dof, pulls / mass, logs / mass), region.dof),
        np.where(alive, np.minimum(kappas_for(leading / mass), limits.kappa), region.kappas),
        max(float(np.sqrt(spread / (3 * count))), limits.sigma),
        max(float(np.sqrt(value_spread / count)), limits.value_sigma),
    )
