"""One patient in the scene: the map on their own shapes, and the expected outline on the slices."""

from typing import Any

import numpy as np
import slicer
from vtkmodules.util.numpy_support import vtk_to_numpy

from shapecomplex.panels.scene import camera, models
from shapecomplex.panels.scene.state import EXPECTED, PATIENT, State
from shapecomplex.report.colours import channels
from shapecomplex.shapes.polydata import to_polydata
from shapecomplex.shapes.types import Array, Complex, Landmarks, Surface

_OBSERVED = "observed points"  # the nodes hold all that the slider needs, so that a scene does too
_HIDDEN = "ShapeComplex.Hidden"
_EXPECTED_COLOUR = "#009E73"


def add(
    state: State, name: str, observed: Complex, expected: Complex, maps: list[dict[str, Any]]
) -> None:
    """Each of ``maps`` is a colouring, with its values by structure."""
    clear(state)
    for index, (structure, shape) in enumerate(observed.items()):
        node = state.node_for(f"{PATIENT}{index}", models.MODEL, f"{name} {structure}")
        models.show_shape(node, shape, index)
        blank = np.full(len(shape.points), np.nan)
        arrays = {own["title"]: own["values"].get(structure, blank) for own in maps}
        for title, values in (arrays | {_OBSERVED: shape.points}).items():
            node.GetPolyData().GetPointData().AddArray(models.named(title, values))
        usual = state.node_for(f"{EXPECTED}{index}", models.MODEL, f"{name} {structure}, expected")
        models.show_shape(usual, expected[structure], index)
        usual.GetDisplayNode().SetColor(*channels(_EXPECTED_COLOUR))
        usual.GetDisplayNode().SetVisibility3D(False)
        for display in (node.GetDisplayNode(), usual.GetDisplayNode()):
            display.SetVisibility2D(True)
            display.SetSliceIntersectionThickness(2)


def add_example(shapes: Complex, covariates: dict[str, Any]) -> None:
    """A segmentation of the user's own, which is hidden in 3-D, where the template will be."""
    name = ", ".join(["Example patient", *(f"{n} {value:g}" for n, value in covariates.items())])
    if not slicer.mrmlScene.GetFirstNodeByName(name):
        node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSegmentationNode", name)
        node.CreateDefaultDisplayNodes()
        node.GetDisplayNode().SetVisibility3D(False)
        node.GetSegmentation().SetSourceRepresentationName("Closed surface")
        for structure, shape in shapes.items():
            node.AddSegmentFromClosedSurfaceRepresentation(to_polydata(shape), structure)


def uncover(given: list[Any]) -> None:
    """Hides the user's own nodes in 3-D, where they would cover the map, until ``clear``."""
    for display in filter(None, (node.GetDisplayNode() for node in given)):
        if display.GetVisibility3D():
            display.SetAttribute(_HIDDEN, "yes")
            display.SetVisibility3D(False)


def turn_to(observed: Complex, place: Array, seen_from: dict[str, Any]) -> None:
    """The slices go through the place, and the 3-D view looks at it."""
    camera.clear_the_view()
    camera.look_at(observed, **seen_from)
    camera.centre_slices(place)


def look_at(state: State) -> None:
    shown = map(slicer.util.arrayFromModelPoints, nodes(state))
    camera.look_at({"": Landmarks(np.concatenate(list(shown)))})


def nodes(state: State) -> list[Any]:
    return [node for _, node in sorted(state.numbered(PATIENT).items())]


def show(state: State, position: float, colouring: dict[str, Any], recolour: bool) -> None:
    """At 0 the shapes are as expected, and at 1 as observed."""
    state.take_turn(of_patient=True)  # a template may lie in the same place
    for index, node in state.numbered(PATIENT).items():
        data, usual = node.GetPolyData(), state.node(f"{EXPECTED}{index}")
        points, values = (
            vtk_to_numpy(data.GetPointData().GetArray(n)) for n in (_OBSERVED, colouring["title"])
        )
        if usual:  # unless the user has deleted it
            points = position * points + (1 - position) * slicer.util.arrayFromModelPoints(usual)
        normals = None
        if data.GetNumberOfPolys():
            triangles = vtk_to_numpy(data.GetPolys().GetConnectivityArray()).reshape(-1, 3)
            normals = models.normals_of(Surface(points, triangles))
        models.move(node, points, normals, values)
    if recolour and (shown := nodes(state)):
        models.colour(state, shown, colouring)


def clear(state: State) -> None:
    for prefix in (PATIENT, EXPECTED):
        state.remove_from(prefix, 0)
    for display in slicer.util.getNodesByClass("vtkMRMLDisplayNode"):
        if display.GetAttribute(_HIDDEN):
            display.RemoveAttribute(_HIDDEN)
            display.SetVisibility3D(True)
