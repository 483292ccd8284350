"""A project's cost and where it starts, with the defaults that Deformetrica takes from the shapes.

In a Bayesian atlas of N subjects, Γ = (Σ ααᵀ + w K⁻¹) / (N + w), where w = N/1000 and K is the
kernel of the control points as they start. A structure's variance is σ² = (Σ d² + ν s²) / (NΛ + ν),
and σ is √2 noise.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from shapecomplex.alignment.groupwise import align_group
from shapecomplex.compute.held import Holdable
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.deformation.geodesic import Deformation, Parameters, Stage
from shapecomplex.errors import InputError
from shapecomplex.methods.atlas.atlas import Atlas
from shapecomplex.methods.atlas.bayes import Covariance, Prior, gram
from shapecomplex.methods.atlas.control_points import MOST
from shapecomplex.methods.atlas.cost import SubjectCost, Term
from shapecomplex.methods.deformetrica.settings import NOISE_STD, ProjectSettings
from shapecomplex.metrics.distances import Distance, distance_to, exact_distance
from shapecomplex.progress import Job
from shapecomplex.settings import for_structure
from shapecomplex.shapes.types import Array, Complex, Shape

_WEIGHT = 0.001  # per subject
_NOISE_SHARE = 0.01  # of the first d², for a variance that the project does not give


class CostAsGiven(SubjectCost):
    def __init__(
        self, subject: Complex, template: Complex, terms: Mapping[str, Term], dimension: int
    ) -> None:
        self._dimension = dimension
        super().__init__(subject, template, terms)

    def _distance(self, shape: Shape, template: Shape, term: Term) -> Distance:
        distance = distance_to(shape, template, term.metric, term.width)

        def flat(points: Array) -> tuple[float, Array]:
            """A curve could gain length by leaving its plane, and rounding would start it off."""
            value, gradient = distance(points)
            return value, gradient * np.array([1, 1, 0])

        return flat if self._dimension == 2 else distance


def residuals(atlas: Atlas, momenta: Array, subjects: Holdable[Complex], workers: Workers) -> Array:
    """d² as (subjects, structures)."""

    def of(subject: Complex, alpha: Array) -> list[float]:
        shapes = atlas.deformed({GLOBAL: alpha})
        return [
            exact_distance(shapes[name], subject[name], term.metric, term.width)
            for name, term in atlas.terms.items()
        ]

    return np.array(workers.hold(subjects).map(of, momenta))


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
        at_rest = 1 + self.subjects / self.prior.weight
        return at_rest / np.exp(self._spread(momenta) / self.subjects)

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
        flat = momenta[..., :dimension]
        units = np.eye(flat[0].size).reshape(-1, *flat.shape[1:])
        return Covariance(self.prior, self.kernel, flat).solve(units).reshape(len(units), -1)

    def directions(self, momenta: Array) -> int:
        """In how many the momenta vary by more than the prior's own spread."""
        values = np.linalg.eigvalsh(gram(momenta, self.kernel @ momenta))
        return int((values > self.prior.weight).sum())

    def _spread(self, momenta: Array) -> float:
        """log det(I + G/w)"""
        inner = np.eye(len(momenta)) + gram(momenta, self.kernel @ momenta) / self.prior.weight
        return float(np.linalg.slogdet(inner)[1])


class Start(NamedTuple):
    atlas: Atlas
    momenta: Array
    posterior: Posterior | None  # of a Bayesian atlas


def grid(points: Array, spacing: float) -> Array:
    """Centred in the box of points with 2 or 3 coordinates. z runs fastest, then x, then y."""
    low, high = points.min(axis=0), points.max(axis=0)
    gaps = np.floor((high - low) / spacing)
    if (count := np.prod(gaps + 1)) > MOST:
        raise InputError(
            f"a spacing of {spacing:g} makes {count:.0f} control points, and the limit is {MOST}. "
            "Give a larger <initial-cp-spacing>, or fewer <initial-control-points>."
        )
    firsts = (low + high - gaps * spacing) / 2
    axes = [first + spacing * np.arange(n + 1) for first, n in zip(firsts, gaps, strict=True)]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))


def noise_dimension(points: Array, width: float) -> int:
    """Λ: a vector at each node of a grid over the whole template, at the structure's width."""
    return points.shape[1] * math.prod(int(side / width) + 1 for side in np.ptp(points, axis=0))


def start_of(
    subjects: Sequence[Complex],
    settings: ProjectSettings,
    workers: Workers,
    momenta: Array | None = None,
) -> Start:
    atlas = _first_atlas(subjects, settings, workers)
    control_points, count = atlas.control_points[GLOBAL], len(subjects)
    momenta = np.zeros((count, *control_points.shape)) if momenta is None else momenta
    names, given = list(atlas.terms), settings.noise_prior_std
    if not settings.bayesian:
        noises = {name: for_structure(settings.noise, name) for name in names}
        given = {name: NOISE_STD * noise for name, noise in noises.items() if noise}
        if len(given) == len(names):
            return Start(atlas, momenta, None)
    squared = residuals(atlas, momenta, subjects, workers).sum(axis=0)
    if not settings.bayesian:
        variances = _variances(names, given, squared / count, "noise-std")
        return Start(with_variances(atlas, variances), momenta, None)
    dimensions = count * np.array([settings.noise_dimensions[name] for name in names])
    dof = dimensions * np.array([settings.noise_prior_dof[name] for name in names])
    scales = _variances(names, given, squared / dof, "noise-variance-prior-scale-std")
    deformation = atlas.deformation
    posterior = Posterior(deformation, control_points, count, dimensions, dof, scales)
    return Start(with_variances(atlas, posterior.variances(squared)), momenta, posterior)


def variances_of(atlas: Atlas) -> Array:
    """Deformetrica's noise-std², by structure."""
    return np.array([(NOISE_STD * term.noise) ** 2 for term in atlas.terms.values()])


def with_variances(atlas: Atlas, variances: Array) -> Atlas:
    pairs = zip(atlas.terms.items(), np.sqrt(variances) / NOISE_STD, strict=True)
    terms = {name: replace(term, noise=float(noise)) for (name, term), noise in pairs}
    return replace(atlas, terms=terms)


def _variances(names: list[str], given: Mapping[str, float], squared: Array, tag: str) -> Array:
    found = []
    for name, misfit in zip(names, squared, strict=True):
        if name not in given and misfit <= 0:
            raise InputError(
                f'The template of "{name}" already equals every subject, so no noise can be '
                f"worked out from their distance. Give that object a <{tag}>."
            )
        found.append(given[name] ** 2 if name in given else _NOISE_SHARE * misfit)
    return np.array(found)


def _first_atlas(subjects: Sequence[Complex], settings: ProjectSettings, workers: Workers) -> Atlas:
    """A noise that is not given is 1 for now."""
    terms = {
        name: Term(
            for_structure(settings.metric, name),
            for_structure(settings.metric_width, name),
            for_structure(settings.noise, name) or 1.0,
        )
        for name in settings.file_points
    }
    corresponding = [name for name, term in terms.items() if term.metric == "landmark"]
    assert settings.deformation_width and isinstance(settings.control_points, np.ndarray)
    width = settings.deformation_width
    deformation = Deformation(width, "gaussian", settings.steps, settings.scheme)
    return Atlas(
        {name: for_structure(settings.template, name) for name in terms},
        terms,
        {GLOBAL: Stage(deformation)},
        {GLOBAL: settings.control_points},
        align_group(subjects, "none", corresponding, Job(workers))[0],
    )
