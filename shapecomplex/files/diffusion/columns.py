"""Which columns of a study table hold diffusion data."""

from collections.abc import Sequence
from pathlib import Path

from shapecomplex.errors import InputError
from shapecomplex.files.diffusion.images import FORMATS, values_per_voxel
from shapecomplex.files.reading import ShapeFile
from shapecomplex.files.references import parse_reference
from shapecomplex.files.tables.cells import is_placeholder
from shapecomplex.files.tables.layout import Table

TENSOR, FA, V1 = "tensor", "fa", "v1"


def diffusion_columns(table: Table, structures: list[str], folder: Path) -> list[str]:
    """The column of tensors, or those of FA and V1, or none."""
    named = {own.casefold(): own for own in structures if own.casefold() in (TENSOR, FA, V1)}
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
    """V1 is also a part of the cortex, and a tensor a muscle. So the content decides."""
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
