"""What is said of a project's fit: its notes, and its sentences in Deformetrica's own terms."""

from collections.abc import Iterator, Mapping

import numpy as np

from shapecomplex.deformation import GLOBAL
from shapecomplex.errors import Note
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlas.checks import crossing_notes, misfit_notes
from shapecomplex.methods.deformetrica import output
from shapecomplex.methods.deformetrica.fit import Estimate
from shapecomplex.methods.deformetrica.inputs import Inputs
from shapecomplex.methods.deformetrica.settings import NOISE_STD
from shapecomplex.methods.deformetrica.start import variances_of
from shapecomplex.metrics.distances import distance_to
from shapecomplex.metrics.orientation import pieces_of, pieces_reversed
from shapecomplex.plugins.interface import Model
from shapecomplex.report.words import counted, joined, millimetres
from shapecomplex.shapes.study import Study
from shapecomplex.version import __version__

NEGATIVE_LOG_LIKELIHOOD = "It is the negative of Deformetrica's log-likelihood."
_STEPS = {
    "euler": "Euler steps",
    "midpoint": "steps (midpoint for the control points, Euler for the shapes)",
    "rk2": "second-order Runge-Kutta steps",
}


def in_its_convention(
    atlas: Atlas, attachment: float, regularity: float, with_cost: bool
) -> list[str]:
    noises = zip(atlas.terms, variances_of(atlas) ** 0.5, strict=True)
    cost = f"cost {-attachment - regularity:.6g}, " * with_cost
    return [
        f"In Deformetrica's convention: {cost}log-likelihood {attachment + regularity:.6g} "
        f"(attachment {attachment:.6g}, regularity {regularity:.6g}).",
        "Its noise-std is the noise below times 1.414: "
        + ", ".join(f"{noise:.4g} for {name}" for name, noise in noises)
        + ".",
    ]


def orientation_notes(study: Study, first: Atlas) -> list[Note]:
    """A current sees which way a shape faces, and a project's shapes are never turned over."""
    notes = []
    for name, term in first.terms.items():
        if term.metric != "current":
            continue
        template, against = first.template[name], []
        turned = pieces_reversed(template, np.ones(pieces_of(template).max() + 1, bool))
        for subject, shapes in ((s, shapes) for s, shapes in study.items() if name in shapes):
            given, other = (
                distance_to(shapes[name], mesh, term.metric, term.width)(mesh.points)[0]
                for mesh in (template, turned)
            )
            against += [subject] * (other < 0.9 * given)
        if against:
            text = (
                '"{structure}" faces or runs the other way than its template in {subjects}. A '
                "current counts that as a misfit, so this fit is not to be trusted. Turn the "
                "meshes over, or make the <attachment-type> Varifold."
            )
            notes.append(Note("other-orientation", text, against, structure=name))
    return notes


def run_notes(inputs: Inputs, fit: Fit) -> list[Note]:
    """Notes on a project that was fitted here, and not opened."""
    notes, method = [], inputs.project.method
    if method != "ScipyLBFGS":
        text = (
            "The project asks for {method}. The same cost was minimised by L-BFGS, which "
            "usually gets further in as many iterations."
        )
        notes.append(Note("other-optimiser", text, severity="info", method=method))
    if not fit.settled:
        text = (
            "The fit stopped at its limit of {count} iterations, short of its tolerance. "
            "To go further, raise <max-iterations> or pass --iterations."
        )
        notes.append(Note("unsettled", text, count=len(fit.costs)))
    rows = inputs.settings.dimension * len(fit.atlas.control_points[GLOBAL])
    if inputs.settings.bayesian and rows > output.MOST_COVARIANCE_ROWS:
        text = "CovarianceMomentaInverse.txt would have {rows} rows, and was not written."
        notes.append(Note("large-covariance", text, rows=rows))
    return notes


def prior_notes(estimate: Estimate, dimension: int) -> list[Note]:
    """The prior is so weak that a direction with little variance is drawn to none at all."""
    momenta = estimate.fit.momenta[GLOBAL]
    most = min(len(momenta) - 1, dimension * momenta.shape[1])
    if not estimate.posterior or (kept := estimate.posterior.directions(momenta)) >= most:
        return []
    text = (
        "The Bayesian prior has left the subjects {kept} of {most} directions to differ in, and "
        "modes and tests see only those. A DeterministicAtlas keeps them all."
    )
    return [Note("collapsed-prior", text, kept=kept, most=most)]


def fit_notes(fit: Fit, errors: Mapping[str, Mapping[str, float]]) -> list[Note]:
    notes = crossing_notes(
        fit.atlas.template,
        ". Nothing in a project keeps it from that. Look at the template before you trust maps on "
        "it.",
    )
    remedy = "A project's shapes are not aligned, so check that they lie together."
    for name, term in fit.atlas.terms.items():
        notes += misfit_notes(name, term, errors, remedy)
    return notes


def sentences(model: Model) -> Iterator[str]:
    """The methods paragraph, in the terms of the XML files."""
    project, fixed = model.settings.about, model.fixed_template
    yield (
        f"The {'2-D ' * (project['dimension'] == 2)}shapes of "
        f"{counted(len(model.fit_errors), 'subject')} were "
        f"{'registered to a fixed template' if fixed else 'used to build an atlas'} (Durrleman et "
        "al. 2014) without alignment, under the model and conventions of Deformetrica 4.3."
    )
    if project["opened"]:
        yield f"The fit was read from the project's output files with ShapeComplex {__version__}."
    else:
        yield (
            f"It was fitted with ShapeComplex {__version__}, in "
            f"{counted(len(model.costs), 'iteration')} of L-BFGS."
        )
    yield from setting_sentences(model)


def setting_sentences(model: Model) -> Iterator[str]:
    used, project = model.used, model.settings.about
    fixed = model.fixed_template or project["freeze_template"]
    held = model.registered or project["freeze_control_points"]
    yield (
        f"Deformations had a Gaussian kernel of {used['deformation_width']:.3g} mm, "
        f"{used['control_points']} {'fixed' if held else 'estimated'} control points and "
        f"{used['steps']} {_STEPS[project['scheme']]}."
    )
    if not fixed and (width := project["sobolev_width"]):
        yield f"The template's changes were smoothed by a Gaussian kernel of {millimetres(width)}."
    widths = {name: f"width {millimetres(size)}, " for name, size in used["metric_width"].items()}
    terms = [
        f"{name} by the {metric} metric ({widths.get(name, '')}noise-std "
        f"{NOISE_STD * used['noise'][name]:.3g})"
        for name, metric in used["metric"].items()
    ]
    yield f"We compared {joined(terms)}."
    if used["bayesian"]:
        yield (
            "The covariance of the momenta and each noise were "
            f"{'those of the atlas, ' * model.registered}estimated under inverse Wishart priors."
        )
