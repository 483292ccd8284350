"""The first 3-D view: where it looks, and a picture of it."""

from pathlib import Path
from typing import Any

import numpy as np
import slicer
from vtkmodules.vtkIOImage import vtkPNGWriter
from vtkmodules.vtkRenderingCore import vtkWindowToImageFilter

from shapecomplex.errors import InputError
from shapecomplex.io.atomic import write_atomically
from shapecomplex.shapes.types import Complex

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


def look_at(shapes: Complex, eye: Any = None, up: Any = None) -> None:
    """Fits the shapes into the view, seen from ``eye``, or else from the present direction."""
    if (layout := slicer.app.layoutManager()) and not view():
        layout.setLayout(slicer.vtkMRMLLayoutNode.SlicerLayoutOneUp3DView)
    if not (node := camera_node()):
        return
    points = np.concatenate([shape.points for shape in shapes.values()])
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
    """A scene stores where the camera is, but not how near it may see."""
    if node := camera_node():
        node.ResetClippingRange()


def save_figure(path: Path) -> None:
    if not (shown := view()):
        raise InputError("There is no 3-D view to save. Choose a layout that has one.")
    shown.forceRender()
    picture, writer = vtkWindowToImageFilter(), vtkPNGWriter()
    picture.SetInput(shown.renderWindow())
    picture.Update()
    writer.SetInputData(picture.GetOutput())
    writer.WriteToMemoryOn()
    writer.Write()
    write_atomically(path, bytes(memoryview(writer.GetResult())))
