"""Planes through the template: what they cut of a shape, and of the mean scan."""

import numpy as np
from scipy import ndimage

from shapecomplex.report.figure import Figure
from shapecomplex.report.picture import Frame
from shapecomplex.shapes import topology
from shapecomplex.shapes.anatomy import MeanScan
from shapecomplex.shapes.geometry import apply, radius
from shapecomplex.shapes.types import Array, Bundle, Shape, Surface

_SLAB = 0.03  # of the width, to each side: lines and points so near count as in a slice
_AROUND = 1.15, 1.35  # a slice's width over that of what it cuts, without a scan and with one
_CONTEXT = 2.2  # structures up to so many times as wide as the one in question are shown whole


def frames(figure: Figure, name: str, eyes: Array, peak: int | None) -> list[Frame]:
    """Of one size, through a point of the structure ``name``, and centred on what they cut."""
    shape, found, widths = figure.shapes[name], [], []
    for frame in (Frame.around(shape.points, eye) for eye in eyes):
        plane = frame._replace(centre=_through(shape, peak, frame.axes[2]))
        cuts = [
            (own, section(each, plane, every_depth=True)[0].reshape(-1, 2))
            for shapes in (figure.shapes, *figure.means.values())
            for own, each in shapes.items()
        ]
        cut = np.vstack([[(0, 0)], *(points for _, points in cuts)])
        if np.ptp(cut, axis=0).max() > _CONTEXT * frame.width:
            cut = np.vstack([[(0, 0)], *(points for own, points in cuts if own == name)])
        middle = (cut.min(axis=0) + cut.max(axis=0)) / 2 @ frame.axes[:2]
        found.append(plane._replace(centre=plane.centre + middle))
        widths += [np.ptp(cut, axis=0).max(), 0.5 * frame.width]
    size = _AROUND[figure.scan is not None] * float(max(widths))
    return [_onto(figure.scan, frame._replace(width=size, height=size)) for frame in found]


def _onto(scan: MeanScan | None, frame: Frame) -> Frame:
    """Moved so that the scan fills as much of it as it can."""
    if scan is None:
        return frame
    corners = np.indices((2, 2, 2)).reshape(3, -1).T * np.subtract(scan.values.shape, 1)
    flat = frame.flat(apply(scan.affine, corners))[:, :2]
    low, high = flat.min(axis=0) + frame.width / 2, flat.max(axis=0) - frame.width / 2
    shift = np.where(low < high, np.clip(0, low, high), (low + high) / 2)
    return frame._replace(centre=frame.centre + shift @ frame.axes[:2])


def _through(shape: Shape, peak: int | None, normal: Array) -> Array:
    """A plane that would only graze a surface at the peak goes beneath it."""
    if peak is None:
        return shape.points.mean(axis=0)
    at = shape.points[peak]
    if not isinstance(shape, Surface) or abs(topology.point_normals(shape)[peak] @ normal) < 0.8:
        return at
    return shape.points[np.linalg.norm(shape.points - at, axis=1) < radius(shape)].mean(axis=0)


def section(shape: Shape, frame: Frame, every_depth: bool = False) -> tuple[Array, Array]:
    """Segments (n, 2, 2) in the frame's plane, and the shape's nearest point to each."""
    flat = frame.flat(shape.points)
    if not isinstance(shape, Surface):
        cells = shape.cells[:, [0, -1]]
        near = np.abs(flat[cells, 2]).min(axis=1) < _SLAB * frame.width
        cells = cells[near | every_depth]
        return flat[cells, :2], cells[:, 0]
    above = flat[shape.triangles, 2] > 0
    cut = shape.triangles[above.any(axis=1) & ~above.all(axis=1)]
    edges = np.stack([cut, np.roll(cut, 1, axis=1)], axis=2)
    start, end = flat[edges[np.not_equal(*(flat[edges, 2] > 0).transpose(2, 0, 1))]].transpose(
        1, 0, 2
    )
    crossings = start + (end - start) * start[:, 2:] / (start - end)[:, 2:]
    nearest = np.take_along_axis(cut, np.abs(flat[cut, 2]).argmin(axis=1)[:, None], axis=1)
    return crossings[:, :2].reshape(-1, 2, 2), nearest.ravel()


def pen_for(shape: Shape) -> tuple[float, float]:
    """The width in points and the opacity of a mean shape, through which another must show."""
    if isinstance(shape, Surface):
        return 0.8, 1.0
    if isinstance(shape, Bundle):
        return (0.8, 1.0) if len(shape.weights) < 10 or len(shape.cells) < 300 else (0.4, 0.55)
    return (3.0 if len(shape.points) < 100 else 1.2), 0.85


def scan_on(scan: MeanScan, frame: Frame, pixels: int) -> Array:
    """(pixels, pixels, 4): grey on one scale in every slice, and clear beyond the scan."""
    steps = ((np.arange(pixels) + 0.5) / pixels - 0.5) * frame.width
    places = frame.centre + steps[:, None] * frame.axes[0] - steps[:, None, None] * frame.axes[1]
    known = scan.values[np.isfinite(scan.values)]
    low, high = np.quantile(known[:: len(known) // 100_000 + 1], [0.005, 0.995])
    indices = apply(np.linalg.inv(scan.affine), places).transpose(2, 0, 1)
    values = ndimage.map_coordinates(scan.values, indices, order=1, cval=np.nan)
    low = min(low, 0)
    grey = np.nan_to_num((values - low) / (1.1 * (high - low) or 1.0)).clip(0, 1)
    return np.stack([grey, grey, grey, np.isfinite(values)], axis=2)
