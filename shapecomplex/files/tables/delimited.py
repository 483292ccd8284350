"""The cells of a CSV or TSV file."""

import csv
import io
import re
from pathlib import Path

from shapecomplex.errors import InputError
from shapecomplex.files.references import is_file, parse_reference
from shapecomplex.files.tables.cells import Sheet, cleaned, names_shape_file
from shapecomplex.files.tables.decoding import decode_text

SEPARATORS = ("\t", ";", ",", "|")


def read_delimited(data: bytes, folder: Path) -> Sheet:
    try:
        text, notes = decode_text(data, lambda reading: _files_found(reading, folder))
        sheet = _split(text)
    except csv.Error as error:
        raise InputError(f"is not a table ({error}). Save it as CSV or xlsx.") from error
    _refuse_open_quote(sheet)
    return Sheet(sheet.rows, sheet.separator, tuple(notes))


def _split(text: str) -> Sheet:
    if stated := re.match(r'"?sep=(.)"?[ ,;]*(\r\n|\r|\n)', text, re.IGNORECASE):  # Excel's hint
        return _sheet(text[stated.end() :], stated[1])
    # csv.Sniffer is misled by a title, and by decimal commas.
    return max((_sheet(text, separator) for separator in SEPARATORS), key=_likelihood)


def _sheet(text: str, separator: str) -> Sheet:
    rows = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    return Sheet([[_unescaped(cleaned(cell)) for cell in row] for row in rows], separator)


def _unescaped(cell: str) -> str:
    """The apostrophe that keeps a spreadsheet from running a cell is not part of its text."""
    return cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell


def _likelihood(sheet: Sheet) -> tuple[int, int]:
    """The right separator divides every row, the header too."""
    widths = [len(row) for row in sheet.rows if len(row) > 1]
    return len(widths), sum(widths)


def _files_found(text: str, folder: Path) -> int:
    """In the right code page, the names with accents are those of files that exist."""
    names = {cell for row in _split(text).rows for cell in row if not cell.isascii()}
    return sum(is_file(parse_reference(name, folder).path) for name in names)


def _refuse_open_quote(sheet: Sheet) -> None:
    """A quote that is not closed makes one cell of the rows below, whose subjects would vanish."""
    for number, row in enumerate(sheet.rows, 1):
        for cell in row:
            below = [line.split(sheet.separator) for line in cell.splitlines()[1:]]
            if any(len(parts) > 1 and any(map(names_shape_file, parts)) for parts in below):
                raise InputError(f'has a quote (") in row {number} that is not closed. Remove it.')
