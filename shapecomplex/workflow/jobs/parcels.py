"""A result on its way to the panel, and back."""

import zipfile
from collections.abc import Sequence
from dataclasses import replace

from shapecomplex.io.arrays import read_arrays, write_arrays
from shapecomplex.io.study import sources
from shapecomplex.shapes.study import Study
from shapecomplex.workflow.jobs import EXHIBIT, PARCEL, RESULT, mixture
from shapecomplex.workflow.jobs.exhibit import exhibit_of, shared_entries
from shapecomplex.workflow.jobs.job import Job, Reply
from shapecomplex.workflow.loading import load, result_of
from shapecomplex.workflow.mixture.result import mixture_of
from shapecomplex.workflow.result import Result, analyses_of, remember, stored_in


def parcelled(job: Job, result: Result, roster: Reply, notes: Sequence[str] = ()) -> Reply:
    job.report("Preparing the view", 0, 2)
    content = job.folder / "after"
    result.save(content / RESULT)
    job.report("Preparing the view", 1, 2)
    if record := mixture_of(result):
        own = mixture.entries_of(record, analyses_of(result))
        exhibit = shared_entries(result, roster, notes) | own
    else:
        exhibit = exhibit_of(result, roster, notes)
    write_arrays(content / EXHIBIT, exhibit, compress=False)
    with zipfile.ZipFile(job.folder / PARCEL, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as parcel:
        for path in sorted(content.rglob("*")):
            parcel.write(path, path.relative_to(content))
    job.report("Preparing the view", 2, 2)
    return {"model": exhibit["model"]}


def unpacked(job: Job) -> tuple[Result, Reply]:
    """With the covariates as they stand in the panel, if it sent them."""
    with zipfile.ZipFile(job.folder / PARCEL) as parcel:
        parcel.extractall(job.folder / "before")
    result = load(job.folder / "before" / RESULT)
    if "roster" not in job.request:
        return result, read_arrays(job.folder / "before" / EXHIBIT)["roster"]
    record, before = stored_in(result), result.covariates
    edited = sources.covariates_of(job.roster)
    covariates = {
        n: {s: v for s, v in own.items() if s in record.study} for n, own in edited.items()
    }
    study = Study(record.study, covariates)
    study.provenance = record.study.provenance
    changed = result_of(replace(record, study=study))
    for analysis in analyses_of(result)[::-1]:  # one that rests on an edited column no longer holds
        if all(study.covariates.get(name) == before[name] for name in analysis.asked.columns):
            remember(changed, analysis)
    return changed, job.request["roster"]
