"""What the user should know of a project and of its fit."""

from collections.abc import Mapping

import numpy as np

from shapecomplex.errors import listed
from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlas.cost import path_width
from shapecomplex.methods.deformetrica.fit import Estimate
from shapecomplex.methods.deformetrica.inputs import Inputs
from shapecomplex.methods.deformetrica.output import MOST_COVARIANCE_ROWS
from shapecomplex.metrics.distances import distance_to
from shapecomplex.metrics.orientation import pieces_of, pieces_reversed
from shapecomplex.shapes.crossings import crossings
from shapecomplex.shapes.study import Study


def orientation_notes(study: Study, first: Atlas) -> list[str]:
    """A current sees which way a shape faces, and a project's shapes are never turned over."""
    notes = []
    for name, term in first.terms.items():
        if term.metric != "current":
            continue
        template, against = first.template[name], []
        turned = pieces_reversed(template, np.ones(pieces_of(template).max() + 1, bool))
        for subject, shapes in ((s, own) for s, own in study.items() if name in own):
            given, other = (
                distance_to(shapes[name], own, term.metric, term.width)(own.points)[0]
                for own in (template, turned)
            )
            against += [subject] * (other < 0.9 * given)
        if against:
            notes.append(
                f'"{name}" faces or runs the other way than its template in {listed(against)}. A '
                "current counts that as a misfit, so this fit is not to be trusted. Turn the "
                "meshes over, or make the <attachment-type> Varifold."
            )
    return notes


def run_notes(inputs: Inputs, fit: Fit) -> list[str]:
    """Of a project that was run here."""
    notes, method = [], inputs.project.method
    if method != "ScipyLBFGS":
        notes.append(
            f"The project asks for {method}. The same cost was minimised by L-BFGS, which usually "
            "gets further in as many iterations."
        )
    if not fit.settled:
        notes.append(
            f"The fit stopped at its limit of {len(fit.costs)} iterations, short of its tolerance. "
            "To go further, raise <max-iterations> or pass --iterations."
        )
    rows = inputs.settings.dimension * len(fit.atlas.control_points[GLOBAL])
    if inputs.settings.bayesian and rows > MOST_COVARIANCE_ROWS:
        notes.append(f"CovarianceMomentaInverse.txt would have {rows} rows, and was not written.")
    return notes


def prior_notes(estimate: Estimate, dimension: int) -> list[str]:
    """The prior is so weak that a direction with little variance is drawn to none at all."""
    momenta = estimate.fit.momenta[GLOBAL]
    most = min(len(momenta) - 1, dimension * momenta.shape[1])
    if not estimate.posterior or (kept := estimate.posterior.directions(momenta)) >= most:
        return []
    return [
        f"The Bayesian prior has left the subjects {kept} of {most} directions to differ in, and "
        "modes and tests see only those. A DeterministicAtlas keeps them all."
    ]


def fit_notes(fit: Fit, errors: Mapping[str, Mapping[str, float]]) -> list[str]:
    notes = []
    for first, second in crossings(fit.atlas.template):
        other = "itself" if first == second else f'"{second}"'
        notes.append(
            f'In the template, "{first}" crosses {other}. Nothing in a project keeps it from '
            "that. Look at the template before you trust maps on it."
        )
    for name, term in fit.atlas.terms.items():
        limit = path_width(term.width) / 2 if term.width else np.inf
        if poor := [subject for subject, own in errors.items() if own[name] > limit]:
            notes.append(
                f'"{name}" fits poorly in {listed(poor)}: more than {limit:.2g} mm off on '
                "average. A project's shapes are not aligned, so check that they lie together."
            )
    return notes
