"""Shapes as model nodes, with their colours and legend."""

from typing import Any

import numpy as np
import slicer
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonDataModel import vtkPolyData
from vtkmodules.vtkFiltersCore import vtkAppendPolyData, vtkGlyph3D, vtkPolyDataNormals
from vtkmodules.vtkFiltersSources import vtkArrowSource, vtkSphereSource

from shapecomplex.panels.scene.state import State
from shapecomplex.report.colours import GREY, SCALES, STRUCTURES, channels
from shapecomplex.shapes.polydata import to_polydata
from shapecomplex.shapes.types import Array, Landmarks, Shape, Surface

VALUES = "ShapeComplex"  # the array that colours a model


def normals_of(shape: Shape) -> Array | None:
    """Without them Slicer shades each triangle flat."""
    if not isinstance(shape, Surface):
        return None
    normals = vtkPolyDataNormals()
    normals.SetInputData(to_polydata(shape))
    normals.SplittingOff()
    normals.ConsistencyOff()
    normals.Update()
    return np.array(vtk_to_numpy(normals.GetOutput().GetPointData().GetNormals()))


def show_shape(node: Any, shape: Shape, index: int, opacity: float = 1.0) -> None:
    polydata = to_polydata(shape)
    if (normals := normals_of(shape)) is not None:
        polydata.GetPointData().SetNormals(numpy_to_vtk(normals, deep=True))
    values = numpy_to_vtk(np.zeros(len(shape.points), np.float32), deep=True)
    values.SetName(VALUES)
    polydata.GetPointData().AddArray(values)
    node.SetAndObservePolyData(polydata)
    if not node.GetDisplayNode():  # otherwise the look that the user gave it stays
        node.CreateDefaultDisplayNodes()
        display = node.GetDisplayNode()
        display.SetColor(*channels(STRUCTURES[index % len(STRUCTURES)]))
        display.SetOpacity(opacity)
        display.SetBackfaceCulling(False)
        display.SetAmbient(0.15)
        display.SetLineWidth(2)
        display.SetPointSize(8)
    node.GetDisplayNode().SetLighting(isinstance(shape, Surface))


def move(node: Any, points: Array, normals: Array | None, values: Array | None) -> None:
    """In place, which is all that a step of the slider costs."""
    polydata = node.GetPolyData()
    data = polydata.GetPointData()
    pairs = (
        (polydata.GetPoints().GetData(), points),
        (data.GetNormals(), normals),
        (data.GetArray(VALUES), values),
    )
    for array, new in pairs:
        if new is not None:
            vtk_to_numpy(array)[:] = new
            array.Modified()
    polydata.GetPoints().Modified()
    polydata.Modified()


def colour(state: State, nodes: list[Any], colouring: dict[str, Any] | None) -> None:
    """By the models' values, or by structure. The first model carries the legend."""
    for node in nodes:
        node.GetDisplayNode().SetScalarVisibility(colouring is not None)
    colours = slicer.modules.colors.logic()
    if colouring is None:
        if legend := colours.GetColorLegendDisplayNode(nodes[0]):
            legend.SetVisibility(False)
        return
    table = _colour_table(state, colouring["scale"])
    for display in (node.GetDisplayNode() for node in nodes):
        display.SetActiveScalarName(VALUES)
        display.SetAndObserveColorNodeID(table.GetID())
        display.SetScalarRangeFlag(slicer.vtkMRMLDisplayNode.UseManualScalarRange)
        display.SetScalarRange(colouring["low"], colouring["high"])
    unit = "-log10 p" if colouring["scale"] == "p" else colouring["unit"]
    title = colouring["title"].removesuffix(", where significant").replace(" (", "\n(")
    legend = colours.AddDefaultColorLegendDisplayNode(nodes[0])
    legend.SetTitleText(
        f"{title}\n{unit}" + (f"\ngrey: {colouring['grey']}" if colouring["grey"] else "")
    )
    legend.SetUseColorNamesForLabels(False)
    legend.SetLabelFormat("%.2g")
    legend.GetLabelTextProperty().SetFontFamilyToArial()
    legend.SetNumberOfLabels(7)
    legend.SetSize(0.075, 0.3)  # the font follows from it
    legend.SetPosition(0.02, 0.72)  # its title goes above
    legend.SetVisibility(True)


def _colour_table(state: State, scale: str) -> Any:
    table = state.own(f"colours-{scale}", "vtkMRMLColorTableNode", f"ShapeComplex {scale}")
    stops = np.array([channels(own) for own in SCALES[scale]])
    places = np.linspace(0, len(stops) - 1, 256)
    changing = table.StartModify()
    table.SetTypeToUser()
    table.SetNumberOfColors(len(places))
    for index, rgb in enumerate(
        np.transpose([np.interp(places, range(len(stops)), c) for c in stops.T])
    ):
        table.SetColor(index, str(index), *rgb, 1.0)
    table.GetLookupTable().SetNanColor(*channels(GREY), 1.0)
    table.EndModify(changing)
    return table


def arrows(points: Array, vectors: Array, radius: float) -> vtkPolyData:
    """A ball at each point, and an arrow to scale."""
    places = to_polydata(Landmarks(points))
    places.GetPointData().SetVectors(numpy_to_vtk(np.ascontiguousarray(vectors, float), deep=True))
    ball, arrow, joined = vtkSphereSource(), vtkArrowSource(), vtkAppendPolyData()
    ball.SetRadius(radius)
    ball.SetThetaResolution(6)
    ball.SetPhiResolution(4)
    arrow.SetShaftRadius(0.06)
    arrow.SetTipRadius(0.15)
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
    return joined.GetOutput()
