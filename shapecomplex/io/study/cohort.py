"""Reads the scans that a study table lists, and checks them against each other."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from shapecomplex.errors import InputError, Note, Problems
from shapecomplex.io.diffusion.options import DiffusionOptions
from shapecomplex.io.diffusion.scan import Input, Scan, read_scan
from shapecomplex.io.frames import Frame
from shapecomplex.io.remarks import briefly, summarise
from shapecomplex.io.study.entries import Entry, OnProgress, find_entries, on_threads
from shapecomplex.io.tables.layout import Table
from shapecomplex.shapes.study import Source
from shapecomplex.shapes.types import Complex

Cells = dict[str, Entry]  # a subject's, by column
MOST_MD_RATIO = 5.0  # free water is about four times as fast as white matter


def subjects_cells(
    table: Table, structures: list[str], data: list[str], folder: Path, problems: Problems
) -> dict[str, Cells]:
    """The cells of each subject that has all ``data`` columns, and a mask if any is expected."""
    cells: dict[str, Cells] = {}
    for entry in find_entries(table, structures, folder, problems):
        cells.setdefault(entry.subject, {})[entry.structure] = entry
    regions = [name for name in structures if name not in data]
    for row in (row for row in table.rows if row.subject in cells):
        if lacking := [name for name in data if name not in cells[row.subject]]:
            place = table.place(row, lacking[0])
            cause = "the cell is empty, and every subject needs diffusion data."
            problems.add(place.problem(f"{cause} Name the file, or remove the row."))
            del cells[row.subject]
        elif regions and len(cells[row.subject]) == len(data):
            remedy = f"Name a mask under {briefly(regions)}, or remove the row."
            problems.add(table.place(row).problem(f"the subject has no region. {remedy}"))
            del cells[row.subject]
    return cells


def read_scans(
    cells: dict[str, Cells],
    data: list[str],
    told: Mapping[str, Frame],
    options: DiffusionOptions,
    threads: int | None,
    on_progress: OnProgress | None,
    problems: Problems,
) -> dict[str, Scan]:
    tasks = {subject: partial(_scan, row, data, told, options) for subject, row in cells.items()}
    scans = {}
    for subject, found in on_threads(tasks, threads, on_progress).items():
        if isinstance(found, Scan):
            scans[subject] = found
        else:
            problems.found += found
    directed = {subject: cells[subject][data[-1]] for subject in scans}
    _check_conventions(scans, directed, problems)
    _check_units(scans, directed, problems)
    return scans


def _scan(
    cells: Cells, data: list[str], told: Mapping[str, Frame], options: DiffusionOptions
) -> Scan | tuple[str, ...]:
    """A subject's scan, or its problems. The exception would keep the volume in memory."""
    inputs = {
        name: Input(cell.reference, told.get(name), cell.place) for name, cell in cells.items()
    }
    masks = {name: given for name, given in inputs.items() if name not in data}
    try:
        return read_scan([inputs[name] for name in data], masks, options)
    except InputError as error:
        return error.problems


def _check_conventions(scans: dict[str, Scan], files: Cells, problems: Problems) -> None:
    """Where some subjects' fibres rule out the usual frame, the others cannot rely on it."""
    proven = {
        (scan.convention.order, scan.convention.frame): subject
        for subject, scan in scans.items()
        if scan.convention.by_fibres
    }
    for subject, scan in scans.items():
        for frame in scan.convention.unsettled:
            if other := proven.get((scan.convention.order, frame)):
                cause = (
                    f"{files[subject].text} should give its directions in "
                    f"{scan.convention.frame}, but the fibres of subject {other} show {frame}, and "
                    "its own fit both. Check how each was fitted, and write all in one convention."
                )
                problems.add(files[subject].place.problem(cause))


def _check_units(scans: dict[str, Scan], files: Cells, problems: Problems) -> None:
    """Adds a problem for each subject whose mean diffusivity is far from the median subject's."""
    by_region: dict[str, dict[str, float]] = {}
    for subject, scan in scans.items():
        for name, voxels in scan.regions.items():
            if voxels.diffusivities:
                md = float(np.median(voxels.diffusivities["md"]))
                by_region.setdefault(name, {})[subject] = md
    for name, medians in by_region.items():
        usual = sorted(medians, key=medians.__getitem__)[len(medians) // 2]
        for subject, md in medians.items():
            if not 1 / MOST_MD_RATIO < md / medians[usual] < MOST_MD_RATIO:
                cause = (
                    f"{files[subject].text} has a mean diffusivity of "
                    f'{md:.2g} mm²/s in "{name}", and subject {usual} has {medians[usual]:.2g}. '
                    "Their units or b-values differ. Scale all tensors to mm²/s."
                )
                problems.add(files[subject].place.problem(cause))


def gathered(
    scans: dict[str, Scan], cells: dict[str, Cells], data: list[str], notes: list[Note]
) -> tuple[dict[str, Complex], dict[tuple[str, str], Source]]:
    """The subjects' regions, and where each came from."""
    sources = {}
    for subject, scan in scans.items():
        row = cells[subject]
        files = " with ".join(row[column].text for column in data)
        for name, sha256 in scan.sha256.items():
            mask = row.get(name)
            place = (mask or row[data[0]]).place
            text = f"{mask.text} in {files}" if mask else files
            sources[subject, name] = Source(str(place), text, sha256, scan.frame)
    notes += summarise((subject, *note) for subject, scan in scans.items() for note in scan.notes)
    kinds = {(scan.convention.order, scan.convention.frame) for scan in scans.values()}
    if len(kinds) > 1:
        sentence = (
            "The subjects' diffusion data are in {count} conventions, and each was read in "
            "its own. If different programs fitted them, that alone can make groups differ."
        )
        notes.append(Note("mixed-conventions", sentence, count=len(kinds)))
    return {subject: dict(scan.regions) for subject, scan in scans.items()}, sources
