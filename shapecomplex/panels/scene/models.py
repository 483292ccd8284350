"""Shapes as model nodes, with their colours. A bundle may have tubes that show its weights.

SlicerDMRI's own tubes have one radius for all, so ours are a model beside the bundle.
"""

from typing import Any

import numpy as np
import slicer
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkPolyData
from vtkmodules.vtkFiltersCore import (
    vtkAppendPolyData,
    vtkFeatureEdges,
    vtkGlyph3D,
    vtkPolyDataNormals,
    vtkTubeFilter,
)
from vtkmodules.vtkFiltersSources import vtkArrowSource, vtkSphereSource

from shapecomplex.io.meshes import WEIGHTS
from shapecomplex.panels.scene import legends
from shapecomplex.panels.scene.pose import is_direction
from shapecomplex.panels.scene.state import State
from shapecomplex.report.colours import STRUCTURES, channels
from shapecomplex.shapes.polydata import to_polydata
from shapecomplex.shapes.types import Array, Bundle, Landmarks, Shape, Surface

MODEL, FIBRES = "vtkMRMLModelNode", "vtkMRMLFiberBundleNode"
_RADIUS = 0.09  # of a tube with all of the weight, as a share of the streamlines' mean length
_SIDES = 8
VALUES = "ShapeComplex"  # the array that colours a model
DIRECTIONS = "ShapeComplex direction"  # or this one, which holds the colours themselves
# Or this one, if the map leaves points out. A table has one colour for NaN, so those are far below.
PATCHY, _BELOW = "ShapeComplex (only for its colours)", -1e30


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
        source.GetPointData().SetScalars(named("radius", radii))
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


def normals_of(shape: Shape) -> Array | None:
    """A surface's point normals, without which Slicer shades each triangle flat."""
    if not isinstance(shape, Surface):
        return None
    normals = vtkPolyDataNormals()
    normals.SetInputData(to_polydata(shape))
    normals.SplittingOff()
    normals.ConsistencyOff()
    normals.Update()
    return np.array(vtk_to_numpy(normals.GetOutput().GetPointData().GetNormals()))


def has_rim(node: Any) -> bool:
    """Whether its surface is open."""
    edges = vtkFeatureEdges()
    edges.SetInputData(node.GetPolyData())
    edges.ExtractAllEdgeTypesOff()
    edges.BoundaryEdgesOn()
    edges.Update()
    return bool(edges.GetOutput().GetNumberOfCells())


def show_shape(
    node: Any, shape: Shape, index: int, opacity: float = 1.0, patchy: bool = False
) -> None:
    polydata = to_polydata(shape)
    if (normals := normals_of(shape)) is not None:
        polydata.GetPointData().SetNormals(numpy_to_vtk(normals, deep=True))
    for name in (VALUES, *[PATCHY] * patchy):
        polydata.GetPointData().AddArray(named(name, np.zeros(len(shape.points), np.float32)))
    if isinstance(shape, Bundle):
        polydata.GetCellData().AddArray(named(WEIGHTS, shape.weights))
    new = not (node.GetPolyData() and node.GetDisplayNode())
    node.SetAndObservePolyData(polydata)
    if node.IsA(FIBRES):
        renew(node)
    if new:  # otherwise the look that the user gave it stays
        dress(node, index, opacity)
    node.GetDisplayNode().SetLighting(isinstance(shape, Surface))


def dress(node: Any, index: int, opacity: float = 1.0) -> None:
    """The look of the structure with this index. A fibre bundle's first display is its lines."""
    node.CreateDefaultDisplayNodes()
    display = node.GetDisplayNode()
    display.SetColor(*channels(STRUCTURES[index % len(STRUCTURES)]))
    display.SetOpacity(opacity)
    display.SetBackfaceCulling(False)
    display.SetAmbient(0.25 if opacity == 1 else 0.6)
    display.SetDiffuse(1 - display.GetAmbient())  # more light would give colours beyond the legend
    display.SetLineWidth(2)
    display.SetPointSize(8)


def named(name: str, values: Array) -> Any:
    array = numpy_to_vtk(values, deep=True)
    array.SetName(name)
    return array


def move(node: Any, points: Array, normals: Array | None, values: Array | None) -> None:
    """Changes the node's arrays in place, which is all that a step of the slider costs."""
    polydata = node.GetPolyData()
    data = polydata.GetPointData()
    pairs = (
        (polydata.GetPoints().GetData(), points),
        (data.GetNormals(), normals),
        (data.GetArray(DIRECTIONS if values is not None and values.ndim == 2 else VALUES), values),
    )
    for array, new in pairs:
        if new is not None:
            vtk_to_numpy(array)[:] = new
            array.Modified()
    polydata.GetPoints().Modified()
    polydata.Modified()


def mark_uncovered(node: Any, values: Array, colouring: dict[str, Any], rows: slice) -> None:
    array = node.GetPolyData().GetPointData().GetArray(PATCHY)
    low, high = legends.range_of(colouring)
    within = np.maximum(values, low + (high - low) / 250)  # past the table's first colour
    vtk_to_numpy(array)[:] = np.where(colouring["uncovered"][rows], _BELOW, within)
    array.Modified()


def colour(state: State, nodes: list[Any], colouring: dict[str, Any] | None) -> None:
    """Colours the models by their values, or with no colouring by structure."""
    colours = slicer.modules.colors.logic()
    for node in nodes:
        display = node.GetDisplayNode()
        if legend := colours.GetColorLegendDisplayNode(node):
            legend.SetVisibility(False)  # first, or it would be drawn without a range
        if node.IsA(FIBRES):  # it would go by orientation. This resets the range, too.
            (display.SetColorModeToScalarData if colouring else display.SetColorModeToSolid)()
        display.SetScalarVisibility(colouring is not None)
    if colouring is None:
        return
    if is_direction(colouring):
        for node in nodes:
            blank = np.zeros((node.GetPolyData().GetNumberOfPoints(), 3), np.uint8)
            node.GetPolyData().GetPointData().AddArray(named(DIRECTIONS, blank))
            node.GetDisplayNode().SetActiveScalarName(DIRECTIONS)
            node.GetDisplayNode().SetScalarRangeFlag(slicer.vtkMRMLDisplayNode.UseDirectMapping)
        return
    scale, patchy = colouring["scale"], legends.is_patchy(colouring)
    name = scale + "-patchy" * patchy  # a patient's models may share the plain table
    table = state.node_for(f"colours-{name}", "vtkMRMLColorTableNode", f"ShapeComplex {name}")
    legends.fill_table(table, scale, patchy)
    for display in (node.GetDisplayNode() for node in nodes):
        display.SetActiveScalarName(PATCHY if patchy else VALUES)
        display.SetAndObserveColorNodeID(table.GetID())
        display.SetScalarRangeFlag(slicer.vtkMRMLDisplayNode.UseManualScalarRange)
        display.SetScalarRange(*legends.range_of(colouring))
    # Slicer hides a legend with its model.
    legends.show_legend(
        max(nodes, key=lambda model: model.GetDisplayNode().GetVisibility()), colouring
    )


def show_arrows(
    node: Any, points: Array, vectors: Array, radius: float, rgb: Any, girth: float = 1.0
) -> None:
    """A ball at each point, and an arrow to scale."""
    places = to_polydata(Landmarks(points))
    places.GetPointData().SetVectors(numpy_to_vtk(np.ascontiguousarray(vectors, float), deep=True))
    ball, arrow, joined = vtkSphereSource(), vtkArrowSource(), vtkAppendPolyData()
    ball.SetRadius(radius)
    ball.SetThetaResolution(6)
    ball.SetPhiResolution(4)
    arrow.SetShaftRadius(0.06 * girth)
    arrow.SetTipRadius(0.15 * girth)
    for source in (ball, arrow):
        source.Update()
        source.GetOutput().GetPointData().Initialize()
        glyphs = vtkGlyph3D()
        glyphs.SetInputData(places)
        glyphs.SetSourceData(source.GetOutput())
        glyphs.SetScaleModeToScaleByVector()
        glyphs.SetScaling(source is arrow)
        glyphs.Update()
        joined.AddInputData(glyphs.GetOutput())
    joined.Update()
    node.SetAndObservePolyData(joined.GetOutput())
    if not node.GetDisplayNode():
        node.CreateDefaultDisplayNodes()
        node.GetDisplayNode().SetColor(*rgb)
