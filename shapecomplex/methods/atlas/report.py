"""What is said and plotted of an atlas's fit."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from shapecomplex.deformation import GLOBAL
from shapecomplex.errors import Note
from shapecomplex.methods.atlas.population import Population, title_of_deformation
from shapecomplex.metrics import WEIGHTED_CURRENT
from shapecomplex.plugins.interface import Model
from shapecomplex.report.content import (
    STANDS_OUT,
    Plot,
    Table,
    as_text,
    curve,
    figure,
    ranked,
    usual,
)
from shapecomplex.report.words import NONE, capital, counted, joined, millimetres, number
from shapecomplex.shapes.types import Array, Shape
from shapecomplex.stats.question import Asked, label_of
from shapecomplex.version import __version__

_VARIFOLD = (
    "Charon N, Trouvé A (2013). The varifold representation of nonoriented shapes for "
    "diffeomorphic registration. SIAM Journal on Imaging Sciences 6."
)
_CURRENT = (
    "Vaillant M, Glaunès J (2005). Surface matching via currents. Information Processing in "
    "Medical Imaging."
)


def fit_table(model: Model) -> Table:
    used, errors, rows = model.used, model.fit_errors, []
    for name, template in model.template.items():
        if each := {subject: found[name] for subject, found in errors.items() if name in found}:
            worst, metric = max(each, key=each.__getitem__), used["metric"][name]
            width = width_text(used["metric_width"].get(name))
            noise = noise_text(used["noise"][name], metric, template)
            mean = f"{number(float(np.mean(list(each.values()))))} mm"
            rows.append([name, metric, width, noise, mean, f"{number(each[worst])} mm ({worst})"])
    header = ["structure", "metric", "metric width", "noise", "mean fit error", "worst subject"]
    return Table("", header, rows)


def width_text(width: float | Sequence[float] | None) -> str:
    return millimetres(width) if width else NONE


def noise_text(noise: float, metric: str, template: Shape) -> str:
    """It has the unit of the metric's distance."""
    of_area = metric != "landmark" and template.kind in ("surface", "normal")
    return f"{noise:.3g} mm{'²' * of_area}"


def deformation_line(name: str, width: float, control_points: str, finer: bool = False) -> str:
    what = "Deformation width:"
    if name != GLOBAL:
        what = f'{capital(title_of_deformation(name))} (the deformation "{name}"): width'
    widths = millimetres(width) + f" and a finer one of {millimetres(width / 2)}" * finer
    return f"{what} {widths}, with {control_points} control points."


def unusual_subjects(populations: Iterable[Population]) -> tuple[list[Table], list[Note]]:
    """Those who are least like the others, and a note on those who stand out."""
    tables, notes = [], []
    for population in populations:
        unusualness, aspect = population.quality.unusualness, population.title
        scores = dict(zip(population.subjects, unusualness.tolist(), strict=True))
        if scores and not np.isnan(unusualness).any():
            header = ("subject", "times the median distance")
            remark = usual(scores.values(), "{:.2f}", STANDS_OUT)
            tables.append(Table(f"Most unusual {aspect}", header, ranked(scores, "{:.2f}"), remark))
        if odd := [subject for subject, score in scores.items() if score > STANDS_OUT]:
            text = "The {aspect} is unusual in {who}. Check the segmentation and the side."
            notes.append(Note("unusual", text, odd, aspect=aspect, who=joined(odd)))
    return tables, notes


def convergence_plot(costs: Array, axis: str, remark: str) -> Plot:
    chart = figure([curve(costs, mode="lines")], "iteration", axis)
    return Plot("Convergence", f"The cost should level off. {remark}", chart)


def mode_plots(population: Population, tested: Asked | None) -> list[Plot]:
    quality, plots = population.quality, []
    step = max(1, len(quality.generalisation) // 7)
    whole = {"title": "modes", "tickformat": "d", "tick0": 1, "dtick": step}
    if len(quality.variances) > 1:
        shares = (quality.variances / quality.variances.sum())[:40]
        traces = [
            curve(shares, "each mode (spectrum)") | {"type": "bar", "mode": None},
            curve(quality.compactness[:40], "together (compactness)"),
        ]
        spectrum = figure(traces, "mode", {"title": "share of the variance", "tickformat": ".0%"})
        plots.append(_scores(population, tested))
        plots.append(Plot("Spectrum", "How much of the variation the modes hold.", spectrum))
    if len(quality.generalisation):
        traces = [
            curve(quality.generalisation, "generalisation"),
            curve(quality.specificity, "specificity"),
        ]
        caption = (
            "Generalisation: how far the others' modes miss a left-out subject. Specificity: how "
            "far a random shape of the model is from the nearest subject. Lower is better."
        )
        chart = figure(traces, whole, {"title": "mean distance, mm", "rangemode": "tozero"})
        plots.append(Plot("The modes as a model", caption, chart))
    which = f": {population.title}" if population.label else ""
    return [replace(plot, title=plot.title + which) for plot in plots]


def _scores(population: Population, tested: Asked | None) -> Plot:
    """Coloured by what was last tested."""
    scores = population.modes.standard_scores[:, :2]
    column = tested.grouping(population.model.study.covariates) if tested else {}
    missing = "no value" if column else ""
    labels = np.array([label_of(column.get(s, missing)) for s in population.subjects])
    reference = tested.groups[0] if tested and tested.groups else ""
    subjects = np.array([as_text(subject) for subject in population.subjects])
    traces = [
        {
            "x": scores[labels == label, 0].tolist(),
            "y": scores[labels == label, 1].tolist(),
            "text": subjects[labels == label].tolist(),
            "customdata": np.array(population.subjects)[labels == label].tolist(),
            "name": as_text(label),
            "mode": "markers",
            "marker": {"size": 9},
            "hoverinfo": "text",
        }
        for label in sorted(set(labels), key=lambda name: (name != reference, name))
    ]
    chart = figure(traces, "mode 1, standard deviations", "mode 2, standard deviations")
    caption = "Point at one to see who it is. Click it to see its shape."
    return Plot("Subjects along the first two modes", caption, chart)


def atlas_sentences(model: Model) -> str:
    used = model.used
    widths: Mapping[str, Any] = used["metric_width"]
    terms = [
        f"{name} by the {metric} metric "
        f"({f'width {millimetres(widths[name])}, ' if name in widths else ''}noise "
        f"{noise_text(used['noise'][name], metric, model.template[name])})"
        for name, metric in used["metric"].items()
    ]
    aligned = "without alignment" if used["align"] == "none" else f"after {used['align']} alignment"
    what = "were registered to a fixed atlas" if model.registered else "were used to build an atlas"
    if "sample" in used:
        what = f"were registered to an atlas built from {used['sample']} of them"
    width = f"{used['deformation_width']:.3g} mm"
    if "finer_width" in used:
        width += f" added to one of {used['deformation_width'] / 2:.3g} mm (weights 3 to 1)"
    return (
        f"The shapes of {model.who} {what} (Durrleman et al. 2014) with ShapeComplex "
        f"{__version__}, {aligned}. Deformations had a {used['kernel'].title()} "
        f"kernel of {width}, {used['control_points']} control points "
        f"and {used['steps']} Heun steps, and were fitted in "
        f"{counted(len(model.costs), 'iteration')}. We compared {joined(terms)}."
    )


def estimation_sentences(used: Mapping[str, Any], registered: bool) -> Iterator[str]:
    if WEIGHTED_CURRENT in used["metric"].values():
        yield (
            "Weighted currents (Gori et al. 2018) have a width for the path and one for each end, "
            f"and were reduced to weighted prototypes with a tolerance of {used['tolerance']:.0%}."
        )
    if used.get("bayesian"):
        yield (
            "The covariance of the momenta, and each noise that was not given, were "
            f"{'those of the atlas, ' * registered}estimated under inverse Wishart priors "
            "(Gori et al. 2018)."
        )


def papers_on_metrics(used: Mapping[str, Any]) -> list[str]:
    metrics = set(used["metric"].values())
    cited = {_VARIFOLD: "varifold" in metrics, _CURRENT: "current" in metrics}
    return [paper for paper, is_cited in cited.items() if is_cited]
