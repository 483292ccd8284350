"""What the text of one cell looks like."""

import datetime
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from shapecomplex.errors import Note
from shapecomplex.io.formats import READERS
from shapecomplex.io.references import is_file, is_folder, parse_reference

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null"}
# Among numbers or files these stand for nothing. Among words they may be a group.
PLACEHOLDERS = {"none", "missing", "unknown", ".", "?", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
SHAPE_FILE = re.compile(rf"\S({'|'.join(map(re.escape, READERS))})\s*(#.*)?$", re.IGNORECASE)
OTHER_FILE = re.compile(
    r"\S\.(gz|zip|mih|vtu|vti|mha|mhd|mnc|img|hdr|dcm|json|fcsv"
    r"|mat|npy|npz|txt|csv|tsv|xml|tif|tiff|png|jpg)\s*(#.*)?$",
    re.IGNORECASE,
)
ANY_EXTENSION = re.compile(r"[^@:]*[\w)]\.([a-z][a-z0-9]{1,3})(#.+)?")


class TypedNumber(str):
    """A cell that a workbook stores as a number, so that its decimal mark is not in doubt."""


@dataclass(frozen=True)
class Sheet:
    """The cells of a table, row by row as a spreadsheet shows them."""

    rows: list[list[str]]
    separator: str = ""
    notes: tuple[Note, ...] = ()


def cleaned(text: str) -> str:
    """Without the spaces around it, and the invisible marks that pasting leaves behind."""
    return re.sub("[\ufeff\u200b\u200e\u200f\u202a\u202c\u2060]", "", text).strip()


def as_name(text: str) -> str:
    """Text that looks the same is the same, however its accents and spaces are encoded."""
    return " ".join(unicodedata.normalize("NFC", text).split())


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def is_placeholder(cell: str) -> bool:
    return is_missing(cell) or cell.casefold() in PLACEHOLDERS


def names_shape_file(cell: str) -> bool:
    return bool(SHAPE_FILE.search(cell))


def names_files(cells: list[str], folder: Path) -> bool:
    """Whether a column is meant as files, even if none of them can be found or read."""
    cells = [cell for cell in cells if not is_placeholder(cell)]
    if any(SHAPE_FILE.search(cell) or OTHER_FILE.search(cell) for cell in cells):
        return True
    if cells and all(ANY_EXTENSION.fullmatch(cell) for cell in cells):
        return True
    return any(_is_path(cell, folder) for cell in dict.fromkeys(cells))


def _is_path(cell: str, folder: Path) -> bool:
    if not any(map(str.isalpha, cell)) or "://" in cell:  # a date, a fraction or a web address
        return False
    reference = parse_reference(cell, folder)
    if not re.search(r"[/\\]", reference.file):
        return is_file(reference.path)
    # "left/right" is a word, unless there is a folder "left".
    return is_folder(reference.path.parent) or bool(re.search(r"\.[A-Za-z]\w*$", reference.file))


def cell_text(value: object) -> str:
    """Of a value from a workbook or a DataFrame."""
    match value:
        case None:
            return ""
        case bool():
            return str(value).upper()
        case int() | float() if float(value).is_integer():
            return TypedNumber(int(value))
        case float():
            return TypedNumber(repr(float(value)))
        case datetime.datetime():
            return value.isoformat(" ").removesuffix(" 00:00:00")
    return cleaned(str(value))
