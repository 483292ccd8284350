"""Opens the images of a diffusion study, in RAS. An error is a predicate."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.files.decoding import checksum, decoding
from shapecomplex.files.diffusion.volume import Volume
from shapecomplex.files.formats import extension_of, mif, nifti, nrrd
from shapecomplex.files.frames import Frame, turn
from shapecomplex.files.label_maps import check_affine
from shapecomplex.files.references import file_bytes, is_file
from shapecomplex.files.remarks import Note, untagged
from shapecomplex.shapes.types import Array


class Format(NamedTuple):
    read: Callable[[bytes, Path], Volume]
    width: Callable[[Path], int]


NIFTI = Format(nifti.read_nifti_volume, nifti.values_per_voxel)
NRRD = Format(nrrd.read_nrrd_volume, nrrd.values_per_voxel)
MIF = Format(mif.read_mif_volume, mif.values_per_voxel)
FORMATS = {
    ".nii": NIFTI,
    ".nii.gz": NIFTI,
    ".nrrd": NRRD,
    ".nhdr": NRRD,
    ".mif": MIF,
    ".mif.gz": MIF,
}


def open_volume(path: Path, told: Frame | None) -> tuple[Volume, str]:
    """The volume and its SHA-256. Its ``frame`` stays the one in which it was stored."""
    with decoding():
        data = file_bytes(path)
        if (own := FORMATS.get(extension_of(path.name) or "")) is None:
            raise InputError(
                "is not a NIfTI, NRRD or MRtrix image, which diffusion data must be. Convert it to "
                f"one of {', '.join(FORMATS)}."
            )
        volume = own.read(data, path)
        sha256 = checksum(data, volume.data_file)
    if volume.values.dtype.kind not in "iuf":
        raise InputError("holds colours or complex numbers. Give the tensors, or FA with V1.")
    if volume.values.ndim < 3:
        raise InputError(f"is a {volume.values.ndim}-D image. Give the whole volume.")
    check_affine(volume.affine)
    frame, notes = settled_frame(volume.frame, told)
    space = None if volume.space is None else in_ras(volume.space, frame)
    affine = in_ras(volume.affine, frame)
    return replace(
        volume, affine=affine, frame=frame, space=space, notes=volume.notes + notes
    ), sha256


def settled_frame(stated: Frame | None, told: Frame | None) -> tuple[Frame, tuple[Note, ...]]:
    frame = stated or told or "lps"
    return frame, () if stated else (untagged(frame),)


def in_ras(matrix: Array, frame: Frame) -> Array:
    """For a matrix that maps to ``frame``."""
    return np.vstack([turn(matrix[:3].T, frame).T, matrix[3:]])


def values_per_voxel(path: Path) -> int:
    """From the header alone. It is 0 for what is no image, or cannot be read."""
    own = FORMATS.get(extension_of(path.name) or "")
    try:
        with decoding():
            return own.width(path) if own and is_file(path) else 0  # a pipe would never end
    except InputError:
        return 0


def may_hold_tensors(path: Path) -> bool:
    return values_per_voxel(path) in (6, 7, 9, 10)
