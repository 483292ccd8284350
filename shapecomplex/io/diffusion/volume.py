"""An image of measurements, and the FA and fibre axes that it holds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.orientations import io_orientation

from shapecomplex.errors import InputError
from shapecomplex.io.frames import Frame
from shapecomplex.io.label_maps import LabelMap, single_layer, whole_labels
from shapecomplex.io.remarks import Remark
from shapecomplex.shapes.types import Array

# From (n, 3) indices of usable voxels to their unit axes as stored, and their diffusivities.
Measure = Callable[[Array], tuple[Array, dict[str, Array]]]
USABLE, EMPTY, NOT_A_NUMBER, IMPOSSIBLE = range(4)


@dataclass(frozen=True)
class Volume:
    """What a reader of tensors, FA or V1 returns."""

    values: Array  # (i, j, k, ...), with no further axis of length 1
    affine: Array  # from voxel indices to mm in ``frame``
    frame: Frame | None  # None if the file does not state it
    notes: tuple[Remark, ...] = ()
    data_file: Path | None = None  # where a detached header keeps its voxels
    writer: str | None = None  # the convention that the header or the format points to
    kind: str = ""  # NRRD's word for a voxel's values, in lower case, or "dwi"
    space: Array | None = None  # NRRD: from the axes of its space to ``frame``
    measurement_frame: Array | None = None  # NRRD: from the axes of its values to its space
    step: Array | float = 0.0  # between values that were stored as scaled integers; may vary

    def as_labels(self) -> LabelMap:
        voxels = single_layer(whole_labels(self.values, self.step))
        return LabelMap(voxels, self.affine, self.frame, (), self.notes, self.data_file)


def one_value_a_voxel(sizes: Sequence[int]) -> tuple[int, ...]:
    """The three sizes of an image whose format has no convention for tensors or vectors."""
    if len(sizes) < 3 or math.prod(sizes[3:]) != 1:
        raise InputError(
            f"is a {len(sizes)}-D image ({' × '.join(map(str, sizes[:9]))}), not a 3-D one. Save "
            "one whole volume as a file of its own, or give tensors as NIfTI or NRRD."
        )
    return tuple(sizes[:3])


def squeezed(values: Array) -> Array:
    """Without the axes of length 1 after the third."""
    return values.squeeze(tuple(i for i in range(3, values.ndim) if values.shape[i] == 1))


@dataclass(frozen=True)
class Field:
    affine: Array  # from voxel indices to RAS
    state: Array  # of each voxel: USABLE, or why it is not
    fa: Array  # 0 where the voxel is not usable
    measure: Measure
    order: str | None  # of the tensors' components; None for FA with V1
    notes: tuple[Remark, ...] = ()
    unit: str | None = None  # in which the tensors were stored


def voxels_in_order(chosen: Array, affine: Array) -> Array:
    """A mask's indices (n, 3), sorted rightward, forward, then upward, however it is stored."""
    indices = np.argwhere(chosen)
    direction, sign = io_orientation(affine).T
    return indices[np.lexsort((indices * sign).T[np.argsort(direction)])]
