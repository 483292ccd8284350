"""What a panel can ask of the worker. Each task takes a job, and returns its reply."""

import os
import shutil
import time
import zipfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from shapecomplex.compute.devices import device_line
from shapecomplex.errors import InputError, Problems
from shapecomplex.files import rosters
from shapecomplex.files.arrays import read_arrays, write_arrays
from shapecomplex.files.result_folder import ARRAYS, SUMMARY
from shapecomplex.files.roster import Roster
from shapecomplex.files.staging import CHECKPOINT, staged
from shapecomplex.models.atlas.defaults import metrics_of, white_of
from shapecomplex.models.atlas.first_atlas import default_widths
from shapecomplex.models.atlas.prepare import prepared
from shapecomplex.models.atlas.settings import MODELS, AtlasSettings
from shapecomplex.models.mixture.settings import MixtureSettings
from shapecomplex.models.progress import Report
from shapecomplex.report.words import aspect_of, millimetres
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Complex
from shapecomplex.stats.findings import Findings, MeasureFindings, Validation
from shapecomplex.workflow.comparison import find
from shapecomplex.workflow.demo import DEMOS, write_demo
from shapecomplex.workflow.forecast.outlook import expectation, forecast_of
from shapecomplex.workflow.inputs import READING, checked_inputs
from shapecomplex.workflow.jobs import EXHIBIT, MODULES, PARCEL, PREVIEW, RESULT, grids, mixture
from shapecomplex.workflow.jobs.exhibit import exhibit_of, shared_entries
from shapecomplex.workflow.loading import load, result_of
from shapecomplex.workflow.mixture.comparison import find_usual
from shapecomplex.workflow.mixture.fit import mixture_inputs
from shapecomplex.workflow.mixture.motions import glyphs_of
from shapecomplex.workflow.mixture.result import mixture_of
from shapecomplex.workflow.notes import input_notes, notes_ahead
from shapecomplex.workflow.population import Populations
from shapecomplex.workflow.progress import ProgressOption
from shapecomplex.workflow.result import (
    Result,
    analyses_of,
    population_of,
    populations_of,
    remember,
    stored_in,
)
from shapecomplex.workflow.resuming import MODEL_NAMES, AnySettings, FolderFit
from shapecomplex.workflow.validation import planned

Reply = dict[str, Any]
_SECONDS_BETWEEN_PREVIEWS = 0.3
_AFRESH, _READ_BACK = "build it anew", (SUMMARY, ARRAYS)


@dataclass(frozen=True)
class Job:
    folder: Path
    request: dict[str, Any]
    report: Report

    @property
    def roster(self) -> Roster:
        return Roster.of(self.request["roster"])


def gather(job: Job) -> Reply:
    """A roster from a table, a folder or the example, and its check."""
    source, path = job.request["source"], Path(job.request["path"])
    notes: list[str] = []
    if source == "folder":
        roster = rosters.roster_of_folder(path)
    elif source == "table":
        roster = rosters.roster_of_table(path, notes)
    else:
        demo = DEMOS[job.request["model"]]
        roster = rosters.roster_of_table(write_demo(demo.study(), path, overwrite=True), notes)
        roster.metric = demo.metric
    # The form's other settings may still be those of another study.
    typed = {name: job.request["settings"].get(name, "").strip() or None for name in READING}
    reading = replace(job, request=job.request | {"settings": typed})
    return {"roster": asdict(roster)} | _check(reading, roster, notes)


def check_roster(job: Job) -> Reply:
    return _check(job, job.roster, [], aligning=True)


def _check(job: Job, roster: Roster, notes: list[str], aligning: bool = False) -> Reply:
    try:
        study, settings = _inputs(job, roster, notes)
        if isinstance(settings, MixtureSettings):
            found = mixture.placeholders(study, settings)
        else:
            found = _widths(study, settings)
        notes = (
            notes_ahead(study, settings, job.report) if aligning else input_notes(study, settings)
        )
    except InputError as error:
        return {"problems": error.problems, "notes": notes}
    expected = f"{expectation(forecast_of(study, settings))} {device_line(settings.device)}"
    return {"problems": [], "notes": notes, "defaults": found, "expectation": expected}


def _widths(study: Study, settings: AtlasSettings) -> Reply:
    subjects = list(study.values())
    if white := white_of(subjects, settings):  # their widths need whole streamlines
        metrics = metrics_of(subjects, settings)
        subjects = [prepared(own, metrics, white) for own in subjects]
    width, widths = default_widths(subjects, settings)
    typed = {name: millimetres(own).removesuffix(" mm") for name, own in widths.items()}
    return {"deformation_width": width, "metric_width": typed}


def _inputs(
    job: Job, roster: Roster, notes: list[str]
) -> tuple[Study, AtlasSettings | MixtureSettings]:
    problems, given, study = Problems(), dict(job.request["settings"]), None
    reading = {name: given.pop(name, None) for name in READING}
    frame = reading.pop("untagged_frame")
    if isinstance(reading["fa_threshold"], str):
        with suppress(ValueError):  # the reading says what is wrong with other text
            reading["fa_threshold"] = float(reading["fa_threshold"])
    own = {name: metric for name, metric in roster.metric.items() if name in roster.structures}
    if own and isinstance(metric := given.get("metric") or {}, Mapping):
        given["metric"] = {**own, **metric}
    with problems.collect():
        study = rosters.study_of_roster(
            roster, frame, lambda *step: job.report("Reading", *step), notes, **reading
        )
        shorter = _shortened(study.provenance.notes, roster, job.request.get("names", {}))
        study.provenance = replace(study.provenance, notes=shorter)
    if job.request["model"] == MixtureSettings.model:
        return mixture_inputs(study, given, problems)
    return checked_inputs(study, given, problems, MODELS[job.request["model"]])


def _shortened(notes: Sequence[str], roster: Roster, names: Mapping[str, str]) -> tuple[str, ...]:
    """A result keeps its notes, so they must name nodes, and not the files that stood in for them.

    Other files lose the folder that they share, which would fill the panel.
    """
    cells = (row.get(name) for row in roster.cells.values() for name in roster.structures)
    folders = [Path(own.partition("#")[0]).parent for own in cells if own and own not in names]
    changes = sorted(names.items(), key=lambda pair: -len(pair[0]))
    with suppress(ValueError):  # there are none, or they are on several drives
        if (shared := Path(os.path.commonpath(folders))).name:
            changes.append((f"{shared}{os.sep}", ""))
    for old, new in changes:
        notes = [note.replace(old, new) for note in notes]
    return tuple(notes)


def fit(job: Job) -> Reply:
    shown, (study, settings) = 0.0, _inputs(job, job.roster, [])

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
    return _parcelled(job, result, job.request["listed"])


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


def open_result(job: Job) -> Reply:
    result = load(job.request["path"])
    model = stored_in(result).settings.model
    if MODULES[model] != MODULES[job.request["model"]]:
        raise InputError(
            f"{job.request['path']} holds {MODEL_NAMES[model]}. "
            f"Open it in the module {MODULES[model]}."
        )
    return _parcelled(job, result, asdict(Roster()))


def compare(job: Job) -> Reply:
    asked, given = job.request["asked"], job.request["settings"]
    return _analysed(
        job, lambda populations, name: find(populations[name], asked, given, _steps_to(job.report))
    )


def compare_measures(job: Job) -> Reply:
    """Of a mixture. The main numbers, by measure."""
    result, roster = _unpacked(job)
    record = mixture_of(result)
    assert record
    tests = find_usual(record, job.request["asked"], job.request["settings"], _steps_to(job.report))
    for test in reversed(tests):
        remember(result, test)
    _parcelled(job, result, roster)
    return {str(test.asked.measure): _numbers(test) for test in tests}


def _steps_to(report: Report) -> ProgressOption:
    return lambda step: report(*step[:3])


def cross_validate(job: Job) -> Reply:
    asked, given = job.request["asked"], job.request["settings"]
    return _analysed(
        job, lambda populations, name: planned(populations, name, asked, given).run(job.report)
    )


def transform(job: Job) -> Reply:
    result, _ = _unpacked(job)
    subject = job.request["subject"]
    result.alignment(subject)  # says so if there is no such subject
    if record := mixture_of(result):
        return grids.of_mixture(record.fit, result.subjects.index(subject))
    return grids.of_atlas(population_of(result), subject)


def paint(job: Job) -> Reply:
    result, _ = _unpacked(job)
    record, subject = mixture_of(result), job.request["subject"]
    assert record
    if subject is not None:
        result.alignment(subject)  # says so if there is no such subject
    return mixture.volumes_of(record, job.request["values"], subject)


def _unpacked(job: Job) -> tuple[Result, Reply]:
    """With the covariates as they stand in the panel, if it sent them."""
    with zipfile.ZipFile(job.folder / PARCEL) as parcel:
        parcel.extractall(job.folder / "before")
    result = load(job.folder / "before" / RESULT)
    if "roster" not in job.request:
        return result, read_arrays(job.folder / "before" / EXHIBIT)["roster"]
    record, before = stored_in(result), result.covariates
    edited = rosters.covariates_of(job.roster)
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


def _analysed(job: Job, analyse: Callable[[Populations, str], Findings | Validation]) -> Reply:
    """The main numbers, by deformation."""
    result, roster = _unpacked(job)
    populations, found, failures = populations_of(result), {}, {}
    for name in populations:  # a bundle that few subjects have must not cost the other tests
        try:
            found[name] = analyse(populations, name)
        except InputError as error:
            failures[name] = error.problems
    if not found:
        raise InputError(*dict.fromkeys(p for own in failures.values() for p in own))
    for analysis in reversed(found.values()):
        remember(result, analysis)
    notes = [f"{aspect_of(n, True)} was not tested. {' '.join(own)}" for n, own in failures.items()]
    _parcelled(job, result, roster, notes)
    return {name: _numbers(analysis) for name, analysis in found.items()}


def _numbers(analysis: Findings | MeasureFindings | Validation) -> Reply:
    if not isinstance(analysis, Validation):
        papers = ("hotelling_t2", "hotelling_p") * isinstance(analysis, Findings)
        names = ("p_value", *papers, "left_out", "notes")
        return {"groups": analysis.asked.groups} | {name: getattr(analysis, name) for name in names}
    rates = ("sensitivity", "specificity", "balanced_accuracy", "auc", "intervals")
    return {"groups": analysis.asked.groups, "notes": analysis.notes} | {
        n: getattr(analysis.lda, n) for n in rates
    }


def _parcelled(job: Job, result: Result, roster: Reply, notes: Sequence[str] = ()) -> Reply:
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


TASKS: dict[str, Callable[[Job], Reply]] = {
    "gather": gather,
    "check": check_roster,
    "fit": fit,
    "open": open_result,
    "compare": compare,
    "compare-measures": compare_measures,
    "cross-validate": cross_validate,
    "transform": transform,
    "paint": paint,
}
