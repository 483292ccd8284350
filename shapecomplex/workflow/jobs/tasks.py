"""What a panel can ask of the worker, with the tasks that are too small for a file."""

from collections.abc import Callable
from dataclasses import asdict

from shapecomplex.errors import InputError
from shapecomplex.io.study.roster import Roster
from shapecomplex.workflow.jobs import MODULES, analyses, checking, fitting, grids, mixture
from shapecomplex.workflow.jobs.job import Job, Reply
from shapecomplex.workflow.jobs.parcels import parcelled, unpacked
from shapecomplex.workflow.loading import load
from shapecomplex.workflow.mixture.result import mixture_of
from shapecomplex.workflow.result import population_of, stored_in
from shapecomplex.workflow.resuming import MODEL_NAMES


def open_result(job: Job) -> Reply:
    result = load(job.request["path"])
    model = stored_in(result).settings.model
    if MODULES[model] != MODULES[job.request["model"]]:
        raise InputError(
            f"{job.request['path']} holds {MODEL_NAMES[model]}. "
            f"Open it in the module {MODULES[model]}."
        )
    return parcelled(job, result, asdict(Roster()))


def transform(job: Job) -> Reply:
    result, _ = unpacked(job)
    subject = job.request["subject"]
    result.alignment(subject)  # says so if there is no such subject
    if record := mixture_of(result):
        return grids.of_mixture(record.fit, result.subjects.index(subject))
    return grids.of_atlas(population_of(result), subject)


def paint(job: Job) -> Reply:
    result, _ = unpacked(job)
    record, subject = mixture_of(result), job.request["subject"]
    assert record
    if subject is not None:
        result.alignment(subject)  # says so if there is no such subject
    return mixture.volumes_of(record, job.request["values"], subject)


TASKS: dict[str, Callable[[Job], Reply]] = {
    "gather": checking.gather,
    "check": checking.check_roster,
    "fit": fitting.fit,
    "open": open_result,
    "compare": analyses.compare,
    "compare-measures": analyses.compare_measures,
    "cross-validate": analyses.cross_validate,
    "transform": transform,
    "paint": paint,
}
