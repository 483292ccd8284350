"""Puts a mixture's page together."""

from shapecomplex.report.layout import Page
from shapecomplex.report.mixture import methods
from shapecomplex.report.mixture.content import MixtureContent
from shapecomplex.report.mixture.plots import quality_plots
from shapecomplex.report.mixture.sections import mixture_section, quality_table
from shapecomplex.report.scene import scene_of

_OBLIQUE = {"eye": [0.53, 0.4, 0.75], "up": [0.0, 0.0, 1.0]}  # end on, a glyph would vanish


def render_mixture(content: MixtureContent) -> str:
    view = content.view
    cameras = [_OBLIQUE] * max(len(view.maps), 1)
    return Page(
        model="mixture",
        topic="FA and fibre axes",
        structures=list(view.glyphs),
        registered=content.registered,
        fit_errors=content.fit_errors,
        analyses=content.analyses,
        section_of=mixture_section,
        notes=content.notes,
        tables=[quality_table(content.quality, content.groups)],
        plots=quality_plots(content),
        methods=methods.paragraphs(content),
        references=methods.references(content),
        scene=scene_of(view.glyphs, cameras, view.motions, view.maps, view.general),
    ).html()
