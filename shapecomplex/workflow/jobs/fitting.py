"""The task that fits, resumes or extends."""

import shutil
import time
import zipfile
from contextlib import suppress
from pathlib import Path

from shapecomplex.errors import InputError
from shapecomplex.io.arrays import write_arrays
from shapecomplex.io.atomic import CHECKPOINT, staged
from shapecomplex.io.result_folder import ARRAYS, SUMMARY
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Complex
from shapecomplex.workflow.jobs import PARCEL, PREVIEW, RESULT
from shapecomplex.workflow.jobs.checking import inputs_of
from shapecomplex.workflow.jobs.job import Job, Reply
from shapecomplex.workflow.jobs.parcels import parcelled
from shapecomplex.workflow.mixture.motions import glyphs_of
from shapecomplex.workflow.resuming import AnySettings, FolderFit

_SECONDS_BETWEEN_PREVIEWS = 0.3
_AFRESH, _READ_BACK = "build it anew", (SUMMARY, ARRAYS)


def fit(job: Job) -> Reply:
    shown, (study, settings) = 0.0, inputs_of(job, job.roster, [])

    def preview(template: Complex) -> None:
        nonlocal shown
        if time.monotonic() - shown > _SECONDS_BETWEEN_PREVIEWS:
            shown, draft = time.monotonic(), job.folder / f"next-{PREVIEW}"
            shapes = glyphs_of(template) if isinstance(settings, MixtureSettings) else template
            write_arrays(draft, shapes, compress=False)
            with suppress(OSError):  # on Windows, while the panel reads the last one
                draft.replace(job.folder / PREVIEW)

    folder = Path(job.request["checkpoints"])
    try:
        result = _fit_in(folder, job, study, settings).fit(job.report, preview)
    except InputError:
        if not (folder / CHECKPOINT).exists():
            shutil.rmtree(folder, ignore_errors=True)
        raise
    return parcelled(job, result, job.request["listed"])


def _fit_in(folder: Path, job: Job, study: Study, settings: AnySettings) -> FolderFit:
    if (job.folder / PARCEL).exists():  # to extend it, as on the command line
        with zipfile.ZipFile(job.folder / PARCEL) as parcel, staged(folder, _READ_BACK) as draft:
            for name in _READ_BACK:
                (draft / name).write_bytes(parcel.read(f"{RESULT}/{name}"))
    fitting = FolderFit(folder, study, settings, job.request["resume"], _AFRESH)
    if fitting.finished:
        raise InputError(
            f"This fit was allowed {fitting.finished.settings.iterations} iterations. To extend "
            "it, raise Most iterations, among the expert settings."
        )
    return fitting
