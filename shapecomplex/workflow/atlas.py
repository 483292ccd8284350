"""Builds an atlas of a study, and registers new subjects to it."""

import time
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from shapecomplex.compute.devices import check_device
from shapecomplex.compute.workers import Workers
from shapecomplex.errors import Problems
from shapecomplex.io.record import Record
from shapecomplex.methods.atlas.atlas import Fit, fit_errors
from shapecomplex.methods.atlas.defaults import metrics_of, white_of
from shapecomplex.methods.atlas.prepare import left_loose, prepared
from shapecomplex.methods.atlas.settings import AtlasSettings, CurrentsSettings, DoubleSettings
from shapecomplex.methods.atlases import align_any, extend_any, fit_any, register_any
from shapecomplex.methods.currents.prepare import prepared_currents
from shapecomplex.methods.currents.residuals import shift_errors, with_misfits
from shapecomplex.methods.deformetrica.settings import ProjectSettings
from shapecomplex.progress import UNKEPT, Journal, Preview, Report, Warn, map_reporting
from shapecomplex.settings import FitSettings
from shapecomplex.shapes.geometry import transformed
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Complex
from shapecomplex.workflow import check, notes
from shapecomplex.workflow.deformetrica.notes import orientation_notes
from shapecomplex.workflow.inputs import checked_inputs
from shapecomplex.workflow.mixture.check import check_mixture_registration
from shapecomplex.workflow.mixture.fit import register_to_mixture
from shapecomplex.workflow.mixture.result import mixture_of
from shapecomplex.workflow.progress import ProgressOption, load_kernels, reporting
from shapecomplex.workflow.result import Result, record_of, stored_in


def fit_atlas(study: Study, *, progress: ProgressOption = False, **settings: Any) -> Result:
    """The mean anatomy of a study, and each subject's deformation of it.

    The settings are align, deformation_width, metric, metric_width, noise, template,
    control_points, kernel, bayesian, tolerance, iterations, seed, threads, device and scheduler.
    All have defaults. ``progress`` is True for a bar on standard error, or a function that is told
    of each step.
    """
    return _fit_model(AtlasSettings, study, settings, progress)


def fit_currents(study: Study, *, progress: ProgressOption = False, **settings: Any) -> Result:
    """An atlas whose template is a sum of Diracs, for shapes that no one mesh can stand for.

    The settings are align, deformation_width, metric_width, noise, control_points, kernel,
    tolerance, iterations, threads, device and scheduler.
    """
    return _fit_model(CurrentsSettings, study, settings, progress)


def fit_double(study: Study, *, progress: ProgressOption = False, **settings: Any) -> Result:
    """An atlas in which the white matter first slides over the grey, and then everything deforms.

    It takes the settings of ``fit_atlas``, and matter, per_bundle, white_width and
    white_control_points.
    """
    return _fit_model(DoubleSettings, study, settings, progress)


def _fit_model(
    kind: type[AtlasSettings], study: Study, given: Mapping[str, Any], progress: ProgressOption
) -> Result:
    check.check_study(study)
    _, checked = checked_inputs(study, given, Problems(), kind)
    with reporting(progress) as report:
        return fit_checked(study, checked, report)


def fit_checked(
    study: Study,
    settings: AtlasSettings,
    report: Report,
    preview: Preview | None = None,
    journal: Journal = UNKEPT,
    warn: Warn | None = None,
) -> Result:
    """``warn`` hears of suspect subjects once they are aligned, which is before the long work."""
    with Workers.of(settings) as workers:
        started = load_kernels(report)
        study = _prepared(study, settings, workers)
        if warn:
            alignment = align_any(list(study.values()), settings, workers, report, journal)
            warn(notes.suspect_notes(study, *alignment, workers))
        fit = fit_any(list(study.values()), settings, workers, report, preview, journal)
        return _result(study, settings, fit, len(study) == 1, started, workers, report)


def extend_checked(
    record: Record,
    settings: AtlasSettings,
    report: Report,
    preview: Preview | None,
    journal: Journal,
) -> Result:
    """The settings are the record's, with more iterations."""
    subjects, allowed = list(record.study.values()), record.settings.iterations
    with Workers.of(settings) as workers:
        started = load_kernels(report)
        fit = extend_any(record.fit, allowed, subjects, settings, workers, report, preview, journal)
        return _result(record.study, settings, fit, False, started, workers, report)


def register(
    result: Result, study: Study, *, progress: ProgressOption = False, **settings: Any
) -> Result:
    """Fit new subjects to a finished atlas or mixture, whose template and settings stay fixed.

    The settings are iterations, threads, device and scheduler.
    """
    check.check_study(study)
    stored_in(result)  # says so if it is no result
    checked = registration_settings(result, study, settings, Problems())
    with reporting(progress) as report:
        return register_checked(result, study, checked, report)


def registration_settings(
    result: Result | None, study: Study | None, given: Mapping[str, Any], problems: Problems
) -> FitSettings:
    """Raises all problems, those so far included. Without a result or a study there is one."""
    settings = FitSettings.checked(given, None, problems)
    with problems.collect():
        check_device(settings.device)
    if result and study and (mixture := mixture_of(result)):
        check_mixture_registration(study, mixture, problems)
    elif result and study:
        check.check_registration(study, record_of(result).fit.atlas, problems)
    problems.raise_any()
    return settings


def register_checked(result: Result, study: Study, settings: FitSettings, report: Report) -> Result:
    if mixture := mixture_of(result):
        return register_to_mixture(mixture, study, settings, report)
    record = record_of(result)
    with Workers.of(settings) as workers:
        started = load_kernels(report)
        used = replace(record.settings, **vars(settings))
        study = _prepared(_with_frame_note(study, record), used, workers, record)
        fit = register_any(record.fit.atlas, list(study.values()), used, workers, report)
        return _result(study, used, fit, True, started, workers, report)


def unaligned_frame(record: Record) -> str | None:
    """The one frame of an atlas's files, if no alignment would make up for another."""
    frames = {source.frame for source in record.study.provenance.sources.values()}
    return frames.pop() if len(frames) == 1 and record.fit.atlas.aligner.align == "none" else None


def _with_frame_note(study: Study, record: Record) -> Study:
    frame, taken = unaligned_frame(record), set(study.provenance.untagged_frames.values())
    if not frame or taken <= {frame}:
        return study
    note = (
        f"The atlas's files were {frame.upper()}, and nothing is aligned. New files that state no "
        "frame were read in the other one. If they are like the atlas's, set untagged_frame to "
        f'"{frame}".'
    )
    noted = _with_shapes(study, list(study.values()))
    noted.provenance = replace(study.provenance, notes=(*study.provenance.notes, note))
    return noted


def prepared_like(study: Study, record: Record) -> Study:
    return _prepared(study, record.settings, Workers(1), record)


def _prepared(
    study: Study, settings: AtlasSettings, workers: Workers, like: Record | None = None
) -> Study:
    """``like`` is the atlas that the subjects are registered to."""
    subjects = list(study.values())
    if isinstance(settings, ProjectSettings):  # its shapes count as they are given
        return study
    if isinstance(settings, CurrentsSettings):
        return _with_shapes(study, workers.map(prepared_currents, subjects))
    metrics = like.fit.atlas.metrics if like else metrics_of(subjects, settings)
    white = like.fit.atlas.white if like else white_of(subjects, settings)
    loose = left_loose(like.study.values() if like else ())
    return _with_shapes(
        study, workers.map(lambda own: prepared(own, metrics, white, loose), subjects)
    )


def _with_prototypes(study: Study, fit: Fit) -> Study:
    """They are all that the fit saw of a bundle, and a small share of its size."""
    subjects = list(study.values())
    for shapes, alignment, found in zip(subjects, fit.alignments, fit.reductions, strict=False):
        shapes |= {name: transformed(alignment, own.bundle) for name, own in found.items()}
    return _with_shapes(study, subjects)


def _with_shapes(study: Study, subjects: Sequence[Complex]) -> Study:
    changed = Study(dict(zip(study, subjects, strict=True)), study.covariates)
    changed.provenance = study.provenance
    return changed


def errors_of(
    study: Study, fit: Fit, workers: Workers, report: Report
) -> dict[str, dict[str, float]]:
    """The fit errors of an atlas of meshes, by subject and structure."""
    subjects = list(study.values())
    measured = map_reporting(
        lambda index: fit_errors(fit, index, subjects[index]),
        range(len(subjects)),
        "Measuring the fit",
        workers,
        report,
    )
    return dict(zip(study, measured, strict=True))


def _result(
    study: Study,
    settings: AtlasSettings,
    fit: Fit,
    registered: bool,
    started: float,
    workers: Workers,
    report: Report,
) -> Result:
    study = _with_prototypes(study, fit)
    subjects, seconds = list(study.values()), time.monotonic() - started
    if fit.atlas.of_currents:
        fit = with_misfits(fit, subjects, workers)
        errors = dict(zip(study, shift_errors(fit), strict=True))
    else:
        errors = errors_of(study, fit, workers, report)
    remarks = notes.study_notes(study, list(fit.atlas.template))
    poses = list(np.linalg.inv(fit.alignments))
    remarks += notes.suspect_notes(study, fit.atlas.aligner, poses, workers)
    remarks += notes.matter_notes(study, fit.atlas.metrics, fit.atlas.white)
    remarks += notes.fit_notes(study, fit, errors) + notes.bundle_notes(study, fit, settings)
    if isinstance(settings, ProjectSettings):
        remarks += orientation_notes(study, fit.atlas)
    return Result(
        Record(uuid.uuid4().hex, registered, study, settings, fit, errors, tuple(remarks), seconds)
    )
