"""From a project's inputs to a result, by a fit or from a finished output."""

import time
import uuid
from dataclasses import replace
from pathlib import Path

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError
from shapecomplex.io.record import Record
from shapecomplex.methods.deformetrica.fit import Estimate, fit_project
from shapecomplex.methods.deformetrica.inputs import Inputs
from shapecomplex.methods.deformetrica.output import read_finished
from shapecomplex.methods.deformetrica.start import start_of
from shapecomplex.progress import Report, Warn
from shapecomplex.settings import FitSettings
from shapecomplex.workflow.atlas import errors_of
from shapecomplex.workflow.deformetrica import notes
from shapecomplex.workflow.deformetrica.opening import opened
from shapecomplex.workflow.notes import study_notes
from shapecomplex.workflow.progress import load_kernels
from shapecomplex.workflow.result import Result


def take_over(
    inputs: Inputs,
    output: Path | None,
    iterations: int | None,
    run: FitSettings,
    report: Report,
    warn: Warn,
) -> tuple[Result, Estimate]:
    """Opens ``output`` if there is one. ``iterations`` wins over the project's own limit.

    ``run`` says where the work is done. ``warn`` hears before a fit of what may spoil it.
    """
    study, subjects = inputs.study, list(inputs.study.values())
    most = iterations or inputs.settings.max_iterations
    where = {name: getattr(run, name) for name in ("threads", "device", "scheduler")}
    settings = replace(inputs.settings, iterations=0 if output else most, **where)
    finished = read_finished(output, inputs) if output else None
    if (state := inputs.project.state_file) and not output:
        raise InputError(
            f"{state.place}: Deformetrica would resume from {state.text}, which is not supported. "
            "Remove the tag to start afresh, or name its output in <initial-momenta>, "
            "<initial-control-points> and the template's <filename>."
        )
    with Workers.of(settings) as workers:
        started = load_kernels(report)
        start = start_of(subjects, settings, workers, inputs.momenta)
        doubts = notes.orientation_notes(study, start.atlas)
        if output and finished:
            estimate, remarks = opened(inputs, start, finished, output, workers)
        else:
            warn(doubts)
            estimate = fit_project(subjects, start, settings, workers, report)
            remarks = notes.run_notes(inputs, estimate.fit)
        # It tells the cost of fitting again, and opening takes about one iteration's work.
        fit, seconds = estimate.fit, (time.monotonic() - started) * (most if output else 1)
        errors = errors_of(study, fit, workers, report)
    remarks = [
        *doubts,
        *notes.fit_notes(fit, errors),
        *notes.prior_notes(estimate, settings.dimension),
        *remarks,
        *study_notes(study, study.structures),
    ]
    # Only if the subjects had no say in the atlas may a cross-validation keep it.
    fixed = settings.freeze_template and settings.freeze_control_points and not settings.bayesian
    record = Record(uuid.uuid4().hex, fixed, study, settings, fit, errors, tuple(remarks), seconds)
    return Result(record), estimate
