"""The meshes of FSL's FIRST, which are in the scaled voxels of the image that it was given."""

import re
from dataclasses import replace
from functools import lru_cache
from glob import escape
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes

from shapecomplex.errors import InputError
from shapecomplex.io.decoding import decode
from shapecomplex.io.diffusion.images import in_ras
from shapecomplex.io.label_maps import LabelMap, check_affine
from shapecomplex.io.meshes import Mesh
from shapecomplex.io.references import is_file
from shapecomplex.io.remarks import Remark, about
from shapecomplex.shapes.types import Grid

REFERENCE = "reference"  # the keyword, and the column
_STRUCTURE = r"(?:[LR]_(?:Accu|Amyg|Caud|Cereb|Hipp|Late|Pall|Puta|Thal)|BrStem)"
_NAME = re.compile(rf"(?:(?P<prefix>.*)-)?{_STRUCTURE}_first\.vtk", re.IGNORECASE)
_TITLE = b"written using fslvtkio"
_IMAGES = (".nii.gz", ".nii", ".hdr", ".hdr.gz")
_MOST_OUTSIDE = 0.5  # of its points. A brainstem may well leave the image.
_PLACED = Remark("first-placed", "Meshes of FSL FIRST were placed by their reference images")


def is_first(path: Path) -> bool:
    """By its title, or by its name if another program saved it without stating a frame."""
    head = _head(path)
    is_named = _NAME.fullmatch(path.name) or (
        path.name.lower() == "first.vtk" and re.search(rb"POINTS +642 ", head)
    )
    return bool(head) and b"SPACE=" not in head and (_TITLE in head or bool(is_named))


def needs_reference(mesh: Mesh, path: Path) -> bool:
    """FSL's coordinates are positive, so a mesh that lies elsewhere has been converted."""
    return is_first(path) and (_TITLE in _head(path) or bool((mesh.points.sum(axis=0) > 0).all()))


def _head(path: Path) -> bytes:
    if path.suffix.lower() != ".vtk" or not is_file(path):
        return b""
    try:
        with path.open("rb") as file:
            return file.read(400)
    except OSError:
        return b""


def reference_beside(path: Path) -> Path | None:
    """An image that run_first_all wrote on its input's grid, or that input, by their names."""
    if _TITLE not in _head(path):  # whoever saved it again may have moved it too
        return None
    stems = [escape(path.stem)]
    if (named := _NAME.fullmatch(path.name)) and named["prefix"]:
        corrected = escape(path.stem[: -len("first")]) + "corr"
        stems = [f"{escape(named['prefix'])}_all_*_firstseg", *stems, corrected]
        if is_file(path.with_name(f"{named['prefix']}_to_std_sub.mat")):  # named after the input
            stems.append(escape(named["prefix"]))
    found = (sorted(path.parent.glob(stem + extension)) for stem in stems for extension in _IMAGES)
    return next((files[0] for files in found if files), None)


def likely_inputs(path: Path) -> list[Path]:
    """The names that the scan of a mesh has, if it is called like FIRST's output."""
    prefix = named["prefix"] if (named := _NAME.fullmatch(path.name)) else None
    return [path.with_name(prefix + extension) for extension in _IMAGES] if prefix else []


def placed(mesh: Mesh, path: Path, reference: Path | None) -> tuple[Mesh, Grid]:
    """In the RAS of its reference image, with that image's grid."""
    if (reference := reference or reference_beside(path)) is None:
        give = (
            f'the image that FIRST was run on: in a table as the column "{REFERENCE}", or in '
            f"Python as {REFERENCE}=."
        )
        if _TITLE in _head(path):
            raise InputError(
                "is a mesh of FSL FIRST, so it is in the voxels of an image, and cannot be placed "
                f"without it. Give {give} Or put FIRST's own images beside it."
            )
        raise InputError(
            "is named like a mesh of FSL FIRST, but another program saved it. If it is in scanner "
            f"space, give it another name. If it is still in FIRST's voxels, give {give}"
        )
    with about(f"has the reference image {reference}, which"):
        grid, notes = _grid(reference, reference.stat().st_mtime_ns if is_file(reference) else 0)
    voxels = mesh.points / voxel_sizes(grid.affine)
    if np.linalg.det(grid.affine) > 0:  # FSL's axes are always left-handed
        voxels[:, 0] = grid.size[0] - 1 - voxels[:, 0]
    if ((voxels < -0.5) | (voxels > np.subtract(grid.size, 0.5))).any(
        axis=1
    ).mean() > _MOST_OUTSIDE:
        raise InputError(
            f"lies outside its reference image {reference}, if it is in FSL's coordinates. Give "
            "the image that FIRST was run on. If the mesh is in scanner space, give it another "
            "name, and no reference."
        )
    # FIRST's triangles face inward, so this mirroring turns them outward.
    points, notes = apply_affine(grid.affine, voxels), (*mesh.notes, *notes, _PLACED)
    return replace(mesh, points=points, frame="ras", notes=notes), grid


@lru_cache(maxsize=16)
def _grid(path: Path, changed: int) -> tuple[Grid, tuple[Remark, ...]]:
    """All meshes of a subject have one reference."""
    image = decode(path)[0]
    if not isinstance(image, LabelMap) or image.voxels.ndim < 3:
        raise InputError("is no 3-D image. Give the scan that FIRST was run on.")
    check_affine(image.affine)
    x, y, z = image.voxels.shape[:3]
    doubts = tuple(note for note in image.notes if note.loss)
    return Grid(in_ras(image.affine, image.frame or "lps"), (x, y, z)), doubts
