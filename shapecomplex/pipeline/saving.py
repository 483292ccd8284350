"""Reads and writes a result folder, and adds findings to it. All of it holds the folder's lock."""

import shutil
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from shapecomplex.errors import InputError, Note
from shapecomplex.io.atomic import check_unclaimed, check_writable, reading, staged, sync, writing
from shapecomplex.io.names import file_names, unique_file_names, write_csv
from shapecomplex.io.store import folder as layout
from shapecomplex.io.store.arrays import pin_tags, read_arrays, taking_apart, write_arrays
from shapecomplex.io.store.checkpoint import read_checkpoint
from shapecomplex.io.store.folder import ARRAYS, CHECKPOINT, REPORT, SUMMARY, run_in
from shapecomplex.pipeline.amending import Changes, amended, holding, revision
from shapecomplex.pipeline.anatomy import write_scan
from shapecomplex.pipeline.showing import render
from shapecomplex.plugins.added import further_measures, measure_of
from shapecomplex.plugins.checks import STILL_FALLING
from shapecomplex.plugins.interface import Finding, Model
from shapecomplex.plugins.registry import Method, analyses, loaded, methods
from shapecomplex.shapes.anatomy import Anatomy, MeanScan
from shapecomplex.shapes.geometry import cell_masses
from shapecomplex.shapes.study import Provenance, Source, Study
from shapecomplex.shapes.types import Surface
from shapecomplex.stats.intervals import Picked
from shapecomplex.stats.parts import Slopes, Volume
from shapecomplex.stats.question import Asked
from shapecomplex.version import __version__

_SUPERSEDED, _SUBJECTS = "superseded", "subjects.csv"
_PLAIN_FIELDS = ("run", "registered", "seconds")  # of a model, which every format has
_BEING_REPLACED = "That will replace the result there. Run this again once it has finished."
ELSEWHERE = "Wait until it has finished, or choose another folder."
# Up to format 5, notes were only sentences. These are the ones that logic depends on.
_CODES_IN_FORMAT_5 = {
    "Streamlines of ": "outlying-streamlines",
    "The prototypes of ": "rough-prototypes",
    "Another pose fits ": "doubtful-pose",
    "This fit was continued under another limit": "continued",
    "The fit stopped at its limit with": STILL_FALLING.code,
}

pin_tags({"Asked": Asked, "Volume": Volume, "Picked": Picked, "Slopes": Slopes})
pin_tags({"Anatomy": Anatomy, "MeanScan": MeanScan})


def entries() -> list[str]:
    """All that a result of any method may have. The summary comes first, and marks it as whole."""
    added = (name for method in methods().values() for name in method.entries)
    common = (SUMMARY, ARRAYS, REPORT, _SUBJECTS, "template", "fitted")
    return list(dict.fromkeys([*common, *added, *analyses()]))


def check_target(
    folder: Path, overwrite: bool, run: str | None = None, guarded: bool = True
) -> None:
    """Raises if a result would replace other files, or without ``overwrite`` another run's.

    Without ``guarded``, the checkpoint of a job of that kind is not in the way.
    """
    check_writable(folder)
    with writing(folder):
        check_unclaimed(folder, ELSEWHERE)
        held = run_in(folder)
        asked = overwrite or (run is not None and run == held)
        if (folder / CHECKPOINT).exists() and not asked and (guarded or _is_guarded(folder)):
            raise InputError(
                f"{folder} holds a fit that was interrupted. To go on with it, run its command "
                "with --resume. Otherwise choose another folder, or pass --overwrite (in Python, "
                "overwrite=True) to give it up."
            )
        clashes = [name for name in entries() if (folder / name).exists()]
    if clashes and held is None:
        raise InputError(
            f"{folder} is no result, but already has {', '.join(clashes)}, which a result would "
            "replace. Choose another folder."
        )
    if clashes and not asked:
        raise InputError(
            f"{folder} holds the result of another run. Choose another folder, or pass --overwrite "
            "(in Python, overwrite=True) to replace it. To extend that fit, run its command with "
            "--resume."
        )


def _is_guarded(folder: Path) -> bool:
    kept = read_checkpoint(folder / CHECKPOINT, "Pass --overwrite to give it up.", entries=False)
    return bool(kept and kept.guarded)


def check_addable(folder: Path, run: str) -> None:
    """Raises unless the folder still holds that run's result, with no fit about to replace it."""
    check_writable(folder)
    with writing(folder):
        check_unclaimed(folder, _BEING_REPLACED)
        if run_in(folder) != run:
            raise InputError(f"{folder} was replaced by another run meanwhile. Run this again.")


# Reading


def read_result(folder: Path) -> tuple[Model, list[Finding]]:
    with reading(folder):
        model = read_model(folder)
        return model, read_findings(model, folder)


def read_model(folder: Path) -> Model:
    summary = layout.read_summary(folder)
    if (version := summary.get("format_version")) not in range(1, layout.FORMAT_VERSION + 1):
        raise InputError(
            f"{folder} has format version {version}, and ShapeComplex {__version__} reads up to "
            f"{layout.FORMAT_VERSION}. Update ShapeComplex."
        )
    name = summary.get("model", "atlas")
    with taking_apart(folder / SUMMARY):
        if version == 5 and "deformetrica" in summary["settings"]:  # it was stored as an atlas
            name = "deformetrica"
    method, arrays = method_named(name, folder), read_arrays(folder / ARRAYS)
    with taking_apart(folder / ARRAYS):
        return model_from(method, arrays)


def method_named(name: str, folder: Path) -> Method:
    """That of a stored folder. Loading its model pins the tags that its arrays have."""
    if (method := methods().get(str(name))) is None:
        raise InputError(
            f'{folder} is a result of "{name}". Install the plug-in that has that method.'
        )
    loaded(method.model)
    return method


def model_from(method: Method, arrays: dict[str, Any]) -> Model:
    """The inverse of ``arrays_of``."""
    study, settings = Study(arrays["shapes"], arrays["covariates"]), arrays["settings"]
    study.provenance = Provenance({(s, n): Source(**source) for s, n, source in arrays["sources"]})
    if settings.get("device") == "cuda":  # its analyses must not need a GPU
        settings["device"] = "auto"
    kind = loaded(method.model).class_for(settings := method.settings(**settings))
    return kind(
        study=study,
        settings=settings,
        notes=_as_notes(arrays["notes"]),
        base=arrays.get("base"),
        added=arrays.get("added", {}),
        anatomy=arrays.get("anatomy", Anatomy()),
        **{name: arrays[name] for name in _PLAIN_FIELDS},
        **kind.fields_from(arrays),
    )


def read_findings(model: Model, folder: Path) -> list[Finding]:
    """The findings that the folder has for this model, the latest first."""
    ranked: list[tuple[int, Finding]] = []
    for name, analysis in analyses().items():
        for place in (*(folder / name).glob("*"), *(folder / name).glob("*/*")):
            is_finding = (place / SUMMARY).exists() or (place / ARRAYS).exists()
            if is_finding and analysis.takes(model.method):
                for _, code in analysis.functions.values():
                    loaded(code)  # which pins its tags
                stored = read_arrays(place / ARRAYS)
                # A fit that lacked the analysis's plug-in has left its folder alone.
                if stored.get("run", model.run) == model.run:
                    with taking_apart(place / ARRAYS):
                        finding = stored["analysis"]
                        finding = replace(finding, analysis=name, notes=_as_notes(finding.notes))
                        ranked.append((int(stored["rank"]), finding))
    return [finding for _, finding in sorted(ranked, key=lambda pair: pair[0])]


def _as_notes(notes: Iterable[str]) -> tuple[Note, ...]:
    def migrated(text: str) -> Note:
        codes = (code for start, code in _CODES_IN_FORMAT_5.items() if text.startswith(start))
        return Note(next(codes, "uncoded"), "{text}", text=text)

    return tuple(note if isinstance(note, Note) else migrated(note) for note in notes)


# Writing


def merged(*findings: Iterable[Finding]) -> list[Finding]:
    """Joins lists of findings. Of those with one analysis and question, the first is kept."""
    first: dict[tuple[str, Asked], Finding] = {}
    for finding in chain(*findings):
        first.setdefault((finding.analysis, finding.asked), finding)
    return list(first.values())


def save(
    model: Model,
    new: Sequence[Finding],
    earlier: Sequence[Finding],
    folder: Path,
    overwrite: bool,
    sd: Sequence[float],
    changes: Changes,
) -> None:
    """Writes the folder. Its findings of this run stay: they beat ``earlier``, but not ``new``.

    So do its covariates and measures, but for the ``changes`` that the model has had.
    """
    check_writable(folder)
    with writing(folder):
        check_target(folder, overwrite, model.run)
        again, findings = run_in(folder) == model.run, merged(new, earlier)
        if again:
            current, stored = _current(model, new, changes, folder)
            model, findings = current, merged(new, stored, holding(earlier, model, current))
        names = [*entries(), *model.displaced(folder)]
        with staged(folder, names) as draft, _writing_model(model, draft, with_shapes=True):
            model.write(draft, sd)
            _write_findings(model, findings, draft)
        if not again:  # a checkpoint beside the same result is that of its extension
            drop_checkpoints(folder, [folder / CHECKPOINT, *folder.glob(task_checkpoint("*", "*"))])
        _drop_spent(folder, new)


def add(model: Model, new: Sequence[Finding], folder: Path, changes: Changes) -> list[Path]:
    """Adds findings and changes to the folder that holds the model. Returns the new subfolders."""
    with writing(folder):
        check_addable(folder, model.run)
        model, stored = _current(model, new, changes, folder)
        findings, changed = merged(new, stored), bool(changes)
        scanned = bool(changes.anatomy and changes.anatomy.scan)
        names = (SUMMARY, ARRAYS, _SUBJECTS) * changed + ("template",) * scanned
        with (
            staged(folder, (*names, REPORT, *analyses())) as draft,
            _writing_model(model, draft) if changed else nullcontext(),
        ):
            if scanned:
                _write_template(model, draft)
            _write_findings(model, findings, draft)
        _drop_spent(folder, new)
    return [folder / place for place in _folders_of(findings)[: len(new)]]


def _current(
    model: Model, new: Sequence[Finding], changes: Changes, folder: Path
) -> tuple[Model, list[Finding]]:
    """The model with what other jobs have added to its folder, and the findings there that hold."""
    if layout.read_summary(folder).get("revision") == revision(model):
        return model, read_findings(model, folder)
    current = amended(stored := read_model(folder), changes)
    current = model if revision(current) == revision(model) else current
    if len(holding(new, model, current)) < len(new):
        raise InputError(
            f"Another job has changed a covariate or measure in {folder} that this analysis rests "
            "on. Run it again."
        )
    return current, holding(read_findings(stored, folder), stored, current)


def task_checkpoint(analysis: str, task: str) -> str:
    """The file of one analysis that is under way. Several may be, side by side."""
    return f"checkpoint-{analysis}-{task}.npz"


def _drop_spent(folder: Path, findings: Sequence[Finding]) -> None:
    drop_checkpoints(folder, [folder / task_checkpoint(f.analysis, f.task) for f in findings])


def drop_checkpoints(folder: Path, paths: Iterable[Path]) -> None:
    """Deletes these checkpoints, once the folder's result is safely on the disk."""
    for path in filter(Path.exists, paths):
        sync(folder / ARRAYS)
        sync(folder / SUMMARY)
        with suppress(OSError):  # one that stays is known to be spent, by its run
            path.unlink()


def set_aside(folder: Path, name: str) -> Path:
    """Copies a result, with its analyses and what the user put in it, to where it still opens."""
    place, count = folder / _SUPERSEDED / name, 1
    while True:
        with reading(place):
            if not (place.exists() and any(place.glob("[!.]*"))) or run_in(place) == run_in(folder):
                break
        place, count = place.with_name(f"{name}_{count + 1}"), count + 1
    with staged(place, entries()) as draft:
        for path in (folder / entry for entry in entries()):
            if path.is_dir():
                shutil.copytree(path, draft / path.name, copy_function=shutil.copyfile)
            elif path.exists():
                shutil.copyfile(path, draft / path.name)
    return place


def subject_columns(model: Model) -> dict[str, list[Any]]:
    """The columns of subjects.csv. A covariate is renamed if a measure has its name."""
    study, errors = model.study, model.fit_errors.values()
    found: dict[str, list[Any]] = {"fit_error_mm": [float(np.mean([*e.values()])) for e in errors]}
    found |= {f"fit_error_mm_{name}": [e.get(name) for e in errors] for name in model.template}
    found |= model.columns()
    for name in model.template:
        shapes = [study[subject].get(name) for subject in study]
        if any(shapes) and (volumes := model.volumes(name, study.subjects)) is not None:
            pairs = zip(shapes, volumes, strict=True)
            found[f"{name} volume"] = [volume if shape else None for shape, volume in pairs]
        if any(isinstance(shape, Surface) for shape in shapes):
            found[f"{name} area"] = [shape and float(cell_masses(shape).sum()) for shape in shapes]
    for name in model.added:
        measure = further_measures(model)[name]
        for structure in measure.values:
            means = np.asarray(measure.means(structure, study.subjects)).tolist()
            found[f"{structure} {name}"] = [None if np.isnan(mean) else mean for mean in means]
    covariates = {
        name + " (covariate)" * (name in found or name == "subject"): list(map(values.get, study))
        for name, values in study.covariates.items()
    }
    return {"subject": study.subjects} | covariates | found


def arrays_of(model: Model) -> dict[str, Any]:
    study, sources = model.study, model.study.provenance.sources.items()
    arrays = {
        "shapes": dict(study),
        "covariates": study.covariates,
        "sources": [[*cell, asdict(source)] for cell, source in sources],
        "settings": model.settings.stored(),
        "base": model.base,
        "added": model.added,
        "anatomy": model.anatomy,
        "notes": model.notes,
        **{name: getattr(model, name) for name in _PLAIN_FIELDS},
    }
    return model.arrays() | arrays


@contextmanager
def _writing_model(model: Model, draft: Path, with_shapes: bool = False) -> Iterator[None]:
    """The arrays and the shapes are written on other threads, while the caller writes the rest."""
    with ThreadPoolExecutor(2) as beside:
        tasks = [beside.submit(write_arrays, draft / ARRAYS, arrays_of(model))]
        tasks += [beside.submit(_write_shapes, model, draft)] if with_shapes else []
        layout.write_json(draft / SUMMARY, _summary(model))
        columns = subject_columns(model)
        write_csv(draft / _SUBJECTS, list(columns), zip(*columns.values(), strict=True))
        yield
        for task in tasks:
            task.result()


def _write_template(model: Model, draft: Path) -> None:
    model.write_shapes(model.template, draft / "template")
    write_scan(model.anatomy, draft / "template")


def _write_shapes(model: Model, draft: Path) -> None:
    _write_template(model, draft)
    for row, (subject, name) in enumerate(file_names(model.study).items()):
        model.write_shapes(model.fitted(row), draft / "fitted" / name, subject)


def _summary(model: Model) -> dict[str, Any]:
    study, errors = model.study, model.fit_errors
    return {
        "format": layout.FORMAT,
        "format_version": layout.FORMAT_VERSION,
        "package_version": __version__,
        "run": model.run,
        "revision": revision(model),
        "model": model.method.name,
        "registered": model.registered,
        "subjects": study.subjects,
        "structures": list(model.template),
        "settings": model.used,
        "notes": list(model.notes),
        "fit_error_mm": errors,
        "costs": model.costs.tolist(),
        "file_names": {"subjects": file_names(study), "structures": file_names(model.template)},
        "inputs": [
            {"subject": subject, "structure": name, "file": source.file, "sha256": source.sha256}
            for (subject, name), source in study.provenance.sources.items()
        ],
    }


def _folders_of(findings: Sequence[Finding]) -> list[Path]:
    """Each finding's subfolder: by analysis, by column, and by any deformation or measure.

    The latest question has the plain name; others get _2, _3 and so on.
    """
    folders, aspects = [], file_names(sorted({f.asked.aspect or "" for f in findings}))
    for finding in findings:
        questions = (f.asked.question for f in findings if f.analysis == finding.analysis)
        alike = list(dict.fromkeys(questions))
        name = unique_file_names(asked.by for asked in alike)[alike.index(finding.asked.question)]
        folder, aspect = Path(finding.analysis, name), finding.asked.aspect
        folders.append(folder / aspects[aspect] if aspect else folder)
    return folders


def _write_findings(model: Model, findings: Sequence[Finding], draft: Path) -> None:
    places, figures = _folders_of(findings), []
    for rank, (finding, place) in enumerate(zip(findings, places, strict=True)):
        measure, folder = measure_of(model, finding.asked.aspect), draft / place
        folder.mkdir(parents=True, exist_ok=True)  # a measure's folder lies within shape's
        write_arrays(folder / ARRAYS, {"analysis": finding, "rank": rank, "run": model.run})
        for name, rows in (tables := finding.tables(measure)).items():
            layout.write_rows(folder / f"{name}.csv", rows)
        summary = asdict(finding.asked) | finding.summary(tables) | {"notes": finding.notes}
        layout.write_json(folder / SUMMARY, summary)
        finding.write(measure, folder)
        figures.append(finding.write_figure(measure, folder))
    (draft / REPORT).write_bytes(render(model, findings, places, figures))
