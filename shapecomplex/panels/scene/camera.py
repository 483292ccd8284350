"""The first 3-D view: where it looks, and a picture of it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import slicer
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkCommonDataModel import vtkStaticCellLocator
from vtkmodules.vtkIOImage import vtkPNGWriter
from vtkmodules.vtkRenderingCore import vtkWindowToImageFilter

from shapecomplex.errors import InputError
from shapecomplex.io.atomic import write_atomically
from shapecomplex.shapes.types import Array, Complex

_EYES, _RAYS = 150, 6  # directions that are tried, and points of a region that each must show
_FILLED = 0.72  # of the view's width or height. The rest is for the legend, and for motion.


def view() -> Any:
    """The first 3-D view that is on screen, or None."""
    layout = slicer.app.layoutManager()  # there is none without the main window
    count = layout.threeDViewCount if layout else 0
    views = (layout.threeDWidget(index).threeDView() for index in range(count))
    return next((each for each in views if each.mrmlViewNode().IsViewVisibleInLayout()), None)


def show_beside_a_plot() -> None:
    """Left to itself, Slicer would show the plot in place of the 3-D view."""
    if layout := slicer.app.layoutManager():
        layout.setLayout(slicer.vtkMRMLLayoutNode.SlicerLayoutConventionalPlotView)


def camera_node() -> Any:
    shown = view()
    return shown and slicer.modules.cameras.logic().GetViewActiveCameraNode(shown.mrmlViewNode())


def clear_the_view() -> None:
    """Slicer's box and letters would cross the models, and empty slices would take their room."""
    layers = slicer.util.getNodesByClass("vtkMRMLSliceCompositeNode")
    layout = slicer.app.layoutManager()
    if layout and not any(node.GetBackgroundVolumeID() for node in layers):
        layout.setLayout(slicer.vtkMRMLLayoutNode.SlicerLayoutOneUp3DView)
    if shown := view():
        node = shown.mrmlViewNode()
        if node.GetAxisLabelsVisible() and not node.GetOrientationMarkerType():
            node.SetOrientationMarkerType(node.OrientationMarkerTypeAxes)
        node.SetBoxVisible(False)
        node.SetAxisLabelsVisible(False)


def centre_slices(place: Array) -> None:
    for node in slicer.util.getNodesByClass("vtkMRMLSliceNode"):
        node.JumpSliceByCentering(*map(float, place))


def clearest_eye(node: Any, indices: Array, covers: Sequence[Any]) -> Array:
    """The direction from which these points of a model face the eye, and ``covers`` hide least."""
    points = slicer.util.arrayFromModelPoints(node).astype(float)
    patch, middle = points[indices], points.mean(axis=0)
    if normals := node.GetPolyData().GetPointData().GetNormals():
        facing = vtk_to_numpy(normals)[indices].mean(axis=0)
    else:
        facing = np.linalg.eigh((points - middle).T @ (points - middle))[1][:, 0]
    eyes = np.vstack([facing, -facing, np.random.default_rng(0).normal(size=(_EYES, 3))])
    eyes = eyes[np.linalg.norm(eyes, axis=1) > 1e-6]
    eyes /= np.linalg.norm(eyes, axis=1, keepdims=True)
    outward = patch.mean(axis=0) - middle
    scores = np.abs(eyes @ eyes[0]) + 0.1 * eyes @ outward / (np.linalg.norm(outward) or 1)
    samples, size = patch[:: len(patch) // _RAYS + 1], np.ptp(points, axis=0).max()
    hidden = np.zeros((len(eyes), len(samples)), bool)
    for cover in covers:
        display, surface = cover.GetDisplayNode(), cover.GetPolyData()
        if surface.GetNumberOfPolys() and display.GetVisibility() and display.GetOpacity() > 0.5:
            starts = samples + 0.01 * size * eyes[:, None]
            hidden |= _crossing(surface, starts, starts + 100 * size * eyes[:, None])
    return np.asarray(eyes[np.argmax(scores - 2 * hidden.mean(axis=1))])


def _crossing(surface: Any, starts: Array, ends: Array) -> Array:
    """Which of the segments between these points, (..., 3), meet the surface."""
    locator = vtkStaticCellLocator()
    locator.SetDataSet(surface)
    locator.BuildLocator()
    unused = reference(0.0), [0.0] * 3, [0.0] * 3, reference(0)
    pairs = zip(starts.reshape(-1, 3).tolist(), ends.reshape(-1, 3).tolist(), strict=True)
    found = [locator.IntersectWithLine(start, end, 1e-6, *unused) for start, end in pairs]
    return np.array(found, bool).reshape(starts.shape[:-1])


def look_at(shapes: Complex, eye: Any = None, up: Any = None, centre: Any = None) -> None:
    """Fits the shapes into the view, seen from ``eye``, or else from the present direction."""
    if (layout := slicer.app.layoutManager()) and not view():
        layout.setLayout(slicer.vtkMRMLLayoutNode.SlicerLayoutOneUp3DView)
    if not (node := camera_node()):
        return
    points = np.concatenate([shape.points for shape in shapes.values()])
    if centre is None:
        centre = (points.min(axis=0) + points.max(axis=0)) / 2
    if eye is None:
        eye, up = np.subtract(node.GetPosition(), node.GetFocalPoint()), node.GetViewUp()
    eye = np.divide(eye, np.linalg.norm(eye))
    right = np.cross(up, eye)
    right /= np.linalg.norm(right)
    across, upward, nearer = np.array([right, np.cross(eye, right), eye]) @ (points - centre).T
    width, height = view().renderWindow().GetSize()
    aspect = width / height if width and height else 1.0
    # Half of the view's height that each point needs, at its own depth.
    needed = np.maximum(np.maximum(np.abs(across) / aspect, np.abs(upward)) / _FILLED, 1e-3)
    distance = (needed / np.tan(np.radians(node.GetViewAngle()) / 2) + nearer).max()
    distance = max(distance, 1.5 * np.linalg.norm(points - centre, axis=1).max())
    node.SetFocalPoint(*centre)
    node.SetPosition(*(centre + distance * eye))
    node.SetViewUp(*up)
    node.SetParallelScale(needed.max())
    node.ResetClippingRange()


def unclip() -> None:
    """Neither a stored scene nor a model that moves tells the camera how near it must see."""
    if node := camera_node():
        node.ResetClippingRange()


def save_figure(path: Path) -> None:
    if not (shown := view()):
        raise InputError("There is no 3-D view to save. Choose a layout that has one.")
    unclip()
    shown.forceRender()
    picture, writer = vtkWindowToImageFilter(), vtkPNGWriter()
    picture.SetInput(shown.renderWindow())
    picture.Update()
    writer.SetInputData(picture.GetOutput())
    writer.WriteToMemoryOn()
    writer.Write()
    write_atomically(path, bytes(memoryview(writer.GetResult())))
