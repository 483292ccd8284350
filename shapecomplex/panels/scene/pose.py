"""The template as the sliders leave it, and the ways to colour it. No node is touched here."""

from typing import Any, NamedTuple

import numpy as np

from shapecomplex.deformation import GLOBAL, WHITE
from shapecomplex.report.fields import displaced
from shapecomplex.shapes.types import Array, Surface

BY_STRUCTURE, BY_MOVEMENT = "By structure", "Distance from the template"
_NEAR = 0.005  # of a fit's longest side: the slider's frames are only interpolated


def key(slider: str, name: str) -> str:
    """The key under which the stored view has a slider's "motion" or "position"."""
    return name if slider == GLOBAL else f"{slider}_{name}"


def is_direction(colouring: dict[str, Any] | None) -> bool:
    """Whether glyphs take their colours from their axes, with no values and no legend."""
    return bool(colouring and colouring["scale"] == "direction")


class Slider(NamedTuple):
    motion: dict[str, Any]
    position: float

    def between(self, frames: Array) -> Array:
        """``frames`` are evenly spaced over the motion. A single one holds everywhere."""
        if len(frames) == 1:
            return frames[0]
        low, high = self.motion["low"], self.motion["high"]
        place = (self.position - low) / (high - low) * (len(frames) - 1)
        index = min(int(place), len(frames) - 2)
        return frames[index] + np.float32(place - index) * (frames[index + 1] - frames[index])


class Pose:
    """An atlas has the slider GLOBAL, and a double one has WHITE before it."""

    def __init__(self, presentation: dict[str, Any], view: dict[str, Any]) -> None:
        self._presentation = presentation
        self.sliders: dict[str, Slider] = {}
        for name, motions in presentation["motions"].items():
            motion = motions[view.get(key(name, "motion"), 0)]
            self.sliders[name] = Slider(motion, view.get(key(name, "position"), 0.0))

    def at_zero(self) -> "Pose":
        pose = Pose(self._presentation, {})
        pose.sliders = {name: Slider(slider.motion, 0.0) for name, slider in self.sliders.items()}
        return pose

    def template_points(self) -> Array:
        return np.concatenate([shape.points for shape in self._presentation["template"].values()])

    def rows(self) -> list[slice]:
        """Each structure's rows among the stacked points."""
        shapes = self._presentation["template"].values()
        ends = np.cumsum([0, *(len(shape.points) for shape in shapes)])
        return list(map(slice, ends[:-1], ends[1:]))

    def points(self) -> Array:
        """As in the model: the white matter slides first, and then everything deforms."""
        shape, sliding = self.sliders[GLOBAL], self._presentation["sliding"]
        points = shape.between(shape.motion["frames"])
        if sliding:
            white, slid = self.sliders[WHITE], self.template_points()
            slid[white.motion["rows"]] = white.between(white.motion["frames"])
            field = shape.between(shape.motion["fields"])
            rows = sliding["rows"]
            points[rows] = displaced(slid[rows], sliding["centres"], sliding["width"], field)
        return points

    def differences(self) -> tuple[Array, Array] | None:
        """Points and vectors of the arrows between two groups' templates of currents."""
        motion, found = self.sliders[GLOBAL].motion, self._presentation["differences"]
        return found[motion["maps"]] if found and motion["kind"] == "means" else None

    def colourings_of(self, slider: str) -> dict[str, Any]:
        """By title, the best to start with first. Their values have a row per frame, or one."""
        motion = self.sliders[slider].motion
        maps = () if motion["maps"] is None else self._presentation["colourings"][motion["maps"]]
        shadings, general = motion["shadings"], self._presentation["general"]
        found = (*maps, *general[:1], *shadings, *general[1:])
        found = found if slider == GLOBAL else (*shadings, *maps)
        return {
            c["title"]: c | {"slider": slider, "values": np.atleast_2d(c["values"])} for c in found
        }

    def colourings(self) -> dict[str, Any]:
        """Those of each slider, and those that are always there."""
        found, template, farthest = dict[str, Any](), self.template_points(), 0.0
        for name, (motion, _) in self.sliders.items():
            found |= self.colourings_of(name)
            start = template if motion["rows"] is None else template[motion["rows"]]
            farthest = max(farthest, float(self._lengths(motion["frames"] - start).max()))
        moving = {"title": BY_MOVEMENT, "unit": "mm", "scale": "size", "grey": None}
        return found | {BY_STRUCTURE: None, BY_MOVEMENT: moving | {"low": 0, "high": farthest or 1}}

    def layer_of(self, title: str) -> tuple[int | None, int | None]:
        """The index of the maps that are shown, and that of this colouring among them."""
        layers = [slider.motion["maps"] for slider in self.sliders.values()]
        layers = [layer for layer in layers if layer is not None]
        for layer in layers:
            if title in (titles := [c["title"] for c in self._presentation["colourings"][layer]]):
                return layer, titles.index(title)
        return next(iter(layers), None), None

    def values(self, colouring: dict[str, Any], points: Array) -> Array:
        """One for each point; or red, green and blue, from 0 to 255."""
        if is_direction(colouring):
            axes = np.abs(points[1::2] - points[::2])
            axes /= np.maximum(np.linalg.norm(axes, axis=1, keepdims=True), 1e-12)
            return np.rint(255 * axes).repeat(2, axis=0)
        if "values" in colouring:
            return self.sliders[colouring["slider"]].between(colouring["values"])
        return self._lengths(points - self.template_points())

    def _lengths(self, moves: Array) -> Array:
        """A glyph or a Dirac that only turns or stretches has not moved."""
        if not self._presentation["glyphs"]:
            return np.linalg.norm(moves, axis=-1)
        lengths = []
        for shape, rows in zip(self._presentation["template"].values(), self.rows(), strict=True):
            corners = 3 if isinstance(shape, Surface) else 2
            centres = moves[..., rows, :].reshape(*moves.shape[:-2], -1, corners, 3).mean(axis=-2)
            lengths.append(np.linalg.norm(centres, axis=-1).repeat(corners, axis=-1))
        return np.concatenate(lengths, axis=-1)


def fit_of(
    presentation: dict[str, Any], subject: str, fitted: Array
) -> dict[str, tuple[int, float]]:
    """By slider, the motion and position that show a subject's fit, which has these points."""
    found = {}
    for name, motions in presentation["motions"].items():
        onto = (i for i, m in enumerate(motions) if (m["kind"], *m["ends"]) == ("subject", subject))
        if (index := next(onto, None)) is not None:
            found[name] = index, 1.0
    if found:
        return found
    # A visit lies somewhere on its person's course.
    gaps = {
        (index, at): float(np.abs(Slider(motion, at).between(motion["frames"]) - fitted).sum())
        for index, motion in enumerate(presentation["motions"][GLOBAL])
        for at in np.linspace(0, 1, 101).tolist() * (motion["kind"] == "time")
    }
    found = {GLOBAL: min(gaps, key=gaps.__getitem__)} if gaps else {}
    return found if found and shows(presentation, found, fitted) else {}  # one visit has no course


def shows(presentation: dict[str, Any], sliders: dict[str, tuple[int, float]], fit: Array) -> bool:
    """Whether these motions and positions bring the template to the points of that fit."""
    view: dict[str, Any] = {key(name, "motion"): motion for name, (motion, _) in sliders.items()}
    view |= {key(name, "position"): at for name, (_, at) in sliders.items()}
    points = Pose(presentation, view).points()
    if not sliders or points.shape != fit.shape:
        return False
    return bool(np.abs(points - fit).max() < _NEAR * np.ptp(fit, axis=0).max())
