"""A bundle's two nodes: its streamlines, and tubes that show their weights.

SlicerDMRI's own tubes have one radius for all, so ours are a model beside the bundle.
"""

from typing import Any

import numpy as np
import slicer
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkPolyData
from vtkmodules.vtkFiltersCore import vtkTubeFilter

from shapecomplex.shapes.types import Bundle

MODEL, FIBRES = "vtkMRMLModelNode", "vtkMRMLFiberBundleNode"
_RADIUS = 0.09  # of a tube with all of the weight, as a share of the streamlines' mean length
_SIDES = 8


def node_class() -> str:
    """SlicerDMRI's, if that is installed."""
    return FIBRES if slicer.mrmlScene.IsNodeClassRegistered(FIBRES) else MODEL


def renew(node: Any) -> None:
    """A fibre bundle draws a sample of its data, and takes a new one only if the size changes."""
    ratio = node.GetSubsamplingRatio()
    node.SetSubsamplingRatio(0)
    node.SetSubsamplingRatio(ratio)


class Tubes:
    """Around the lines of a node. A tube's cross-section is in proportion to its weight."""

    def __init__(self, lines: Any, bundle: Bundle) -> None:
        length = np.linalg.norm(np.diff(bundle.points[bundle.cells], axis=1), axis=2).sum()
        shares = bundle.weights / bundle.weights.sum()
        # A few streamlines, or one, would otherwise be as thick as a whole bundle.
        scale = _RADIUS * length / len(shares) * min(1, np.sqrt(len(shares) / 30))
        radii = np.repeat(scale * np.sqrt(shares), np.diff(bundle.offsets))
        source = vtkPolyData()
        source.ShallowCopy(lines.GetPolyData())  # so it follows points that move in place
        source.GetCellData().Initialize()
        array = numpy_to_vtk(radii, deep=True)
        array.SetName("radius")
        source.GetPointData().SetScalars(array)
        self._filter = vtkTubeFilter()
        self._filter.SetInputData(source)
        self._filter.SetVaryRadiusToVaryRadiusByAbsoluteScalar()
        self._filter.SetNumberOfSides(_SIDES)
        self._filter.CappingOn()

    def draw(self, node: Any) -> None:
        self._filter.Update()
        if not node.GetPolyData():
            node.SetAndObservePolyData(vtkPolyData())
        node.GetPolyData().ShallowCopy(self._filter.GetOutput())
        node.GetPolyData().Modified()
