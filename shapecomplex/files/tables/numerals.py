"""Numbers as they are written in different countries."""

import math
import re
import unicodedata
from collections.abc import Iterable

from shapecomplex.files.tables.cells import TypedNumber


def readings(cell: str) -> dict[str, float]:
    """The cell's value by each decimal mark under which it is a number. "1,234" has two."""
    if isinstance(cell, TypedNumber):
        return dict.fromkeys(".,", float(cell))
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
