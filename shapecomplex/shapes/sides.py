"""Left and right: a shape's mirror image, which rows to mirror, and which structures pair up."""

import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from shapecomplex.errors import InputError, Note, Problems, suggestion
from shapecomplex.shapes.types import (
    Current,
    Grid,
    HybridPoints,
    Shape,
    Surface,
    grid_of,
    hybrid_points,
)

Columns: TypeAlias = Mapping[str, Mapping[str, str | float]]  # by name, then by subject

SIDES = ("left", "right")
MIRRORED_ROWS = "mirrored-rows"  # the code of the note
MIRROR = np.diag([-1.0, 1.0, 1.0, 1.0])  # in the plane x = 0 of RAS
_FLIP = MIRROR.diagonal()[:3]
_SESSION = re.compile(r"^(sub-[^\W_]+)[_/ ](?:.*_)?(?:ses|run)-.*")  # a BIDS id of one scan


def mirror_image(shape: Shape) -> Shape:
    """The shape with x negated. Points keep their order, and what faced outward still does."""
    points = shape.points * _FLIP
    if isinstance(shape, Surface):
        return Surface(points, shape.triangles[:, ::-1])
    if isinstance(shape, Current):
        return Current(points, shape.vectors * _FLIP, shape.kind)
    if isinstance(shape, HybridPoints):
        grid = grid_of(shape)
        grid = grid and Grid(MIRROR @ grid.affine, grid.size)
        return hybrid_points(points, shape.axes * _FLIP, shape.values, shape.diffusivities, grid)
    return shape.with_points(points)


def mirrored_rows(notes: Iterable[Note]) -> set[str]:
    """The rows that are mirror images of their files, from the notes of a study or a result."""
    return {row for note in notes if note.code == MIRRORED_ROWS for row in note.subjects}


def with_mirrored_rows(notes: Iterable[Note], rows: Collection[str]) -> tuple[Note, ...]:
    """The notes, with one that names these rows in place of any earlier one."""
    text = (
        "Mirrored from left to right: {subjects}. Their fitted shapes, maps and transforms are "
        "mirrored too, and do not overlay their files. Those in a finding's folder images do."
    )
    others = tuple(note for note in notes if note.code != MIRRORED_ROWS)
    return (*others, Note(MIRRORED_ROWS, text, rows, severity="info")) if rows else others


# Which rows


def as_selection(given: Any) -> dict[str, Any]:
    """``{column: value}``, from that or from the text "column=value"."""
    return _as_dict(given, "which rows to mirror", "a column and its value, such as side=left")


def selected_rows(
    where: Mapping[str, Any], subjects: Collection[str], covariates: Columns
) -> list[str]:
    """The subjects that have one of the given values in every given column."""
    columns = {"subject": {subject: subject for subject in subjects}, **covariates}
    problems, rows = Problems(), list(subjects)
    for name, wanted in where.items():
        with problems.collect():
            if (column := known_name(name, columns)) is None:
                known = suggestion(str(name), columns)
                raise InputError(f'The study has no column "{name}" to mirror by. {known}')
            labels = _wanted_labels(column, wanted, columns[column].values())
            rows = [row for row in rows if label(columns[column].get(row, "")) in labels]
    problems.raise_any()
    if not rows:
        raise InputError(
            f"No row has the given values of {' and '.join(where)} at once, so there is nothing "
            "to mirror. Choose the rows by one column."
        )
    return rows


def _wanted_labels(column: str, wanted: Any, values: Iterable[str | float]) -> set[str]:
    known = sorted(set(map(label, values)))
    if isinstance(wanted, str):
        wanted = [wanted] if known_name(wanted, known) else wanted.split(",")
    problems, labels = Problems(), set()
    for value in list(wanted) or [""] if isinstance(wanted, Iterable) else [wanted]:
        spellings = {label(value).casefold()}
        with suppress(TypeError, ValueError):  # "1.0" is the group coded 1
            spellings |= set() if label(value) in known else {label(float(value))}
        # Ids are exact. A covariate's "Left" and "left" are one side.
        exact = column == "subject" and label(value) in known
        found = {label(value)} if exact else {k for k in known if k.casefold() in spellings}
        if not found:
            problems.add(
                f'No row has "{label(value)}" as {column}, so there is nothing to mirror. '
                + suggestion(label(value), known)
            )
        labels |= found
    problems.raise_any()
    return labels


# Which structures


def as_pairs(given: Any) -> dict[str, Any]:
    """``{name: (left, right)}``, from that or from the text "name=left,right"."""
    example = "a name and two structures, such as hippocampus=LEFT,RIGHT"
    return _as_dict(given, "which structures pair up", example)


def checked_pairs(given: Any, structures: Collection[str]) -> dict[str, tuple[str, str]]:
    """By the pair's name, its left and its right structure as the study spells them."""
    problems, pairs = Problems(), dict[str, tuple[str, str]]()
    for name, pair in as_pairs(given).items():
        with problems.collect(f'The sides of "{name}"'):
            pairs[name] = _checked_pair(pair, structures)
    named = [structure for pair in pairs.values() for structure in set(pair)]
    for structure in (s for s in structures if named.count(s) > 1):
        problems.add(f'"{structure}" is a side of several pairs. Name it in one.')
    problems.raise_any()
    return pairs


def _checked_pair(pair: Any, structures: Collection[str]) -> tuple[str, str]:
    names = pair.split(",") if isinstance(pair, str) else pair
    if isinstance(names, Mapping) and set(names) == set(SIDES):
        names = [names[side] for side in SIDES]
    if not isinstance(names, list | tuple) or len(names) != 2:
        raise InputError(f"{pair!r} is not two structures. Give the left one, then the right one.")
    problems, found = Problems(), []
    for name in names:
        found.append(known_name(name, structures) or "")
        if not found[-1]:
            known = suggestion(label(name), structures)
            problems.add(f'the study has no structure "{label(name)}". {known}')
    problems.raise_any()
    left, right = found
    if _side_in(left) == "right" and _side_in(right) == "left":
        raise InputError(
            f'"{left}" is given as the left one, and "{right}" as the right one. Give the left '
            "one first."
        )
    return left, right


def _side_in(name: str) -> str | None:
    """The side that a name such as "Left-Amygdala", "lh.pial" or "femur_R" states."""
    words = set(re.findall(r"[^\W\d_]+", name.casefold()))
    stated = [side for side in SIDES if words & {side, side[0], f"{side[0]}h"}]
    return stated[0] if len(stated) == 1 else None


def people_of(subjects: Iterable[str], given: Mapping[str, str | float]) -> dict[str, str]:
    """Each subject's person: as given, or else that of a BIDS id, or else the subject itself."""
    return {s: label(given[s]) if s in given else _SESSION.sub(r"\1", s) for s in subjects}


def known_name(name: object, known: Collection[str]) -> str | None:
    """The one of ``known`` that is meant, whatever the case."""
    text = str(name).strip()
    alike = [other for other in known if other.casefold() == text.casefold()]
    return text if text in known else alike[0] if len(alike) == 1 else None


def label(value: object) -> str:
    """A covariate's value as it would be typed."""
    return f"{value:.15g}" if isinstance(value, float) else str(value).strip()


def _as_dict(given: Any, what: str, example: str) -> dict[str, Any]:
    found = given
    if isinstance(given, str):
        found = given.split(";")
    if isinstance(found, list | tuple) and all(isinstance(p, str) and "=" in p for p in found):
        found = dict(part.split("=", 1) for part in found)
    if not isinstance(found, Mapping) or not found or not all(map(label, found)):
        raise InputError(f"{given!r} does not say {what}. Give {example}.")
    return {label(name): value for name, value in found.items()}
