"""The result folder. ``arrays.npz`` holds all that is read back; the rest is for people."""

import json
import shutil
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.io.arrays import read_arrays, write_arrays
from shapecomplex.io.atomic import (
    CHECKPOINT,
    check_writable,
    clear_drafts,
    finish_swaps,
    staged,
    sync,
)
from shapecomplex.io.mixture_record import MixtureRecord, mixture_from_plain, mixture_to_plain
from shapecomplex.io.names import file_names, write_csv
from shapecomplex.io.record import FORMAT_VERSION, Record, from_plain, to_plain
from shapecomplex.io.writing import write
from shapecomplex.shapes.types import Array, Shape
from shapecomplex.version import __version__

SUMMARY, ARRAYS = "summary.json", "arrays.npz"
REPORT = "report.html"
_SUPERSEDED = "superseded"
ANALYSES = ("compare", "cross-validate", "sweep")
ENTRIES = (
    SUMMARY,
    ARRAYS,
    REPORT,
    "subjects.csv",
    "template",
    "fitted",
    "modes",
    "departures",
    *ANALYSES,
)
_FORMAT = "shapecomplex-result"
AnyRecord = Record | MixtureRecord


def check_target(folder: Path, overwrite: bool, run: str | None = None) -> None:
    """A result never takes the place of other files, nor unasked of another run or its result."""
    check_writable(folder)
    finish_swaps(folder)
    if (folder / CHECKPOINT).exists() and not overwrite and not (run and run == run_in(folder)):
        raise InputError(
            f"{folder} holds a fit that was interrupted, or is still running. To go on with it, "
            "run its command with --resume. Otherwise choose another folder, or pass --overwrite "
            "(in Python, overwrite=True) to give it up."
        )
    if clashes := [name for name in ENTRIES if (folder / name).exists()]:
        held = run_in(folder)
        if held is None:
            raise InputError(
                f"{folder} is no result, but already has {', '.join(clashes)}, which a result "
                "would replace. Choose another folder."
            )
        if not overwrite and held != run:
            raise InputError(
                f"{folder} holds the result of another run. Choose another folder, or pass "
                "--overwrite (in Python, overwrite=True) to replace it. To extend that fit, "
                "run its command with --resume."
            )


def drop_checkpoint(folder: Path) -> None:
    """Once the result that takes its place is safe."""
    if (folder / CHECKPOINT).exists():
        sync(folder / ARRAYS)
        sync(folder / SUMMARY)
        with suppress(OSError):  # one that stays is known to be spent, by its run
            (folder / CHECKPOINT).unlink()


def set_aside(folder: Path, name: str) -> Path:
    """Copies a result, with its analyses and what the user put in it, to where it still opens."""
    place, count = folder / _SUPERSEDED / name, 1
    finish_swaps(place)
    while place.exists() and run_in(place) != run_in(folder):
        place, count = place.with_name(f"{name}_{count + 1}"), count + 1
        finish_swaps(place)
    clear_drafts(place.parent)
    with staged(place, ENTRIES) as draft:
        for path in (folder / own for own in ENTRIES):
            if path.is_dir():
                shutil.copytree(path, draft / path.name, copy_function=shutil.copyfile)
            elif path.exists():
                shutil.copyfile(path, draft / path.name)
    return place


def run_in(folder: Path) -> str | None:
    try:
        return str(_read_summary(folder).get("run"))
    except InputError:
        return None


def write_record(record: AnyRecord, draft: Path) -> None:
    plain = to_plain(record) if isinstance(record, Record) else mixture_to_plain(record)
    write_arrays(draft / ARRAYS, plain)
    write_json(draft / SUMMARY, _summary(record))
    write_shapes(record, record.template, draft / "template")
    folders = file_names(record.study)
    for index, subject in enumerate(record.study):
        write_shapes(record, record.fit.fitted(index), draft / "fitted" / folders[subject], subject)


def write_subjects(record: AnyRecord, draft: Path, more: Mapping[str, Iterable[object]]) -> None:
    """One row per subject: covariates, fit errors, and ``more`` columns."""
    study, errors = record.study, record.fit_errors.values()
    columns: list[tuple[str, Iterable[object]]] = [("subject", study)]
    columns += [(name, map(values.get, study)) for name, values in study.covariates.items()]
    columns.append(("fit_error_mm", [float(np.mean(list(own.values()))) for own in errors]))
    for name in record.template:
        columns.append((f"fit_error_mm_{name}", [own.get(name) for own in errors]))
    header, values = zip(*columns, *more.items(), strict=True)
    write_csv(draft / "subjects.csv", header, zip(*values, strict=True))


def write_shapes(
    record: AnyRecord,
    shapes: Mapping[str, Shape],
    folder: Path,
    subject: str | None = None,
    point_data: Mapping[str, Mapping[str, Array]] | None = None,
) -> None:
    """In the frame of the inputs, so that they overlay them even where the tag is ignored."""
    sources = record.study.provenance.sources
    usual = Counter(source.frame for source in sources.values()).most_common(1)
    names = file_names(record.template)
    folder.mkdir(parents=True)
    for name, shape in shapes.items():
        source = sources.get((subject or "", name))
        frame = source.frame if source else usual[0][0] if usual else "ras"
        write(
            shape,
            folder / f"{names[name]}.vtk",
            frame=frame,
            point_data=(point_data or {}).get(name),
        )


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    path.write_text(json.dumps(_as_json(content), indent=2, ensure_ascii=False), "utf-8")


def _as_json(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _as_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def read_record(folder: Path) -> AnyRecord:
    version = _read_summary(folder).get("format_version")
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{folder} has format version {version}, and ShapeComplex {__version__} reads up to "
            f"{FORMAT_VERSION}. Update ShapeComplex."
        )
    plain = read_arrays(folder / ARRAYS)
    return mixture_from_plain(plain) if "mixture" in plain else from_plain(plain)


def _read_summary(folder: Path) -> dict[str, Any]:
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
    except (OSError, ValueError):
        summary = None
    if not isinstance(summary, dict) or summary.get("format") != _FORMAT:
        cause = (
            f"its {SUMMARY} is missing or damaged" if folder.is_dir() else "there is no such folder"
        )
        if (folder / CHECKPOINT).exists():
            raise InputError(
                f"{folder} is not a result yet: its fit was interrupted, or is still running. To "
                "go on with it, run its command with --resume."
            )
        raise InputError(f"{folder} is not a result: {cause}. Give the folder that a fit wrote.")
    return summary


def _summary(record: AnyRecord) -> dict[str, Any]:
    study, errors = record.study, record.fit_errors
    return {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "run": record.run,
        "model": record.settings.model,
        "registered": record.registered,
        "subjects": study.subjects,
        "structures": list(record.template),
        "settings": record.used,
        "notes": list(record.notes),
        "fit_error_mm": errors,
        "costs": record.fit.costs.tolist(),
        "file_names": {
            "subjects": file_names(study),
            "structures": file_names(record.template),
        },
        "inputs": [
            {"subject": subject, "structure": name, "file": source.file, "sha256": source.sha256}
            for (subject, name), source in study.provenance.sources.items()
        ],
    }
