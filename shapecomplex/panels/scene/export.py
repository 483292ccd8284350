"""Writes nodes as the files that the worker reads, in world coordinates."""

import gzip
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import slicer
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkPolyData
from vtkmodules.vtkCommonMath import vtkMatrix4x4
from vtkmodules.vtkCommonTransforms import vtkGeneralTransform
from vtkmodules.vtkFiltersGeneral import vtkTransformPolyDataFilter
from vtkmodules.vtkIOImage import vtkNIFTIImageReader
from vtkmodules.vtkIOLegacy import vtkPolyDataWriter

from shapecomplex.errors import InputError
from shapecomplex.io.meshes import WEIGHTS
from shapecomplex.panels.scene.subjects import TENSORS
from shapecomplex.shapes.polydata import to_polydata
from shapecomplex.shapes.types import Array, Bundle, Landmarks

_UPPER = [0, 1, 2, 4, 5, 8]  # xx xy xz yy yz zz, among a matrix's nine
_LPS = np.diag([-1.0, -1.0, 1.0])
_LABEL_MAP = "Binary labelmap"
_VOXELS_ACROSS = 100  # a surface that is filled: finer than any diffusion scan


def export(node: Any, selector: str | None, stem: Path, as_mask: bool = False) -> str:
    """Writes the node, and returns the cell that names its file. Labels share one label map."""
    if node.IsA("vtkMRMLSegmentationNode"):
        return _segment(node, selector, stem, as_mask)
    if node.IsA(TENSORS):
        return _tensors(node, stem.with_suffix(".nrrd"))
    if node.IsA("vtkMRMLLabelMapVolumeNode"):
        path = stem.with_name(f"{node.GetID()}.nrrd")
        if not node.GetImageData():
            raise InputError("is empty. Load its voxels, or remove it.")
        if not path.exists():
            voxels, grid = _in_file_order(node)
            _write_voxels(voxels, _to_world(node) @ grid, path)
        return f"{path}#{selector}" if selector else str(path)
    if node.IsA("vtkMRMLMarkupsCurveNode"):
        if node.GetNumberOfControlPoints() < 2:
            raise InputError("has fewer than two points. Draw it, or remove it.")
        points = vtk_to_numpy(node.GetCurvePointsWorld().GetData())
        if node.GetCurveClosed() and (points[0] != points[-1]).any():
            points = np.vstack([points, points[0]])
        return write_mesh(to_polydata(Bundle([points])), stem.with_suffix(".vtk"))
    if node.IsA("vtkMRMLMarkupsNode"):
        if node.GetNumberOfDefinedControlPoints() < max(node.GetNumberOfControlPoints(), 1):
            raise InputError("has points that are not placed. Place them, or remove it.")
        marks = Landmarks(slicer.util.arrayFromMarkupsControlPoints(node, True))
        return write_mesh(to_polydata(marks), stem.with_suffix(".vtk"))
    # Of a fibre bundle, this is all of it: the filtered data are shuffled and subsampled.
    return write_mesh(_in_world(node, node.GetPolyData()), stem.with_suffix(".vtk"))


def _in_file_order(node: Any) -> tuple[Array, Array]:
    """A label map's voxels as (k, j, i), and their matrix.

    Slicer reverses the slices of a left-handed file. A surface made from them would have other
    triangles than one made from the file, and so the fit would differ.
    """
    voxels, grid = slicer.util.arrayFromVolume(node), _matrix(node.GetIJKToRASMatrix)
    if np.linalg.det(grid) < 0 or not _file_is_left_handed(node):
        return voxels, grid
    reverse = np.eye(4)
    reverse[2, 2:] = -1, len(voxels) - 1
    return voxels[::-1], grid @ reverse


def _file_is_left_handed(node: Any) -> bool:
    file = (storage := node.GetStorageNode()) and storage.GetFullNameFromFileName()
    if not (file and Path(file).is_file()):
        return False
    reader, copy = slicer.vtkMRMLVolumeArchetypeStorageNode(), slicer.vtkMRMLLabelMapVolumeNode()
    reader.SetFileName(file)
    reader.SetSingleFile(True)
    reader.SetForceRightHandedIJKCoordinateSystem(False)
    return bool(reader.ReadData(copy) and np.linalg.det(_matrix(copy.GetIJKToRASMatrix)) < 0)


def _segment(node: Any, segment: str | None, stem: Path, as_mask: bool) -> str:
    if not node.GetSegmentation().GetSegment(segment or ""):
        raise InputError("no longer has that segment. List the subjects again.")
    image = slicer.vtkOrientedImageData()
    if node.GetSegmentation().GetSourceRepresentationName() == _LABEL_MAP:
        node.GetBinaryLabelmapRepresentation(segment, image)
    elif as_mask:
        image = _rasterised(node.GetSegmentation(), segment)
    else:
        surface = vtkPolyData()
        node.GetClosedSurfaceRepresentation(segment, surface)
        return write_mesh(_in_world(node, surface), stem.with_suffix(".vtk"))
    if image.IsEmpty():
        raise InputError("is empty. Draw it, or remove it.")
    corner = np.eye(4)
    corner[:3, 3] = image.GetExtent()[::2]
    voxels = vtk_to_numpy(image.GetPointData().GetScalars()).reshape(image.GetDimensions()[::-1])
    path = stem.with_suffix(".nrrd")
    _write_voxels(
        voxels != 0, _to_world(node) @ _matrix(image.GetImageToWorldMatrix) @ corner, path
    )
    return str(path)


def _rasterised(segments: Any, segment: str | None) -> Any:
    """The segment as a label map. It is made in a copy, so the user's stays as it is."""
    copy, bounds = slicer.vtkSegmentation(), [0.0] * 6
    copy.SetSourceRepresentationName(segments.GetSourceRepresentationName())
    copy.CopySegmentFromSegmentation(segments, segment)
    copy.GetBounds(bounds)
    if (size := max(np.subtract(bounds[1::2], bounds[::2]))) <= 0:
        raise InputError("is empty. Draw it, or remove it.")
    # Left to itself, Slicer takes 16 million voxels for any surface, and seconds to fill them.
    grid, converter = slicer.vtkOrientedImageData(), slicer.vtkSegmentationConverter
    grid.SetSpacing(*[size / _VOXELS_ACROSS] * 3)
    grid.SetOrigin(*bounds[::2])
    grid.SetDimensions(*[_VOXELS_ACROSS + 1] * 3)
    copy.SetConversionParameter(
        converter.GetReferenceImageGeometryParameterName(), converter.SerializeImageGeometry(grid)
    )
    if not copy.CreateRepresentation(_LABEL_MAP):
        raise InputError("cannot be filled. Give it a binary labelmap in the Segmentations module.")
    return copy.GetNthSegment(0).GetRepresentation(_LABEL_MAP)


def _tensors(node: Any, path: Path) -> str:
    if not (node.GetImageData() and node.GetImageData().GetPointData().GetTensors()):
        raise InputError("is empty. Load its tensors, or remove it.")
    # Hardening would not do, since it moves the voxels and leaves the tensors unturned.
    to_world = _to_world(node, "Take it and its masks out of that; the fit aligns the subjects.")
    grid = _matrix(node.GetIJKToRASMatrix)
    _write_voxels(tensors_in_world(node, to_world), to_world @ grid, path)
    return str(path)


def tensors_in_world(node: Any, to_world: Array) -> Array:
    """The node's tensors as (k, j, i, 6), in RAS.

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
    frame, storage = _matrix(node.GetMeasurementFrameMatrix)[:3, :3], node.GetStorageNode()
    file = (storage and storage.GetFullNameFromFileName()) or ""
    if not (file.lower().endswith((".nii", ".nii.gz")) and np.array_equal(frame, _LPS)):
        return frame
    axes = _matrix(node.GetIJKToRASDirectionMatrix)[:3, :3]
    # Slicer reverses the third axis of a left-handed image, and leaves the values as they are.
    return axes * [1, 1, np.sign(np.linalg.det(axes)) * _handedness(Path(file))]


def _matrix(getter: Any) -> Array:
    """The 4×4 that a VTK method writes into its argument."""
    getter(matrix := vtkMatrix4x4())
    return np.asarray(slicer.util.arrayFromVTKMatrix(matrix))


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


def source_volume(node: Any) -> dict[str, Any] | None:
    """The name, values and affine to the world of the volume that a segmentation was drawn on."""
    role = slicer.vtkMRMLSegmentationNode.GetReferenceImageGeometryReferenceRole()
    volume = node.GetNodeReference(role)
    if not (
        volume and volume.GetClassName() == "vtkMRMLScalarVolumeNode" and volume.GetImageData()
    ):
        return None
    with suppress(InputError):  # a warping transform
        affine = _to_world(volume) @ _matrix(volume.GetIJKToRASMatrix)
        return {
            "values": slicer.util.arrayFromVolume(volume).T,
            "affine": affine,
            "name": volume.GetName(),
        }
    return None


def _to_world(node: Any, remedy: str = "Harden that in the Data module.") -> Array:
    parent = node.GetParentTransformNode()
    if parent and not parent.IsTransformToWorldLinear():
        raise InputError(f"is under a warping transform. {remedy}")
    between = slicer.vtkMRMLTransformNode.GetMatrixTransformBetweenNodes
    return _matrix(lambda matrix: between(parent, None, matrix))


def _in_world(node: Any, polydata: vtkPolyData | None) -> vtkPolyData:
    if not polydata or not polydata.GetNumberOfPoints():
        raise InputError("has no surface or lines. Remove it.")
    geometry, transform = vtkPolyData(), vtkGeneralTransform()
    geometry.CopyStructure(polydata)
    if weights := polydata.GetCellData().GetArray(WEIGHTS):
        geometry.GetCellData().AddArray(weights)
    slicer.vtkMRMLTransformNode.GetTransformBetweenNodes(
        node.GetParentTransformNode(), None, transform
    )
    mover = vtkTransformPolyDataFilter()
    mover.SetInputData(geometry)
    mover.SetTransform(transform)
    mover.Update()
    return mover.GetOutput()


def write_mesh(polydata: vtkPolyData, path: Path) -> str:
    writer = vtkPolyDataWriter()
    writer.SetInputData(polydata)
    writer.SetHeader("SPACE=RAS")
    writer.SetFileTypeToBinary()
    writer.SetFileVersion(vtkPolyDataWriter.VTK_LEGACY_READER_VERSION_4_2)
    writer.SetFileName(str(path))
    with suppress(OSError):  # the writer's failure says it
        path.parent.mkdir(parents=True, exist_ok=True)
    if not writer.Write():
        raise InputError(f"{path} cannot be written. Free some space, or choose another folder.")
    return str(path)


def _write_voxels(voxels: Array, to_world: Array, path: Path) -> None:
    """``voxels`` is indexed k, j, i, as Slicer's arrays are. A fourth runs over a tensor."""
    *axes, origin = ("({!r},{!r},{!r})".format(*column.tolist()) for column in to_world[:3].T)
    kind, stored = ("uchar", "u1") if voxels.dtype == bool else ("float", "<f4")
    sizes, kinds, frame = voxels.shape[2::-1], ["domain"] * 3, ""
    if voxels.ndim == 4:
        sizes, axes, kinds = (6, *sizes), ["none", *axes], ["3D-symmetric-matrix", *kinds]
        frame = "measurement frame: (1,0,0) (0,1,0) (0,0,1)\n"
    header = (
        f"NRRD0005\ntype: {kind}\ndimension: {voxels.ndim}\nspace: right-anterior-superior\n"
        f"sizes: {' '.join(map(str, sizes))}\nspace directions: {' '.join(axes)}\n{frame}"
        f"kinds: {' '.join(kinds)}\nendian: little\nencoding: gzip\nspace origin: {origin}\n\n"
    )
    path.write_bytes(header.encode() + gzip.compress(voxels.astype(stored).tobytes(), 1, mtime=0))
