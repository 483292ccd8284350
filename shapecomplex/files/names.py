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
    """With a byte-order mark, without which Excel misreads accents."""
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file).writerows([_cell(value) for value in row] for row in [header, *rows])


def _cell(value: object) -> str:
    if isinstance(value, str):  # a spreadsheet would run these as formulas
        return f"'{value}" if value.lstrip(" ").startswith(tuple("=+-@\t\r")) else value
    if isinstance(value, float):
        return "" if value != value else f"{value:.12g}"
    return "" if value is None else str(value)
