"""Saves a roster as a study table, in which users' text stays text."""

import csv
import os
import re
from io import BytesIO, StringIO
from pathlib import Path

from shapecomplex.errors import InputError
from shapecomplex.files.atomic import write_atomically
from shapecomplex.files.names import as_cell_text
from shapecomplex.files.roster import Roster

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?(e[+-]\d+)?")

Cell = str | float


def check_table_target(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in (*_SEPARATORS, ".xlsx") or path.is_dir():
        raise InputError(
            f"{path} is no name for a table. Give a file ending in .csv, .tsv or .xlsx."
        )
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or pass --overwrite.")


def save_roster(roster: Roster, path: Path, overwrite: bool) -> None:
    """Its files are named relative to the table, so that both can be moved together."""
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
    """Only the file's own name may be followed by a label, which may hold anything."""
    cuts = [i for i, own in enumerate(cell) if own == "#" and os.path.lexists(cell[:i])]
    cut = len(cell) if os.path.lexists(cell) or not cuts else cuts[-1]
    try:
        file = Path(os.path.relpath(cell[:cut], home)).as_posix()
    except ValueError:  # on another drive
        return cell
    return ("" if file[0].isalnum() or file[0] == "." else "./") + file + cell[cut:]


def _delimited(rows: list[list[Cell]], separator: str) -> bytes:
    text = StringIO()
    csv.writer(text, delimiter=separator).writerows(
        [as_cell_text(own) if isinstance(own, str) else f"{own:.15g}" for own in row]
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
