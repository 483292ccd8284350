"""The columns "scan" and "parcellation" of a table, whose files are no structures."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from shapecomplex.errors import InputError, Note
from shapecomplex.io.decoding import decode, decoding
from shapecomplex.io.diffusion.columns import TENSOR, V1
from shapecomplex.io.formats import IMAGES
from shapecomplex.io.label_maps import LabelMap, label_names, prepared
from shapecomplex.io.parcellations import labels_vertices
from shapecomplex.io.references import Reference, parse_reference
from shapecomplex.io.tables.cells import is_placeholder
from shapecomplex.io.tables.layout import Table
from shapecomplex.shapes.anatomy import PARCELLATION, SCAN, AnatomyFiles

_FULLEST = 0.9  # of an image, that a structure fills


def role_of(column: str) -> tuple[str, str] | None:
    """SCAN or PARCELLATION, and any structure, as in "parcellation:cortex"."""
    role, _, structure = map(str.strip, column.partition(":"))
    role = role.casefold()
    return (role, structure) if role == PARCELLATION or (role, structure) == (SCAN, "") else None


def anatomy_columns(
    table: Table, of_files: Sequence[str], folder: Path, notes: list[Note]
) -> list[str]:
    """Those of these columns that hold anatomy. A structure may have such a name too."""
    named = {column: own[0] for column in of_files if (own := role_of(column))}
    if len(named) == len(of_files) == 1:
        return []
    masks, found = any(column.casefold() in (TENSOR, V1) for column in of_files), []
    for column, role in named.items():
        cells = (row.cells[column] for row in table.rows)
        files = [parse_reference(cell, folder) for cell in cells if not is_placeholder(cell)]
        if not _holds_shapes(files, role, masks):
            found.append(column)
        elif not any(file.selector or not _is_image(file) for file in files):
            text = (
                'The column "{column}" holds masks or label maps, so it is a structure. To take '
                "them as each subject's {role}, remove it, and add it after the fit with "
                "shapecomplex anatomy."
            )
            notes.append(Note("anatomy-is-a-structure", text, column=column, role=role))
    return found if len(found) < len(of_files) else [c for c in found if named[c] == SCAN]


def _is_image(file: Reference) -> bool:
    return file.path.name.lower().endswith(tuple(IMAGES))


def _holds_shapes(files: Sequence[Reference], role: str, masks: bool) -> bool:
    """By most of three files, so that one odd file does not decide by standing first."""
    if any(file.selector for file in files):
        return True
    if any(labels_vertices(file.path) for file in files):
        return False
    votes = {True: 0, False: 0}
    for path in sorted(file.path for file in files):
        if (vote := _holds_shape(path, role, masks)) is not None:
            votes[vote] += 1
            if votes[vote] == 2:
                break
    return votes[True] > votes[False]


def _holds_shape(path: Path, role: str, masks: bool) -> bool | None:
    """None if the file cannot tell. A parcellation has several labels."""
    try:
        content = decode(path)[0]
    except InputError:
        return None
    if not isinstance(content, LabelMap):
        return True
    if not content.voxels.any():
        return None
    if role == SCAN and masks and _is_probability(content):
        return True
    try:
        with decoding():
            labels = label_names(prepared(content))
    except InputError:
        return False
    if role == PARCELLATION:
        return len(labels) < 2
    return bool(np.count_nonzero(content.voxels) < _FULLEST * content.voxels.size)


def _is_probability(image: LabelMap) -> bool:
    """Which is near 1 in most of its region, unlike FA."""
    region = image.voxels[image.voxels >= 0.5]
    return bool(len(region) and region.max() <= 1.25 and np.median(region) > 0.9)


def anatomy_files(table: Table, columns: Sequence[str], folder: Path) -> dict[str, AnatomyFiles]:
    """By subject, with absolute paths."""
    found: dict[str, AnatomyFiles] = {}
    for row in table.rows if columns else ():
        own = found[row.subject] = {}
        for column in (column for column in columns if not is_placeholder(row.cells[column])):
            role = role_of(column)
            assert role
            file = parse_reference(row.cells[column], folder.absolute())
            # Nothing is picked from such a file, so a #label is left for the reader to refuse.
            own[role] = Path(f"{file.path}#{file.selector}") if file.selector else file.path
    return found
