"""Recognises diffusion data among the files of a folder of subjects."""

import re
from pathlib import Path

from shapecomplex.files.diffusion.columns import FA, TENSOR, V1, holds_shapes
from shapecomplex.files.diffusion.images import values_per_voxel

Found = tuple[str, str, Path]  # a subject, a structure and its file
# What a tensor fit leaves beside the tensors. None of it is a region.
BY_PRODUCTS = {FA, V1, *"v2 v3 l1 l2 l3 md ad rd adc ga mo mode s0 sse b0 evals".split()}


def named_for_diffusion(found: list[Found]) -> list[Found]:
    """With "dti_tensor" or "dti_FA" under the names of a study table's columns."""
    files: dict[str, list[Path]] = {}
    for _, structure, file in found:
        files.setdefault(structure, []).append(file)
    widths = {name: [values_per_voxel(file) for file in own] for name, own in files.items()}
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
