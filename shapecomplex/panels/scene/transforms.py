"""A subject's deformation as a transform node."""

from typing import Any

import slicer
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkCommonTransforms import vtkGeneralTransform, vtkTransform


def transform_node(grid: dict[str, Any], name: str) -> Any:
    """From template space to the subject's: the deformation, and then the alignment."""
    image, displacements = vtkImageData(), grid["displacements"]
    image.SetDimensions(*displacements.shape[2::-1])
    image.SetOrigin(*grid["origin"])
    image.SetSpacing(*[grid["step"]] * 3)
    image.GetPointData().SetScalars(numpy_to_vtk(displacements.reshape(-1, 3), deep=True))
    warp, alignment, both = slicer.vtkOrientedGridTransform(), vtkTransform(), vtkGeneralTransform()
    warp.SetDisplacementGridData(image)
    warp.SetInterpolationModeToCubic()
    alignment.SetMatrix(grid["alignment"].ravel().tolist())
    both.PostMultiply()
    both.Concatenate(warp)
    both.Concatenate(alignment)
    node = slicer.mrmlScene.AddNewNodeByClass(
        "vtkMRMLTransformNode", slicer.mrmlScene.GenerateUniqueName(name)
    )
    node.SetAndObserveTransformToParent(both)
    return node
