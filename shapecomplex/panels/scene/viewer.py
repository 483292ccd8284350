"""Shows the selected result as the state describes it."""

from typing import Any

import numpy as np

from shapecomplex.panels.scene import charts, models, results
from shapecomplex.panels.scene.state import State
from shapecomplex.shapes.types import Array, Complex

BY_STRUCTURE, BY_MOVEMENT = "By structure", "Distance from the template"
VIEW = {"motion": 0, "position": 0.0, "colouring": BY_STRUCTURE, "overlay": False, "arrows": False}


class Viewer:
    def __init__(self, state: State) -> None:
        self._state = state
        self._exhibit: dict[str, Any] = {}
        self._revision = ""
        self._shown: tuple[Any, ...] = ()
        self._normals: list[Array | None] = []

    @property
    def exhibit(self) -> dict[str, Any]:
        """Of the selected result; empty if there is none."""
        node = self._state.node("result")
        if (revision := results.revision_of(node)) != self._revision:
            self._exhibit = results.exhibit_of(node) if node else {}
            self._revision = revision
        return self._exhibit

    @property
    def view(self) -> dict[str, Any]:
        return VIEW | self._state.get("view", {})

    @property
    def motion(self) -> dict[str, Any]:
        return self.exhibit["motions"][self.view["motion"]]

    def colourings(self, motion: dict[str, Any]) -> dict[str, Any]:
        """By title, the best to start with first."""
        maps = () if motion["maps"] is None else self.exhibit["colourings"][motion["maps"]]
        farthest = float(np.linalg.norm(motion["frames"] - self._template_points(), axis=2).max())
        moving = {
            "title": BY_MOVEMENT,
            "unit": "mm",
            "scale": "size",
            "low": 0,
            "high": farthest or 1,
        }
        return {own["title"]: own for own in maps} | {
            BY_STRUCTURE: None,
            BY_MOVEMENT: moving | {"grey": None},
        }

    def model_nodes(self) -> dict[str, Any]:
        names = self.exhibit.get("template", {})
        return {name: self._state.node(f"model{index}") for index, name in enumerate(names)}

    def forget(self) -> None:
        """The nodes may have been replaced, as by loading a scene."""
        self._shown = ()

    def update(self) -> None:
        if not self.exhibit:
            self.clear()
            return
        view, motion = self.view, self.motion
        wanted = (self._revision, *(view[key] for key in ("motion", "colouring", "overlay")))
        if wanted != self._shown or not all(self.model_nodes().values()):
            self._build(view, motion)
            self._shown = wanted
        place = (view["position"] - motion["low"]) / (motion["high"] - motion["low"])
        points = _between(motion["frames"], place)
        moved = None
        if view["colouring"] == BY_MOVEMENT:
            moved = np.linalg.norm(points - self._template_points(), axis=1)
        for node, rows, normals in zip(
            self.model_nodes().values(), self._rows(), self._normals, strict=True
        ):
            turned = None if normals is None else _between(normals, place)
            models.move(node, points[rows], turned, None if moved is None else moved[rows])
        if view["arrows"]:
            self._draw_arrows(_between(motion["momenta"], place))
        elif self._state.node("arrows"):
            self._state.remove("arrows")

    def clear(self) -> None:
        for prefix in ("model", "overlay"):
            self._state.remove_from(prefix, 0)
        self._state.remove("arrows")
        charts.clear(self._state)
        self.forget()

    def _template_points(self) -> Array:
        return np.concatenate([shape.points for shape in self.exhibit["template"].values()])

    def _rows(self) -> list[slice]:
        ends = np.cumsum([0, *(len(shape.points) for shape in self.exhibit["template"].values())])
        return list(map(slice, ends[:-1], ends[1:]))

    def _build(self, view: dict[str, Any], motion: dict[str, Any]) -> None:
        template: Complex = self.exhibit["template"]
        colouring = self.colourings(motion)[view["colouring"]]
        start = _between(motion["frames"], -motion["low"] / (motion["high"] - motion["low"]))
        nodes, self._normals = [], []
        for index, ((name, shape), rows) in enumerate(
            zip(template.items(), self._rows(), strict=True)
        ):
            nodes.append(self._state.own(f"model{index}", "vtkMRMLModelNode", f"{name} (atlas)"))
            models.show_shape(nodes[-1], shape, index)
            if colouring and "values" in colouring:
                models.move(nodes[-1], shape.points, None, colouring["values"][rows])
            normals = [
                models.normals_of(shape.with_points(frame[rows])) for frame in motion["frames"]
            ]
            self._normals.append(None if normals[0] is None else np.array(normals))
            if view["overlay"]:
                ghost = self._state.own(f"overlay{index}", "vtkMRMLModelNode", f"{name} (overlay)")
                models.show_shape(ghost, shape.with_points(start[rows]), index, opacity=0.3)
                ghost.GetDisplayNode().SetColor(1, 1, 1)  # a tint would pass for a value of the map
        self._state.remove_from("model", len(template))
        self._state.remove_from("overlay", len(template) * view["overlay"])
        models.colour(self._state, nodes, colouring)

    def _draw_arrows(self, momenta: Array) -> None:
        width = self.exhibit["settings"]["deformation_width"]
        longest = max(float(np.linalg.norm(self.motion["momenta"], axis=2).max()), 1e-3 * width)
        gain = max(1, round(1.5 * width / longest))
        node = self._state.own("arrows", "vtkMRMLModelNode", f"momenta (magnified {gain} times)")
        points = self.exhibit["control_points"]
        node.SetAndObservePolyData(models.arrows(points, gain * momenta, width / 35))
        if not node.GetDisplayNode():
            node.CreateDefaultDisplayNodes()
            node.GetDisplayNode().SetColor(0.84, 0.2, 0.1)


def _between(frames: Array, place: float) -> Array:
    """From 0 at the first frame to 1 at the last."""
    index = min(int(place * (len(frames) - 1)), len(frames) - 2)
    share = np.float32(place * (len(frames) - 1) - index)
    return frames[index] + share * (frames[index + 1] - frames[index])
