"""Shapes as currents, and currents as segments or triangles."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from shapecomplex.shapes.geometry import cell_centres, cell_vectors, radius, unit
from shapecomplex.shapes.types import Array, Bundle, Complex, Current, Shape, Surface

_CORNERS = np.exp(2j * np.pi * np.arange(3) / 3) / np.sqrt(3)  # of a triangle with unit edges
_UNIT_AREA = np.sqrt(3) / 4
_LARGEST_DRAWN = 2.0  # times the usual Dirac


class WeightedSurface(Surface):
    """A triangle counts as many times as its weight."""

    weights: Array

    def __init__(self, points: ArrayLike, triangles: ArrayLike, weights: Array) -> None:
        super().__init__(points, triangles)
        vars(self)["weights"] = weights

    @property
    def cell_weights(self) -> Array:
        return self.weights

    def with_points(self, points: ArrayLike) -> Self:
        return type(self)(points, self.triangles, self.weights)


def kind_of(shape: Shape) -> str:
    """What its Diracs are: "tangent", "normal", or else its own kind."""
    return {"bundle": "tangent", "surface": "normal"}.get(shape.kind, shape.kind)


def current_of(shape: Shape) -> Current:
    """One Dirac per segment or triangle."""
    if isinstance(shape, Current):
        return shape
    vectors = cell_vectors(shape) * shape.cell_weights[:, None]
    return Current(cell_centres(shape), vectors, kind_of(shape))


def summed(currents: Sequence[Current], weights: Sequence[float] | Array) -> Current:
    vectors = [weight * part.vectors for part, weight in zip(currents, weights, strict=True)]
    points = [part.points for part in currents]
    return Current(np.concatenate(points), np.concatenate(vectors), currents[0].kind)


def as_cells(shape: Shape, size: float) -> Shape:
    """A current as weighted cells so small that moving their points pushes it forward."""
    if not isinstance(shape, Current):
        return shape
    masses = np.maximum(np.linalg.norm(shape.vectors, axis=1), 1e-200)
    corners = _corners(shape, shape, np.full(len(masses), size))
    if shape.kind == "tangent":
        return Bundle(corners, masses / size)
    triangles = np.arange(3 * len(masses)).reshape(-1, 3)
    return WeightedSurface(corners.reshape(-1, 3), triangles, masses / (_UNIT_AREA * size**2))


def drawn(shapes: Mapping[str, Shape], template: Mapping[str, Shape] | None = None) -> Complex:
    """Currents as segments or triangles to look at, whose length or area follows their vectors.

    The ``template`` that they were moved from sets the scale, and keeps triangles from spinning.
    """
    found = dict(shapes)
    for name, shape in shapes.items():
        if isinstance(shape, Current) and isinstance(start := (template or shapes)[name], Current):
            masses, before = (np.linalg.norm(current.vectors, axis=1) for current in (shape, start))
            usual = np.maximum(np.quantile(before, 0.75), before / _LARGEST_DRAWN) + 1e-200
            shares = np.maximum(masses / usual, 1e-4) ** (1 / (corners_of(shape) - 1))
            corners = _corners(shape, start, _gap(start) * shares)
            triangles = np.arange(corners.size // 3).reshape(len(corners), -1)
            found[name] = (
                Bundle(corners)
                if shape.kind == "tangent"
                else Surface(corners.reshape(-1, 3), triangles)
            )
    return found


def corners_of(shape: Shape) -> int:
    """How many points ``drawn`` has for each of the shape's."""
    return {"tangent": 2, "normal": 3}.get(shape.kind, 1)


def _gap(current: Current) -> float:
    """The usual distance between neighbours, from a sample."""
    some = current.points[:: len(current.points) // 200 + 1]
    gaps = np.sort(np.linalg.norm(some[:, None] - current.points, axis=2), axis=1)
    return float(np.median(gaps[:, min(2, gaps.shape[1] - 1)])) or radius(current) or 1.0


def _corners(current: Current, start: Current, edges: Array) -> Array:
    """The corners (n, 2 or 3, 3) of a segment or triangle for each Dirac, with ``edges`` in mm."""
    along = np.where(current.vectors.any(axis=1, keepdims=True), unit(current.vectors), (1, 0, 0))
    if current.kind == "tangent":
        offsets = along[:, None] * np.array([[-0.5], [0.5]])
    else:
        first = unit(np.cross(along, np.eye(3)[np.abs(start.vectors).argmin(axis=1)] + 1e-3))
        second = np.cross(along, first)
        offsets = first[:, None] * _CORNERS.real[:, None] + second[:, None] * _CORNERS.imag[:, None]
    return current.points[:, None] + edges[:, None, None] * offsets
