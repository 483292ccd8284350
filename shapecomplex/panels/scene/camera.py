"""The first 3-D view: where it looks, and a picture of it."""

from pathlib import Path
from typing import Any

import numpy as np
import slicer
from vtkmodules.vtkIOImage import vtkPNGWriter
from vtkmodules.vtkRenderingCore import vtkWindowToImageFilter

from shapecomplex.errors import InputError
from shapecomplex.files.atomic import write_atomically
from shapecomplex.shapes.types import Complex


def view() -> Any:
    """The first that is on screen, or None."""
    layout = slicer.app.layoutManager()  # there is none without the main window
    views = (
        [layout.threeDWidget(i).threeDView() for i in range(layout.threeDViewCount)]
        if layout
        else []
    )
    return next((own for own in views if own.mrmlViewNode().IsViewVisibleInLayout()), None)


def show_beside_a_plot() -> None:
    """Left to itself, Slicer would show the plot in place of the 3-D view."""
    if layout := slicer.app.layoutManager():
        layout.setLayout(slicer.vtkMRMLLayoutNode.SlicerLayoutConventionalPlotView)


def camera_node() -> Any:
    own = view()
    return own and slicer.modules.cameras.logic().GetViewActiveCameraNode(own.mrmlViewNode())


def look_at(shapes: Complex, eye: Any = None, up: Any = None) -> None:
    """From a direction, or else from the present one."""
    if (layout := slicer.app.layoutManager()) and not view():
        layout.setLayout(slicer.vtkMRMLLayoutNode.SlicerLayoutOneUp3DView)
    if not (node := camera_node()):
        return
    points = np.concatenate([shape.points for shape in shapes.values()])
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    radius = max(float(np.linalg.norm(points - centre, axis=1).max()), 1e-3)
    if eye is None:
        eye, up = np.subtract(node.GetPosition(), node.GetFocalPoint()), node.GetViewUp()
    distance = 1.15 * radius / np.sin(np.radians(node.GetViewAngle()) / 2)
    node.SetFocalPoint(*centre)
    node.SetPosition(*(centre + distance * np.divide(eye, np.linalg.norm(eye))))
    node.SetViewUp(*up)
    node.SetParallelScale(1.15 * radius)
    node.ResetClippingRange()


def save_figure(path: Path) -> None:
    if not (own := view()):
        raise InputError("There is no 3-D view to save. Choose a layout that has one.")
    own.forceRender()
    picture, writer = vtkWindowToImageFilter(), vtkPNGWriter()
    picture.SetInput(own.renderWindow())
    picture.Update()
    writer.SetInputData(picture.GetOutput())
    writer.WriteToMemoryOn()
    writer.Write()
    write_atomically(path, bytes(memoryview(writer.GetResult())))
