"""Mass, size and pose of shapes. Mass is area for a surface, and length for curves."""

from collections.abc import Iterable, Mapping
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.shapes.types import (
    Array,
    Bundle,
    Complex,
    Current,
    HybridPoints,
    Landmarks,
    Shape,
    Surface,
)

S = TypeVar("S", bound=Shape)

# Every size and pose starts from these, and shapes never change.
_POINT_MASSES: WeakKeyDictionary[Shape, Array] = WeakKeyDictionary()


def _corners(shape: Shape) -> list[Array]:
    return [shape.points.take(corner, axis=0) for corner in shape.cells.T]


def cell_centres(shape: Shape) -> Array:
    first, *others = _corners(shape)
    return sum(others, first) / shape.cells.shape[1]


def cell_vectors(shape: Shape) -> Array:
    """A triangle's normal with its area as length, or a segment's own vector."""
    if isinstance(shape, Current):
        return shape.vectors
    a, b, *c = _corners(shape)
    return np.cross(b - a, c[0] - a) / 2 if c else b - a


def cell_masses(shape: Shape) -> Array:
    if isinstance(shape, Landmarks | HybridPoints):
        return shape.cell_weights
    vectors = cell_vectors(shape)
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors)) * shape.cell_weights


def to_points(shape: Shape, per_cell: Array) -> Array:
    """Share each cell's value, of any shape, equally among its points."""
    corners, size = shape.cells.shape[1], len(shape.points)
    columns = per_cell.reshape(len(per_cell), -1).T / corners
    shared = [np.bincount(shape.cells.ravel(), np.repeat(c, corners), size) for c in columns]
    return np.column_stack(shared).reshape(size, *per_cell.shape[1:])


def point_masses(shape: Shape) -> Array:
    if shape not in _POINT_MASSES:
        _POINT_MASSES[shape] = to_points(shape, cell_masses(shape))
        _POINT_MASSES[shape].flags.writeable = False
    return _POINT_MASSES[shape]


def unit(vectors: Array) -> Array:
    """Vectors of length one; those of length zero stay zero."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1.0)


def cell_size(shape: Shape) -> float:
    """The length of the edges that make up most of the shape."""
    masses = cell_masses(shape)
    edges = shape.points[shape.cells[:, 0]] - shape.points[shape.cells[:, -1]]
    sizes = np.linalg.norm(edges, axis=1)
    if isinstance(shape, Surface):
        sizes = np.sqrt(masses * 4 / np.sqrt(3))
    return float(np.quantile(sizes, 0.5, weights=masses, method="inverted_cdf"))


def moments(points: Array, masses: Array) -> tuple[Array, Array]:
    """The centroid and the covariance."""
    share = masses / masses.sum()
    centroid = share @ points
    centred = points - centroid
    return centroid, centred.T @ (centred * share[:, None])


def joint_moments(shapes: Iterable[Shape]) -> tuple[Array, Array]:
    """The centroid and covariance with equal weight for each shape, whatever its mass."""
    parts = [moments(shape.points, point_masses(shape)) for shape in shapes]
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
    return Bundle(bundle.streamlines, bundle.weights / bundle.weights.sum())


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


def centroids(points: Array, owner: Array, centres: Array) -> Array:
    """Lloyd's step: each centre moves to the mean of the points that it owns, if it has any."""
    sizes = np.bincount(owner, minlength=len(centres))[:, None]
    sums = np.column_stack([np.bincount(owner, axis, len(centres)) for axis in points.T])
    return np.where(sizes > 0, sums / np.maximum(sizes, 1), centres)
