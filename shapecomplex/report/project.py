"""The methods paragraph of a Deformetrica project, in the terms of its XML files."""

from collections.abc import Iterator

from shapecomplex.methods.deformetrica.settings import NOISE_STD
from shapecomplex.report.content import Content
from shapecomplex.report.words import counted, joined, millimetres
from shapecomplex.version import __version__

_STEPS = {
    "euler": "Euler steps",
    "midpoint": "steps (midpoint for the control points, Euler for the shapes)",
    "rk2": "second-order Runge-Kutta steps",
}


def project_paragraph(content: Content) -> str:
    return " ".join(_sentences(content))


def _sentences(content: Content) -> Iterator[str]:
    used, project = content.settings, content.settings["deformetrica"]
    fixed = content.registered or project["freeze_template"]
    yield (
        f"The {'2-D ' * (project['dimension'] == 2)}shapes of "
        f"{counted(len(content.fit_errors), 'subject')} were "
        f"{'registered to a fixed template' if fixed else 'used to build an atlas'} (Durrleman et "
        "al. 2014) without alignment, under the model and conventions of Deformetrica 4.3."
    )
    if project["opened"]:
        yield f"The fit was read from the project's output files with ShapeComplex {__version__}."
    else:
        yield (
            f"It was fitted with ShapeComplex {__version__}, in "
            f"{counted(len(content.costs), 'iteration')} of L-BFGS."
        )
    held = content.registered or project["freeze_control_points"]
    yield (
        f"Deformations had a Gaussian kernel of {used['deformation_width']:.3g} mm, "
        f"{used['control_points']} {'fixed' if held else 'estimated'} control points and "
        f"{used['steps']} {_STEPS[project['scheme']]}."
    )
    if not fixed and (width := project["sobolev_width"]):
        yield f"The template's changes were smoothed by a Gaussian kernel of {millimetres(width)}."
    widths = {name: f"width {millimetres(own)}, " for name, own in used["metric_width"].items()}
    terms = [
        f"{name} by the {metric} metric ({widths.get(name, '')}noise-std "
        f"{NOISE_STD * used['noise'][name]:.3g})"
        for name, metric in used["metric"].items()
    ]
    yield f"We compared {joined(terms)}."
    if used["bayesian"]:
        yield (
            "The covariance of the momenta and each noise were "
            f"{'those of the atlas, ' * content.registered}estimated under inverse Wishart priors."
        )
