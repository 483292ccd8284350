"""Builds an atlas of a study, and registers new subjects to it."""

import time
import uuid
from dataclasses import replace
from typing import Any

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import Problems
from shapecomplex.files.record import Record
from shapecomplex.models.atlas import fit as atlas_fit
from shapecomplex.models.atlas import register as atlas_register
from shapecomplex.models.atlas.model import Fit, fit_errors
from shapecomplex.models.atlas.prepare import prepared
from shapecomplex.models.atlas.settings import AtlasSettings
from shapecomplex.models.progress import Preview, Report, map_reporting
from shapecomplex.models.settings import FitSettings
from shapecomplex.shapes.study import Study
from shapecomplex.workflow import check
from shapecomplex.workflow.inputs import checked_inputs
from shapecomplex.workflow.progress import ProgressOption, load_kernels, reporting
from shapecomplex.workflow.result import Result, record_of


def fit_atlas(study: Study, *, progress: ProgressOption = False, **settings: Any) -> Result:
    """The mean anatomy of a study, and each subject's deformation of it.

    The settings are align, deformation_width, metric, metric_width, noise, template,
    control_points, kernel, iterations, seed, threads and device. All have defaults.
    ``progress`` is True for a bar on standard error, or a function that is told of each step.
    """
    check.check_study(study)
    _, checked = checked_inputs(study, settings, Problems())
    with reporting(progress) as report:
        return fit_checked(study, checked, report)


def fit_checked(
    study: Study, settings: AtlasSettings, report: Report, preview: Preview | None = None
) -> Result:
    with Workers(settings.threads) as workers:
        started = load_kernels(report)
        study = _prepared(study, workers)
        fit = atlas_fit.fit_atlas(list(study.values()), settings, workers, report, preview)
        return _result(study, settings, fit, False, started, workers, report)


def register(
    result: Result, study: Study, *, progress: ProgressOption = False, **settings: Any
) -> Result:
    """Fit new subjects to a finished atlas, whose template, control points and widths stay fixed.

    The settings are iterations, threads and device.
    """
    record = record_of(result)
    check.check_study(study)
    problems = Problems()
    checked = FitSettings.checked(settings, None, problems)
    check.check_registration(study, record.fit.atlas, problems)
    problems.raise_any()
    with Workers(checked.threads) as workers, reporting(progress) as report:
        started = load_kernels(report)
        study = _prepared(study, workers)
        subjects = list(study.values())
        fit = atlas_register.register(
            record.fit.atlas, subjects, checked.iterations, workers, report
        )
        return _result(
            study, replace(record.settings, **vars(checked)), fit, True, started, workers, report
        )


def _prepared(study: Study, workers: Workers) -> Study:
    shapes = dict(zip(study, workers.map(prepared, study.values()), strict=True))
    ready = Study(shapes, study.covariates)
    ready.provenance = study.provenance
    return ready


def _result(
    study: Study,
    settings: AtlasSettings,
    fit: Fit,
    registered: bool,
    started: float,
    workers: Workers,
    report: Report,
) -> Result:
    subjects, seconds = list(study.values()), time.monotonic() - started

    def errors_of(index: int) -> dict[str, float]:
        return fit_errors(fit, index, subjects[index])

    measured = map_reporting(errors_of, range(len(study)), "Measuring the fit", workers, report)
    errors = dict(zip(study, measured, strict=True))
    notes = check.study_notes(study, list(fit.atlas.template))
    notes += check.fit_notes(study, fit, errors)
    return Result(
        Record(uuid.uuid4().hex, registered, study, settings, fit, errors, tuple(notes), seconds)
    )
