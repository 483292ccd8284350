"""Mass, size and pose of shapes. Mass is area for a surface, and length for curves."""

from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.compute.cpu import meshes
from shapecomplex.shapes.types import (
    Array,
    Bundle,
    Complex,
    Current,
    HybridPoints,
    Landmarks,
    Shape,
    Surface,
    bundle_of,
)

S = TypeVar("S", bound=Shape)
Value = TypeVar("Value")


def remembered(function: Callable[[Any], Value]) -> Callable[[Any], Value]:
    """Keeps its answer for as long as the shape lives, since shapes never change."""
    known: WeakKeyDictionary[Shape, Value] = WeakKeyDictionary()

    @wraps(function)
    def once(shape: Any) -> Value:
        if shape not in known:
            known[shape] = function(shape)
        return known[shape]

    return once


def frozen(array: Array, dtype: type = np.float64) -> Array:
    """Laid out as a shape's own arrays are, for Numba would compile again for any other."""
    view: Array = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


def cell_centres(shape: Shape) -> Array:
    first, *others = (shape.points.take(corner, axis=0) for corner in shape.cells.T)
    return sum(others, first) / shape.cells.shape[1]


def cell_vectors(shape: Shape) -> Array:
    """A triangle's normal with its area as length, or a segment's own vector."""
    if isinstance(shape, Current):
        return shape.vectors
    return meshes.cell_vectors(shape.points, shape.cells)[0]


def cell_masses(shape: Shape) -> Array:
    if isinstance(shape, Landmarks | HybridPoints):
        return shape.cell_weights
    if isinstance(shape, Current):
        return np.linalg.norm(shape.vectors, axis=1)
    sizes = meshes.cell_vectors(shape.points, shape.cells)[1]
    return sizes if isinstance(shape, Surface) else sizes * shape.cell_weights


def to_points(shape: Shape, per_cell: Array) -> Array:
    """Share each cell's value, of any shape, equally among its points."""
    rows, count = frozen(per_cell.reshape(len(per_cell), -1)), len(shape.points)
    shared = meshes.to_points(frozen(shape.cells, np.int32), rows, count)
    return shared.reshape(count, *per_cell.shape[1:])


def point_masses(shape: Shape) -> Array:
    return to_points(shape, cell_masses(shape))


@remembered
def has_mass(shape: Shape) -> bool:
    return bool(cell_masses(shape).any())


def unit(vectors: Array) -> Array:
    """Vectors of length one; those of length zero stay zero."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1.0)


@remembered
def cell_size(shape: Shape) -> float:
    """The length of the edges that make up most of the shape."""
    masses = cell_masses(shape)
    if isinstance(shape, Surface):  # the sizes sort as the masses do, so no order is needed
        masses.sort()
        running = np.cumsum(masses)
        return float(np.sqrt(masses[np.searchsorted(running, running[-1] / 2)] * 4 / np.sqrt(3)))
    edges = shape.points[shape.cells[:, 0]] - shape.points[shape.cells[:, -1]]
    sizes = np.linalg.norm(edges, axis=1)
    return float(np.quantile(sizes, 0.5, weights=masses, method="inverted_cdf"))


def moments(points: Array, masses: Array) -> tuple[Array, Array]:
    """The centroid and the covariance."""
    return meshes.moments(frozen(points), frozen(masses))


@remembered
def moments_of(shape: Shape) -> tuple[Array, Array]:
    centroid, covariance = moments(shape.points, point_masses(shape))
    return frozen(centroid), frozen(covariance)


def bounds(points: Array) -> Array:
    """The lowest and the highest corner."""
    columns = np.ascontiguousarray(points.T)  # which is ten times quicker to go through
    return np.array([columns.min(axis=1), columns.max(axis=1)])


def joint_moments(shapes: Iterable[Shape]) -> tuple[Array, Array]:
    """The centroid and covariance with equal weight for each shape, whatever its mass."""
    if len(parts := [moments_of(shape) for shape in shapes]) == 1:
        return parts[0]
    centroid, between = moments(np.array([c for c, _ in parts]), np.ones(len(parts)))
    return centroid, between + np.mean([within for _, within in parts], axis=0)


def radius(*shapes: Shape) -> float:
    """The root mean square distance from the centroid."""
    return float(np.sqrt(np.trace(joint_moments(shapes)[1])))


def principal_axes(covariance: Array) -> Array:
    """A rotation whose columns run from the longest axis to the shortest."""
    axes = np.linalg.eigh(covariance)[1][:, ::-1]
    return axes * [1, 1, np.sign(np.linalg.det(axes))]


def principal_frame(shapes: Iterable[Shape]) -> Array:
    """The 4×4 from principal coordinates to the world. Grids laid out in it follow the pose."""
    centroid, covariance = joint_moments(shapes)
    return affine(principal_axes(covariance), centroid)


def affine(linear: Array, translation: Array) -> Array:
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = linear, translation
    return matrix


def apply(matrix: Array, points: Array) -> Array:
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def transformed(matrix: Array, shape: S) -> S:
    if isinstance(shape, Current):
        linear = matrix[:3, :3]
        if shape.kind == "normal":
            linear = np.linalg.det(linear) * np.linalg.inv(linear).T
        return Current(apply(matrix, shape.points), shape.vectors @ linear.T, shape.kind)  # type: ignore[return-value]
    return shape.with_points(apply(matrix, shape.points))  # type: ignore[return-value]


def transformed_complex(matrix: Array, shapes: Complex) -> Complex:
    return {name: transformed(matrix, shape) for name, shape in shapes.items()}


def stacked(shapes: Mapping[str, Shape]) -> Array:
    """The points of all structures, in order."""
    return np.concatenate([shape.points for shape in shapes.values()])


def rows_of(shapes: Mapping[str, Shape]) -> dict[str, slice]:
    """Where each structure is in ``stacked``."""
    ends = np.cumsum([len(shape.points) for shape in shapes.values()])
    return {
        name: slice(int(end) - len(shape.points), int(end))
        for (name, shape), end in zip(shapes.items(), ends, strict=True)
    }


def unstacked(shapes: Complex, points: Array) -> Complex:
    return {name: shapes[name].with_points(points[rows]) for name, rows in rows_of(shapes).items()}


def with_unit_weight(bundle: Bundle) -> Bundle:
    """Weights that sum to one: streamline counts come from the tractography, not the anatomy."""
    return bundle_of(bundle.points, bundle.offsets, bundle.weights / bundle.weights.sum())


def farthest_points(points: Array, count: int, spacing: float = 0.0) -> Array:
    """At most ``count`` evenly spread points, fewer if none is ``spacing`` from those chosen."""
    tree = KDTree(points)
    gaps = np.linalg.norm(points - points.mean(axis=0), axis=1)
    chosen = [int(gaps.argmax())]
    gaps = np.linalg.norm(points - points[chosen[0]], axis=1)
    while len(chosen) < count and gaps.max() > spacing:
        chosen.append(int(gaps.argmax()))
        near = np.array(tree.query_ball_point(points[chosen[-1]], gaps.max()))
        gaps[near] = np.minimum(
            gaps[near], np.linalg.norm(points[near] - points[chosen[-1]], axis=1)
        )
    return points[chosen]


def boxes_of(points: Array, size: float) -> Array:
    """Each point's cube of this size, along the principal axes. They are numbered without gaps."""
    centroid, covariance = moments(points, np.ones(len(points)))
    boxes = np.rint(principal_axes(covariance).T @ (points - centroid).T / size).astype(np.int64)
    boxes -= boxes.min(axis=1, keepdims=True)
    keys = np.ravel_multi_index(tuple(boxes), tuple(boxes.max(axis=1) + 1))
    return np.unique(keys, return_inverse=True)[1]


def sums_by(owner: Array, values: Array, count: int = 0) -> Array:
    """The sum of the rows that each owner has. A row may have any shape."""
    sums = [np.bincount(owner, column, count) for column in values.reshape(len(owner), -1).T]
    return np.column_stack(sums).reshape(-1, *values.shape[1:])


def centroids(points: Array, owner: Array, centres: Array) -> Array:
    """Lloyd's step: each centre moves to the mean of the points that it owns, if it has any."""
    sizes = np.bincount(owner, minlength=len(centres))[:, None]
    sums = sums_by(owner, points, len(centres))
    return np.where(sizes > 0, sums / np.maximum(sizes, 1), centres)
