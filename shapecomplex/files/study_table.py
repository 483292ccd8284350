"""Reads a study table, and every file that it names."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path

from shapecomplex.errors import InputError, Problems
from shapecomplex.files.frame_check import find_strays
from shapecomplex.files.frames import (
    Frame,
    UntaggedFrame,
    default_frame,
    frames_by_structure,
    other,
    turn_shape,
)
from shapecomplex.files.reading import ShapeFile, Stored, path_text
from shapecomplex.files.references import Reference, parse_reference
from shapecomplex.files.remarks import Note, listed, summarise
from shapecomplex.files.tables.cells import is_placeholder, names_files
from shapecomplex.files.tables.covariates import read_covariates
from shapecomplex.files.tables.layout import Table, read_table
from shapecomplex.shapes.study import Provenance, Source, Study
from shapecomplex.shapes.types import Complex

MOST_THREADS = 8  # by default: each holds a whole image while it decodes it

OnProgress = Callable[[int, int], None]
Picked = dict[str | None, Stored | str]  # by selector: the shape, or what is wrong


@dataclass(frozen=True)
class Entry:
    """A cell that names a file."""

    subject: str
    structure: str
    place: str
    text: str
    reference: Reference


def read_study(
    path: str | os.PathLike[str],
    *,
    untagged_frame: UntaggedFrame = None,
    threads: int | None = None,
    on_progress: OnProgress | None = None,
) -> Study:
    """The study in a CSV, TSV or xlsx table that has one row for each subject.

    ``untagged_frame`` is "ras" or "lps", or a dict of them by structure, for files that do not
    state their frame. ``on_progress(done, total)`` counts files, on the caller's thread.
    All that is wrong with the table and its files is raised at once, in one InputError.
    """
    path, problems = Path(path_text(path)), Problems()
    notes: list[str] = []
    table = read_table(path, problems, notes)
    structures = _structures(table, path.parent, problems)
    covariates = read_covariates(
        table, [column for column in table.columns if column not in structures], problems, notes
    )
    told: dict[str, Frame] = {}
    with problems.collect():
        told = frames_by_structure(untagged_frame, structures)
    entries = _entries(table, structures, path.parent, problems)
    stored = _read_entries(entries, _thread_count(threads), on_progress, problems)
    frames = _frames(stored, told, notes)
    shapes: dict[str, Complex] = {}
    for entry, found in stored.items():
        in_ras = turn_shape(found.shape, frames[entry])
        shapes.setdefault(entry.subject, {})[entry.structure] = in_ras
    _check_frames(
        shapes, {e: frames[e] for e in stored if not stored[e].frame}, told, problems, notes
    )
    problems.raise_any()

    notes += summarise((e.reference.file, note) for e in stored for note in stored[e].notes)
    study = Study(shapes, covariates)
    sources = {
        (e.subject, e.structure): Source(e.place, e.text, stored[e].sha256, frames[e])
        for e in stored
    }
    study.provenance = Provenance(sources, tuple(notes))
    return study


def _structures(table: Table, folder: Path, problems: Problems) -> list[str]:
    structures = [c for c in table.columns if names_files([r.cells[c] for r in table.rows], folder)]
    if not structures:
        problems.add(
            f"{table.name}: no column names files, so there is no shape. Add a column for each "
            "structure, with cells such as s01/amygdala.vtk or s01/aseg.mgz#53."
        )
    return structures


def _entries(table: Table, structures: list[str], folder: Path, problems: Problems) -> list[Entry]:
    entries = []
    for row in table.rows:
        cells = {
            name: row.cells[name] for name in structures if not is_placeholder(row.cells[name])
        }
        if structures and not cells:
            problems.add(
                f"{table.place(row)}: the subject has no shape. Name a file under "
                f"{listed(structures)}, or remove the row."
            )
        entries += [
            Entry(row.subject, name, table.place(row, name), text, parse_reference(text, folder))
            for name, text in cells.items()
        ]
    return entries


def _thread_count(threads: int | None) -> int:
    if threads is None:
        return min(os.cpu_count() or 1, MOST_THREADS)
    if not hasattr(threads, "__index__") or threads < 1:
        raise InputError(f"threads is {threads!r}. Give a whole number, 1 or more.")
    return threads


def _read_entries(
    entries: list[Entry], threads: int, on_progress: OnProgress | None, problems: Problems
) -> dict[Entry, Stored]:
    wanted: dict[Path, list[str | None]] = {}
    for entry in entries:
        wanted.setdefault(entry.reference.path, []).append(entry.reference.selector)
    picked = _read_files(wanted, threads, on_progress)
    stored = {}
    for entry in entries:
        found = picked[entry.reference.path][entry.reference.selector]
        if isinstance(found, str):
            problems.add(f"{entry.place}: {entry.reference.file} {found}")
        else:
            stored[entry] = found
    return stored


def _read_files(
    wanted: dict[Path, list[str | None]], threads: int, on_progress: OnProgress | None
) -> dict[Path, Picked]:
    report = on_progress or (lambda done, total: None)
    pool = ThreadPoolExecutor(threads)
    try:
        futures = {path: pool.submit(_pick_all, path, wanted[path]) for path in wanted}
        report(0, len(futures))
        for done, _ in enumerate(as_completed(futures.values()), 1):
            report(done, len(futures))
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C does not wait for the files not yet begun
    return {path: future.result() for path, future in futures.items()}


def _pick_all(path: Path, selectors: list[str | None]) -> Picked:
    """Only an error's text is kept: its traceback would keep the image in memory."""
    try:
        file = ShapeFile(path)
    except InputError as error:
        return dict.fromkeys(selectors, str(error))
    picked: Picked = {}
    for selector in dict.fromkeys(selectors):
        try:
            picked[selector] = file.pick(selector)
        except InputError as error:
            picked[selector] = str(error)
    return picked


def _frames(
    stored: dict[Entry, Stored], told: dict[str, Frame], notes: list[str]
) -> dict[Entry, Frame]:
    default = default_frame(found.shape for found in stored.values() if not found.frame)
    frames = {e: found.frame or told.get(e.structure, default) for e, found in stored.items()}
    notes += summarise(
        (e.reference.file, Note(f"Files that state no frame were read as {frames[e].upper()}"))
        for e, found in stored.items()
        if not found.frame
    )
    return frames


def _check_frames(
    shapes: dict[str, Complex],
    untagged: dict[Entry, Frame],
    told: dict[str, Frame],
    problems: Problems,
    notes: list[str],
) -> None:
    """A frame that was assumed stops the reading. One that the user gave only earns a note."""
    entries = {(entry.subject, entry.structure): entry for entry in untagged}
    assumed = {key for key, entry in entries.items() if entry.structure not in told}
    for stray in find_strays(shapes, assumed, entries):
        alone = sum(subject == stray.subject for subject, _ in entries) > len(stray.structures)
        for structure in stray.structures:
            entry = entries[stray.subject, structure]
            problems.add(_stray_message(entry, untagged[entry], stray.gap_mm, by_structure=alone))
    doubt = Note("Check untagged_frame: in the other frame these would lie with their subject")
    notes += summarise(
        (entries[stray.subject, structure].reference.file, doubt)
        for stray in find_strays(shapes, entries.keys() - assumed, entries)
        for structure in stray.structures
    )


def _stray_message(entry: Entry, frame: Frame, gap_mm: float, *, by_structure: bool) -> str:
    flag = f"--untagged-frame {entry.structure}=" if by_structure else "--untagged-frame "
    gap = f"{gap_mm:.0f}" if gap_mm >= 10 else f"{gap_mm:.2g}"
    return (
        f"{entry.place}: {entry.text} lies {gap} mm from this subject's other structures, and "
        f"would lie among them if it were {other(frame).upper()}. The file does not state its "
        f"frame, so it was read as {frame.upper()}. Pass {flag}{other(frame)}, or save it again "
        f"from Slicer. If it does belong there, pass {flag}{frame}."
    )
