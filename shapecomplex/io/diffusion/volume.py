"""An image of measurements, and the FA and fibre axes that it holds."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.orientations import io_orientation

from shapecomplex.io.frames import Frame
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


def voxels_in_order(chosen: Array, affine: Array) -> Array:
    """A mask's indices (n, 3), sorted rightward, forward, then upward, however it is stored."""
    indices = np.argwhere(chosen)
    direction, sign = io_orientation(affine).T
    return indices[np.lexsort((indices * sign).T[np.argsort(direction)])]
