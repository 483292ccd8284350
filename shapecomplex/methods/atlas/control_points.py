"""Where control points start."""

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.errors import InputError
from shapecomplex.shapes.fields import Lattice
from shapecomplex.shapes.geometry import (
    apply,
    bounds,
    centroids,
    farthest_points,
    principal_frame,
    stacked,
)
from shapecomplex.shapes.types import Array, Complex

MOST = 5000  # the work grows with the square of their number
_NEAR = 0.9  # of a step; every point has a node within 0.87


def starting(template: Complex, wanted: int | Array | None, width: float) -> Array:
    if isinstance(wanted, int):
        return spread_evenly(template, wanted, width)
    if wanted is None:
        points = lattice(template, width)
        if len(points) > MOST:
            raise InputError(too_many(width, len(points)))
        return points
    if (gap := KDTree(stacked(template)).query(wanted)[0].min()) > 2 * width:
        raise InputError(
            f"The given control points are {gap:.3g} mm from the template, and could not move it. "
            "Give them in template space, in RAS, or give a count."
        )
    return wanted


def too_many(width: float, count: int, overall: bool = True) -> str:
    kind, prefix = ("deformation", "") if overall else ("white", "white_")
    # The count is of nodes near a mesh's points, which falls short where the width is much finer.
    needed = f"about {count}" if count < 2 * MOST else f"over {2 * MOST}"
    return (
        f"A {kind} width of {width:g} mm needs {needed} control points for these shapes, and "
        f"the limit is {MOST}. Widen it, or give {prefix}control_points a count."
    )


def lattice(template: Complex, step: float, reach: float = 0.0, margin: int = 0) -> Array:
    """The nodes near the shapes, of a lattice along their principal axes."""
    frame = principal_frame(template.values())
    points = apply(np.linalg.inv(frame), stacked(template))
    low, high = bounds(points)
    grid = Lattice.around(low, high, step, margin=margin)
    reach = max(reach, _NEAR * step)
    # Only nodes around the points are listed, since far-apart structures span a vast lattice.
    span = int(np.ceil(reach / step))
    around = np.indices((2 * span + 1,) * 3).reshape(3, -1).T - span
    nodes = _distinct(np.rint((points - grid.corner) / step).astype(int))
    nodes = _distinct((nodes[:, None] + around).reshape(-1, 3))
    nodes = nodes[((nodes >= 0) & (nodes < grid.size)).all(axis=1)] * step + grid.corner
    return apply(frame, nodes[KDTree(points, balanced_tree=False).query(nodes)[0] <= reach])


def _distinct(nodes: Array) -> Array:
    """As np.unique along the rows, in a tenth of its time."""
    nodes = nodes[np.lexsort(nodes.T[::-1])]
    return nodes[np.append(True, (nodes[1:] != nodes[:-1]).any(axis=1))]


def spread_evenly(template: Complex, count: int, width: float) -> Array:
    """Exactly ``count`` points that share out the space around the shapes."""
    step = width / 2
    room = lattice(template, step)
    while len(room) < 4 * count and step > width / 20:
        step /= 1.3
        room = lattice(template, step, reach=width / 3)
    points = farthest_points(room, count)
    for _ in range(10):  # Lloyd's steps draw them in from the extremes
        points = centroids(room, KDTree(points).query(room)[1], points)
    return points
