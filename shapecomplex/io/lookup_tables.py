"""The names of a parcellation's labels: BIDS's dseg.tsv, and FreeSurfer's and Slicer's tables."""

import csv
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from shapecomplex.errors import InputError
from shapecomplex.io import limits
from shapecomplex.io.formats import extension_of
from shapecomplex.io.references import file_bytes, is_file
from shapecomplex.io.tables.cells import as_name, cleaned, is_missing
from shapecomplex.io.tables.decoding import decode_text
from shapecomplex.io.tables.workbook import read_workbook

_NUMBERS = ("index", "labelvalue", "id", "number", "no", "value", "label")
_NAMES = ("name", "labelname", "structure", "region", "label")
_WHOLE = re.compile(r"-?\d{1,15}([.,]0*)?")
_FREESURFER = "FreeSurferColorLUT.txt"
_LEVELS = 4  # from sub-01/ses-1/anat up to the data set
_EXAMPLE = 'Give a row for each label, under the header "index" and "name".'


def read_lookup_table(path: Path) -> dict[int, str]:
    """Names by label. An error leaves out the file's name."""
    data = file_bytes(path, limits.TABLE_BYTES)
    if data.startswith(b"PK\3\4"):
        pairs = _under_header(read_workbook(data).rows)
    else:
        lines = decode_text(data, lambda _: 0)[0].splitlines(keepends=True)
        sheets = ([*csv.reader(lines, delimiter=d, skipinitialspace=True)] for d in "\t;,|")
        pairs = []
        with suppress(csv.Error):  # a quotation mark in a colour table's comment
            pairs = next(filter(None, map(_under_header, sheets)), [])
        pairs = pairs or _colour_table(lines)
    names: dict[int, str] = {}
    for line, number, name in pairs:
        if not _WHOLE.fullmatch(number):
            raise InputError(f'has "{number}" in row {line}, which is no label. {_EXAMPLE}')
        label = int(re.split("[.,]", number)[0])
        if not is_missing(name) and names.setdefault(label, as_name(name)) != as_name(name):
            raise InputError(
                f'calls the label {label} both "{names[label]}" and "{name}". Keep one of them.'
            )
    if not names:
        raise InputError(f"names no label. {_EXAMPLE}")
    return names


def _under_header(rows: list[list[str]]) -> list[tuple[int, str, str]]:
    """Each row's number, label and name. Nothing if no row is a header."""
    for start, row in enumerate(rows, 1):
        header = [re.sub(r"[\W_]", "", cell).casefold() for cell in row]
        number = next((header.index(word) for word in _NUMBERS if word in header), None)
        names = [header.index(word) for word in _NAMES if word in header]
        name = next((index for index in names if index != number), None)
        if number is not None and name is not None and not row[0].startswith("#"):
            body = ([*map(cleaned, cells), *[""] * len(header)] for cells in rows[start:])
            return [
                (line, cells[number], cells[name])
                for line, cells in enumerate(body, start + 1)
                if cells[name] and (cells[number].isdecimal() or not cells[0].startswith("#"))
            ]
    return []


def _colour_table(lines: list[str]) -> list[tuple[int, str, str]]:
    """Lines of a label, a name without spaces, and a colour."""
    pairs = []
    for number, line in enumerate(lines, 1):
        if words := cleaned(line.partition("#")[0]).split():
            name = re.fullmatch(r"(.*?[^\W\d].*?)(( \d+){3,4})?", " ".join(words[1:]))
            if not name:
                raise InputError(f"has no label with a name in row {number}. {_EXAMPLE}")
            pairs.append((number, words[0], name[1].replace("_", " ")))  # as Slicer reads them
    return pairs


def lookup_table_for(labels: Path, *, shared: bool = True, installed: bool = True) -> Path | None:
    """The table that belongs to a label image by its name and place, if there is one.

    ``shared``: a dseg.tsv beside it counts, whatever the image's name. ``installed``: so does
    FreeSurfer's table in another folder.
    """
    return next(filter(is_file, _candidates(labels, shared, installed)), None)


def without_extension(path: Path) -> str:
    return path.name[: -len(extension_of(path.name) or "") or None]


def _candidates(labels: Path, shared: bool, installed: bool) -> Iterator[Path]:
    stem = without_extension(labels)
    yield from (labels.with_name(stem + end) for end in (".tsv", ".ctbl", ".ctab", ".lut"))
    folders, parts = labels.absolute().parents[:_LEVELS], stem.split("_")
    # BIDS: a table holds for the images below it that have all the parts of its name.
    for folder in folders if parts[-1] == "dseg" else ():
        tables = [*folder.glob("*dseg.tsv"), *folder.glob("*dseg.ctbl")]
        fitting = [table for table in tables if {*table.stem.split("_")} <= {*parts}]
        yield from sorted(fitting, key=lambda t: (-t.stem.count("_"), t.suffix != ".tsv", t.name))
    yield from (labels.with_name(name) for name in ("dseg.tsv", "dseg.ctbl") if shared)
    yield labels.with_name(_FREESURFER)
    if installed and re.search("aseg|aparc|wmparc", stem):
        yield from (folder / _FREESURFER for folder in folders)
        if home := os.environ.get("FREESURFER_HOME"):
            yield Path(home, _FREESURFER)
