"""Users' text as file names and spreadsheet cells, where it must stay mere text."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

_RESERVED_ON_WINDOWS = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)
_LONGEST = 60  # characters, of up to four bytes each


def file_names(names: Iterable[str]) -> dict[str, str]:
    names = list(names)
    return dict(zip(names, unique_file_names(names), strict=True))


def unique_file_names(names: Iterable[str]) -> list[str]:
    """For each name, one that is valid on every system, and unique even where case is ignored."""
    chosen = []
    taken: set[str] = set()
    for name in names:
        stem = re.sub(r"[^\w .+()-]", "_", unicodedata.normalize("NFC", name))[:_LONGEST]
        stem = stem.strip(" .") or "_"
        if _RESERVED_ON_WINDOWS.match(stem):
            stem = f"_{stem}"
        unique, number = stem, 1
        while unique.casefold() in taken:
            number += 1
            unique = f"{stem}_{number}"
        taken.add(unique.casefold())
        chosen.append(unique)
    return chosen


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Writes UTF-8 with a byte-order mark, without which Excel misreads accents."""
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file).writerows([_cell(value) for value in row] for row in [header, *rows])


def as_cell_text(text: str) -> str:
    """Escapes text that a spreadsheet would run as a formula."""
    return f"'{text}" if text.lstrip(" ").startswith(tuple("=+-@\t\r")) else text


def _cell(value: object) -> str:
    if isinstance(value, str):
        return as_cell_text(value)
    if isinstance(value, float):
        return "" if value != value else f"{value:.12g}"
    return "" if value is None else str(value)
