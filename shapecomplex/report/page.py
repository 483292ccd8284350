"""Puts the page together."""

from importlib.resources import files

import numpy as np
from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from shapecomplex.report import methods
from shapecomplex.report.content import Content
from shapecomplex.report.plots import analysis_plots, quality_plots
from shapecomplex.report.scene import scene
from shapecomplex.report.sections import Table, section_for
from shapecomplex.report.words import joined
from shapecomplex.stats.findings import Findings
from shapecomplex.version import __version__

_RANKED = 8
_STANDS_OUT = 2.0  # times the median


def render(content: Content) -> str:
    from plotly.offline import get_plotlyjs  # slow to import

    align = content.settings["align"]
    parts = [
        {
            "section": section_for(own, content.template, align),
            "plots": analysis_plots(own),
            "folder": folder,
            "is_test": isinstance(own, Findings),
        }
        for own, folder in sorted(
            content.analyses, key=lambda pair: not isinstance(pair[0], Findings)
        )
    ]
    errors = {
        subject: float(np.mean(list(own.values()))) for subject, own in content.fit_errors.items()
    }
    unusual = dict(zip(errors, content.quality.unusualness.tolist(), strict=True))
    template = Environment(autoescape=True, undefined=StrictUndefined).from_string(
        _asset("page.html")
    )
    return template.render(
        subjects=len(errors),
        structures=joined(list(content.template)),
        mean_error=np.mean([e for own in content.fit_errors.values() for e in own.values()]),
        registered=content.registered,
        parts=parts,
        warnings=_warnings(content, errors, unusual),
        rankings=_rankings(errors, unusual),
        quality=quality_plots(content),
        methods=methods.paragraphs(content),
        references=methods.references(content),
        version=__version__,
        scene=scene(content),
        style=Markup(_asset("page.css")),
        plotly=Markup(get_plotlyjs()),
        script=Markup(_asset("viewer.js")),
    )


def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text("utf-8")


def _rankings(errors: dict[str, float], unusual: dict[str, float]) -> list[Table]:
    def top(values: dict[str, float], form: str) -> list[tuple[str, str]]:
        ranked = sorted(values, key=values.__getitem__, reverse=True)[:_RANKED]
        return [(subject, form.format(values[subject])) for subject in ranked]

    tables = [Table("Worst fits", ("subject", "mean distance"), top(errors, "{:#.2g} mm"))]
    if not np.isnan(list(unusual.values())).any():
        header = ("subject", "times the median distance")
        tables.append(Table("Most unusual deformations", header, top(unusual, "{:.2f}")))
    return tables


def _warnings(content: Content, errors: dict[str, float], unusual: dict[str, float]) -> list[str]:
    notes = [*content.notes, *(note for own, _ in content.analyses for note in own.notes)]
    usual = float(np.median(list(errors.values())))
    if poor := [subject for subject, error in errors.items() if error > _STANDS_OUT * usual > 0]:
        notes.append(
            f"The fit error is over twice the median in {joined(poor)}. Check the segmentation."
        )
    if odd := [subject for subject, score in unusual.items() if score > _STANDS_OUT]:
        notes.append(
            f"The deformation is unusual in {joined(odd)}. Check the segmentation and the side."
        )
    if (tests := sum(isinstance(own, Findings) for own, _ in content.analyses)) > 1:
        notes.append(f"This page has {tests} comparisons. No p-value is corrected for that.")
    return list(dict.fromkeys(notes))
