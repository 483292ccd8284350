"""Scans as Slicer's own readers load them."""

import nrrd
import numpy as np
from scipy.spatial.transform import Rotation

from shapecomplex.shapes.geometry import apply
from shapecomplex.shapes.types import grid_of

FRAME = Rotation.from_euler("xyz", [25, -40, 10], degrees=True).as_matrix()


def load(slicer, path, name, label=False):
    return slicer.modules.volumes.logic().AddArchetypeVolume(str(path), name, int(label))


def write_tensors(path, tensors, affine):
    """``tensors`` are (i, j, k, 3, 3) in RAS. They are stored in an oblique measurement frame."""
    stored = (FRAME.T @ tensors @ FRAME)[..., *np.triu_indices(3)]
    header = {
        "space": "right-anterior-superior",
        "kinds": ["3D-symmetric-matrix", "space", "space", "space"],
        "space directions": [[np.nan] * 3, *affine[:3, :3].T],
        "space origin": affine[:3, 3],
        "measurement frame": FRAME.T,
    }
    nrrd.write(str(path), np.moveaxis(stored, 3, 0).astype(np.float32), header)
    return path


def add_scan(slicer, folder, subject, voxels, as_segment=False):
    """A tensor node, and the region "callosum" as a label map or a segment."""
    grid = grid_of(voxels)
    cells = tuple(np.rint(apply(np.linalg.inv(grid.affine), voxels.points)).astype(int).T)
    axial, radial = (voxels.diffusivities[name][:, None, None] for name in ("ad", "rd"))
    tensors, mask = np.zeros((*grid.size, 3, 3)), np.zeros(grid.size, np.uint8)
    outer = voxels.axes[:, :, None] * voxels.axes[:, None]
    tensors[cells], mask[cells] = radial * np.eye(3) + (axial - radial) * outer, 1
    path = write_tensors(folder / f"{subject}.nrrd", tensors, grid.affine)
    node = load(slicer, path, f"{subject}_dti")
    region = slicer.util.addVolumeFromArray(
        mask.T, grid.affine, f"{subject}_callosum", "vtkMRMLLabelMapVolumeNode"
    )
    if not as_segment:
        return node, region
    segments = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSegmentationNode", f"{subject}_regions")
    slicer.modules.segmentations.logic().ImportLabelmapToSegmentationNode(region, segments)
    segments.GetSegmentation().GetNthSegment(0).SetName("callosum")
    slicer.mrmlScene.RemoveNode(region)
    return node, segments


def put_under(slicer, matrix, *nodes):
    parent = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLLinearTransformNode")
    parent.SetMatrixTransformToParent(slicer.util.vtkMatrixFromArray(matrix))
    for node in nodes:
        node.SetAndObserveTransformNodeID(parent.GetID())
    return parent
