"""Opens the images of a diffusion study in RAS, and resamples its masks onto their voxels."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy.ndimage import affine_transform

from shapecomplex.errors import InputError
from shapecomplex.io.decoding import checksum, decode, decoding
from shapecomplex.io.diffusion.volume import Volume
from shapecomplex.io.formats import extension_of, gipl, metaimage, mif, minc, nifti, nrrd
from shapecomplex.io.frames import Frame, turn
from shapecomplex.io.label_maps import (
    ROUNDING,
    LabelMap,
    bounding_box,
    check_affine,
    label_mask,
    label_names,
    prepared,
)
from shapecomplex.io.named_labels import by_numbers
from shapecomplex.io.references import file_bytes, is_file
from shapecomplex.io.remarks import Remark, untagged
from shapecomplex.shapes.types import Array

MOST_SAMPLES = 4  # along each edge of a voxel
# In voxels along R, A and S. It decides for a voxel that is covered by exactly half, in a way that
# keeps the region's volume and does not depend on how either image is stored.
NUDGE = np.array([0.011, 0.005, 0.002])
PROBABILITY = Remark("probability-mask", "Masks of probabilities were cut at 0.5")
CUT_OFF = Remark(
    "region-cut", "Regions reach beyond the diffusion volume, and were cut at its edge", loss=True
)


class Format(NamedTuple):
    read: Callable[[bytes, Path], Volume]
    width: Callable[[Path], int]


NIFTI = Format(nifti.read_nifti_volume, nifti.values_per_voxel)
NRRD = Format(nrrd.read_nrrd_volume, nrrd.values_per_voxel)
MIF = Format(mif.read_mif_volume, mif.values_per_voxel)
PAIR = Format(nifti.read_pair, nifti.values_per_voxel_of_pair)
FORMATS = {
    ".nii": NIFTI,
    ".nii.gz": NIFTI,
    ".nrrd": NRRD,
    ".nhdr": NRRD,
    ".mif": MIF,
    ".mif.gz": MIF,
    **dict.fromkeys((".hdr", ".hdr.gz", ".img", ".img.gz"), PAIR),
    # These are read only with one value a voxel.
    **dict.fromkeys((".mha", ".mhd"), Format(metaimage.read_metaimage, lambda _: 1)),
    **dict.fromkeys((".gipl", ".gipl.gz"), Format(gipl.read_gipl, lambda _: 1)),
    **dict.fromkeys((".mnc", ".mnc.gz"), Format(minc.read_minc, lambda _: 1)),
}


def open_volume(path: Path, told: Frame | None) -> tuple[Volume, str]:
    """The volume and its SHA-256. Its ``frame`` stays the one in which it was stored."""
    with decoding():
        data = file_bytes(path)
        if (reader := FORMATS.get(extension_of(path.name) or "")) is None:
            raise InputError(
                "is not a NIfTI, NRRD or MRtrix image, which diffusion data must be. Convert it to "
                f"one of {', '.join(FORMATS)}."
            )
        volume = reader.read(data, path)
        sha256 = checksum(data, volume.data_file)
    if volume.values.dtype.kind not in "iuf":
        raise InputError("holds colours or complex numbers. Give the tensors, or FA with V1.")
    if volume.values.ndim < 3:
        raise InputError(f"is a {volume.values.ndim}-D image. Give the whole volume.")
    check_affine(volume.affine)
    # Damage can leave signalling NaNs, at which each later sum would warn.
    if volume.values.dtype.kind == "f" and (missing := np.isnan(volume.values)).any():
        volume = replace(volume, values=np.where(missing, np.nan, volume.values))
    frame, notes = settled_frame(volume.frame, told)
    space = None if volume.space is None else in_ras(volume.space, frame)
    affine = in_ras(volume.affine, frame)
    volume = replace(volume, affine=affine, frame=frame, space=space, notes=volume.notes + notes)
    return volume, sha256


def settled_frame(stated: Frame | None, told: Frame | None) -> tuple[Frame, tuple[Remark, ...]]:
    frame = stated or told or "lps"
    return frame, () if stated else (untagged(frame),)


def in_ras(matrix: Array, frame: Frame) -> Array:
    """A (3, 3) or (4, 4) matrix that maps to ``frame``, changed to map to RAS."""
    return np.vstack([turn(matrix[:3].T, frame).T, matrix[3:]])


def values_per_voxel(path: Path) -> int:
    """The number of values in a voxel, from the header. 0 if it is no readable image."""
    reader = FORMATS.get(extension_of(path.name) or "")
    try:
        with decoding():
            return reader.width(path) if reader and is_file(path) else 0  # a pipe would never end
    except InputError:
        return 0


def may_hold_tensors(path: Path) -> bool:
    return values_per_voxel(path) in (6, 7, 9, 10)


class MaskFile:
    """A label map, decoded once, from which regions are picked."""

    def __init__(self, path: Path, told: Frame | None) -> None:
        content, self.sha256 = decode(path)
        if not isinstance(content, LabelMap):
            raise InputError(
                "is not an image, and beside diffusion data each file is a region's mask. Give a "
                "label map or a segmentation, or move the file to another study."
            )
        frame, notes = settled_frame(content.frame, told)
        with decoding():
            self._labels = prepared(_binary(replace(content, affine=in_ras(content.affine, frame))))
        self._path, self.notes = path, self._labels.notes + notes

    def labels(self) -> list[str]:
        return label_names(self._labels)

    def covered(
        self, selector: str | None, affine: Array, size: tuple[int, ...]
    ) -> tuple[Array, list[Remark]]:
        """The voxels of a grid that lie in the region by more than half."""
        selector, named = by_numbers(selector, self._path, self._labels)
        mask = label_mask(self._labels, selector)
        box = bounding_box(mask)
        mask, mask_affine = mask[box], self._labels.affine.copy()
        mask_affine[:3, 3] = apply_affine(mask_affine, [axis.start for axis in box])
        there = apply_affine(np.linalg.inv(affine) @ mask_affine, np.argwhere(mask))
        inside = ((there > -0.501) & (there < np.subtract(size, 0.499))).all(axis=1)
        if not inside.any():
            centres = [apply_affine(affine, at) for at in (there.mean(0), np.subtract(size, 1) / 2)]
            raise InputError(
                "misses the diffusion volume: the region's centre lies "
                f"{np.linalg.norm(centres[0] - centres[1]):.0f} mm from the volume's. Register the "
                "mask to this subject's diffusion data, and check that both are the same subject's."
            )
        reach = np.abs(np.linalg.solve(affine, mask_affine)[:3, :3]).sum(axis=1) + 1
        low = np.maximum(there.min(axis=0) - reach, 0).astype(int)
        high = np.minimum(there.max(axis=0) + reach + 1, size).astype(int)
        covered = np.zeros(size, bool)
        covered[tuple(map(slice, low, high))] = (
            _coverage(mask, mask_affine, affine, low, high) > 0.5
        )
        if not covered.any():
            raise InputError(
                "has a region that fills no voxel of the diffusion volume by half. Draw it larger, "
                "or check that it is registered to the diffusion data."
            )
        return covered, named if inside.all() else [*named, CUT_OFF]


def _binary(labels: LabelMap) -> LabelMap:
    if labels.voxels.dtype.kind != "f":
        return labels
    voxels = np.where(np.isnan(labels.voxels), 0, labels.voxels)  # SPM's background
    whole = np.abs(voxels - np.rint(voxels)).max() <= ROUNDING
    if whole or voxels.min() < -0.25 or voxels.max() > 1.25:  # splines overshoot
        return replace(labels, voxels=voxels)
    if voxels.max() < 0.5:
        raise InputError(
            f"has no voxel above {voxels.max():.2g}, so as a mask of probabilities it is empty at "
            "0.5. Threshold it yourself or, if it is not a mask, remove it."
        )
    notes = (*labels.notes, PROBABILITY)
    return replace(labels, voxels=(voxels >= 0.5).astype(np.uint8), notes=notes)


def _coverage(mask: Array, mask_affine: Array, affine: Array, low: Array, high: Array) -> Array:
    """The mean of the interpolated mask over each voxel from ``low`` to ``high``."""
    nudged = affine.copy()
    nudged[:3, 3] += NUDGE * min(*voxel_sizes(mask_affine), *voxel_sizes(affine))
    to_mask = np.linalg.solve(mask_affine, nudged)
    counts = np.clip(np.rint(voxel_sizes(to_mask) + 0.01), 1, MOST_SAMPLES).astype(int)
    padded, total = np.pad(mask, 1).astype(np.float32), np.zeros(high - low, np.float32)
    for offset in itertools.product(*((np.arange(n) + 0.5) / n - 0.5 for n in counts)):
        start = apply_affine(to_mask, low + offset) + 1
        total += affine_transform(padded, to_mask[:3, :3], start, total.shape, order=1)
    return np.asarray(total / counts.prod())
