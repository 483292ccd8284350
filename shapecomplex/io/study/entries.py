"""The cells of a study table that name files, and the reading of those files on threads."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

from shapecomplex.compute.workers import available_cores
from shapecomplex.errors import InputError, Place, Problems
from shapecomplex.io.first import REFERENCE, is_first
from shapecomplex.io.reading import ShapeFile, Stored
from shapecomplex.io.references import Reference, parse_reference
from shapecomplex.io.remarks import briefly
from shapecomplex.io.tables.cells import is_placeholder
from shapecomplex.io.tables.layout import Table

MOST_THREADS = 8  # by default: each holds a whole image while it decodes it

Key = TypeVar("Key")
Done = TypeVar("Done")
OnProgress = Callable[[int, int], None]
Picked = dict[str | None, Stored | str]  # by selector: the shape, or what is wrong


@dataclass(frozen=True)
class Entry:
    """A cell that names a file."""

    subject: str
    structure: str
    place: Place
    text: str
    reference: Reference
    image: Path | None = None  # in whose voxels a mesh of FSL FIRST is


def reference_column(table: Table, of_files: list[str], folder: Path) -> str | None:
    """The column of images for FIRST's meshes. Without such meshes it is a structure."""
    column = next((name for name in of_files if name.casefold() == REFERENCE), None)
    cells = (row.cells[name] for row in table.rows for name in of_files if name != column)
    paths = (parse_reference(cell, folder).path for cell in cells if not is_placeholder(cell))
    return column if column and any(map(is_first, paths)) else None


def find_entries(
    table: Table, structures: list[str], folder: Path, problems: Problems, images: str | None = None
) -> list[Entry]:
    """``images`` is the ``reference_column``."""
    entries = []
    for row in table.rows:
        cells = {
            name: row.cells[name] for name in structures if not is_placeholder(row.cells[name])
        }
        if structures and not cells:
            remedy = f"Name a file under {briefly(structures)}, or remove the row."
            problems.add(table.place(row).problem(f"the subject has no shape. {remedy}"))
        has_image = images is not None and not is_placeholder(row.cells[images])
        image = parse_reference(row.cells[images], folder).path if images and has_image else None
        for name, text in cells.items():
            file = parse_reference(text, folder)
            own = image if image and is_first(file.path) else None
            entries.append(Entry(row.subject, name, table.place(row, name), text, file, own))
    return entries


def read_entries(
    entries: list[Entry], threads: int | None, on_progress: OnProgress | None, problems: Problems
) -> dict[Entry, Stored]:
    """Each file is decoded once, however many cells name it, and let go before the next."""
    wanted: dict[tuple[Path, Path | None], list[str | None]] = {}
    for entry in entries:
        wanted.setdefault((entry.reference.path, entry.image), []).append(entry.reference.selector)
    tasks = {files: partial(_pick_all, *files, selectors) for files, selectors in wanted.items()}
    picked = on_threads(tasks, threads, on_progress)
    stored = {}
    for entry in entries:
        found = picked[entry.reference.path, entry.image][entry.reference.selector]
        if isinstance(found, str):
            problems.add(entry.place.problem(f"{entry.reference.file} {found}"))
        else:
            stored[entry] = found
    return stored


def _thread_count(threads: int | None) -> int:
    if threads is None:
        return min(available_cores(), MOST_THREADS)
    if not hasattr(threads, "__index__") or threads < 1:
        raise InputError(f"threads is {threads!r}. Give a whole number, 1 or more.")
    return threads


def on_threads(
    tasks: Mapping[Key, Callable[[], Done]], threads: int | None, on_progress: OnProgress | None
) -> dict[Key, Done]:
    report = on_progress or (lambda done, total: None)
    pool = ThreadPoolExecutor(_thread_count(threads))
    try:
        futures = {key: pool.submit(task) for key, task in tasks.items()}
        report(0, len(futures))
        for done, _ in enumerate(as_completed(futures.values()), 1):
            report(done, len(futures))
    finally:
        pool.shutdown(cancel_futures=True)  # Ctrl-C does not wait for the files not yet begun
    return {key: future.result() for key, future in futures.items()}


def _pick_all(path: Path, image: Path | None, selectors: list[str | None]) -> Picked:
    """Each selector's shape, or an error's text. The exception would keep the image in memory."""
    try:
        file = ShapeFile(path, image)
    except InputError as error:
        return dict.fromkeys(selectors, str(error))
    picked: Picked = {}
    for selector in dict.fromkeys(selectors):
        try:
            picked[selector] = file.pick(selector)
        except InputError as error:
            picked[selector] = str(error)
    return picked
