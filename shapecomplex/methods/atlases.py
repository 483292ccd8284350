"""Fits and registers with whichever template the settings ask for: meshes or currents."""

from collections.abc import Sequence

from shapecomplex.alignment.groupwise import Aligner
from shapecomplex.compute.workers import Workers
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlas.fit import atlas_alignment, extend_atlas, fit_atlas, register
from shapecomplex.methods.atlas.settings import AtlasSettings, CurrentsSettings
from shapecomplex.methods.currents.fit import (
    currents_alignment,
    extend_currents,
    fit_currents,
    register_currents,
)
from shapecomplex.methods.deformetrica.fit import fit_project, register_to_project
from shapecomplex.methods.deformetrica.settings import ProjectSettings
from shapecomplex.methods.deformetrica.start import start_of
from shapecomplex.progress import UNKEPT, Journal, Preview, Report
from shapecomplex.shapes.types import Array, Complex


def align_any(
    subjects: Sequence[Complex],
    settings: AtlasSettings,
    workers: Workers,
    report: Report,
    journal: Journal = UNKEPT,
) -> tuple[Aligner, list[Array]]:
    """The first step of a fit, which then finds it in the journal."""
    align = currents_alignment if isinstance(settings, CurrentsSettings) else atlas_alignment
    return align(subjects, settings, workers, report, journal)


def fit_any(
    subjects: Sequence[Complex],
    settings: AtlasSettings,
    workers: Workers,
    report: Report,
    preview: Preview | None = None,
    journal: Journal = UNKEPT,
) -> Fit:
    if isinstance(settings, ProjectSettings):
        start = start_of(subjects, settings, workers)
        return fit_project(subjects, start, settings, workers, report).fit
    fit = fit_currents if isinstance(settings, CurrentsSettings) else fit_atlas
    return fit(subjects, settings, workers, report, preview, journal)


def extend_any(
    fit: Fit,
    allowed: int,
    subjects: Sequence[Complex],
    settings: AtlasSettings,
    workers: Workers,
    report: Report,
    preview: Preview | None,
    journal: Journal,
) -> Fit:
    extend = extend_currents if fit.atlas.of_currents else extend_atlas
    return extend(fit, allowed, subjects, settings, workers, report, preview, journal)


def register_any(
    atlas: Atlas,
    subjects: Sequence[Complex],
    settings: AtlasSettings,
    workers: Workers,
    report: Report,
) -> Fit:
    if isinstance(settings, ProjectSettings):
        return register_to_project(atlas, subjects, settings, workers, report)
    if atlas.of_currents:
        return register_currents(atlas, subjects, settings, workers, report)
    return register(atlas, subjects, settings, workers, report)
