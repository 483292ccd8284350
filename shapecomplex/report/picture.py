"""A shape as a PNG, drawn without a graphics card, so that a page prints the same everywhere."""

import base64
import struct
import zlib
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from shapecomplex.report.colours import GREY, channels
from shapecomplex.report.view import camera_from
from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import unit
from shapecomplex.shapes.types import Array, Bundle, Shape, Surface

_SIZE = 400  # pixels
_LIGHT = unit(np.array([-0.3, 0.4, 1.0]))  # right, up, and towards the eye
_PAIRS_AT_ONCE = 1_000_000


class Frame(NamedTuple):
    """What a picture shows of space."""

    axes: Array  # rows: right, up, and towards the eye
    centre: Array
    width: float  # mm

    @classmethod
    def around(cls, points: Array, eye: Array) -> "Frame":
        """Superior is up, or else anterior. The opposite eye gets the same width."""
        eye = unit(eye)
        right = unit(np.cross(camera_from(eye)["up"], eye))
        flat = points @ (axes := np.array([right, np.cross(eye, right), eye])).T
        middle = (flat.min(axis=0) + flat.max(axis=0)) / 2 @ axes
        return cls(axes, middle, 1.08 * float(np.ptp(flat[:, :2], axis=0).max()) or 1.0)

    def pixels(self, points: Array) -> Array:
        """Column, row and nearness."""
        flat = (points - self.centre) @ self.axes.T * _SIZE / self.width
        return flat * [1, -1, 1] + [_SIZE / 2, _SIZE / 2, 0]

    def letters(self) -> dict[str, str]:
        """The nearest anatomical direction of each edge, and of the eye."""
        sides = {"right": self.axes[0], "left": -self.axes[0], "top": self.axes[1]}
        return {
            side: ("LR", "PA", "IS")[axis := int(np.abs(way).argmax())][int(way[axis] > 0)]
            for side, way in (sides | {"eye": self.axes[2]}).items()
        }


def picture(
    shape: Shape,
    frame: Frame,
    colours: Array | None = None,
    marked: Array | None = None,
    outline: Shape | None = None,
) -> str:
    """As a data URL. A line goes round the ``marked`` points, and along another's ``outline``."""
    count = len(shape.points)
    colours = np.tile(channels(GREY), (count, 1)) if colours is None else colours
    light = np.ones(count)
    if isinstance(shape, Surface):
        light = 0.5 + 0.5 * np.abs(topology.point_normals(shape) @ frame.axes.T @ _LIGHT)
    marks = np.zeros(count) if marked is None else marked
    drawn = _drawn(shape, frame, np.column_stack([colours * light[:, None], marks]))
    covered, image = np.isfinite(drawn[..., 0]), np.nan_to_num(drawn[..., :3], nan=1.0)
    image[_edge(covered, 1)] *= 0.6
    image[_edge(drawn[..., 3] > 0.4, 3 if isinstance(shape, Surface) else 1)] = 0.05
    if isinstance(outline, Surface):
        other = _drawn(outline, frame, np.zeros((len(outline.points), 1)))
        image[_edge(np.isfinite(other[..., 0]), 3)] = channels("#D55E00")
    return "data:image/png;base64," + base64.b64encode(_png(image)).decode()


def _edge(mask: Array, pixels: int) -> Array:
    return np.asarray(mask & ~ndimage.binary_erosion(mask, iterations=pixels))


def _drawn(shape: Shape, frame: Frame, values: Array) -> Array:
    """(rows, columns, k): the values of what is nearest, or NaN."""
    rows = np.column_stack([frame.pixels(shape.points), values])
    if isinstance(shape, Surface):
        found = _in_triangles(rows[shape.triangles])
    else:
        reach = int(np.clip(0.2 * _SIZE / len(rows) ** 0.5, 2, 7))
        if isinstance(shape, Bundle):
            starts, ends = rows[shape.cells].transpose(1, 0, 2)
            steps = min(int(np.abs(ends - starts)[:, :2].max()), _PAIRS_AT_ONCE // 10 // len(ends))
            rows, reach = np.concatenate(np.linspace(starts, ends, steps + 2)), 1
        disc = np.argwhere(np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]) <= reach)
        found = np.concatenate(
            rows + np.pad(disc - reach, ((0, 0), (0, rows.shape[1] - 2)))[:, None]
        )
    found = found[((found[:, :2] >= 0) & (found[:, :2] < _SIZE)).all(axis=1)]
    found = found[np.argsort(-found[:, 2])]
    cells, nearest = np.unique(found[:, :2].astype(int) @ [1, _SIZE], return_index=True)
    image = np.full((_SIZE * _SIZE, values.shape[1]), np.nan)
    image[cells] = found[nearest, 3:]
    return image.reshape(_SIZE, _SIZE, -1)


def _in_triangles(corners: Array) -> Array:
    """Of (triangles, 3, numbers) that begin with column and row: those numbers at each pixel."""
    low = np.floor(corners[..., :2].min(axis=1)).clip(0, _SIZE)
    sides = (np.ceil(corners[..., :2].max(axis=1)).clip(0, _SIZE) - low).astype(int)
    counts, found = sides.prod(axis=1), []
    for part in np.array_split(np.arange(len(corners)), counts.sum() // _PAIRS_AT_ONCE + 1):
        which = np.repeat(part, counts[part])
        index = np.arange(len(which)) - np.repeat(
            np.cumsum(counts[part]) - counts[part], counts[part]
        )
        pixels = low[which] + np.column_stack(np.divmod(index, sides[which, 1])) + 0.5
        x, y = (corners[which, :, axis] - pixels[:, axis, None] for axis in (0, 1))
        areas = x[:, [1, 2, 0]] * y[:, [2, 0, 1]] - x[:, [2, 0, 1]] * y[:, [1, 2, 0]]
        whole = areas.sum(axis=1, keepdims=True)
        inside = (areas * whole >= 0).all(axis=1) & (whole[:, 0] != 0)
        found.append(np.einsum("pc,pcn->pn", areas[inside] / whole[inside], corners[which[inside]]))
    return np.concatenate(found)


def _png(image: Array) -> bytes:
    def chunk(tag: bytes, content: bytes) -> bytes:
        return (
            struct.pack(">I", len(content))
            + tag
            + content
            + struct.pack(">I", zlib.crc32(tag + content))
        )

    lines = np.pad(
        (255 * image.clip(0, 1)).round().astype(np.uint8).reshape(_SIZE, -1), ((0, 0), (1, 0))
    )
    header = struct.pack(">IIBBBBB", _SIZE, _SIZE, 8, 2, 0, 0, 0)
    chunks = (
        chunk(b"IHDR", header),
        chunk(b"IDAT", zlib.compress(lines.tobytes(), 3)),
        chunk(b"IEND", b""),
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(chunks)
