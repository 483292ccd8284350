"""Puts an atlas's page together."""

from functools import partial

import numpy as np

from shapecomplex.report import methods
from shapecomplex.report.content import Content
from shapecomplex.report.headlines import Table
from shapecomplex.report.layout import STANDS_OUT, Page, ranked
from shapecomplex.report.plots import quality_plots
from shapecomplex.report.scene import scene
from shapecomplex.report.sections import outlier_table, section_for
from shapecomplex.report.words import aspect_of, joined


def render(content: Content) -> str:
    project, double = content.settings.get("deformetrica", {}), len(content.variations) > 1
    tables, notes = _unusual(content)
    return Page(
        model="currents" if content.outliers else "double" if double else "atlas",
        topic="Connectivity and shape" if double else "Shape",
        structures=list(content.template),
        registered=content.registered or bool(project.get("freeze_template")),
        fit_errors=content.fit_errors,
        analyses=content.analyses,
        section_of=partial(section_for, template=content.template, align=content.settings["align"]),
        notes=[*content.notes, *notes],
        tables=tables,
        plots=quality_plots(content),
        methods=methods.paragraphs(content),
        references=methods.references(content),
        scene=scene(content),
    ).html()


def _unusual(content: Content) -> tuple[list[Table], list[str]]:
    """The subjects who are least like the others, and a note on those who stand out."""
    tables, notes = [], []
    for own in content.variations:
        scores = dict(zip(own.subjects, own.quality.unusualness.tolist(), strict=True))
        aspect = aspect_of(own.deformation)
        if scores and not np.isnan(own.quality.unusualness).any():
            header = ("subject", "times the median distance")
            tables.append(Table(f"Most unusual {aspect}", header, ranked(scores, "{:.2f}")))
        if odd := [subject for subject, score in scores.items() if score > STANDS_OUT]:
            notes.append(
                f"The {aspect} is unusual in {joined(odd)}. Check the segmentation and the side."
            )
    if content.outliers:
        tables.append(outlier_table(content.outliers))
    if far := [subject for subject, own in content.outliers.items() if own.score > STANDS_OUT]:
        notes.append(f"The outlier score is over 2 in {joined(far)}. See departures/.")
    return tables, notes
