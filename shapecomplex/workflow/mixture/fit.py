"""Fits a mixture to a study, and registers new subjects to it."""

import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import Problems
from shapecomplex.io.mixture_record import MixtureRecord, voxels_of
from shapecomplex.methods.mixture import fit as mixture_fit
from shapecomplex.methods.mixture.fit import register
from shapecomplex.methods.mixture.mixture import Voxels
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.progress import UNKEPT, Journal, Preview, Report
from shapecomplex.settings import FitSettings
from shapecomplex.shapes.study import Study
from shapecomplex.workflow.check import check_study
from shapecomplex.workflow.inputs import ready_to_fit
from shapecomplex.workflow.mixture.notes import fit_notes
from shapecomplex.workflow.mixture.result import MixtureResult
from shapecomplex.workflow.notes import study_notes
from shapecomplex.workflow.progress import ProgressOption, reporting


def fit_mixture(
    study: Study, *, progress: ProgressOption = False, **settings: Any
) -> MixtureResult:
    """A template of white matter, and each subject's FA and fibre axis at its components.

    The settings are components, align, nonrigid, deformation_width, flexibility, read_out,
    iterations, seed, threads, device and scheduler. All have defaults.
    """
    check_study(study)
    _, checked = mixture_inputs(study, settings, Problems())
    with reporting(progress) as report:
        return fit_checked_mixture(study, checked, report)


def mixture_inputs(
    study: Study | None, given: Mapping[str, Any], problems: Problems
) -> tuple[Study, MixtureSettings]:
    """Raises all problems, those so far included."""
    settings = MixtureSettings.checked(given, study.structures if study else None, problems)
    return ready_to_fit(study, settings, problems), settings


def fit_checked_mixture(
    study: Study,
    settings: MixtureSettings,
    report: Report,
    preview: Preview | None = None,
    journal: Journal = UNKEPT,
) -> MixtureResult:
    return _fitted(
        study,
        settings,
        False,
        lambda own, workers: mixture_fit.fit_mixture(
            own, settings, workers, report, preview, journal
        ),
    )


def extend_checked_mixture(
    record: MixtureRecord,
    settings: MixtureSettings,
    report: Report,
    preview: Preview | None,
    journal: Journal,
) -> MixtureResult:
    """The settings are the record's, with more iterations."""
    fit, allowed = record.fit.of(np.array(_order(record.study))), record.settings.iterations
    return _fitted(
        record.study,
        settings,
        False,
        lambda own, workers: mixture_fit.extend_mixture(
            fit, allowed, own, settings, workers, report, preview, journal
        ),
    )


def register_to_mixture(
    record: MixtureRecord, study: Study, settings: FitSettings, report: Report
) -> MixtureResult:
    used = replace(record.settings, **vars(settings))
    return _fitted(
        study,
        used,
        True,
        lambda own, workers: register(record.fit.mixture, own, used, workers, report),
    )


def _order(study: Study) -> list[int]:
    """That of the ids, so that the table's order changes nothing."""
    return sorted(range(len(study)), key=study.subjects.__getitem__)


def _fitted(
    study: Study,
    settings: MixtureSettings,
    registered: bool,
    fitting: Callable[[Sequence[Voxels], Workers], mixture_fit.Outcome],
) -> MixtureResult:
    subjects, ids, started = voxels_of(study), study.subjects, time.monotonic()
    order = _order(study)
    with Workers.of(settings) as workers:
        fit, doubtful = fitting([subjects[row] for row in order], workers)
    fit, seconds = fit.of(np.argsort(order)), time.monotonic() - started
    notes = study_notes(study, list(fit.readings))
    notes += fit_notes(study, fit, [ids[order[row]] for row in doubtful])
    return MixtureResult(
        MixtureRecord(uuid.uuid4().hex, registered, study, settings, fit, tuple(notes), seconds)
    )
