"""FA and a fibre axis at every voxel, whatever they were stored as."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from nibabel.orientations import io_orientation

from shapecomplex.files.remarks import Note
from shapecomplex.shapes.types import Array

# From (n, 3) indices of usable voxels to their unit axes as stored, and their diffusivities.
Measure = Callable[[Array], tuple[Array, dict[str, Array]]]
USABLE, EMPTY, NOT_A_NUMBER, IMPOSSIBLE = range(4)


@dataclass(frozen=True)
class Field:
    affine: Array  # from voxel indices to RAS
    state: Array  # of each voxel: USABLE, or why it is not
    fa: Array  # 0 where the voxel is not usable
    measure: Measure
    order: str | None  # of the tensors' components; None for FA with V1
    notes: tuple[Note, ...] = ()


def voxels_in_order(chosen: Array, affine: Array) -> Array:
    """The indices of what is true: rightward, then forward, then upward, however it is stored."""
    indices = np.argwhere(chosen)
    direction, sign = io_orientation(affine).T
    return indices[np.lexsort((indices * sign).T[np.argsort(direction)])]
