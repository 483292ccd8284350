"""The cells of an Excel workbook, as Excel shows them."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from typing import Any

from shapecomplex.errors import InputError, Note
from shapecomplex.io import limits
from shapecomplex.io.compression import opened_zip, zip_entry
from shapecomplex.io.tables.cells import Sheet, TypedNumber, cell_text, names_shape_file

Worksheet = Any
_RANGE = re.compile(rb"""<(?:\w+:)?(?:mergeCell|hyperlink)\s[^<>]*?\bref=["']([^"']+)""")


def read_workbook(data: bytes) -> Sheet:
    with _guard():
        _check_size(data)
        return _study_sheet(data)


def _study_sheet(data: bytes) -> Sheet:
    values, formulas = _load(data, data_only=True), _load(data, data_only=False)
    shown = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
    rows = {sheet.title: _rows(sheet) for sheet in shown or values.worksheets}
    # A workbook often begins with a sheet of remarks.
    tables = [t for t in rows if any(names_shape_file(cell) for row in rows[t] for cell in row)]
    title = (tables or list(rows))[0]
    _refuse_uncomputed(values[title], formulas[title])
    sentence = '{count} sheets name files, and only the first, "{sheet}", was read.'
    note = Note("several-sheets", sentence, count=len(tables), sheet=title)
    return Sheet(rows[title], notes=(note,) if len(tables) > 1 else ())


def _load(data: bytes, *, data_only: bool) -> Any:
    import openpyxl  # slow to import, and most tables are text

    with warnings.catch_warnings(action="ignore"):  # about styles that it would not keep
        return openpyxl.load_workbook(BytesIO(data), data_only=data_only)


@contextmanager
def _guard() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise InputError(
            "is damaged, or is not an xlsx workbook. Save it again as xlsx or CSV."
        ) from error


def _check_size(data: bytes) -> None:
    """openpyxl makes an object of each cell, also of those in a merged or a linked range."""
    from openpyxl.utils import range_boundaries

    cells = 0
    with opened_zip(data, limits.TABLE_BYTES) as archive:
        for part in (zip_entry(archive, name) for name in archive.namelist()):
            cells += part.count(b"<c ")
            for span in _RANGE.findall(part):
                left, top, right, bottom = range_boundaries(span.decode())
                columns, rows = (right or 16384) - (left or 1), (bottom or 2**20) - (top or 1)
                cells += (abs(columns) + 1) * (abs(rows) + 1)
    limits.TABLE_CELLS.check(cells)


def _filled(sheet: Worksheet) -> list[Any]:
    """The cells with a value. ``iter_rows`` would also make every empty cell before them."""
    return [cell for cell in sheet._cells.values() if cell.value is not None]


def _rows(sheet: Worksheet) -> list[list[str]]:
    texts = {(cell.row, cell.column): text for cell in _filled(sheet) if (text := _text(cell))}
    height, width = (max((place[axis] for place in texts), default=0) for axis in (0, 1))
    limits.check_table(height, width)
    # A cell that is merged down a column, such as a group's name, holds for each of its rows.
    for merged in sheet.merged_cells.ranges:
        for row in range(merged.min_row, min(merged.max_row, height) + 1):
            texts[row, merged.min_col] = texts.get((merged.min_row, merged.min_col), "")
    columns = range(1, width + 1)
    return [[texts.get((row, column), "") for column in columns] for row in range(1, height + 1)]


def _text(cell: Any) -> str:
    text = cell_text(cell.value)
    if isinstance(text, TypedNumber) and "." not in text and re.fullmatch("0+", cell.number_format):
        return TypedNumber(text.zfill(len(cell.number_format)))  # the id 007 is 7 in the format 000
    return text


def _refuse_uncomputed(values: Worksheet, formulas: Worksheet) -> None:
    """A script can write a formula but not its result, which would pass for an empty cell."""
    for cell in _filled(formulas):
        result = values[cell.coordinate]
        if cell.data_type == "f" and result.value is None and result.data_type == "n":
            raise InputError(
                f"has a formula without a result in the cell {cell.coordinate}. "
                "Open the workbook in a spreadsheet program, and save it."
            )
