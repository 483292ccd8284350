"""Fits and registers with whichever template the settings ask for: meshes or currents."""

from collections.abc import Sequence

from shapecomplex.compute.workers import Workers
from shapecomplex.models.atlas.fit import fit_atlas
from shapecomplex.models.atlas.model import Atlas, Fit
from shapecomplex.models.atlas.register import register
from shapecomplex.models.atlas.settings import AtlasSettings, CurrentsSettings
from shapecomplex.models.currents.fit import fit_currents, register_currents
from shapecomplex.models.progress import Preview, Report
from shapecomplex.shapes.types import Complex


def fit_any(
    subjects: Sequence[Complex],
    settings: AtlasSettings,
    workers: Workers,
    report: Report,
    preview: Preview | None = None,
) -> Fit:
    fit = fit_currents if isinstance(settings, CurrentsSettings) else fit_atlas
    return fit(subjects, settings, workers, report, preview)


def register_any(
    atlas: Atlas,
    subjects: Sequence[Complex],
    settings: AtlasSettings,
    workers: Workers,
    report: Report,
) -> Fit:
    if atlas.of_currents:
        return register_currents(atlas, subjects, settings, workers, report)
    return register(atlas, subjects, settings, workers, report)
