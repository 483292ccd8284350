"""The charts, as Plotly figures in plain dicts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from html import escape
from typing import Any

import numpy as np

from shapecomplex.report.colours import SERIES
from shapecomplex.report.content import Content, Variation
from shapecomplex.report.sweep import trial_name
from shapecomplex.report.words import CLASSIFIERS, aspect_of
from shapecomplex.stats.design import LEVEL
from shapecomplex.stats.findings import Analysis, Findings, MixtureAnalysis, Sweep, Validation
from shapecomplex.stats.question import label_of

_DOTTED = {"color": "#999", "dash": "dot"}


@dataclass(frozen=True)
class Plot:
    title: str
    caption: str
    figure: dict[str, Any]
    wide: bool = False


def as_text(text: str) -> str:
    """Plotly reads tags and links in its labels."""
    return escape(text, quote=False)


def figure(traces: Sequence[dict[str, Any]], x: Any, y: Any, **layout: Any) -> dict[str, Any]:
    def axis(given: Any) -> dict[str, Any]:
        own = {"title": given} if isinstance(given, str) else given
        return {
            "automargin": True,
            "zeroline": False,
            **own,
            "title": {"text": own["title"], "standoff": 8},
        }

    frame = {
        "xaxis": axis(x),
        "yaxis": axis(y),
        "colorway": SERIES,
        "height": 290,
        "margin": {"l": 10, "r": 10, "t": 28, "b": 10},
        "legend": {"orientation": "h", "y": 1, "yanchor": "bottom"},
    }
    return {"data": traces, "layout": frame | layout}


def curve(values: Iterable[float], name: str = "", **more: Any) -> dict[str, Any]:
    ys = [float(value) for value in values]
    return {"x": list(range(1, len(ys) + 1)), "y": ys, "name": name, "mode": "lines+markers"} | more


def analysis_plots(analysis: Analysis | MixtureAnalysis) -> list[Plot]:
    if isinstance(analysis, Validation):
        return [_roc(analysis)]
    return [_swept(analysis)] if isinstance(analysis, Sweep) else []


def _roc(validation: Validation) -> Plot:
    traces: list[dict[str, Any]] = [
        {"x": own.roc[:, 0].tolist(), "y": own.roc[:, 1].tolist(), "name": CLASSIFIERS[name]}
        for name, own in validation.classifiers.items()
    ]
    traces.append({"x": [0, 1], "y": [0, 1], "name": "guessing", "line": _DOTTED})
    share = {"tickformat": ".0%", "range": [-0.02, 1.02]}
    x, y = {"title": "1 − specificity", **share}, {"title": "sensitivity", **share}
    chart = figure([own | {"mode": "lines"} for own in traces], x, y, height=340)
    return Plot("ROC curve", "The nearer to the top left corner, the better.", chart)


def _swept(sweep: Sweep) -> Plot:
    names = [as_text(trial_name(own.experiment, own.variant)) for own in sweep.trials]
    traces = [
        {
            "x": [getattr(own, field) for own in sweep.trials],
            "y": names,
            "name": name,
            "mode": "markers",
            "marker": {"size": 9, "symbol": symbol},
        }
        for name, field, symbol in (
            ("headline", "p_value", "circle"),
            ("paper's T²", "hotelling_p", "diamond-open"),
        )
    ]
    level = {"type": "line", "x0": LEVEL, "x1": LEVEL, "y0": 0, "y1": 1, "yref": "paper"}
    x = {"title": "p (exploratory)", "type": "log", "dtick": 1, "exponentformat": "none"}
    y = {"title": "", "autorange": "reversed"}
    chart = figure(traces, x, y, height=110 + 22 * len(names), shapes=[level | {"line": _DOTTED}])
    return Plot("p-values across the sweep", "The dotted line is 0.05.", chart, wide=True)


def quality_plots(content: Content) -> list[Plot]:
    plots = [plot for own in content.variations for plot in _of_variation(content, own)]
    project = content.settings.get("deformetrica")
    if project and project["opened"]:  # Deformetrica's output has no history
        return plots
    unit = "" if project else ", mm²"
    costs = figure([curve(content.costs, mode="lines")], "iteration", f"cost{unit}")
    caption = "The cost should level off. "
    if project and content.settings["bayesian"]:
        caption += "Up to a constant, it is twice the negative log-posterior."
    elif project:
        caption += "It is the negative of Deformetrica's log-likelihood."
    elif content.outliers:
        caption += "It drops each time that the template is estimated anew."
    else:
        caption += "Its last few values leave out the template's own term."
    return [*plots, Plot("Convergence", caption, costs)]


def _of_variation(content: Content, variation: Variation) -> list[Plot]:
    quality, plots = variation.quality, []
    whole = {
        "title": "modes",
        "tickformat": "d",
        "tick0": 1,
        "dtick": max(1, len(quality.generalisation) // 7),
    }
    if len(quality.variances) > 1:
        shares = (quality.variances / quality.variances.sum())[:40]
        traces = [
            curve(shares, "each mode (spectrum)") | {"type": "bar", "mode": None},
            curve(quality.compactness[:40], "together (compactness)"),
        ]
        spectrum = figure(traces, "mode", {"title": "share of the variance", "tickformat": ".0%"})
        plots += [
            _scores(content, variation),
            Plot("Spectrum", "How much of the variation the modes hold.", spectrum),
        ]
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
    which = f": {aspect_of(variation.deformation)}" if variation.deformation else ""
    return [replace(plot, title=plot.title + which) for plot in plots]


def _scores(content: Content, variation: Variation) -> Plot:
    """Coloured by what was last tested."""
    scores = variation.modes.standard_scores[:, :2]
    tested = next((own.asked for own, _ in content.analyses if isinstance(own, Findings)), None)
    column = content.covariates[tested.by] if tested and tested.groups else {}
    labels = np.array(
        [label_of(column.get(s, "no value" if column else "")) for s in variation.subjects]
    )
    reference = tested.groups[0] if tested and tested.groups else ""
    subjects = np.array([as_text(subject) for subject in variation.subjects])
    traces = [
        {
            "x": scores[labels == label, 0].tolist(),
            "y": scores[labels == label, 1].tolist(),
            "text": subjects[labels == label].tolist(),
            "name": as_text(label),
            "mode": "markers",
            "marker": {"size": 9},
            "hoverinfo": "text",
        }
        for label in sorted(set(labels), key=lambda own: (own != reference, own))
    ]
    chart = figure(traces, "mode 1, standard deviations", "mode 2, standard deviations")
    return Plot("Subjects along the first two modes", "Point at one to see who it is.", chart)
