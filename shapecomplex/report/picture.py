"""Shapes as pixels, drawn without a graphics card, so that a page prints the same everywhere.

All is made of shaded triangles, which Matplotlib's Agg paints from the farthest to the nearest.
"""

import base64
from collections.abc import Sequence
from io import BytesIO
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from shapecomplex.report.colours import GREY, channels
from shapecomplex.report.matplotlib_cache import load_matplotlib
from shapecomplex.report.view import camera_from
from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import cell_size, unit
from shapecomplex.shapes.types import Array, Bundle, Shape, Surface

_SIZE = 400  # pixels
_LIGHT = unit(np.array([-0.3, 0.4, 1.0]))  # right, up, and towards the eye
_AMBIENT, _INK = 0.45, 0.12
_FAN = np.exp(2j * np.pi * np.arange(13) / 12)


class Frame(NamedTuple):
    """What a picture shows of space."""

    axes: Array  # rows: right, up, and towards the eye
    centre: Array
    width: float  # mm
    height: float

    @classmethod
    def around(cls, points: Array, eye: Array, square: bool = True) -> "Frame":
        """Superior is up, or else anterior. The opposite eye gets the same size."""
        eye = unit(eye)
        right = unit(np.cross(camera_from(eye)["up"], eye))
        flat = points @ (axes := np.array([right, np.cross(eye, right), eye])).T
        middle = (flat.min(axis=0) + flat.max(axis=0)) / 2 @ axes
        longest = float(np.ptp(flat[:, :2], axis=0).max()) or 1.0
        sides = np.full(2, longest) if square else np.ptp(flat[:, :2], axis=0)
        return cls(axes, middle, *(sides + 0.08 * longest).tolist())

    def flat(self, points: Array) -> Array:
        """Right, up and nearness, in mm from the centre."""
        return (points - self.centre) @ self.axes.T

    def letters(self) -> dict[str, str]:
        """The nearest anatomical direction of each edge, and of the eye."""
        sides = {"right": self.axes[0], "left": -self.axes[0], "top": self.axes[1]}
        return {
            side: "RLAPSI"[direction_of(way)]
            for side, way in (sides | {"eye": self.axes[2]}).items()
        }


def direction_of(vector: Array) -> int:
    """The nearest, as an index among +x, -x, +y, -y, +z and -z."""
    axis = int(np.abs(vector).argmax())
    return 2 * axis + int(vector[axis] < 0)


class Painted:
    """A shape with a colour (points, 3) at each point.

    A line goes round the ``marked`` ones of a surface. Those of another shape come in front.
    """

    def __init__(self, shape: Shape, colours: Array, marked: Array | None = None) -> None:
        self.shape, self._colours, self._marked = shape, colours, marked
        is_partly = marked is not None and marked.any() and not marked.all()
        self.has_lines_in_front = bool(is_partly) and not isinstance(shape, Surface)
        if isinstance(shape, Surface):
            self._is_solid = topology.is_solid(shape)
            shape = topology.outward(shape) if self._is_solid else shape
            rows = np.hstack([shape.points, topology.point_normals(shape), colours])
            self._corners, self._borders = _cut(shape, rows, marked)
            self._lift = cell_size(shape)

    def triangles(self, frame: Frame, pen: float, lit: bool = True) -> Array:
        """(n, 3, 6): right, up, nearness and the colour of each corner. ``pen`` is in mm."""
        if isinstance(self.shape, Surface):
            return self._faces(frame, pen, lit)
        rows = np.hstack([frame.flat(self.shape.points), self._colours])
        longest = max(frame.width, frame.height)
        if self._marked is not None and self.has_lines_in_front:
            rows[self._marked, 2] += np.ptp(rows[:, 2])
        if isinstance(self.shape, Bundle):
            crowding = np.clip(0.035 / len(self.shape.weights) ** 0.5, 0.003, 0.008)
            return _strokes(rows[self.shape.cells], max(pen, crowding * longest), 0.7 if lit else 1)
        size = np.clip(0.2 / len(rows) ** 0.5, 0.005, 0.018) * longest
        return _discs(rows, size, 0.6 if lit else 1)

    def _faces(self, frame: Frame, pen: float, lit: bool) -> Array:
        corners = self._corners
        flat = frame.flat(corners[..., :3])
        if self._is_solid:
            (ax, ay), (bx, by) = ((flat[:, i, :2] - flat[:, 0, :2]).T for i in (1, 2))
            facing = ax * by > ay * bx
            corners, flat = corners[facing], flat[facing]
        if not lit:
            return np.concatenate([flat, corners[..., 6:]], axis=2)
        light = np.abs(unit(corners[..., 3:6]) @ (_LIGHT @ frame.axes))
        shaded = corners[..., 6:] * (_AMBIENT + (1 - _AMBIENT) * light[..., None] ** 0.7)
        borders = self._borders
        if self._is_solid:
            borders = borders[borders[:, 0, 3:6] @ frame.axes[2] > 0]
        lines = frame.flat(borders[..., :3]) + (0, 0, self._lift)
        lines = np.concatenate([lines, np.full(lines.shape, _INK)], axis=2)
        return np.concatenate([np.concatenate([flat, shaded], axis=2), _strokes(lines, pen / 2, 1)])


def _cut(surface: Surface, rows: Array, marked: Array | None) -> tuple[Array, Array]:
    """Triangles (n, 3, 9) of ``rows``, split where the marks end; and those borders (m, 2, 9)."""
    triangles = surface.triangles
    if marked is None or marked.all() or not marked.any():
        return rows[triangles], np.empty((0, 2, rows.shape[1]))
    inside = marked[triangles]
    mixed = inside.any(axis=1) & ~inside.all(axis=1)
    lone = (inside[mixed] != (inside[mixed].sum(axis=1) == 2)[:, None]).argmax(axis=1)
    turned = np.take_along_axis(triangles[mixed], (lone[:, None] + np.arange(3)) % 3, axis=1)
    # Where on an edge it is split follows the neighbours, or the border would zigzag.
    links = topology.neighbours(surface).astype(bool).astype(float)
    level = ((links @ marked + marked) / (links.sum(axis=1) + 1) - 0.5)[turned]
    gaps = level[:, :1] - level[:, 1:]
    shares = np.divide(level[:, :1], gaps, np.full(gaps.shape, 0.5), where=gaps != 0).clip(0.1, 0.9)
    a, b, c = rows[turned].transpose(1, 0, 2)
    ab, ac = a + shares[:, :1] * (b - a), a + shares[:, 1:] * (c - a)

    def like(point: Array, corner: Array) -> Array:
        return np.hstack([point[:, :6], corner[:, 6:]])

    pieces = (a, like(ab, a), like(ac, a)), (like(ab, b), b, c), (like(ab, b), c, like(ac, c))
    whole = [rows[triangles[~mixed]], *(np.stack(piece, axis=1) for piece in pieces)]
    return np.concatenate(whole), np.stack([ab, ac], axis=1)


def _strokes(segments: Array, reach: float, rim: float) -> Array:
    """Of (n, 2, 6), ribbons that darken to ``rim`` at their edges, and so look round."""
    along = unit(segments[:, 1, :2] - segments[:, 0, :2])
    along[~along.any(axis=1)] = (1, 0)
    start, end, found = segments[:, 0].copy(), segments[:, 1].copy(), []
    start[:, :2] -= 0.4 * reach * along
    end[:, :2] += 0.4 * reach * along
    for sign in (-1, 1):
        aside = np.pad(sign * reach * along[:, ::-1] * (1, -1), ((0, 0), (0, 4)))
        first, last = ((own + aside) * (1, 1, 1, rim, rim, rim) for own in (start, end))
        found += [np.stack([start, end, last], axis=1), np.stack([start, last, first], axis=1)]
    return np.concatenate(found)


def _discs(rows: Array, reach: float, rim: float) -> Array:
    around = np.pad(reach * np.column_stack([_FAN.real, _FAN.imag]), ((0, 0), (0, 4)))
    ring = (rows[:, None] + around) * (1, 1, 1, rim, rim, rim)
    middle = np.broadcast_to(rows[:, None], ring[:, 1:].shape)
    return np.stack([middle, ring[:, :-1], ring[:, 1:]], axis=2).reshape(-1, 3, 6)


def rendered(parts: Sequence[Painted], frame: Frame, pixels: float, lit: bool = True) -> Array:
    """(rows, columns, 4) bytes, clear around the shapes, at so many ``pixels`` a mm."""
    load_matplotlib()
    from matplotlib.backends.backend_agg import RendererAgg  # slow to import
    from matplotlib.transforms import Affine2D

    width, height = (max(1, round(side * pixels)) for side in (frame.width, frame.height))
    pen = max(width, height, 300) / 300 / pixels
    corners = np.concatenate([part.triangles(frame, pen, lit) for part in parts])
    corners = corners[np.argsort(corners[..., 2].sum(axis=1), kind="stable")]
    colours = np.pad(corners[..., 3:].clip(0, 1), ((0, 0), (0, 0), (0, 1)), constant_values=1)
    canvas, onto = RendererAgg(width, height, 72), Affine2D().scale(pixels)
    onto.translate(width / 2, height / 2)
    canvas.draw_gouraud_triangles(canvas.new_gc(), corners[..., :2].copy(), colours, onto)
    return np.array(canvas.buffer_rgba())


def picture(
    shape: Shape,
    frame: Frame,
    colours: Array | None = None,
    marked: Array | None = None,
    outline: Shape | None = None,
) -> str:
    """As a data URL. A line goes round the ``marked`` points, and along another's ``outline``."""

    def drawn(own: Shape, colours: Array | None, marked: Array | None = None) -> Array:
        colours = np.tile(channels(GREY), (len(own.points), 1)) if colours is None else colours
        return rendered([Painted(own, colours, marked)], frame, _SIZE / frame.width) / 255

    if marked is not None and colours is not None and not isinstance(shape, Surface):
        colours = np.where(marked[:, None], _INK, colours)
    image = drawn(shape, colours, marked)
    covered, image = image[..., 3] > 0.5, 1 + (image[..., :3] - 1) * image[..., 3:]
    if isinstance(shape, Surface):
        image[_edge(covered, 1)] *= 0.6
    if isinstance(outline, Surface):
        image[_edge(drawn(outline, None)[..., 3] > 0.5, 3)] = channels("#D55E00")
    return data_url((255 * image).round().astype(np.uint8), "png", compress_level=3)


def data_url(image: Array, kind: str, **options: int) -> str:
    """Of (rows, columns, 3) bytes, as "png" or "jpeg"."""
    from PIL.Image import fromarray

    fromarray(image).save(file := BytesIO(), kind, **options)
    return f"data:image/{kind};base64," + base64.b64encode(file.getvalue()).decode()


def _edge(mask: Array, pixels: int) -> Array:
    return np.asarray(mask & ~ndimage.binary_erosion(mask, iterations=pixels))
