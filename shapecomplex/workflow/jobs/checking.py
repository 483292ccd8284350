"""The tasks that list subjects and check them."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

from shapecomplex.compute.devices import device_line
from shapecomplex.errors import InputError, Problems
from shapecomplex.io.study import sources
from shapecomplex.io.study.roster import Roster
from shapecomplex.methods.atlas.defaults import metrics_of, white_of
from shapecomplex.methods.atlas.first_atlas import default_widths
from shapecomplex.methods.atlas.prepare import prepared
from shapecomplex.methods.atlas.settings import MODELS, AtlasSettings
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.report.words import millimetres
from shapecomplex.shapes.study import Study
from shapecomplex.workflow.demo import DEMOS, write_demo
from shapecomplex.workflow.forecast.outlook import expectation, forecast_of
from shapecomplex.workflow.inputs import READING, checked_inputs
from shapecomplex.workflow.jobs import mixture
from shapecomplex.workflow.jobs.job import Job, Reply
from shapecomplex.workflow.mixture.fit import mixture_inputs
from shapecomplex.workflow.notes import input_notes, notes_ahead


def gather(job: Job) -> Reply:
    """A roster from a table, a folder or the example, and its check."""
    source, path = job.request["source"], Path(job.request["path"])
    notes: list[str] = []
    if source == "folder":
        roster = sources.roster_of_folder(path)
    elif source == "table":
        roster = sources.roster_of_table(path, notes)
    else:
        demo = DEMOS[job.request["model"]]
        roster = sources.roster_of_table(write_demo(demo.study(), path, overwrite=True), notes)
        roster.metric = demo.metric
    # The form's other settings may still be those of another study.
    typed = {name: job.request["settings"].get(name) or None for name in READING}
    reading = replace(job, request=job.request | {"settings": typed})
    return {"roster": asdict(roster)} | _check(reading, roster, notes)


def check_roster(job: Job) -> Reply:
    return _check(job, job.roster, [], aligning=True)


def _check(job: Job, roster: Roster, notes: list[str], aligning: bool = False) -> Reply:
    try:
        study, settings = inputs_of(job, roster, notes)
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


def inputs_of(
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
        study = sources.study_of_roster(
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
