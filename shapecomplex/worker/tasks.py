"""What a panel can ask of the worker."""

import os
import shutil
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from operator import methodcaller
from pathlib import Path
from typing import Any, TypeAlias
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np

from shapecomplex.compute import agreement
from shapecomplex.compute.devices import backend, device_line
from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError, Note, Problems, count_warnings
from shapecomplex.io.atomic import check_unclaimed, staged
from shapecomplex.io.references import is_file
from shapecomplex.io.store.arrays import read_arrays, write_arrays
from shapecomplex.io.store.folder import ARRAYS, CHECKPOINT, SUMMARY
from shapecomplex.io.study import sources
from shapecomplex.io.study.anatomy_columns import role_of
from shapecomplex.io.study.demo import write_demo
from shapecomplex.io.study.roster import Roster
from shapecomplex.norms import pages
from shapecomplex.norms.readings import SIDE
from shapecomplex.pipeline import amending, figures, norms
from shapecomplex.pipeline.analysing import Request, analyse
from shapecomplex.pipeline.fitting import Fitting, Output, checked_inputs, forecast_of, notes_ahead
from shapecomplex.pipeline.progress import load_kernels
from shapecomplex.pipeline.result import Result, changed, findings_of, load_result, model_of
from shapecomplex.pipeline.saving import task_checkpoint
from shapecomplex.pipeline.showing import presentation_of
from shapecomplex.plugins.added import measure_of
from shapecomplex.plugins.forecast import may_run_out
from shapecomplex.plugins.interface import Model
from shapecomplex.plugins.mean_scan import checked_scan
from shapecomplex.plugins.registry import READING, Method, analyses, loaded, methods
from shapecomplex.progress import Job, Report
from shapecomplex.report.words import capital
from shapecomplex.settings import COLUMN, FitSettings
from shapecomplex.shapes.anatomy import SCAN, AnatomyFiles
from shapecomplex.shapes.geometry import stacked, transformed_complex
from shapecomplex.shapes.sides import MIRROR, mirrored_rows
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Complex
from shapecomplex.stats.question import as_list
from shapecomplex.worker import ARCHIVE, PRESENTATION, PRESENTATION_VERSION, PREVIEW, RESULT, START

Reply: TypeAlias = dict[str, Any]
_SECONDS_BETWEEN_PREVIEWS = 0.3
_DENTED = "dent"  # of the people that an example for norms makes up
_AFRESH, _READ_BACK = "build it anew", (SUMMARY, ARRAYS)
_NODES_PER_WIDTH, _MARGIN, _MOST_NODES = 4, 2.5, 4e6


@dataclass(frozen=True)
class Task:
    folder: Path
    request: dict[str, Any]
    report: Report

    @property
    def roster(self) -> Roster:
        return Roster.of(self.request["roster"])

    @property
    def method(self) -> Method:
        return methods()[self.request["model"]]


def gather(task: Task) -> Reply:
    """A roster from a table, a folder or the example, and its check."""
    source, path = task.request["source"], Path(task.request["path"])
    notes: list[Note] = []
    needed: Mapping[str, str] = {}  # by the example
    patient = None
    if source == "folder":
        roster = sources.roster_of_folder(path, notes)
        notes = [note for note in notes if note.severity != "info"]  # the table shows the rest
    elif source == "table":
        roster = sources.roster_of_table(path, notes)
    elif source == "controls":
        roster, patient = _example_for_norms(task.method, path, notes)
    else:
        if not (demo := task.method.demo):
            title = task.method.title
            raise InputError(f"There is no example of {title}. Load a study of your own.")
        table = write_demo(loaded(demo.study)(), path, True, demo.with_scans)
        roster = sources.roster_of_table(table, notes)
        roster.metric, needed = dict(demo.metric), demo.settings
    # The form's other settings may still be those of another study.
    columns = [
        n for n, about in task.method.settings.descriptions().items() if about.metavar == COLUMN
    ]
    typed = {name: task.request["settings"].get(name) or None for name in (*READING, *columns)}
    reading = replace(task, request=task.request | {"settings": {**typed, **needed}})
    reply = {"roster": asdict(roster), "settings": needed, "patient": patient}
    return reply | _check(reading, roster, notes)


def _example_for_norms(method: Method, folder: Path, notes: list[Note]) -> tuple[Roster, Reply]:
    """The controls, and the person with a dent."""
    if not (method.demo and method.demo.for_norms):
        raise InputError(f"There is no example of norms from {method.title}. Choose a mesh.")
    controls, people = loaded(method.demo.for_norms)()
    covariates = {name: by[_DENTED] for name, by in people.covariates.items()}
    roster = sources.roster_of_table(write_demo(controls, folder, True), notes)
    return roster, {"shapes": people[_DENTED], "covariates": covariates}


def check_roster(task: Task) -> Reply:
    return _check(task, task.roster, [], aligning=True)


def _check(task: Task, roster: Roster, notes: list[Note], aligning: bool = False) -> Reply:
    reply = _checked(task, roster, notes, aligning)
    coded = (note for note in reply["notes"] if isinstance(note, Note))  # a plug-in's may be plain
    shapes = [note.values["column"] for note in coded if note.code == "anatomy-is-a-structure"]
    return reply | {"anatomy": [c for c in roster.structures if role_of(c) and c not in shapes]}


def _checked(task: Task, roster: Roster, notes: list[Note], aligning: bool) -> Reply:
    try:
        study, settings = _inputs(task, roster, notes)
        notes = notes_ahead(study, settings, task.report if aligning else None)
    except InputError as error:
        return {"problems": error.problems, "notes": notes}
    reply: Reply = {"problems": [], "notes": notes, "expectation": device_line(settings.device)}
    forecast = forecast_of(study, settings)
    reply |= {"warnings": count_warnings(notes) + may_run_out(forecast)}
    if forecast:
        expected = f"{forecast.expectation()} {reply['expectation']}"
        return reply | {"defaults": forecast.placeholders(), "expectation": expected}
    return reply


def _inputs(task: Task, roster: Roster, notes: list[Note]) -> tuple[Study, FitSettings]:
    problems, given, study = Problems(), dict(task.request["settings"]), None
    reading = {name: given.pop(name, None) for name in READING}
    frame = reading.pop("untagged_frame")
    if isinstance(reading["fa_threshold"], str):
        with suppress(ValueError):  # the reading says what is wrong with other text
            reading["fa_threshold"] = float(reading["fa_threshold"])
    listed = {name: metric for name, metric in roster.metric.items() if name in roster.structures}
    if listed and isinstance(metric := given.get("metric") or {}, Mapping):
        given["metric"] = {**listed, **metric}
    with problems.collect():
        study = sources.study_of_roster(
            roster, frame, lambda *step: task.report("Reading", *step), notes, **reading
        )
        shorter = _shortened(study.provenance.notes, roster, task.request.get("names", {}))
        study.provenance = replace(study.provenance, notes=shorter)
    return checked_inputs(task.method, study, given, problems)


def _shortened(notes: Sequence[Note], roster: Roster, names: Mapping[str, str]) -> tuple[Note, ...]:
    """A result keeps its notes, so they must name nodes, and not the files that stood in for them.

    Other files lose the folder that they share, which would fill the panel.
    """
    cells = (row.get(name) for row in roster.cells.values() for name in roster.structures)
    folders = [Path(cell.partition("#")[0]).parent for cell in cells if cell and cell not in names]
    changes = sorted(names.items(), key=lambda pair: -len(pair[0]))
    with suppress(ValueError):  # there are none, or they are on several drives
        if (shared := Path(os.path.commonpath(folders))).name:
            changes.append((f"{shared}{os.sep}", ""))
    for old, new in changes:
        notes = [note.reworded(methodcaller("replace", old, new)) for note in notes]
    return tuple(notes)


def fit(task: Task) -> Reply:
    """Fits the roster. It may resume, or extend the result that was sent, as a command does."""
    if (task.folder / START).exists():
        task = _from_its_template(task)
    shown, (study, settings) = 0.0, _inputs(task, task.roster, [])

    def preview(template: Complex) -> None:
        nonlocal shown
        if time.monotonic() - shown > _SECONDS_BETWEEN_PREVIEWS:
            shown, draft = time.monotonic(), task.folder / f"next-{PREVIEW}"
            write_arrays(draft, loaded(task.method.model).drawing(template), compress=False)
            with suppress(OSError):  # on Windows, while the panel reads the last one
                draft.replace(task.folder / PREVIEW)

    folder, resume = Path(task.request["checkpoints"]), task.request["resume"]
    if (task.folder / ARCHIVE).exists():
        with ZipFile(task.folder / ARCHIVE) as archive, staged(folder, _READ_BACK) as draft:
            for name in _READ_BACK:
                (draft / name).write_bytes(archive.read(f"{RESULT}/{name}"))
    output = Output(folder, resume, overwrite=not resume, afresh=_AFRESH)
    try:
        with Fitting(study, settings, output) as fitting:
            if fitting.finished:
                raise InputError(
                    f"This fit was allowed {model_of(fitting.finished).settings.iterations} "
                    "iterations. To extend it, raise Most iterations, among the expert settings."
                )
            result = fitting.run(Job(report=task.report, preview=preview))
    except InputError:
        with suppress(InputError):
            check_unclaimed(folder, "")  # another Slicer may be fitting these subjects
            if not (folder / CHECKPOINT).exists():
                shutil.rmtree(folder, ignore_errors=True)
        raise
    return _archived(_with_scans(task, study.provenance.anatomy), result, task.request["listed"])


def _with_scans(task: Task, files: Mapping[str, AnatomyFiles]) -> Task:
    """A result folder does not say where the scans are, so its presentation does."""
    scans = {subject: str(own[SCAN, ""]) for subject, own in files.items() if (SCAN, "") in own}
    return replace(task, request=task.request | {"scan_files": scans}) if scans else task


def _from_its_template(task: Task) -> Task:
    """Starts from the template of the result that was sent, if the method can."""
    with ZipFile(task.folder / START) as archive:
        archive.extractall(task.folder / "before", [f"{RESULT}/{name}" for name in _READ_BACK])
    model = model_of(load_result(task.folder / "before" / RESULT))
    if model.method is not task.method or "template" not in model.settings.descriptions():
        return task
    template = {n: shape for n, shape in model.template.items() if n in task.roster.structures}
    settings = task.request["settings"] | ({"template": template} if template else {})
    return replace(task, request=task.request | {"settings": settings})


def open_result(task: Task) -> Reply:
    result = load_result(path := task.request["path"])
    if (method := model_of(result).method).module != task.request["module"]:
        raise InputError(f"{path} holds {method.title}. Open it in the module {method.module}.")
    return _archived(task, result, asdict(Roster()))


def analyse_result(task: Task) -> Reply:
    """Replies with the main numbers, by measure."""
    (result, roster), request = _unpacked(task), task.request
    model, analysis = model_of(result), analyses()[request["analysis"]]
    by, groups, adjust, blocks = request["asked"]
    every = not analysis.varies_the_fit
    settings = request["settings"] | _excluding(task, model, request["settings"].get("exclude"))
    asked = Request(by, groups, adjust, blocks, None, settings, every)
    folder = Path(request["checkpoints"])
    found = analyse(result, analysis, asked, Job(report=task.report), Problems(), folder)
    notes = [
        f"{capital(measure_of(model, name).title)} was not tested. {' '.join(causes)}"
        for name, causes in found.failures.items()
    ]
    _archived(task, result, roster, notes)
    reply = {}
    for finding in found.findings:
        (folder / task_checkpoint(finding.analysis, finding.task)).unlink(missing_ok=True)
        about = {"groups": finding.asked.groups, "notes": list(map(str, finding.notes))}
        name = measure_of(model, finding.asked.aspect).name
        reply[f"{name} by {finding.asked.by}" if isinstance(by, list) else name] = (
            about | finding.numbers()
        )
    return reply


def add_table(task: Task) -> Reply:
    """Adds a table's measures to the result, or its covariates."""
    (result, roster), path = _unpacked(task), Path(task.request["path"])
    if task.request["measures"]:
        with Workers(model_of(result).settings.threads) as workers:
            job = Job(workers, report=task.report)
            changes = amending.measures_from(model_of(result), path, job)
    else:
        changes = amending.covariates_from(model_of(result), path)
    notes = [note for sampled in changes.measures.values() for note in sampled.notes]
    _archived(task, changed(result, changes), roster, notes)
    return {"added": [*changes.measures, *changes.covariates]}


def add_anatomy(task: Task) -> Reply:
    (result, roster), request = _unpacked(task), task.request
    changes = amending.anatomy_from(
        model_of(result), request["path"], request["names"], task.report
    )
    files = amending.anatomy_files_in(model_of(result), request["path"], Problems())
    _archived(_with_scans(task, files), changed(result, changes), roster)
    return {"scan": bool(changes.anatomy and changes.anatomy.scan)}


def own_shapes(task: Task) -> Reply:
    """A subject's shapes and the points of its fit, in template space; and any scan of it.

    The scan lies as in its file. ``to_template`` takes it to the shapes, and mirrors it with them.
    """
    model, subject = model_of(_unpacked(task)[0]), task.request["subject"]
    pose = np.linalg.inv(model.alignments[row := model.row_of(subject)])
    own, fitted = (transformed_complex(pose, s) for s in (model.study[subject], model.fitted(row)))
    mirrored = subject in mirrored_rows(model.notes)
    reply = {"shapes": model.drawing(own), "fitted": stacked(fitted), "scan": None, "fault": ""}
    if file := task.request["scan_files"].get(subject):
        try:
            scan = checked_scan(Path(file), model.study[subject], mirrored)
            name = f"scan of {subject}"
            reply["scan"] = {"values": scan.values, "affine": scan.image.affine, "name": name}
        except InputError as error:
            gone = "is not there now. Give Add anatomy a table of where the scans are."
            reply["fault"] = f"{file} {error if is_file(Path(file)) else gone}"
    elif paint := getattr(model, "painted", None):
        image = paint(np.zeros(len(stacked(model.template))), subject)
        reply["scan"] = {
            "values": image["fa"],
            "affine": image["affine"],
            "name": f"FA of {subject}",
        }
        mirrored = False  # it is made from the shapes themselves
    return reply | {"to_template": pose @ MIRROR if mirrored else pose}


def draw_figure(task: Task) -> Reply:
    figures.check_target(path := Path(task.request["path"]), overwrite=True)  # the dialog asked
    model, request = model_of(result := _unpacked(task)[0]), task.request
    finding, viewed = figures.as_viewed(
        model, findings_of(result), request["layer"], request["colouring"]
    )
    return {"caption": figures.draw(model, finding, path, **viewed | request["options"])}


def write_values(task: Task) -> Reply:
    model, request = model_of(_unpacked(task)[0]), task.request
    return {"rows": amending.write_values(model, request["measure"], Path(request["path"]))}


def transform(task: Task) -> Reply:
    """A subject's deformation, on a grid that reaches to where it has died away."""
    model = model_of(_unpacked(task)[0])
    row = model.row_of(task.request["subject"])
    if not (warp := model.warp(row)):
        raise InputError(
            f"{capital(model.method.title)} does not deform space, so it has no transform."
        )
    deform, points, width = warp
    low, high = points.min(axis=0) - _MARGIN * width, points.max(axis=0) + _MARGIN * width
    step = max(width / _NODES_PER_WIDTH, (np.prod(high - low) / _MOST_NODES) ** (1 / 3))
    size = np.ceil((high - low) / step).astype(int)[::-1] + 1
    nodes = np.indices(size).reshape(3, -1).T[:, ::-1] * step + low  # x runs fastest, as in VTK
    moved = [deform(part) for part in np.array_split(nodes, len(nodes) // 50_000 + 1)]
    return {
        "origin": low,
        "step": step,
        "alignment": model.alignments[row],
        "displacements": (np.concatenate(moved) - nodes).reshape(*size, 3),
    }


def paint(task: Task) -> Reply:
    """Values at the template's points as an image, for a model that can make one."""
    model: Any = model_of(_unpacked(task)[0])
    return model.painted(task.request["values"], task.request["subject"])


def make_norms(task: Task) -> Reply:
    norms.check_target(folder := Path(task.request["path"]), task.request["overwrite"])
    model = model_of(_unpacked(task)[0])
    adjust, only, exclude = task.request["asked"]
    exclude = _excluding(task, model, exclude).get("exclude")
    made = norms.norms_of(model, adjust, only, exclude, None, Job(report=task.report))
    made.save(folder, overwrite=True)
    return open_norms(task) | {"notes": made.notes}


def open_norms(task: Task) -> Reply:
    known = norms.read_norms(Path(path := task.request["path"]))
    about = {"structures": list(known._usual.moves), "covariates": norms.choices_of(known)}
    return {"path": path, "title": str(known), "notes": []} | about


def assess(task: Task) -> Reply:
    known, roster = norms.read_norms(Path(task.request["path"])), task.roster
    ((subject, cells),) = roster.cells.items()
    # Norms of both sides have the left one mirrored.
    mirrored = task.request["mirror"] or (known._usual.by_side and cells.get(SIDE) == "left")
    study = sources.study_of_roster(roster, known._base.untagged_frame, lambda *_: None, [])
    notes = _shortened(study.provenance.notes, roster, task.request["names"])
    study = study.mirrored(subject=[subject]) if mirrored else study
    try:
        found = norms.assessments_of(known, study, None, {}, Problems(), Job(report=task.report))
    except InputError as error:
        flag, box = f"mirror it, as in --mirror subject={subject}", 'switch "Of the other side"'
        raise InputError(*(str(problem).replace(flag, box) for problem in error.problems)) from None
    shown = pages.for_panel(known._usual, found[subject])
    return shown | {"notes": [*shown["notes"], *map(str, notes)]}


def _archived(task: Task, result: Result, roster: Reply, notes: Sequence[str] = ()) -> Reply:
    """Zips the result and its presentation. ``roster`` is the panel's as last used, or empty."""
    model, content = model_of(result), task.folder / "after"
    task.report("Preparing the view", 0, 2)
    result.save(content / RESULT)
    task.report("Preparing the view", 1, 2)
    shown = presentation_of(model, findings_of(result), notes)
    shown |= {"version": PRESENTATION_VERSION, "roster": roster, "scan": None}
    shown["scan_files"] = task.request.get("scan_files", {})
    if scan := model.anatomy.scan:
        shown["scan"] = {"values": scan.values, "affine": scan.affine, "count": len(scan.subjects)}
    write_arrays(content / PRESENTATION, shown, compress=False)
    with ZipFile(task.folder / ARCHIVE, "w", ZIP_DEFLATED, compresslevel=1) as archive:
        for path in sorted(content.rglob("*")):
            archive.write(path, path.relative_to(content))
    task.report("Preparing the view", 2, 2)
    return {"node": model.method.node}


def _listed_as(task: Task, model: Model) -> dict[str, str]:
    """Each row's name in the panel's table. By side, s01 was fitted as s01_left and s01_right."""
    by_side = task.roster.cells.keys().isdisjoint(model.study)
    return {row: row.rpartition("_")[0] if by_side else row for row in model.study}


def _excluding(task: Task, model: Model, given: Any) -> dict[str, Any]:
    """The setting "exclude", with those who were taken off the list since the fit."""
    if "roster" in task.request:
        listed = task.roster.cells
        if gone := [s for s, row in _listed_as(task, model).items() if row not in listed]:
            given = [*as_list(given), *gone]
    return {} if given is None else {"exclude": given}


def _unpacked(task: Task) -> tuple[Result, Reply]:
    """The result that was sent, with the panel's covariates if it sent any, and its roster."""
    with ZipFile(task.folder / ARCHIVE) as archive:
        archive.extractall(task.folder / "before")
    result = load_result(task.folder / "before" / RESULT)
    if "roster" not in task.request:
        return result, read_arrays(task.folder / "before" / PRESENTATION)["roster"]
    model, listed = model_of(result), task.roster.cells
    rows, stored = _listed_as(task, model), model.study.covariates
    by_side = listed.keys().isdisjoint(model.study)
    edited = {  # who was taken off the list keeps their values, and is excluded
        name: {s: value for s, value in stored.get(name, {}).items() if rows[s] not in listed}
        | {subject: by[row] for subject, row in rows.items() if row in by}
        for name, by in sources.covariates_of(task.roster).items()
    }
    before = Roster.of(read_arrays(task.folder / "before" / PRESENTATION)["roster"]).covariates
    if by_side:  # the table's own "person" and "side" must not replace those of the rows
        edited = {n: by for n, by in edited.items() if n.casefold() not in ("person", "side")}
        before = [name for name in before if name not in ("person", "side")]
    kept = {name: by for name, by in model.study.covariates.items() if name not in before}
    now = amending.with_columns(model, kept | edited)
    return Result(now, amending.holding(findings_of(result), model, now)), task.request["roster"]


def compile_kernels(task: Task) -> Reply:
    load_kernels(task.report)
    problems = list(agreement.PROBLEMS.values())  # which between them call the other kernels
    Job(report=task.report).map(lambda problem: problem(backend(), 3), problems, "Compiling")
    return {}


TASKS: dict[str, Callable[[Task], Reply]] = {
    "compile": compile_kernels,
    "gather": gather,
    "check": check_roster,
    "fit": fit,
    "open": open_result,
    "analyse": analyse_result,
    "add": add_table,
    "anatomy": add_anatomy,
    "subject": own_shapes,
    "figure": draw_figure,
    "values": write_values,
    "transform": transform,
    "paint": paint,
    "norms": make_norms,
    "open norms": open_norms,
    "assess": assess,
}
