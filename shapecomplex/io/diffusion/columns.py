"""Which columns of a study table, or files of a folder, hold diffusion data."""

import re
from collections.abc import Sequence
from pathlib import Path

from shapecomplex.errors import InputError
from shapecomplex.io.diffusion.images import FORMATS, values_per_voxel
from shapecomplex.io.reading import ShapeFile
from shapecomplex.io.references import parse_reference
from shapecomplex.io.tables.cells import is_placeholder
from shapecomplex.io.tables.layout import Table

TENSOR, FA, V1 = "tensor", "fa", "v1"
Found = tuple[str, str, Path]  # a subject, a structure and its file
# What a tensor fit leaves beside the tensors. None of it is a region.
BY_PRODUCTS = {FA, V1, *"v2 v3 l1 l2 l3 md ad rd adc ga mo mode s0 sse b0 evals".split()}


def diffusion_columns(table: Table, structures: list[str], folder: Path) -> list[str]:
    """The column of tensors, or those of FA and V1, or none."""
    named = {name.casefold(): name for name in structures if name.casefold() in (TENSOR, FA, V1)}
    found = {}
    for name, column in named.items():
        cells = [row.cells[column] for row in table.rows]
        paths = [parse_reference(c, folder).path for c in cells if not is_placeholder(c)]
        if not holds_shapes(paths):
            found[name] = column
    if found and TENSOR not in found and FA in named and V1 in named:
        return [named[FA], named[V1]]  # the reading will say what is wrong with either
    if TENSOR in found and len(found) > 1:
        others = " and ".join(f'"{found[name]}"' for name in (FA, V1) if name in found)
        raise InputError(
            f'{table.name}: the column "{found[TENSOR]}" gives FA and the axes already. '
            f'Remove {others}, or else "{found[TENSOR]}".'
        )
    if len(found) == 1 and TENSOR not in found:
        ((name, column),) = found.items()
        lacking = '"v1" of principal eigenvectors' if name == FA else '"fa" of FA maps'
        raise InputError(
            f'{table.name}: the column "{column}" needs a column {lacking} beside it. Add that, or '
            'give tensors in a column "tensor".'
        )
    return [found[name] for name in (TENSOR, FA, V1) if name in found]


def holds_shapes(paths: Sequence[Path]) -> bool:
    """Whether the files are shapes, by content: "V1" and "tensor" may also name anatomy."""
    widths = [values_per_voxel(path) for path in paths]
    if any(width > 1 for width in widths):
        return False
    if 1 not in widths:  # no image can be read, so only the names are left to go by
        return not any(path.name.lower().endswith(tuple(FORMATS)) for path in paths)
    try:
        ShapeFile(paths[widths.index(1)])
    except InputError:
        return False
    return True


def named_for_diffusion(found: list[Found]) -> list[Found]:
    """Renames "dti_tensor" to "tensor" and so on, and drops the other outputs of the fit."""
    files: dict[str, list[Path]] = {}
    for _, structure, file in found:
        files.setdefault(structure, []).append(file)
    widths = {name: [values_per_voxel(file) for file in paths] for name, paths in files.items()}
    tensors = [name for name in files if all(map(_is_tensor, widths[name], files[name]))]
    ending = {name: re.split(r"[\W_]", name.casefold())[-1] for name in files}
    maps = [name for name in files if ending[name] in BY_PRODUCTS and not holds_shapes(files[name])]
    pair = {name: ending[name] for name in maps if ending[name] in (FA, V1)}
    if not tensors and sorted(pair.values()) != [FA, V1]:
        return found
    columns = dict.fromkeys(tensors, TENSOR) or pair
    unused = {*maps, *(name for name in files if max(widths[name]) > 1)} - columns.keys()
    return [(s, columns.get(name, name), file) for s, name, file in found if name not in unused]


def _is_tensor(width: int, file: Path) -> bool:
    """In NIfTI, seven or more volumes are likelier a diffusion-weighted series."""
    return width == 6 or (width in (7, 9, 10) and file.suffix.lower() in (".nrrd", ".nhdr"))
