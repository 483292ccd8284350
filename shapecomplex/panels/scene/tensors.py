"""The frame of a tensor node's values."""

from pathlib import Path
from typing import Any

import numpy as np
import slicer
from vtkmodules.vtkCommonMath import vtkMatrix4x4
from vtkmodules.vtkIOImage import vtkNIFTIImageReader

from shapecomplex.errors import InputError
from shapecomplex.shapes.types import Array

_UPPER = [0, 1, 2, 4, 5, 8]  # xx xy xz yy yz zz, among a matrix's nine
_LPS = np.diag([-1.0, -1.0, 1.0])


def tensors_in_world(node: Any, to_world: Array) -> Array:
    """(k, j, i, 6), in RAS.

    The measurement frame is applied and not passed on, since Slicer leaves it skewed for oblique
    voxels that are not cubes.
    """
    left, _, right = np.linalg.svd(to_world[:3, :3])  # stretching an image changes no diffusivity
    turn, tensors = left @ right @ _frame(node), slicer.util.arrayFromVolume(node)
    upper = np.kron(turn, turn)[_UPPER].astype(np.float32)
    with np.errstate(all="ignore"):  # the reading counts the voxels that are not finite
        return (tensors.reshape(-1, 9) @ upper.T).reshape(*tensors.shape[:3], 6)


def _frame(node: Any) -> Array:
    """NIfTI states none, and Slicer then takes LPS. Its writers, ANTs and DIPY, use voxel axes."""
    frame, storage = _matrix(node.GetMeasurementFrameMatrix), node.GetStorageNode()
    file = (storage and storage.GetFullNameFromFileName()) or ""
    if not (file.lower().endswith((".nii", ".nii.gz")) and np.array_equal(frame, _LPS)):
        return frame
    axes = _matrix(node.GetIJKToRASDirectionMatrix)
    # Slicer reverses the third axis of a left-handed image, and leaves the values as they are.
    return axes * [1, 1, np.sign(np.linalg.det(axes)) * _handedness(Path(file))]


def _matrix(getter: Any) -> Array:
    matrix = vtkMatrix4x4()
    getter(matrix)
    return np.asarray(slicer.util.arrayFromVTKMatrix(matrix))[:3, :3]


def _handedness(file: Path) -> float:
    reader = vtkNIFTIImageReader()
    if not (file.is_file() and reader.CanReadFile(str(file))):
        raise InputError(
            f"was loaded from {file}, which alone tells its frame and is gone. Load it again."
        )
    reader.SetFileName(str(file))
    reader.UpdateInformation()
    header = reader.GetNIFTIHeader()
    if header.GetSFormCode() > 0:
        rows = header.GetSRowX(), header.GetSRowY(), header.GetSRowZ()
        return float(np.sign(np.linalg.det(np.array(rows)[:, :3])))
    return float(reader.GetQFac())
