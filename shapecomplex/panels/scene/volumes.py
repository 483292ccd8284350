"""Maps as volume nodes and deformations as transform nodes. They are the user's to keep."""

from typing import Any

import numpy as np
import slicer
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkCommonTransforms import vtkGeneralTransform, vtkTransform

from shapecomplex.panels.scene import legends
from shapecomplex.panels.scene.state import nodes_of
from shapecomplex.shapes.types import Array

_FA_OF = "ShapeComplex.FaOf"  # the run and the space, so that maps share their background
_OPACITY = 0.8


def add_map(painted: dict[str, Any], colouring: dict[str, Any], subject: str | None) -> Any:
    """``painted`` is the worker's reply."""
    space, values = "the template" if subject is None else subject, painted["map"]
    title = colouring["title"] + ", as -log10 p" * (colouring["scale"] == "p")
    node = volume_node(values, painted["affine"], f"{title}, on {space}")
    node.SetDescription(f"In {legends.unit_of(colouring)}, and 0 where there is no value.")
    table = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLColorTableNode", f"{node.GetName()} colours")
    colour(node, colouring | {"uncovered": None}, table)
    background = _fa(painted, f"{painted['run']} {subject or ''}", f"FA of {space}")
    strongest = np.abs(values if values.any() else painted["fa"])
    peak = np.unravel_index(strongest.argmax(), values.shape)
    show_in_slices(background, node, (painted["affine"] @ [*peak, 1])[:3])
    return node


def volume_node(values: Array, affine: Array, name: str) -> Any:
    if np.linalg.det(affine) < 0:  # Slicer's filters expect right-handed axes, as its loader gives
        flip = np.diag([1, 1, -1, 1])
        flip[2, 3] = values.shape[2] - 1
        affine, values = affine @ flip, values[:, :, ::-1]
    name = slicer.mrmlScene.GenerateUniqueName(name)
    node = slicer.util.addVolumeFromArray(values.T, affine, name)
    node.GetDisplayNode().SetAutoWindowLevel(False)
    node.GetDisplayNode().SetInterpolate(False)  # it would blend values with the 0 around them
    return node


def _fa(painted: dict[str, Any], key: str, name: str) -> Any:
    for node in nodes_of("vtkMRMLScalarVolumeNode"):
        if node.GetAttribute(_FA_OF) == key:
            return node
    node = volume_node(painted["fa"], painted["affine"], name)
    node.SetAttribute(_FA_OF, key)
    node.GetDisplayNode().SetWindowLevelMinMax(0, 1)
    return node


def colour(node: Any, colouring: dict[str, Any], table: Any) -> None:
    """As the glyphs are, but clear at 0."""
    display = node.GetDisplayNode()
    legends.fill_table(table, colouring["scale"])
    if colouring["low"] < 0:  # a threshold cannot take the middle out of a range
        for index in (127, 128):
            table.SetOpacity(index, 0)
    else:
        display.SetThreshold(1e-9, float(np.finfo(np.float32).max))
        display.SetApplyThreshold(True)
    display.SetAndObserveColorNodeID(table.GetID())
    legends.show_legend(node, colouring)


def show_in_slices(background: Any, foreground: Any, place: Array) -> None:
    layout = slicer.app.layoutManager()
    if layout and not any(view.IsViewVisibleInLayout() for view in nodes_of("vtkMRMLSliceNode")):
        layout.setLayout(slicer.vtkMRMLLayoutNode.SlicerLayoutFourUpView)
    slicer.util.setSliceViewerLayers(
        background=background,
        foreground=foreground,
        label=None,
        foregroundOpacity=_OPACITY,
        fit=True,
    )
    for view in nodes_of("vtkMRMLSliceNode"):
        view.JumpSliceByOffsetting(*place)
    if foreground and (
        legend := slicer.modules.colors.logic().GetColorLegendDisplayNode(foreground)
    ):
        legend.Modified()  # or the slices would not notice that it is theirs now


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
    name = slicer.mrmlScene.GenerateUniqueName(name)
    node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLTransformNode", name)
    node.SetAndObserveTransformToParent(both)
    return node
