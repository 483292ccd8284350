"""Converts rosters: from a table file, to a study or its covariates, and to a table file."""

import csv
import os
import re
from io import BytesIO, StringIO
from pathlib import Path
from typing import Any

from shapecomplex.errors import InputError, Note, Place, Problems
from shapecomplex.io.atomic import write_atomically
from shapecomplex.io.diffusion.options import DiffusionOptions
from shapecomplex.io.frames import UntaggedFrame
from shapecomplex.io.names import as_cell_text
from shapecomplex.io.references import parse_reference
from shapecomplex.io.study.entries import OnProgress
from shapecomplex.io.study.folders import roster_of_folder
from shapecomplex.io.study.roster import Roster
from shapecomplex.io.study.table import Sides, structure_columns, study_of
from shapecomplex.io.tables.cells import TypedNumber, is_placeholder
from shapecomplex.io.tables.covariates import covariate_cells, read_covariates
from shapecomplex.io.tables.layout import Row, Table, read_table
from shapecomplex.shapes.study import Covariate, Study

__all__ = ["covariates_of", "roster_of_folder", "roster_of_table", "study_of_roster"]
_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?(e[+-]\d+)?")
Cell = str | float


class _RosterTable(Table):
    def place(self, row: Row, column: str | None = None) -> Place:
        where = f'Subject {row.subject}, "{column}"' if column else f"Subject {row.subject}"
        return Place(where, row.subject, column)


def roster_of_table(path: Path, notes: list[Note]) -> Roster:
    """A table as a roster, with absolute paths and decimal points. No shape is read."""
    problems = Problems()
    table = read_table(path, problems, notes)
    structures = structure_columns(table, path.parent, problems)
    others = [column for column in table.columns if column not in structures]
    covariates = covariate_cells(table, others, problems, notes)
    problems.raise_any()
    roster = Roster({row.subject: {} for row in table.rows}, structures, others)
    for row in table.rows:
        for name in (name for name in structures if not is_placeholder(row.cells[name])):
            _, file, selector = parse_reference(row.cells[name], path.absolute().parent)
            roster.cells[row.subject][name] = (
                f"{file}#{selector}" if selector is not None else str(file)
            )
    for name, values in covariates.items():
        for subject, value in values.items():
            roster.cells[subject][name] = value
    return roster


def _table(roster: Roster) -> Table:
    columns = roster.structures + roster.covariates
    rows = [
        Row(number, subject, {column: _cell(cells.get(column, "")) for column in columns})
        for number, (subject, cells) in enumerate(roster.cells.items(), 1)
    ]
    return _RosterTable("Subjects", ",", columns, rows)


def _cell(text: str) -> str:
    """In a roster, a point is always a decimal point."""
    text = text.strip()
    is_decimal = "." in text and text.lstrip("-").replace(".", "", 1).isdecimal()
    return TypedNumber(text) if is_decimal else text


def covariates_of(roster: Roster) -> dict[str, Covariate]:
    problems = Problems()
    covariates = read_covariates(_table(roster), roster.covariates, problems, [])
    problems.raise_any()
    return covariates


def study_of_roster(
    roster: Roster,
    untagged_frame: UntaggedFrame,
    on_progress: OnProgress,
    notes: list[Note],
    *,
    tensor_convention: str | None = None,
    fa_threshold: float | None = None,
    mirror: Any = None,
    by_side: Any = None,
) -> Study:
    table, structures = _table(roster), roster.structures
    options = DiffusionOptions.checked(tensor_convention, fa_threshold)
    sides, problems = Sides(mirror, by_side), Problems()
    return study_of(
        table,
        structures,
        Path(),
        untagged_frame,
        options,
        sides,
        None,
        on_progress,
        problems,
        notes,
    )


def check_table_target(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in (*_SEPARATORS, ".xlsx") or path.is_dir():
        raise InputError(
            f"{path} is no name for a table. Give a file ending in .csv, .tsv or .xlsx."
        )
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or pass --overwrite.")


def save_roster(roster: Roster, path: Path, overwrite: bool) -> None:
    """Writes CSV, TSV or xlsx, with paths relative to it, so that all can be moved together."""
    home = path.parent.resolve()
    rows: list[list[Cell]] = [["subject", *roster.covariates, *roster.structures]]
    for subject, cells in roster.cells.items():
        values = [cells.get(name, "") for name in roster.covariates]
        files = [
            _relative(cells[name], home) if name in cells else "" for name in roster.structures
        ]
        rows.append([subject, *(float(v) if _NUMBER.fullmatch(v) else v for v in values), *files])
    separator = _SEPARATORS.get(path.suffix.lower())
    data = _delimited(rows, separator) if separator else _workbook(rows)
    check_table_target(path, overwrite)
    write_atomically(path, data)


def _relative(cell: str, home: Path) -> str:
    """The cell with its path relative to ``home``, and its #label unchanged."""
    cuts = [i for i, char in enumerate(cell) if char == "#" and os.path.lexists(cell[:i])]
    cut = len(cell) if os.path.lexists(cell) or not cuts else cuts[-1]
    try:
        file = Path(os.path.relpath(cell[:cut], home)).as_posix()
    except ValueError:  # on another drive
        return cell
    return ("" if file[0].isalnum() or file[0] == "." else "./") + file + cell[cut:]


def _delimited(rows: list[list[Cell]], separator: str) -> bytes:
    text = StringIO()
    csv.writer(text, delimiter=separator).writerows(
        [as_cell_text(cell) if isinstance(cell, str) else f"{cell:.15g}" for cell in row]
        for row in rows
    )
    return text.getvalue().encode("utf-8-sig")  # without the mark, Excel misreads accents


def _workbook(rows: list[list[Cell]]) -> bytes:
    import openpyxl  # slow to import, and most tables are text

    book, saved = openpyxl.Workbook(), BytesIO()
    for number, row in enumerate(rows, 1):
        for column, value in enumerate(row, 1):
            cell = book.active.cell(number, column, None if value == "" else value)
            if value and isinstance(value, str):  # never a formula, nor a number once it is edited
                cell.data_type, cell.number_format = "s", "@"
    book.save(saved)
    return saved.getvalue()
