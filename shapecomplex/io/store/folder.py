"""The names of a result folder's files, its summary, and the writing of JSON and tables."""

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.io.names import write_csv

FORMAT, FORMAT_VERSION = "shapecomplex-result", 10
# ARRAYS holds all that is read back, and the other files are for people.
SUMMARY, ARRAYS, REPORT, CHECKPOINT = "summary.json", "arrays.npz", "report.html", "checkpoint.npz"
NORMS = "norms.json"  # marks a folder of norms

Rows: TypeAlias = Sequence[Mapping[str, Any]]  # of a table, each by column


def run_in(folder: Path) -> str | None:
    try:
        return str(read_summary(folder).get("run"))
    except InputError:
        return None


def read_summary(folder: Path) -> dict[str, Any]:
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
    except (OSError, ValueError, RecursionError):
        summary = None
    if not isinstance(summary, dict) or summary.get("format") != FORMAT:
        cause = (
            f"its {SUMMARY} is missing or damaged" if folder.is_dir() else "there is no such folder"
        )
        if (folder / NORMS).exists():
            cause = "it holds norms"
        if (folder / CHECKPOINT).exists():
            raise InputError(
                f"{folder} is not a result yet: its fit was interrupted, or is still running. To "
                "go on with it, run its command with --resume."
            )
        raise InputError(f"{folder} is not a result: {cause}. Give the folder that a fit wrote.")
    return summary


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    path.write_text(json.dumps(_as_json(content), indent=2, ensure_ascii=False), "utf-8")


def _as_json(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _as_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def write_rows(path: Path, rows: Rows) -> None:
    """No rows give no file."""
    if header := list(dict.fromkeys(name for row in rows for name in row)):
        write_csv(path, header, [list(map(row.get, header)) for row in rows])


def rows_from(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> Rows:
    return [dict(zip(header, row, strict=True)) for row in rows]
