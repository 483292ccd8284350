"""Puts the page together."""

from dataclasses import replace
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from shapecomplex.report import methods
from shapecomplex.report.content import Content
from shapecomplex.report.headlines import Table
from shapecomplex.report.plots import analysis_plots, quality_plots
from shapecomplex.report.scene import scene
from shapecomplex.report.sections import outlier_table, section_for
from shapecomplex.report.words import aspect_of, counted, joined
from shapecomplex.stats.findings import Findings
from shapecomplex.version import __version__

Unusual = dict[str | None, dict[str, float]]  # by deformation and subject
_RANKED = 8
_STANDS_OUT = 2.0  # times the median


def render(content: Content) -> str:
    align, project = content.settings["align"], content.settings.get("deformetrica", {})
    leads = {a.asked.deformation: a for a, _ in content.analyses[::-1] if isinstance(a, Findings)}
    parts = [
        {
            "section": section_for(own, content.template, align),
            "plots": analysis_plots(own),
            "folder": folder,
            "is_lead": own is leads.get(own.asked.deformation),
        }
        for own, folder in sorted(
            content.analyses, key=lambda pair: not isinstance(pair[0], Findings)
        )
    ]
    errors = {
        subject: float(np.mean(list(own.values()))) for subject, own in content.fit_errors.items()
    }
    unusual = {
        own.deformation: dict(zip(own.subjects, own.quality.unusualness.tolist(), strict=True))
        for own in content.variations
    }
    return filled(
        model="currents" if content.outliers else "atlas",
        topic="Connectivity and shape" if len(content.variations) > 1 else "Shape",
        subjects=counted(len(errors), "subject"),
        structures=joined(list(content.template)),
        mean_error=np.mean([e for own in content.fit_errors.values() for e in own.values()]),
        registered=content.registered or bool(project.get("freeze_template")),
        see_through=len(content.variations) > 1,  # or the cortex hides the bundles
        parts=parts,
        warnings=_warnings(content, errors, unusual),
        rankings=rankings(errors, unusual)
        + [outlier_table(content.outliers)] * bool(content.outliers),
        quality=quality_plots(content),
        methods=methods.paragraphs(content),
        references=methods.references(content),
        scene=scene(content),
    )


def filled(**fields: Any) -> str:
    from plotly.offline import get_plotlyjs  # slow to import

    environment = Environment(autoescape=True, undefined=StrictUndefined)
    return environment.from_string(_asset("page.html")).render(
        **fields,
        version=__version__,
        style=Markup(_asset("page.css")),
        plotly=Markup(get_plotlyjs()),
        script=Markup(_asset("viewer.js")),
    )


def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text("utf-8")


def rankings(errors: dict[str, float], unusual: Unusual) -> list[Table]:
    def top(values: dict[str, float], form: str) -> list[tuple[str, str]]:
        ranked = sorted(values, key=values.__getitem__, reverse=True)[:_RANKED]
        return [(subject, form.format(values[subject])) for subject in ranked]

    tables = [Table("Worst fits", ("subject", "fit error"), top(errors, "{:#.2g} mm"))]
    for deformation, own in unusual.items():
        if own and not np.isnan(list(own.values())).any():
            title = f"Most unusual {aspect_of(deformation) if deformation else 'deformations'}"
            header = ("subject", "times the median distance")
            tables.append(Table(title, header, top(own, "{:.2f}")))
    return tables


def poor_fits(errors: dict[str, float]) -> list[str]:
    usual = float(np.median(list(errors.values())))
    if poor := [subject for subject, error in errors.items() if error > _STANDS_OUT * usual > 0]:
        return [
            f"The fit error is over twice the median in {joined(poor)}. Check the segmentation."
        ]
    return []


def _warnings(content: Content, errors: dict[str, float], unusual: Unusual) -> list[str]:
    notes = [*content.notes, *(note for own, _ in content.analyses for note in own.notes)]
    notes += poor_fits(errors)
    if far := [subject for subject, own in content.outliers.items() if own.score > _STANDS_OUT]:
        notes.append(f"The outlier score is over 2 in {joined(far)}. See departures/.")
    for deformation, own in unusual.items():
        if odd := [subject for subject, score in own.items() if score > _STANDS_OUT]:
            what = aspect_of(deformation) if deformation else "deformation"
            notes.append(
                f"The {what} is unusual in {joined(odd)}. Check the segmentation and the side."
            )
    tests = {
        replace(a.asked, deformation=None) for a, _ in content.analyses if isinstance(a, Findings)
    }
    if len(tests) > 1:
        notes.append(f"This page has {len(tests)} comparisons. No p-value is corrected for that.")
    return list(dict.fromkeys(notes))
