"""The template as it takes shape. Afterwards the scene is as it was."""

from typing import Any

import slicer

from shapecomplex.panels.scene import camera, models
from shapecomplex.panels.scene.state import OURS, displays_of, remove_node
from shapecomplex.shapes.types import Complex


class Preview:
    def __init__(self, covered: list[Any]) -> None:
        """``covered`` are the nodes of an earlier result, which step aside meanwhile."""
        self._covered = [own for n in covered for own in displays_of(n) if own.GetVisibility()]
        self._nodes: dict[str, Any] = {}
        self._camera: Any = None

    def show(self, template: Complex) -> None:
        if not self._nodes:
            for display in self._covered:
                display.SetVisibility(False)
            if node := camera.camera_node():
                self._camera = node.GetCamera().NewInstance()
                self._camera.DeepCopy(node.GetCamera())
            camera.look_at(template)
        for index, (name, shape) in enumerate(template.items()):
            if name not in self._nodes:
                node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLModelNode", f"{name} (so far)")
                node.SetAttribute(OURS, "preview")
                self._nodes[name] = node
            models.show_shape(self._nodes[name], shape, index)
            for own in (self._nodes[name], self._nodes[name].GetDisplayNode()):
                own.SetSaveWithScene(False)

    def close(self) -> None:
        for node in self._nodes.values():
            remove_node(node)
        for display in self._covered:
            display.SetVisibility(True)
        if self._camera and (node := camera.camera_node()):
            node.GetCamera().DeepCopy(self._camera)
            node.ResetClippingRange()
