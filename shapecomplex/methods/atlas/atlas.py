"""A finished atlas, and subjects fitted to it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from shapecomplex.alignment.groupwise import Aligner
from shapecomplex.deformation import GLOBAL
from shapecomplex.deformation.geodesic import (
    STEP,
    Cascade,
    Deformation,
    Diffeomorphism,
    Parameters,
    Stage,
)
from shapecomplex.methods.atlas.bayes import Covariance, Prior, prior_for
from shapecomplex.methods.atlas.cost import Term
from shapecomplex.metrics.prototypes import Reduction
from shapecomplex.metrics.surface_distance import mean_distance
from shapecomplex.shapes.diracs import as_cells
from shapecomplex.shapes.geometry import rows_of, stacked, transformed_complex, unstacked
from shapecomplex.shapes.types import Array, Complex, Current


def rows_among(template: Complex, names: Collection[str]) -> Array:
    """The indices of these structures' points in ``stacked(template)``."""
    rows = rows_of(template)
    return np.concatenate([np.r_[rows[name]] for name in template if name in names])


def moved_by(stage: Stage, template: Complex) -> list[str]:
    """The names of the structures that a stage moves."""
    rows = rows_of(template)
    return [name for name in rows if stage.moves is None or rows[name].start in stage.moves]


def restaged(stages: Mapping[str, Stage], before: Complex, after: Complex) -> dict[str, Stage]:
    """The stages, with their rows moved from one template to another of the same structures."""
    return dict(stages) | {
        name: replace(stage, moves=rows_among(after, moved_by(stage, before)))
        for name, stage in stages.items()
        if stage.moves is not None
    }


@dataclass(frozen=True)
class Atlas:
    """What new subjects are registered to. Stages and control points are by deformation."""

    template: Complex
    terms: dict[str, Term]
    stages: dict[str, Stage]
    control_points: dict[str, Array]
    aligner: Aligner
    priors: dict[str, Prior] = field(default_factory=dict)  # of a Bayesian atlas
    learnt: dict[str, Array] = field(default_factory=dict)  # the momenta that gave its covariances
    # Of an atlas of currents: the median cost of each structure in its own subjects.
    usual_costs: dict[str, float] = field(default_factory=dict)

    @property
    def deformation(self) -> Deformation:
        """The global one."""
        return self.stages[GLOBAL].deformation

    @cached_property
    def in_cells(self) -> "Atlas":
        """With tiny cells for Diracs, so that the engine moves them as it does a mesh."""
        size = STEP * self.deformation.width
        cells: Complex = {name: as_cells(shape, size) for name, shape in self.template.items()}
        return replace(self, template=cells)

    @property
    def white(self) -> list[str]:
        """The structures that slide."""
        first = [moved_by(s, self.template) for name, s in self.stages.items() if name != GLOBAL]
        return [name for name in self.template if any(name in names for names in first)]

    @property
    def metrics(self) -> dict[str, str]:
        return {name: term.metric for name, term in self.terms.items()}

    def kernel(self, deformation: str) -> Array:
        points = self.control_points[deformation]
        return self.stages[deformation].deformation.matrix(points, points)

    def prior(self, deformation: str) -> Prior:
        """The covariance's prior. An atlas that is not Bayesian has the usual, for classifying."""
        width = self.deformation.width
        return self.priors.get(deformation) or prior_for(self.control_points[deformation], width)

    def covariances(self) -> dict[str, Covariance]:
        return {n: Covariance(self.priors[n], self.kernel(n), a) for n, a in self.learnt.items()}

    def deformed(self, momenta: Mapping[str, Array]) -> Complex:
        """The template moved by the deformations that have momenta, in template space."""
        if isinstance(next(iter(self.template.values())), Current):
            warp = self.diffeomorphism(momenta[GLOBAL])
            return {name: warp.moved(shape) for name, shape in self.template.items()}
        names = [name for name in self.stages if name in momenta]
        parameters = [Parameters(self.control_points[name], momenta[name]) for name in names]
        cascade = Cascade([self.stages[n] for n in names], parameters, stacked(self.template))
        return unstacked(self.template, cascade.points)

    def diffeomorphism(self, momenta: Array) -> Diffeomorphism:
        parameters = Parameters(self.control_points[GLOBAL], momenta)
        return Diffeomorphism(self.deformation, parameters)


@dataclass(frozen=True)
class Fit:
    """Arrays have one row per subject."""

    atlas: Atlas
    alignments: Array  # (subjects, 4, 4), from template space to each subject's
    momenta: dict[str, Array]  # (subjects, control points, 3), by deformation
    costs: Array
    settled: bool
    # In template space. It is not stored: the prototypes take the bundles' place in the study.
    reductions: tuple[dict[str, Reduction], ...] = ()
    misfits: dict[str, Array] = field(default_factory=dict)  # of currents: d², or NaN, by structure

    def fitted(self, subject: int) -> Complex:
        """The deformed template, in the subject's own space."""
        momenta = {name: np.asarray(values[subject]) for name, values in self.momenta.items()}
        return transformed_complex(self.alignments[subject], self.atlas.deformed(momenta))


def fit_errors(fit: Fit, index: int, subject: Complex) -> dict[str, float]:
    """In mm, for each structure that the subject has."""
    return {
        name: mean_distance(shape, subject[name], fit.atlas.terms[name].metric == "landmark")
        for name, shape in fit.fitted(index).items()
        if name in subject
    }
