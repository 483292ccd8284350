"""Reads the columns that are not files: as numbers with either decimal mark, or else as text."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

from shapecomplex.errors import Note, Problems
from shapecomplex.io.tables.cells import TypedNumber, as_name, is_missing, is_placeholder
from shapecomplex.io.tables.layout import Row, Table
from shapecomplex.shapes.study import Covariate
from shapecomplex.stats.terms import label_of

FORMULA_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|#+)")
# For privacy, BIDS writes the highest ages as 89+, and other studies as 90+.
_CAPPED_AGES = {"89+": 89.0, "90+": 90.0}
CAPPED = "capped-ages"  # the code of their note


def read_covariates(
    table: Table, columns: list[str], problems: Problems, notes: list[Note]
) -> dict[str, Covariate]:
    numeric = [c for c in columns if _is_numeric([row.cells[c] for row in table.rows])]
    marks = decimal_marks(row.cells[column] for row in table.rows for column in numeric)
    if not marks and table.separator == ";":  # spreadsheets turn to it where the comma is taken
        marks = {","}
    covariates = {
        column: _numbers(table, column, marks, problems)
        if column in numeric
        else _words(table, column, problems, notes)
        for column in columns
    }
    for column in numeric:
        notes += _capped_notes(table.rows, column)
    if absent := [
        (row, column)
        for column in columns
        for row in table.rows
        if row.cells[column] and row.subject not in covariates[column]
    ]:
        sentence = "Some cells were taken to mean that there is no value: {cells:3}."
        cells = [f'"{row.cells[column]}" in "{column}" of {row.subject}' for row, column in absent]
        subjects = dict.fromkeys(row.subject for row, _ in absent)
        notes.append(Note("missing-values", sentence, subjects, severity="info", cells=cells))
    return covariates


def _capped_notes(rows: list[Row], column: str) -> list[Note]:
    sentence = (
        'In the column "{column}", "{cell}" was read as the number {value:g} for {subjects}, who '
        "may be older. Give their true values if you have them, above all for rates of change."
    )
    return [
        Note(CAPPED, sentence, who, column=column, cell=cell, value=value)
        for cell, value in _CAPPED_AGES.items()
        if (who := [row.subject for row in rows if row.cells[column] == cell])
    ]


def covariate_cells(
    table: Table, columns: list[str], problems: Problems, notes: list[Note]
) -> dict[str, dict[str, str]]:
    """The covariates as text for another table. 89+ stays, so that reading that one notes it."""
    found: list[Note] = []
    covariates = read_covariates(table, columns, problems, found)
    notes += [note for note in found if note.code != CAPPED]
    return {
        name: {
            row.subject: cell if (cell := row.cells[name]) in _CAPPED_AGES else label_of(value)
            for row in table.rows
            if (value := values.get(row.subject)) is not None
        }
        for name, values in covariates.items()
    }


def _is_numeric(cells: list[str]) -> bool:
    given = {cell for cell in cells if not is_placeholder(cell)}
    is_code = any(cell.isdecimal() and len(cell) > 15 for cell in given)  # a float would round it
    return bool(given) and all(map(readings, given)) and not is_code


def _numbers(table: Table, column: str, table_marks: set[str], problems: Problems) -> Covariate:
    rows = [row for row in table.rows if not is_placeholder(row.cells[column])]
    column_marks = decimal_marks(row.cells[column] for row in rows)
    values: Covariate = {}
    for row in rows:
        cell = row.cells[column]
        if (value := value_of(cell, column_marks, table_marks)) is not None:
            values[row.subject] = value
        else:
            small, large = sorted(readings(cell).values(), key=abs)
            cause = f'"{cell}" may mean {small:g} or {large:g}.'
            remedy = f"Write {cell}0 for the first, or {large:g} for the second."
            problems.add(table.place(row, column).problem(f"{cause} {remedy}"))
    return values


def _words(table: Table, column: str, problems: Problems, notes: list[Note]) -> Covariate:
    rows = [row for row in table.rows if not is_missing(row.cells[column])]
    for row in rows:
        if FORMULA_ERROR.fullmatch(cell := row.cells[column]):
            cause = f'"{cell}" is a spreadsheet\'s error, not a value.'
            remedy = "Correct the formula, or empty the cell."
            problems.add(table.place(row, column).problem(f"{cause} {remedy}"))
    notes += _odd_ones_out(rows, column)
    words = {row.subject: as_name(row.cells[column]) for row in rows}
    usual = _usual_spellings(list(words.values()))
    if changed := [f'"{word}" as "{usual[word]}"' for word in usual if usual[word] != word]:
        sentence = 'In the column "{column}", spellings were made one: {spellings:3}.'
        who = [subject for subject, word in words.items() if usual[word] != word]
        notes.append(
            Note("spellings", sentence, who, severity="info", column=column, spellings=changed)
        )
    return {subject: usual[word] for subject, word in words.items()}


def _odd_ones_out(rows: list[Row], column: str) -> list[Note]:
    """A warning if a few cells that are not numbers make a column of numbers text."""
    odd = [row for row in rows if not readings(row.cells[column])]
    if not odd or 2 * len(odd) > len(rows):
        return []
    sentence = 'The column "{column}" was read as text, not as numbers, because of {cells:3}.'
    cells = [f'"{row.cells[column]}" in row {row.number}' for row in odd]
    return [Note("read-as-text", sentence, [r.subject for r in odd], column=column, cells=cells)]


def _usual_spellings(words: list[str]) -> dict[str, str]:
    """Control and control are one group, spelt as most rows have it, whatever their order."""
    counts = Counter(words)
    usual: dict[str, str] = {}
    for word in sorted(counts, key=lambda w: (counts[w], _tidy(w) == w, w), reverse=True):
        usual.setdefault(_plain(word), word)
    return {word: usual[_plain(word)] for word in counts}


def _plain(word: str) -> str:
    is_genotype = re.fullmatch(r"([a-z])\1", word.casefold())  # AA, Aa and aa do differ
    return word if is_genotype else _tidy(word).casefold()


def _tidy(word: str) -> str:
    return unicodedata.normalize("NFKC", word).rstrip(".")


def readings(cell: str) -> dict[str, float]:
    """The cell's value by each decimal mark under which it is a number. "1,234" has two."""
    if isinstance(cell, TypedNumber):
        return dict.fromkeys(".,", float(cell))
    if cell in _CAPPED_AGES:
        return dict.fromkeys(".,", _CAPPED_AGES[cell])
    text = unicodedata.normalize("NFKC", cell).replace("−", "-")
    found = {}
    for mark, grouping in (".", ", '’"), (",", ". '’"):
        whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping}]\d{{3}})+)"
        if re.fullmatch(rf"[+-]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", text):
            found[mark] = float(re.sub(f"[{grouping}]", "", text).replace(mark, "."))
    return {mark: value for mark, value in found.items() if math.isfinite(value)}


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks of the cells that can be read in only one way."""
    return {mark for found in map(readings, cells) if len(found) == 1 for mark in found}


def value_of(cell: str, column_marks: set[str], table_marks: set[str]) -> float | None:
    """The value of a number, or None if nothing in the table settles which of two it is."""
    found = readings(cell)
    if len(set(found.values())) == 1:
        return next(iter(found.values()))
    if column_marks:
        return found[min(column_marks)] if len(column_marks) == 1 else None
    # Other columns can vouch for a decimal mark. They are too weak a reason to multiply by 1000.
    mark = "." if "." in cell else ","
    return found[mark] if (table_marks or {"."}) == {mark} else None
