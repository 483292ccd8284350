"""Shows the selected result as the state describes it, or a template as it takes shape."""

from typing import Any

import numpy as np
import slicer

from shapecomplex.deformation import GLOBAL, WHITE
from shapecomplex.panels.scene import camera, charts, legends, models, results, slices
from shapecomplex.panels.scene.models import MODEL
from shapecomplex.panels.scene.pose import BY_STRUCTURE, Pose, Slider, key
from shapecomplex.panels.scene.state import OURS, State, displays_of, remove_node
from shapecomplex.report.directions import up_for
from shapecomplex.shapes.types import Array, Bundle, Complex, Shape, Surface

VIEW = {"colouring": BY_STRUCTURE, "overlay": False, "arrows": False, "scan": False}
_OWN = "own"  # roles, each with a number: a subject's own shapes
_ARROW_COLOURS = {GLOBAL: (0.84, 0.2, 0.1), WHITE: (0.0, 0.3, 0.7)}
_DIFFERENCE_COLOUR = (0.1, 0.1, 0.1)  # in no colour map
# Opacities: the usual one, and that under a colouring of the grey matter alone.
_OF_COVER, _OF_LINES, _OF_TUBES = (0.6, 0.95), (1.0, 0.2), (1.0, 0.06)
_GLYPH_WIDTH = 4  # pixels


class Viewer:
    def __init__(self, state: State, label: str) -> None:
        """``label`` ends the names of the models."""
        self._state, self._label = state, label
        self._presentation: dict[str, Any] = {}
        self._revision = ""
        self._shown: tuple[Any, ...] = ()
        self._colouring: dict[str, Any] | None = None
        self._normals: list[Array | None] = []
        self._tubes: dict[str, models.Tubes] = {}  # by role

    @property
    def presentation(self) -> dict[str, Any]:
        """Of the selected result; empty if there is none."""
        node = self._state.node("result")
        if (revision := results.revision_of(node)) != self._revision:
            self._presentation = results.presentation_of(node) if node else {}
            self._revision = revision
        return self._presentation

    @property
    def view(self) -> dict[str, Any]:
        return VIEW | self._state.get("view", {})

    @property
    def pose(self) -> Pose:
        return Pose(self.presentation, self.view)

    def model_nodes(self) -> dict[str, Any]:
        names = self.presentation.get("template", {})
        return {name: self._state.node(f"model{index}") for index, name in enumerate(names)}

    def forget(self) -> None:
        """The nodes may have been replaced, as by loading a scene."""
        self._shown = ()

    def update(self) -> None:
        if not self.presentation:
            self.clear()
            return
        view, state, waiting = self.view, self._state, self._state.is_waiting()
        pose = Pose(self.presentation, view)
        motions = (view.get(key(name, "motion"), 0) for name in pose.sliders)
        wanted = (self._revision, view["colouring"], view["overlay"], view["scan"], *motions)
        nodes = [*self.model_nodes().values(), *map(state.node, self._tubes)]
        left_own_scan = not view.get("own") and slices.clear_own(state)
        if wanted != self._shown or left_own_scan or not all(nodes):
            self._build(view, pose)
            self._shown = wanted
        if left_own_scan and view["scan"]:
            self.bring_up_slices()
        points = pose.points()
        values = pose.values(self._colouring, points) if self._colouring else None
        shown = self.model_nodes().values()
        for node, rows, normals in zip(shown, pose.rows(), self._normals, strict=True):
            turned = None if normals is None else pose.sliders[GLOBAL].between(normals)
            if self._colouring and values is not None and legends.is_patchy(self._colouring):
                models.mark_uncovered(node, values[rows], self._colouring, rows)
            models.move(node, points[rows], turned, None if values is None else values[rows])
        for role, tubes in self._tubes.items():
            tubes.draw(state.node(role))
        for name, slider in pose.sliders.items():
            if view["arrows"]:
                self._draw_arrows(name, slider)
            else:
                state.remove(key(name, "arrows"))
        if not view.get("own"):
            state.remove_from(_OWN, 0)
        if waiting:
            state.keep_waiting()
        camera.unclip()

    def show_own(
        self,
        subject: str,
        shapes: Complex,
        scan: dict[str, Any] | None,
        to_template: Array,
        with_fit: bool,
    ) -> None:
        """Beside the models, until the view no longer names the subject.

        The shapes are in template space, and ``to_template`` takes the scan there. ``with_fit``
        says that the models are this subject's fit, and so belong on its scan too.
        """
        state, over_scan = self._state, False
        state.remove_from(_OWN, 0)
        slices.clear_own(state)
        if scan:
            name, affine = f"{scan['name']} (aligned)", to_template @ scan["affine"]
            over_scan = slices.show_own(state, name, scan["values"], affine, shapes)
        glyphs = self.presentation["glyphs"]  # Slicer's slices cannot colour them by direction
        for index, (name, shape) in enumerate(shapes.items()):
            node = state.node_for(f"{_OWN}{index}", MODEL, f"{name} of {subject} (own shape)")
            models.show_shape(node, shape, index, opacity=0.45)
            node.GetDisplayNode().SetColor(1, 1, 1)
            slices.on_slices(node, over_scan or self.view["scan"], 1 if glyphs else 2)
        for name, node in self.model_nodes().items() if over_scan else ():
            slices.on_slices(node, with_fit and name in shapes and not glyphs, 2)

    def turn_to(self, structure: str, points: Array) -> None:
        """Puts these points of a structure in the middle of the view, and of the slices."""
        nodes = self.model_nodes()
        shown = slicer.util.arrayFromModelPoints(nodes[structure])
        covers = [] if self.presentation["glyphs"] else list(nodes.values())
        camera.clear_the_view()
        eye = camera.clearest_eye(nodes[structure], points, covers)
        shape = self.presentation["template"][structure].with_points(shown)
        camera.look_at({structure: shape}, eye, up_for(eye), centre := shown[points[0]])
        camera.centre_slices(centre)

    def bring_up_slices(self) -> None:
        slices.bring_up(self._state, self.pose, self._colouring)

    def clear(self) -> None:
        slices.clear_own(self._state)
        slices.clear(self._state)
        for prefix in ("model", "tubes", "overlay", _OWN):
            self._state.remove_from(prefix, 0)
        for slider in _ARROW_COLOURS:
            self._state.remove(key(slider, "arrows"))
        self._state.remove("differences")
        charts.clear(self._state)
        self.forget()

    def _build(self, view: dict[str, Any], pose: Pose) -> None:
        template, state = self.presentation["template"], self._state
        frames, start = pose.sliders[GLOBAL].motion["frames"], pose.at_zero().points()
        nodes, self._normals, self._tubes = [], [], {}
        self._colouring = pose.colourings()[view["colouring"]]
        for index, (name, rows) in enumerate(zip(template, pose.rows(), strict=True)):
            shape = template[name]
            nodes += self._structure(index, name, shape)
            normals = [models.normals_of(shape.with_points(frame[rows])) for frame in frames]
            self._normals.append(None if normals[0] is None else np.array(normals))
            if view["overlay"]:
                ghost = state.node_for(f"overlay{index}", MODEL, f"{name} (overlay)")
                models.show_shape(ghost, shape.with_points(start[rows]), index, opacity=0.3)
                ghost.GetDisplayNode().SetColor(1, 1, 1)  # a tint would pass for a value of the map
        for prefix in ("model", "tubes"):
            state.remove_from(prefix, len(template))
        state.remove_from("overlay", len(template) * view["overlay"])
        models.colour(state, nodes, self._colouring)
        if self.presentation["sliding"]:
            self._fade_bundles()
        self._draw_differences(pose)
        if view["scan"]:
            slices.show(state, self.presentation, pose, self._colouring)
        else:
            slices.clear(state)

    def _structure(self, index: int, name: str, shape: Shape) -> list[Any]:
        """Its nodes. Only the bundles of a double atlas are prototypes."""
        state, role = self._state, f"tubes{index}"
        prototypes = isinstance(shape, Bundle) and self.presentation["sliding"]
        kind = models.node_class() if prototypes else MODEL
        node = state.node_for(f"model{index}", kind, f"{name} ({self._label})")
        new = not node.GetDisplayNode()
        opacity = _OF_COVER[0] if self._covers(shape) else 1.0
        models.show_shape(node, shape, index, opacity, legends.is_patchy(self._colouring))
        if new and self.presentation["glyphs"] and isinstance(shape, Bundle):
            node.GetDisplayNode().SetLineWidth(_GLYPH_WIDTH)
        if not (prototypes and isinstance(shape, Bundle)):
            state.remove(role)
            return [node]
        tubes = state.node_for(role, MODEL, f"{name} ({self._label}, tubes)")
        self._tubes[role] = models.Tubes(node, shape)
        self._tubes[role].draw(tubes)
        if not tubes.GetDisplayNode():
            models.dress(tubes, index)
            node.GetDisplayNode().SetLineWidth(1)  # or they would show through thin tubes
        return [tubes, node]

    def _covers(self, shape: Shape) -> bool:
        """Whether it is a surface wider than the bundles, as a cortex is."""
        if not (isinstance(shape, Surface) and (sliding := self.presentation["sliding"])):
            return False
        white = (self.presentation["template"][name] for name in sliding["structures"])
        extent, *others = (np.linalg.norm(np.ptp(s.points, axis=0)) for s in (shape, *white))
        return bool(extent > min(others))

    def _fade_bundles(self) -> None:
        """They would hide the colours of the surface on which they end, unless it encloses them."""
        template, nodes = self.presentation["template"], self.model_nodes()
        covers = [node for name, node in nodes.items() if self._covers(template[name])]
        fading = False
        if self._colouring and "values" in self._colouring:
            known = np.isfinite(self._colouring["values"]).any(axis=0)
            grey_alone = known.any() and not known[self.presentation["sliding"]["rows"]].any()
            fading = bool(grey_alone and all(map(models.has_rim, covers)))
        opacities = [(node, _OF_COVER) for node in covers]
        for index, node in enumerate(nodes.values()):
            if tubes := self._state.node(f"tubes{index}"):
                opacities += [(node, _OF_LINES), (tubes, _OF_TUBES)]
        for node, pair in opacities:
            if node.GetDisplayNode().GetOpacity() in pair:  # any other is the user's
                node.GetDisplayNode().SetOpacity(pair[fading])

    def _draw_differences(self, pose: Pose) -> None:
        if not (arrows := pose.differences()):
            self._state.remove("differences")
            return
        points, vectors = arrows
        node = self._state.node_for("differences", MODEL, "difference between templates")
        radius = np.linalg.norm(vectors, axis=1).max() / 60
        # They lie along the curves, which thicker ones would hide.
        models.show_arrows(node, points, vectors, float(radius), _DIFFERENCE_COLOUR, girth=0.45)

    def _draw_arrows(self, name: str, slider: Slider) -> None:
        motion, settings = slider.motion, self.presentation["settings"]
        width = settings["deformation_width" if name == GLOBAL else "white_width"]
        longest = max(float(np.linalg.norm(motion["momenta"], axis=2).max()), 1e-3 * width)
        gain = max(1, round(1.5 * width / longest))
        title = f"{name} momenta" if self.presentation["sliding"] else "momenta"
        node = self._state.node_for(key(name, "arrows"), MODEL, f"{title} (magnified {gain} times)")
        points = self.presentation["control_points"][motion["deformation"]]
        momenta = gain * slider.between(motion["momenta"])
        models.show_arrows(node, points, momenta, width / 35, _ARROW_COLOURS[name])


class Preview:
    def __init__(self, covered: list[Any]) -> None:
        """``covered`` are the nodes of an earlier result, which step aside meanwhile."""
        self._covered = [d for n in covered for d in displays_of(n) if d.GetVisibility()]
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
            for part in (self._nodes[name], self._nodes[name].GetDisplayNode()):
                part.SetSaveWithScene(False)

    def close(self) -> None:
        for node in self._nodes.values():
            remove_node(node)
        for display in self._covered:
            display.SetVisibility(True)
        if self._camera and (node := camera.camera_node()):
            node.GetCamera().DeepCopy(self._camera)
            node.ResetClippingRange()
