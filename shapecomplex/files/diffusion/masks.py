"""A region's mask, and the voxels of another grid that it covers. An error is a predicate."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy.ndimage import affine_transform

from shapecomplex.errors import InputError
from shapecomplex.files.contour import bounding_box
from shapecomplex.files.decoding import decode, decoding
from shapecomplex.files.diffusion.images import in_ras, settled_frame
from shapecomplex.files.frames import Frame
from shapecomplex.files.label_maps import ROUNDING, LabelMap, label_mask, label_names, prepared
from shapecomplex.files.remarks import Note
from shapecomplex.shapes.types import Array

MOST_SAMPLES = 4  # along each edge of a voxel
# In voxels along R, A and S. It decides for a voxel that is covered by exactly half, in a way that
# keeps the region's volume and does not depend on how either image is stored.
NUDGE = np.array([0.011, 0.005, 0.002])
PROBABILITY = Note("Masks of probabilities were cut at 0.5")
CUT_OFF = Note("Regions reach beyond the diffusion volume, and were cut at its edge", loss=True)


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
        self.notes = self._labels.notes + notes

    def labels(self) -> list[str]:
        return label_names(self._labels)

    def covered(
        self, selector: str | None, affine: Array, size: tuple[int, ...]
    ) -> tuple[Array, list[Note]]:
        """The voxels of a grid that lie in the region by more than half."""
        mask = label_mask(self._labels, selector)
        box = bounding_box(mask)
        mask, own = mask[box], self._labels.affine.copy()
        own[:3, 3] = apply_affine(own, [axis.start for axis in box])
        there = apply_affine(np.linalg.inv(affine) @ own, np.argwhere(mask))
        inside = ((there > -0.501) & (there < np.subtract(size, 0.499))).all(axis=1)
        if not inside.any():
            centres = [apply_affine(affine, at) for at in (there.mean(0), np.subtract(size, 1) / 2)]
            raise InputError(
                "misses the diffusion volume: the region's centre lies "
                f"{np.linalg.norm(centres[0] - centres[1]):.0f} mm from the volume's. Register the "
                "mask to this subject's diffusion data, and check that both are the same subject's."
            )
        reach = np.abs(np.linalg.solve(affine, own)[:3, :3]).sum(axis=1) + 1
        low = np.maximum(there.min(axis=0) - reach, 0).astype(int)
        high = np.minimum(there.max(axis=0) + reach + 1, size).astype(int)
        covered = np.zeros(size, bool)
        covered[tuple(map(slice, low, high))] = _coverage(mask, own, affine, low, high) > 0.5
        if not covered.any():
            raise InputError(
                "has a region that fills no voxel of the diffusion volume by half. Draw it larger, "
                "or check that it is registered to the diffusion data."
            )
        return covered, [] if inside.all() else [CUT_OFF]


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


def _coverage(mask: Array, own: Array, affine: Array, low: Array, high: Array) -> Array:
    """The mean of the interpolated mask over each voxel from ``low`` to ``high``."""
    nudged = affine.copy()
    nudged[:3, 3] += NUDGE * min(*voxel_sizes(own), *voxel_sizes(affine))
    to_mask = np.linalg.solve(own, nudged)
    counts = np.clip(np.rint(voxel_sizes(to_mask) + 0.01), 1, MOST_SAMPLES).astype(int)
    padded, total = np.pad(mask, 1).astype(np.float32), np.zeros(high - low, np.float32)
    for offset in itertools.product(*((np.arange(n) + 0.5) / n - 0.5 for n in counts)):
        start = apply_affine(to_mask, low + offset) + 1
        total += affine_transform(padded, to_mask[:3, :3], start, total.shape, order=1)
    return np.asarray(total / counts.prod())
