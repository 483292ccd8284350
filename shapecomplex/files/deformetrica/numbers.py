"""Deformetrica's text files of control points, momenta and residuals. An error is a predicate."""

from pathlib import Path

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.files.meshes import FARTHEST_MM
from shapecomplex.files.references import file_bytes
from shapecomplex.files.tables.decoding import decode_text
from shapecomplex.shapes.types import Array

Line = tuple[int, list[str]]


def read_rows(path: Path, columns: int) -> Array:
    return _numbers(_lines(path), columns)


def read_points(path: Path, dimension: int) -> Array:
    """With three coordinates, whatever the dimension."""
    return padded(_bounded(read_rows(path, dimension)))


def read_momenta(path: Path, subjects: int, points: int, dimension: int) -> Array:
    """A line of three sizes comes first, which one subject's may lack."""
    lines, wanted = _lines(path), [subjects, points, dimension]
    # Sizes and one row too few are as many lines as the momenta alone.
    sized = [words for _, words in lines[:1]] in (
        [["1", str(count), "3"]] for count in (points, points - 1)
    )
    if subjects > 1 or len(lines) != points or sized:
        words = lines.pop(0)[1] if lines else []
        if len(words) != 3 or not all(word.isdecimal() for word in words):
            raise InputError(f'does not begin with its sizes, "{subjects} {points} {dimension}".')
        if [int(word) for word in words] != wanted:
            raise InputError(
                "holds momenta of {} subjects at {} control points in {}-D, and the project has "
                "{} subjects and {} control points in {}-D. Give the XML files that it was made "
                "with.".format(*words, *wanted)
            )
    if len(lines) != subjects * points:
        raise InputError(
            f"has {len(lines)} rows of momenta, and not {subjects * points}. Copy it again."
        )
    return padded(_bounded(_numbers(lines, dimension))).reshape(subjects, points, 3)


def padded(rows: Array) -> Array:
    return np.pad(rows, ((0, 0), (0, 3 - rows.shape[1])))


def rows_text(rows: Array) -> str:
    return "".join(" ".join(map(repr, row)) + "\n" for row in (rows + 0.0).tolist())


def momenta_text(momenta: Array) -> str:
    return "{} {} {}\n".format(*momenta.shape) + "".join("\n" + rows_text(m) for m in momenta)


def _lines(path: Path) -> list[Line]:
    data = file_bytes(path)
    try:
        text = decode_text(data, lambda _: 0)[0]
    except InputError:
        raise InputError("is not text. Give a text file with a row of numbers a line.") from None
    split = (line.partition("#")[0].split() for line in text.splitlines())
    return [(number, words) for number, words in enumerate(split, 1) if words]


def _numbers(lines: list[Line], columns: int) -> Array:
    rows = []
    for number, words in lines:
        try:
            rows.append([float(word) for word in words])
        except ValueError:
            rows.append([])
        if len(rows[-1]) != columns or not np.isfinite(rows[-1]).all():
            raise InputError(
                f'has "{" ".join(words)[:60]}" in line {number}. Give {columns} finite numbers a '
                "line, with decimal points and spaces between them."
            )
    if not rows:
        raise InputError("holds no numbers. Copy it again from its source.")
    return np.array(rows)


def _bounded(rows: Array) -> Array:
    if (largest := np.abs(rows).max()) > FARTHEST_MM:
        raise InputError(f"has a value of {largest:.1e}. Copy it again from its source.")
    return rows
