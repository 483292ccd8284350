"""Puts a mixture's page together."""

from dataclasses import replace

import numpy as np

from shapecomplex.report.headlines import several_measures
from shapecomplex.report.mixture import methods
from shapecomplex.report.mixture.content import MixtureContent
from shapecomplex.report.mixture.plots import quality_plots
from shapecomplex.report.mixture.sections import mixture_section, quality_table
from shapecomplex.report.page import filled, poor_fits, rankings
from shapecomplex.report.scene import scene_of
from shapecomplex.report.words import counted, joined
from shapecomplex.stats.findings import MeasureFindings

_OBLIQUE = {"eye": [0.6, 0.45, 0.85], "up": [0.0, 0.0, 1.0]}  # end on, a glyph would vanish


def render_mixture(content: MixtureContent) -> str:
    tests, view = content.tests, content.view
    leads = {own.asked.measure: own for own in tests[::-1]}
    parts = [
        {
            "section": mixture_section(own),
            "plots": [],
            "folder": folder,
            "is_lead": own is leads.get(own.asked.measure),
        }
        for own, folder in sorted(
            content.analyses, key=lambda pair: not isinstance(pair[0], MeasureFindings)
        )
    ]
    errors = {
        subject: float(np.mean([own["distance_mm"] for own in regions.values()]))
        for subject, regions in content.quality.items()
    }
    notes = [*content.notes, *(n for own, _ in content.analyses for n in own.notes)]
    notes += poor_fits(errors)
    if (count := len({replace(own.asked, measure=None) for own in tests})) > 1:
        notes.append(f"This page has {count} comparisons. No p-value is corrected for that.")
    notes += several_measures(own.asked for own in tests)
    cameras = [_OBLIQUE] * max(len(view.maps), 1)
    return filled(
        model="mixture",
        topic="FA and fibre axes",
        subjects=counted(len(errors), "subject"),
        structures=joined(list(view.glyphs)),
        mean_error=np.mean(list(errors.values())),
        registered=content.registered,
        see_through=False,
        parts=parts,
        warnings=list(dict.fromkeys(notes)),
        rankings=[quality_table(content.quality, content.groups), *rankings(errors, {})],
        quality=quality_plots(content),
        methods=methods.paragraphs(content),
        references=methods.references(content),
        scene=scene_of(view.glyphs, cameras, view.motions, view.maps, view.general),
    )
