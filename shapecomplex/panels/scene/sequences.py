"""A course in time as Slicer's sequences of models, which belong to the user."""

from typing import Any

import numpy as np
import slicer
from vtkmodules.util.numpy_support import numpy_to_vtk

from shapecomplex.deformation import GLOBAL
from shapecomplex.panels.scene import models
from shapecomplex.panels.scene.pose import Pose, Slider
from shapecomplex.shapes.polydata import to_polydata
from shapecomplex.shapes.types import Complex

_ITEMS = 21


def add_sequences(template: Complex, pose: Pose) -> Any:
    """A sequence of each structure along the pose's motion. Returns the browser of them all."""
    scene, motion = slicer.mrmlScene, pose.sliders[GLOBAL].motion
    (first, last, index_name), title = motion["times"], motion["title"]
    browser = scene.AddNewNodeByClass("vtkMRMLSequenceBrowserNode", scene.GenerateUniqueName(title))
    for index, ((name, shape), rows) in enumerate(zip(template.items(), pose.rows(), strict=True)):
        sequence = scene.AddNewNodeByClass("vtkMRMLSequenceNode", f"{name} ({title})")
        sequence.SetIndexName(index_name)
        sequence.SetIndexUnit("")
        sequence.SetNumericIndexValueTolerance((last - first) / _ITEMS / 10)
        for share in np.linspace(0, 1, _ITEMS).tolist():
            moved = shape.with_points(Slider(motion, share).between(motion["frames"])[rows])
            data, item = to_polydata(moved), slicer.vtkMRMLModelNode()
            if (normals := models.normals_of(moved)) is not None:
                data.GetPointData().SetNormals(numpy_to_vtk(normals, deep=True))
            for shading in motion["shadings"]:
                about = f"{shading['title']}, {shading['unit']}"
                data.GetPointData().AddArray(models.named(about, shading["values"][rows]))
            item.SetAndObservePolyData(data)
            sequence.SetDataNodeAtValue(item, f"{first + share * (last - first):.10g}")
        shown = scene.AddNewNodeByClass(models.MODEL, sequence.GetName())
        models.show_shape(shown, shape, index)
        browser.AddProxyNode(shown, sequence, False)
    browser.SetSelectedItemNumber(0)
    slicer.modules.sequences.logic().UpdateProxyNodesFromSequences(browser)
    return browser
