"""The slices: the mean scan with the groups' outlines and the map, or one subject's own scan."""

from typing import Any

import numpy as np
import slicer

from shapecomplex.deformation import GLOBAL
from shapecomplex.panels.scene import legends, models, volumes
from shapecomplex.panels.scene.pose import Pose, Slider, is_direction
from shapecomplex.panels.scene.state import State, nodes_of
from shapecomplex.report.colours import SERIES, channels
from shapecomplex.shapes.types import Array, Complex, Surface

OUTLINE = "outline"  # roles, each with a number
_SCAN, _MAP, _COLOURS = "scan", "scan-map", "scan-colours"
OWN_SCAN, _LAYERS = "own-scan", ("background", "foreground", "label")
_AROUND = 0.4  # of the shapes' longest side. The rest of a scan stays out of the scene.
_RUN = "ShapeComplex.ScanOf"
_MAP_WIDTH, _OUTLINE_WIDTH = 8, 2  # pixels
# Neither is in a colour map, and both stand out from grey.
OUTLINE_COLOURS = {"green": SERIES[2], "orange": SERIES[4]}


def outlined(pose: Pose) -> dict[str, Array]:
    """The points of the two means that the slider runs between, by their names."""
    motion = pose.sliders[GLOBAL].motion
    if motion["kind"] != "means" or not np.ptp(motion["frames"], axis=0).any():
        return {}
    return {
        name: Slider(motion, at).between(motion["frames"]) for at, name in enumerate(motion["ends"])
    }


def show(
    state: State, presentation: dict[str, Any], pose: Pose, colouring: dict[str, Any] | None
) -> None:
    """Surfaces cut the slices in the map's colours. What is thinner is painted into a volume."""
    scan, template = presentation["scan"], presentation["template"]
    if not (node := state.node(_SCAN)) or node.GetAttribute(_RUN) != state.text("revision"):
        node = _scan(state, _SCAN, scan["values"], scan["affine"], f"mean of {scan['count']} scans")
        node.SetAttribute(_RUN, state.text("revision"))
    surfaces = {n for n, shape in template.items() if isinstance(shape, Surface)}
    surfaces = set() if presentation["glyphs"] else surfaces
    for index, name in enumerate(template):
        on_slices(state.node(f"model{index}"), name in surfaces, _MAP_WIDTH)
    _draw_outlines(state, template, surfaces, pose)
    thin = np.repeat(
        [n not in surfaces for n in template], [len(s.points) for s in template.values()]
    )
    had_map = state.node(_MAP)
    _paint(state, scan, pose, colouring, thin)
    if had_map or state.node(_MAP):
        slicer.util.setSliceViewerLayers(foreground=state.node(_MAP))


def bring_up(state: State, pose: Pose, colouring: dict[str, Any] | None) -> None:
    """Puts the volumes behind the slices, which go through the strongest point of the map."""
    points = pose.points()
    place = points.mean(axis=0)
    if colouring and not is_direction(colouring):
        sizes = np.abs(np.nan_to_num(pose.values(colouring, points)))
        place = points[sizes.argmax()] if sizes.any() else place
    volumes.show_in_slices(state.node(_SCAN), state.node(_MAP), place)


def show_own(state: State, name: str, values: Array, affine: Array, shapes: Complex) -> bool:
    """Puts the part of a scan around the shapes behind the slices. False if it has none there.

    ``affine`` takes its indices to template space. The slices go through the first shape.
    """
    points = np.concatenate([shape.points for shape in shapes.values()])
    at = np.linalg.solve(affine[:3, :3], (points - affine[:3, 3]).T).T
    margin = _AROUND * np.ptp(points, axis=0).max() / np.linalg.norm(affine[:3, :3], axis=0) + 2
    low = np.clip(at.min(axis=0) - margin, 0, values.shape).astype(int)
    high = np.clip(at.max(axis=0) + margin + 1, 0, values.shape).astype(int)
    if not np.isfinite(part := values[tuple(map(slice, low, high))]).any():
        return False
    affine = np.column_stack([affine[:, :3], affine @ [*low, 1]])
    first = next(iter(shapes.values())).points
    node = _scan(state, OWN_SCAN, part.astype(np.float32), affine, name)
    for layers in nodes_of("vtkMRMLSliceCompositeNode")[:1]:
        for layer in _LAYERS:
            covered = getattr(layers, f"Get{layer.title()}VolumeID")()
            node.SetNodeReferenceID(f"ShapeComplex.{layer}", covered)
    volumes.show_in_slices(node, None, first.mean(axis=0))
    return True


def clear_own(state: State) -> bool:
    """Brings back the volumes that a subject's scan had replaced. Returns whether one had."""
    if node := state.node(OWN_SCAN):
        covered = {layer: node.GetNodeReference(f"ShapeComplex.{layer}") for layer in _LAYERS}
        views = nodes_of("vtkMRMLSliceCompositeNode")
        if any(layers.GetBackgroundVolumeID() == node.GetID() for layers in views):
            slicer.util.setSliceViewerLayers(**covered)
        _take_models_off(state)
        state.remove(OWN_SCAN)
    return bool(node)


def _take_models_off(state: State) -> None:
    for node in state.numbered("model").values():
        on_slices(node, False, 1)


def clear(state: State) -> None:
    if state.node(_SCAN):
        _take_models_off(state)
    for role in (_MAP, _COLOURS, _SCAN):
        state.remove(role)
    state.remove_from(OUTLINE, 0)


def on_slices(node: Any, visible: bool, width: int) -> None:
    node.GetDisplayNode().SetVisibility2D(visible)
    node.GetDisplayNode().SetSliceIntersectionThickness(width)


def _draw_outlines(state: State, template: Complex, surfaces: set[str], pose: Pose) -> None:
    count = 0
    for (group, points), colour in zip(
        outlined(pose).items(), OUTLINE_COLOURS.values(), strict=False
    ):
        for name, rows in zip(template, pose.rows(), strict=True):
            if name in surfaces:
                node = state.node_for(f"{OUTLINE}{count}", models.MODEL, f"{name}, mean of {group}")
                models.show_shape(node, template[name].with_points(points[rows]), 0)
                node.GetDisplayNode().SetColor(*channels(colour))
                node.GetDisplayNode().SetVisibility3D(False)
                on_slices(node, True, _OUTLINE_WIDTH)
                count += 1
    state.remove_from(OUTLINE, count)


def _paint(
    state: State, scan: dict[str, Any], pose: Pose, colouring: dict[str, Any] | None, thin: Array
) -> None:
    """At the template's points, and only a map that is the same all along the slider."""
    still = colouring and not is_direction(colouring) and len(colouring.get("values", ())) == 1
    if not (colouring and still and thin.any()):
        state.remove(_MAP)
        return
    values, size = colouring["values"][0], scan["values"].shape
    chosen = np.flatnonzero(thin & np.isfinite(values))
    to_voxels = np.linalg.inv(scan["affine"])
    at = pose.template_points()[chosen] @ to_voxels[:3, :3].T + to_voxels[:3, 3]
    # Each voxel takes the value of the nearest point, if one lies in it or next to it.
    cells = np.rint(at).astype(int)[:, None] + np.indices((3, 3, 3)).reshape(3, -1).T - 1
    order = np.argsort(np.linalg.norm(cells - at[:, None], axis=2), axis=None)
    flat = np.ravel_multi_index(tuple(cells.reshape(-1, 3)[order].T), size, "clip")
    voxels, first = np.unique(flat, return_index=True)
    painted = np.zeros(size, np.float32)
    painted.flat[voxels] = values[chosen[order[first] // cells.shape[1]]]
    node = _volume(state, _MAP, painted, scan["affine"], colouring["title"])
    node.SetDescription(f"In {legends.unit_of(colouring)}, and 0 where there is no value.")
    state.remove(_COLOURS)
    table = state.node_for(_COLOURS, "vtkMRMLColorTableNode", "ShapeComplex slices")
    volumes.colour(node, colouring | {"grey": None, "uncovered": None}, table)


def _scan(state: State, role: str, values: Array, affine: Array, name: str) -> Any:
    finite = values[np.isfinite(values)]
    node = _volume(state, role, np.nan_to_num(values, nan=float(finite.min())), affine, name)
    node.GetDisplayNode().SetInterpolate(True)
    low, high = np.quantile(finite, (0.001, 0.999)).tolist()
    node.GetDisplayNode().SetWindowLevelMinMax(low, high + (high - low) / 3)  # maps have white
    return node


def _volume(state: State, role: str, values: Array, affine: Array, name: str) -> Any:
    state.remove(role)
    return state.adopt(role, volumes.volume_node(values, affine, name))
