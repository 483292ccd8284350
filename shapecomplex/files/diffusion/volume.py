"""An image of measurements, and what its header tells of them."""

from dataclasses import dataclass
from pathlib import Path

from shapecomplex.files.frames import Frame
from shapecomplex.files.remarks import Note
from shapecomplex.shapes.types import Array


@dataclass(frozen=True)
class Volume:
    """What a reader of tensors, FA or V1 returns."""

    values: Array  # (i, j, k, ...), with no further axis of length 1
    affine: Array  # from voxel indices to mm in ``frame``
    frame: Frame | None  # None if the file does not state it
    notes: tuple[Note, ...] = ()
    data_file: Path | None = None  # where a detached header keeps its voxels
    writer: str | None = None  # the convention that the header or the format points to
    kind: str = ""  # NRRD's word for a voxel's values, in lower case, or "dwi"
    space: Array | None = None  # NRRD: from the axes of its space to ``frame``
    measurement_frame: Array | None = None  # NRRD: from the axes of its values to its space


def squeezed(values: Array) -> Array:
    """Without the axes of length 1 after the third."""
    return values.squeeze(tuple(i for i in range(3, values.ndim) if values.shape[i] == 1))
