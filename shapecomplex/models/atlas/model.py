"""A finished atlas, and subjects fitted to it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from shapecomplex.deformation.cascade import Cascade, Stage
from shapecomplex.deformation.geodesic import Parameters
from shapecomplex.metrics.surface_distance import mean_distance
from shapecomplex.models.alignment.groupwise import Aligner
from shapecomplex.models.atlas.cost import Term
from shapecomplex.models.atlas.settings import AtlasSettings
from shapecomplex.models.settings import for_structure
from shapecomplex.shapes.geometry import stacked, transformed_complex, unstacked
from shapecomplex.shapes.types import Array, Complex

GLOBAL = "global"


@dataclass(frozen=True)
class Atlas:
    """What new subjects are registered to. Stages and control points are by deformation."""

    template: Complex
    terms: dict[str, Term]
    stages: dict[str, Stage]
    control_points: dict[str, Array]
    aligner: Aligner

    def deformed(self, momenta: dict[str, Array]) -> Complex:
        """The template moved by one set of momenta per deformation, in template space."""
        parameters = [Parameters(self.control_points[n], momenta[n]) for n in self.stages]
        cascade = Cascade(list(self.stages.values()), parameters, stacked(self.template))
        return unstacked(self.template, cascade.points)


@dataclass(frozen=True)
class Fit:
    """Arrays have one row per subject."""

    atlas: Atlas
    alignments: Array  # (subjects, 4, 4), from template space to each subject's
    momenta: dict[str, Array]  # (subjects, control points, 3), by deformation
    costs: Array
    settled: bool

    def fitted(self, subject: int) -> Complex:
        """The deformed template, in the subject's own space."""
        momenta = {name: np.asarray(own[subject]) for name, own in self.momenta.items()}
        return transformed_complex(self.alignments[subject], self.atlas.deformed(momenta))


def fit_errors(fit: Fit, index: int, subject: Complex) -> dict[str, float]:
    """In mm, for each structure that the subject has."""
    return {
        name: mean_distance(shape, subject[name], fit.atlas.terms[name].metric == "landmark")
        for name, shape in fit.fitted(index).items()
        if name in subject
    }


def settings_used(atlas: Atlas, given: AtlasSettings) -> dict[str, Any]:
    """Every setting that shaped the result, with the defaults filled in."""
    deformation, terms = atlas.stages[GLOBAL].deformation, atlas.terms
    starts = {name: for_structure(given.template, name) or "mean" for name in terms}
    return {
        "align": atlas.aligner.align,
        "deformation_width": deformation.width,
        "metric": {name: term.metric for name, term in terms.items()},
        "metric_width": {name: term.width for name, term in terms.items() if term.width},
        "noise": {name: term.noise for name, term in terms.items()},
        "template": {n: s if isinstance(s, str) else "given" for n, s in starts.items()},
        "control_points": len(atlas.control_points[GLOBAL]),
        "kernel": deformation.kernel,
        "steps": deformation.steps,
        "iterations": given.iterations,
        "seed": given.seed,
    }
