"""The cells of an Excel workbook, as Excel shows them."""

import datetime
import re
import warnings
from io import BytesIO
from typing import Any

from shapecomplex.errors import InputError
from shapecomplex.files.tables.cells import Sheet, TypedNumber, cleaned, names_shape_file

Worksheet = Any


def read_workbook(data: bytes) -> Sheet:
    values, formulas = _load(data, data_only=True), _load(data, data_only=False)
    shown = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
    rows = {sheet.title: _rows(sheet) for sheet in shown or values.worksheets}
    # A workbook often begins with a sheet of remarks.
    tables = [t for t in rows if any(names_shape_file(cell) for row in rows[t] for cell in row)]
    title = (tables or list(rows))[0]
    _refuse_uncomputed(values[title], formulas[title])
    note = f'{len(tables)} sheets name files, and only the first, "{title}", was read.'
    return Sheet(rows[title], notes=(note,) if len(tables) > 1 else ())


def _load(data: bytes, *, data_only: bool) -> Any:
    import openpyxl  # slow to import, and most tables are text

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles that it would not keep
            return openpyxl.load_workbook(BytesIO(data), data_only=data_only)
    except Exception as error:  # a damaged archive fails in many ways
        raise InputError(
            "is damaged, or is not an xlsx workbook. Save it again as xlsx or CSV."
        ) from error


def _rows(sheet: Worksheet) -> list[list[str]]:
    rows = [[_text(cell) for cell in row] for row in sheet.iter_rows()]
    # A cell that is merged down a column, such as a group's name, holds for each of its rows.
    for merged in sheet.merged_cells.ranges:
        for row in rows[merged.min_row : merged.max_row]:
            row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
    return rows


def _text(cell: Any) -> str:
    match cell.value:
        case None:
            return ""
        case bool(value):
            return str(value).upper()
        case int(value) | float(value) if float(value).is_integer():
            # The id 007 is the number 7 in the format 000.
            digits = len(cell.number_format) if re.fullmatch("0+", cell.number_format) else 1
            return TypedNumber(f"{int(value):0{digits}}")
        case float(value):
            return TypedNumber(repr(value))
        case datetime.datetime() as value:
            return value.isoformat(" ").removesuffix(" 00:00:00")
    return cleaned(str(cell.value))


def _refuse_uncomputed(values: Worksheet, formulas: Worksheet) -> None:
    """A script can write a formula but not its result, which would pass for an empty cell."""
    for row in formulas.iter_rows():
        for cell in row:
            result = values[cell.coordinate]
            if cell.data_type == "f" and result.value is None and result.data_type == "n":
                raise InputError(
                    f"has a formula without a result in the cell {cell.coordinate}. "
                    "Open the workbook in a spreadsheet program, and save it."
                )
