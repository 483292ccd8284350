"""The width of a metric: one number, or a weighted current's three."""

import re
from collections.abc import Sequence
from typing import Any

from shapecomplex.errors import InputError
from shapecomplex.models.settings import positive


def metric_width(value: Any) -> float | tuple[float, float, float]:
    """A positive number, or three (path, start, end) as a sequence or as "7,10,5" or "7 10 5"."""
    parts = _split(value) if isinstance(value, str) else _listed(value)
    if len(parts) == 1:
        return positive(parts[0])
    if len(parts) != 3:
        raise InputError(
            f"{value!r} holds {len(parts)} numbers. Give one width, or three for a weighted "
            "current (path, start, end), such as 7,10,5."
        )
    path, start, end = map(positive, parts)
    return path, start, end


def _listed(value: Any) -> Sequence[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, list | tuple) else [value]


def _split(text: str) -> list[str]:
    inner = text.strip()
    if inner[:1] + inner[-1:] in ("()", "[]"):
        inner = inner[1:-1].strip()
    parts = re.split(r"\s*[,;]\s*|\s+", inner)
    # In "7,5" and "7,5 10" the comma may be a decimal one. Only in "7,5,10" can it not be.
    if re.search(r"\d,\d", inner) and not (len(parts) == 3 and ",".join(parts) == inner):
        raise InputError(
            f"{text!r} seems to have a decimal comma. Write decimals with a point, such as 7.5, "
            "and a weighted current's three widths as 7.5,10,5."
        )
    return parts
