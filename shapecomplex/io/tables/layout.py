"""Finds the header, subjects and columns of a table, and splits CSV or TSV text into cells."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from shapecomplex.errors import InputError, Note, Place, Problems
from shapecomplex.io import limits
from shapecomplex.io.references import file_bytes, is_file, parse_reference
from shapecomplex.io.remarks import about
from shapecomplex.io.tables import shapeworks
from shapecomplex.io.tables.cells import Sheet, as_name, cell_text, cleaned, names_shape_file
from shapecomplex.io.tables.decoding import decode_text
from shapecomplex.io.tables.workbook import read_workbook

SEPARATORS = ("\t", ";", ",", "|")
# The likeliest first, in lower case and without spaces or punctuation.
ID_HEADERS = ("subject", "subjectid", "participantid", "participant", "subj", "patientid", "id")
EXAMPLE = "subject,group,hippocampus"
_LOWEST_PROJECT = 20  # the row of its header; ShapeWorks itself uses the first
Line = tuple[int, list[str]]  # a row's number in a spreadsheet, and its cells


@dataclass(frozen=True)
class Row:
    number: int
    subject: str
    cells: dict[str, str]  # by column, without the subject's


@dataclass(frozen=True)
class Table:
    name: str
    separator: str
    columns: list[str]
    rows: list[Row]

    def place(self, row: Row, column: str | None = None) -> Place:
        where = f"{self.name}, row {row.number}"
        where += f" (subject {row.subject})" if row.subject else ""
        return Place(f'{where}, column "{column}"' if column else where, row.subject, column)


def read_table(path: Path, problems: Problems, notes: list[Note]) -> Table:
    """Raises if there is no table to speak of, and otherwise adds to ``problems`` and goes on."""
    with about(path):
        sheet = _of_any_project(_read_sheet(path), path.suffix.lower() == shapeworks.EXTENSION)
        (header_number, header), lines = _header_and_body(sheet)
        ids = _id_column(header, lines, notes)
    notes += sheet.notes
    with problems.collect(f"{path.name}, row {header_number}"):
        _check_header(header)
    return _filled_in(
        Table(path.name, sheet.separator, [], []), header, ids, lines, problems, notes
    )


def table_of_frame(frame: Any, problems: Problems, notes: list[Note]) -> Table:
    """Of a DataFrame. Its index counts as columns, unless it only numbers the rows."""
    named = any(name is not None for name in frame.index.names)
    if (
        not named
        and frame.index.dtype.kind != "i"
        and _named_ids([*map(str, frame.columns)]) is None
    ):
        frame, named = frame.rename_axis("subject"), True
    if named and not set(frame.index.names) <= set(frame.columns):
        frame = frame.reset_index(allow_duplicates=True)
    header, values = [as_name(str(name)) for name in frame.columns], frame.astype(object)
    rows = values.where(frame.notna(), "").itertuples(index=False)
    with about(name := "The DataFrame"):
        sheet = _of_any_project(Sheet([header, *(list(map(cell_text, row)) for row in rows)]))
        header, lines = sheet.rows[0], [(n, row) for n, row in enumerate(sheet.rows[1:], 1) if row]
        notes += sheet.notes
        if frame.empty or not lines:
            raise InputError("has no subjects. Give it a row for each.")
        ids = _id_column(header, lines, notes)
    with problems.collect(name):
        _check_header(header)
    return _filled_in(Table(name, ",", [], []), header, ids, lines, problems, notes)


def _filled_in(
    table: Table,
    header: list[str],
    ids: int,
    lines: list[Line],
    problems: Problems,
    notes: list[Note],
) -> Table:
    columns = _columns(header, ids, lines, notes)
    table.columns.extend(columns)
    for number, cells in lines:
        row = Row(number, as_name(cells[ids]), {name: cells[i] for name, i in columns.items()})
        table.rows.append(row)
        with problems.collect(table.place(row)):
            _check_headless(header, cells, ids)
    _check_subjects(table, header[ids], problems)
    return table


def _read_sheet(path: Path) -> Sheet:
    if names_shape_file(path.name):
        raise InputError("is a shape, not a study table. Give a CSV or xlsx file that lists it.")
    data = file_bytes(path, limits.TABLE_BYTES)
    if path.suffix.lower() == shapeworks.EXTENSION:
        return shapeworks.read_project(data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or a password-protected workbook. Save it as xlsx or CSV.")
    return read_workbook(data) if data.startswith(b"PK\3\4") else read_delimited(data, path.parent)


def _of_any_project(sheet: Sheet, is_project: bool = False) -> Sheet:
    """A ShapeWorks project as a study table. Any other sheet stays as it is."""
    for top, cells in enumerate(sheet.rows[:_LOWEST_PROJECT]):
        if _is_subject(cells):
            break
        if shapeworks.is_header(cells):
            return shapeworks.as_study(sheet, top, _named_ids(cells) is not None, is_project)
    return sheet


def _header_and_body(sheet: Sheet) -> tuple[Line, list[Line]]:
    filled = [(number, cells) for number, cells in enumerate(sheet.rows, 1) if any(cells)]
    width = max((i for _, cells in filled for i, cell in enumerate(cells, 1) if cell), default=0)
    limits.check_table(len(filled), width)
    lines = [(number, cells[:width] + [""] * (width - len(cells))) for number, cells in filled]
    if not any(_filled(cells) > 1 for _, cells in lines):
        raise InputError(
            "does not have two columns. Give each subject's id and its files, with commas, "
            f'semicolons or tabs between them, under a header such as "{EXAMPLE}".'
        )
    # The header lies above the first file, and is fuller than a title.
    first = next((i for i, (_, cells) in enumerate(lines) if _is_subject(cells)), len(lines))
    above = [(n, cells) for n, cells in lines[:first] if any(cells[1:])]
    if not above:
        raise InputError(f'has no header. Add a first row of names, such as "{EXAMPLE}".')
    named = [(n, cells) for n, cells in above if _named_ids(cells) is not None]
    number, header = max(named or above, key=lambda line: _filled(line[1]))
    body = [(n, cells) for n, cells in lines if n > number and not _is_comment(cells)]
    if not body:
        raise InputError("has no subjects. Add a row for each under the header.")
    return (number, [as_name(name) for name in header]), body


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _is_subject(cells: list[str]) -> bool:
    return _filled(cells) > 1 and _named_ids(cells) != 0 and any(map(names_shape_file, cells))


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and _filled(cells) == 1


def _named_ids(header: list[str]) -> int | None:
    plain = [re.sub(r"[\W_]", "", name).casefold() for name in header]
    return next((plain.index(name) for name in ID_HEADERS if name in plain), None)


def _id_column(header: list[str], lines: list[Line], notes: list[Note]) -> int:
    if (named := _named_ids(header)) is not None:
        return named
    first = next(i for i, name in enumerate(header) if name or any(c[i] for _, c in lines))
    if any(names_shape_file(cells[first]) for _, cells in lines):
        raise InputError('has no column of subjects. Add one named "subject", with an id a row.')
    sentence = 'No column is named "subject", so the first, "{column}", gives the ids.'
    notes.append(Note("id-column-assumed", sentence, severity="info", column=header[first]))
    return first


def _check_header(header: list[str]) -> None:
    folded = [name.casefold() for name in header]
    repeated = [
        f'the columns {folded.index(name) + 1} and {i + 1} are both named "{header[i]}". '
        "Rename one, or remove it."
        for i, name in enumerate(folded)
        if name and folded.index(name) < i
    ]
    if repeated:
        raise InputError(*repeated)


def _columns(header: list[str], ids: int, lines: list[Line], notes: list[Note]) -> dict[str, int]:
    columns: dict[str, int] = {}
    for i, name in enumerate(header):
        if name and i != ids:
            if any(cells[i] for _, cells in lines):
                # A repeated name is a problem already; its files are checked all the same.
                columns[f"{name} ({i + 1})" if name in columns else name] = i
            else:
                sentence = 'The column "{column}" is empty, and was left out.'
                notes.append(Note("empty-column", sentence, severity="info", column=name))
    return columns


def _check_headless(header: list[str], cells: list[str], ids: int) -> None:
    for i, (name, cell) in enumerate(zip(header, cells, strict=True)):
        row_number = i == 0 and cell.isdigit()  # as pandas and R write it
        if cell and not name and i != ids and not row_number:
            raise InputError(
                f'"{cell}" stands in column {i + 1}, which has no name. Name the column or, if a '
                "comma inside a cell has shifted this row, put that cell in quotes."
            )


def _check_subjects(table: Table, id_header: str, problems: Problems) -> None:
    # Ids name folders, and on Windows and macOS S01 and s01 are the same folder.
    seen: dict[str, Row] = {}
    for row in table.rows:
        place = table.place(row, id_header)
        if not row.subject:
            problems.add(place.problem("the subject has no id. Give it one, or remove the row."))
        elif (first := seen.setdefault(row.subject.casefold(), row)) is not row:
            cause = f"the subject is repeated: {first.subject} is in row {first.number} too."
            problems.add(place.problem(f"{cause} Give each row an id of its own, or remove one."))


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
    """How many rows a separator divides, and into how many cells. The right one scores best."""
    widths = [len(row) for row in sheet.rows if len(row) > 1]
    return len(widths), sum(widths)


def _files_found(text: str, folder: Path) -> int:
    """How many cells with accents name existing files, which shows the right code page."""
    names = {cell for row in _split(text).rows for cell in row if not cell.isascii()}
    return sum(is_file(parse_reference(name, folder).path) for name in names)


def _refuse_open_quote(sheet: Sheet) -> None:
    """A quote that is not closed makes one cell of the rows below, whose subjects would vanish."""
    for number, row in enumerate(sheet.rows, 1):
        for cell in row:
            below = [line.split(sheet.separator) for line in cell.splitlines()[1:]]
            if any(len(parts) > 1 and any(map(names_shape_file, parts)) for parts in below):
                raise InputError(f'has a quote (") in row {number} that is not closed. Remove it.')
