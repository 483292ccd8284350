"""A ShapeWorks project as a study table.

A project lists each shape several times, under a prefix for each stage and in that stage's space.
Only one stage can be a study's structures.
"""

import json
import re
from dataclasses import replace
from pathlib import PureWindowsPath

from shapecomplex.errors import InputError, Note
from shapecomplex.io import limits
from shapecomplex.io.formats import extension_of
from shapecomplex.io.tables.cells import OTHER_FILE, Sheet, cell_text, names_shape_file
from shapecomplex.io.tables.decoding import decode_text

EXTENSION = ".swproj"
_ORIGINAL, _GROOMED, _LOCAL, _WORLD, _TRANSFORM = "original", "groomed", "local", "world", "matrix"
_STAGES = {  # a prefix is followed by the name of a domain, which is a structure
    _ORIGINAL: "shape|segmentation|mesh|contour",
    _GROOMED: "groomed_contour|groomed",
    _LOCAL: "local_particles",
    _WORLD: "world_particles",
    _TRANSFORM: "alignment|procrustes|transform",
    "other": "landmarks_file|constraints|image|feature",
}
_FLAGS = ("fixed", "excluded")
Columns = dict[str, dict[int, str]]  # by stage and index: the domain


def read_project(data: bytes) -> Sheet:
    """The subjects of a .swproj file, which is JSON, as the rows of a sheet."""
    try:
        project = json.loads(decode_text(data, lambda _: 0)[0])
    except (ValueError, RecursionError) as error:
        raise InputError("is damaged, or is no project of ShapeWorks. Save it again.") from error
    subjects = project.get("data") if isinstance(project, dict) else None
    if not (subjects and isinstance(subjects, list) and all(isinstance(s, dict) for s in subjects)):
        raise InputError('lists no subjects under "data". Add them in ShapeWorks, and save it.')
    header = list(dict.fromkeys(key for subject in subjects for key in subject))
    limits.check_table(len(subjects), len(header))
    return Sheet([header, *([_text(subject.get(key)) for key in header] for subject in subjects)])


def _text(value: object) -> str:
    return cell_text(value if isinstance(value, float | bool | None) else str(value))


def is_header(cells: list[str]) -> bool:
    return any(_stage(name)[0] in (_ORIGINAL, _GROOMED, _LOCAL, _WORLD) for name in cells)


def as_study(sheet: Sheet, top: int, has_ids: bool, is_project: bool) -> Sheet:
    """With one stage and a column of ids, if the row ``top`` is the header of a project.

    ``is_project`` tells that it surely is. Rows and columns are emptied and not removed, so that
    they keep their numbers in messages.
    """
    width = max(max((i for i, cell in enumerate(row, 1) if cell), default=0) for row in sheet.rows)
    limits.check_table(sum(map(any, sheet.rows)), width)
    rows = [row[:width] + [""] * (width - len(row)) if any(row) else [] for row in sheet.rows]
    header = rows[top]
    body = [row for row in rows[top + 1 :] if any(row) and (any(row[1:]) or row[0][0] != "#")]
    columns = _columns(header, body)
    keys = list(map(_key, header))
    named = keys.index("name") if "name" in keys else None
    first = next(i for i, name in enumerate(header) if name)
    # A table of the user's own starts with its ids, whatever it calls them.
    is_own = any(first in stage for stage in columns.values()) or header[first].startswith("group_")
    is_project |= _has_copies(columns) or (not has_ids and (is_own or keys[first] in _FLAGS))
    marked = _marked(rows, top, keys.index("excluded")) if "excluded" in keys else []
    if marked and not is_project:
        text = 'Rows marked "excluded" are studied too: {rows}. Remove them to leave them out.'
        return replace(sheet, notes=(*sheet.notes, Note("excluded-kept", text, rows=marked)))
    if not is_project or not (kept := _shapes(columns, body)):
        return sheet
    notes, spare = list(sheet.notes), {i for stage in columns.values() for i in stage} - {*kept}
    if spare:
        text = (
            "Of this ShapeWorks project, {kept:all} were read. Left out: {spare:all}. To study one "
            "of those, list it in a table without the others."
        )
        names = {"kept": [header[i] for i in kept], "spare": [header[i] for i in sorted(spare)]}
        notes.append(Note("shapeworks-columns", text, (), severity="info", **names))
    spare |= {i for i, name in enumerate(keys) if name in _FLAGS}
    if "excluded" in keys:
        notes += _exclude(rows, top, keys.index("excluded"))
        body = [row for row in body if row]
    if not has_ids:
        for row, subject in zip(body, _ids(body, named, kept), strict=True):
            row.append(subject)
        header.append("subject")
        spare |= set() if named is None else {named}
    for row in (header, *body):
        row[:] = ["" if index in spare else cell for index, cell in enumerate(row)]
    return replace(sheet, rows=rows, notes=tuple(notes))


def _key(name: str) -> str:
    return "_".join(name.casefold().split())


def _stage(name: str) -> tuple[str, str]:
    """A column's stage and domain, or nothing. Old projects have particles without a domain."""
    for stage, prefixes in _STAGES.items():
        domain = "(?:_(.+))?" if stage in (_LOCAL, _WORLD) else "_(.+)"
        if (found := re.fullmatch(f"(?:{prefixes}){domain}", _key(name))) and not _is_file(name):
            return stage, found[1] or ""
    return "", ""


def _is_file(cell: str) -> bool:
    return names_shape_file(cell) or bool(OTHER_FILE.search(cell))


def _columns(header: list[str], body: list[list[str]]) -> Columns:
    """By their cells too, since "image_quality" may well be a covariate."""
    columns: Columns = {stage: {} for stage in _STAGES}
    for index, (stage, domain) in enumerate(map(_stage, header)):
        fits = (lambda cell: len(cell.split()) in (12, 16)) if stage == _TRANSFORM else _is_file
        if stage and any(fits(row[index]) for row in body):
            columns[stage][index] = domain
    return columns


def _has_copies(columns: Columns) -> bool:
    """What tells a project from a table of the user's own with a column "shape_left"."""
    domains = set(columns[_ORIGINAL].values())
    twins = domains & {*columns[_GROOMED].values(), *columns[_TRANSFORM].values()}
    return bool(twins or columns[_LOCAL] or columns[_WORLD])


def _shapes(columns: Columns, body: list[list[str]]) -> list[int]:
    """The earliest stage that holds shapes. A groomed image is a map of distances."""
    images = any(".nrrd" in row[i] or ".nii" in row[i] for i in columns[_GROOMED] for row in body)
    order = (_LOCAL, _WORLD, _GROOMED) if images else (_GROOMED, _LOCAL, _WORLD)
    stage = next((columns[stage] for stage in (_ORIGINAL, *order) if columns[stage]), {})
    return sorted({domain: index for index, domain in reversed(stage.items())}.values())


def _marked(rows: list[list[str]], top: int, column: int) -> list[str]:
    """The numbers of the rows with a yes in the column."""
    below = enumerate(rows[top + 1 :], top + 2)
    return [str(n) for n, row in below if row and row[column].casefold() in ("true", "1", "yes")]


def _exclude(rows: list[list[str]], top: int, column: int) -> list[Note]:
    for number in (numbers := _marked(rows, top, column)):
        rows[int(number) - 1].clear()
    text = "The rows that the project marks as excluded were left out: {rows}."
    return [Note("shapeworks-excluded", text, severity="info", rows=numbers)] if numbers else []


def _ids(body: list[list[str]], named: int | None, shapes: list[int]) -> list[str]:
    """Each row's name, or else that of its first file, as in ShapeWorks.

    Where files such as s01/seg.nrrd are named alike, their folders tell them apart.
    """
    names = [row[named] if named is not None else "" for row in body]
    paths = []
    for row in body:
        path = PureWindowsPath(next((row[i] for i in shapes if row[i]), "").partition("#")[0])
        stem = path.name[: -len(extension_of(path.name) or path.suffix) or None]
        paths.append([*path.parent.parts, stem])
    ids = [name or path[-1] for name, path in zip(names, paths, strict=True)]
    if len(set(ids)) == len(ids) or ids != [path[-1] for path in paths]:
        return ids
    common = set(paths[0]).intersection(*paths)
    return ["_".join(part for part in path if part not in common) or path[-1] for path in paths]
