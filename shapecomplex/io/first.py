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
from shapecomplex.io.meshes import Cells, Mesh
from shapecomplex.io.references import is_file
from shapecomplex.io.remarks import Remark, about
from shapecomplex.shapes.types import Grid

REFERENCE = "reference"  # the keyword, and the column
_STRUCTURE = r"(?:[LR]_(?:Accu|Amyg|Caud|Cereb|Hipp|Late|Pall|Puta|Thal)|BrStem)"
_NAME = re.compile(rf"(?:(?P<prefix>.*)-)?{_STRUCTURE}_first\.vtk", re.IGNORECASE)
_IMAGES = (".nii.gz", ".nii", ".hdr", ".hdr.gz")
_MOST_OUTSIDE = 0.5  # of its points. A brainstem may well leave the image.
_PLACED = Remark("first-placed", "Meshes of FSL FIRST were placed by their reference images")


def is_first(path: Path) -> bool:
    """By its title, or by its name if another program saved it without stating a frame."""
    if path.suffix.lower() != ".vtk" or not is_file(path):
        return False
    try:
        with path.open("rb") as file:
            head = file.read(400)
    except OSError:
        return False
    is_named = _NAME.fullmatch(path.name) or (
        path.name.lower().endswith("first.vtk") and re.search(rb"POINTS +642 ", head)
    )
    return b"SPACE=" not in head and (b"written using fslvtkio" in head or bool(is_named))


def reference_beside(path: Path) -> Path | None:
    """An image that run_first_all wrote on its input's grid, by the same base name."""
    stems = [escape(path.stem)]
    if (named := _NAME.fullmatch(path.name)) and named["prefix"]:
        corrected = escape(path.stem[: -len("first")]) + "corr"
        stems = [f"{escape(named['prefix'])}_all_*_firstseg", *stems, corrected]
    found = (sorted(path.parent.glob(stem + extension)) for stem in stems for extension in _IMAGES)
    return next((files[0] for files in found if files), None)


def placed(mesh: Mesh, path: Path, reference: Path | None) -> tuple[Mesh, Grid]:
    """In the RAS of its reference image, with that image's grid."""
    if (reference := reference or reference_beside(path)) is None:
        raise InputError(
            "is a mesh of FSL FIRST, so it is in the voxels of an image, and cannot be placed "
            "without it. Give the image that FIRST was run on: in a table as the column "
            f'"{REFERENCE}", or in Python as {REFERENCE}=. If the mesh was converted since, give '
            "it another name and save it from Slicer."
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
            "the image that FIRST was run on. A mesh in scanner space needs none."
        )
    # The map is a mirroring, which would turn the surface inside out.
    polygons = Cells(mesh.polygons.sizes[::-1], mesh.polygons.indices[::-1])
    points, notes = apply_affine(grid.affine, voxels), (*mesh.notes, *notes, _PLACED)
    return replace(mesh, points=points, frame="ras", polygons=polygons, notes=notes), grid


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
