"""The kinds of shape. Each is immutable, and is checked when it is made."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from shapecomplex.errors import InputError

Array: TypeAlias = NDArray[Any]
DIRAC_KINDS = ("tangent", "normal")
KINDS = {  # in words, for messages
    "surface": "a surface",
    "bundle": "curves",
    "landmarks": "only points",
    "voxels": "diffusion data",
    **dict.fromkeys(DIRAC_KINDS, "Diracs"),
}


def as_points(points: ArrayLike, what: str = "points") -> Array:
    """A read-only (n, 3) float64 copy, with at least one row and only finite numbers."""
    try:
        array = np.array(points, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"The {what} are not an array of numbers. Give x, y, z per row.") from None
    if array.size == 0:
        raise InputError(f"There are no {what}. Give at least one row of x, y, z.")
    if array.ndim != 2 or array.shape[1] != 3:
        raise InputError(f"The {what} have the shape {array.shape}. Give x, y, z per row.")
    if not np.isfinite(array).all():
        bad = (~np.isfinite(array).all(axis=1)).sum()
        raise InputError(
            f"{bad} of the {len(array)} {what} are NaN or infinite. "
            "Remove them, or export the shape again."
        )
    return _frozen(array)


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Surface:
    """A triangle mesh: ``points`` (n, 3), and ``triangles`` (m, 3) of indices into them."""

    kind: ClassVar[str] = "surface"
    points: Array
    triangles: Array

    def __init__(self, points: ArrayLike, triangles: ArrayLike) -> None:
        points = as_points(points)
        try:
            whole = isinstance(triangles, np.ndarray) and triangles.dtype.kind in "iu"
            given = np.asarray(triangles, None if whole else np.float64)
        except (TypeError, ValueError):
            given = np.empty(0)
        if given.ndim != 2 or given.shape[1] != 3 or len(given) == 0:
            raise InputError("A surface needs triangles. Give three point indices per row.")
        within = given.min() >= 0 and given.max() < len(points)
        if not (within and (whole or (given == np.floor(given)).all())):
            raise InputError(
                f"A triangle names a point that does not exist. Indices must be whole numbers "
                f"from 0 to {len(points) - 1}."
            )
        object.__setattr__(self, "points", points)
        object.__setattr__(self, "triangles", _frozen(given.astype(np.int32, order="C")))

    @property
    def cells(self) -> Array:
        return self.triangles

    @property
    def cell_weights(self) -> Array:
        return np.ones(len(self.triangles))

    def with_points(self, points: ArrayLike) -> Self:
        """The same mesh with its points elsewhere."""
        return _with_points(self, points, ("triangles",))

    def __repr__(self) -> str:
        return f"Surface({len(self.points)} points, {len(self.triangles)} triangles)"


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Bundle:
    """Any curves, each with a weight. A closed curve repeats its first point at its end."""

    kind: ClassVar[str] = "bundle"
    points: Array
    offsets: Array  # streamline i is points[offsets[i]:offsets[i + 1]]
    weights: Array

    def __init__(self, streamlines: Iterable[ArrayLike], weights: ArrayLike | None = None) -> None:
        try:
            lines = [np.asarray(line, dtype=np.float64) for line in streamlines]
        except (TypeError, ValueError):
            lines = []
        if not lines or any(s.ndim != 2 or s.shape[1] != 3 or len(s) < 2 for s in lines):
            raise InputError(
                "A bundle needs streamlines. Give a list of arrays, each with two or more rows "
                "of x, y, z."
            )
        offsets = np.cumsum([0, *map(len, lines)])
        vars(self).update(vars(bundle_of(np.concatenate(lines), offsets, weights)))

    @cached_property
    def streamlines(self) -> list[Array]:
        return np.split(self.points, self.offsets[1:-1])

    @cached_property
    def cells(self) -> Array:
        """The segments, as (m, 2) indices into ``points``."""
        starts = np.delete(np.arange(len(self.points), dtype=np.int32), self.offsets[1:] - 1)
        return _frozen(np.column_stack([starts, starts + 1]))

    @property
    def cell_weights(self) -> Array:
        return np.repeat(self.weights, np.diff(self.offsets) - 1)

    def with_points(self, points: ArrayLike) -> Self:
        """The same streamlines with their points elsewhere."""
        return _with_points(self, points, ("offsets", "weights"))

    def __repr__(self) -> str:
        return f"Bundle({len(self.weights)} streamlines, {len(self.points)} points)"


def bundle_of(points: ArrayLike, offsets: Array, weights: ArrayLike | None) -> Bundle:
    """From offsets that are known to be right, which spares making each streamline."""
    count, made = len(offsets) - 1, object.__new__(Bundle)
    try:
        weights = np.ones(count) if weights is None else np.array(weights, np.float64)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.shape != (count,) or not (np.isfinite(weights) & (weights > 0)).all():
        raise InputError(f"Give one positive weight for each of the {count} streamlines.")
    offsets = _frozen(np.array(offsets, np.int64))
    vars(made).update(points=as_points(points), offsets=offsets, weights=_frozen(weights))
    return made


class _Points:
    """Each point is a cell of its own."""

    points: Array

    @property
    def cells(self) -> Array:
        return np.arange(len(self.points), dtype=np.int32)[:, None]

    @property
    def cell_weights(self) -> Array:
        return np.ones(len(self.points))


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Landmarks(_Points):
    """Points that correspond, in order, from subject to subject."""

    kind: ClassVar[str] = "landmarks"
    points: Array

    def __init__(self, points: ArrayLike) -> None:
        object.__setattr__(self, "points", as_points(points))

    def with_points(self, points: ArrayLike) -> Self:
        return _with_points(self, points, ())

    def __repr__(self) -> str:
        return f"Landmarks({len(self.points)} points)"


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Current(_Points):
    """A sum of Diracs: ``vectors`` at ``points``. The ``kind`` is "tangent" or "normal"."""

    points: Array
    vectors: Array
    kind: str

    def __init__(self, points: ArrayLike, vectors: ArrayLike, kind: str) -> None:
        points, vectors = as_points(points), as_points(vectors, "vectors")
        if len(vectors) != len(points):
            raise InputError(f"Give one vector for each of the {len(points)} points.")
        if not isinstance(kind, str) or kind not in DIRAC_KINDS:
            raise InputError(f'The kind is {kind!r}. Give "tangent" for curves, or "normal".')
        vars(self).update(points=points, vectors=vectors, kind=kind)

    def with_points(self, points: ArrayLike) -> Self:
        """The same vectors, elsewhere."""
        return _with_points(self, points, ("vectors", "kind"))

    def __repr__(self) -> str:
        return f"Current({len(self.points)} {self.kind}{'s' * (len(self.points) > 1)})"


class Grid(NamedTuple):
    """The voxels of an image."""

    affine: Array  # from indices to RAS
    size: tuple[int, int, int]


DIFFUSIVITIES = ("md", "ad", "rd")  # mean, axial and radial


@dataclass(frozen=True, eq=False, init=False, repr=False)
class HybridPoints(_Points):
    """Voxels of white matter: ``points``, unit fibre ``axes`` of either sign, and FA ``values``.

    ``diffusivities`` may give each point's "md", "ad" and "rd".
    """

    kind: ClassVar[str] = "voxels"
    points: Array
    axes: Array
    values: Array
    diffusivities: dict[str, Array]
    _grid: Grid | None  # of the image that they were read from

    def __init__(
        self,
        points: ArrayLike,
        axes: ArrayLike,
        values: ArrayLike,
        *,
        diffusivities: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        points, axes = as_points(points), as_points(axes, "axes")
        lengths = np.linalg.norm(axes, axis=1, keepdims=True)
        if len(axes) != len(points) or not lengths.all():
            raise InputError(
                f"Give one axis that is not zero for each of the {len(points)} points."
            )
        more = diffusivities or {}
        if not isinstance(more, Mapping) or not set(more) <= set(DIFFUSIVITIES):
            raise InputError(f"Give the diffusivities by name: {', '.join(DIFFUSIVITIES)}.")
        vars(self).update(
            points=points,
            axes=_frozen(axes / lengths),
            values=_per_point(values, len(points), "value"),
            diffusivities={n: _per_point(v, len(points), n.upper()) for n, v in more.items()},
            _grid=None,
        )

    def with_points(self, points: ArrayLike) -> Self:
        """The same axes and values, elsewhere."""
        copy = _with_points(self, points, ("axes", "values", "diffusivities"))
        vars(copy)["_grid"] = None
        return copy

    def __repr__(self) -> str:
        return f"HybridPoints({len(self.points)} points)"


def hybrid_points(
    points: Array,
    axes: Array,
    values: Array,
    diffusivities: Mapping[str, Array] | None = None,
    grid: Grid | None = None,
) -> HybridPoints:
    """From arrays that are known to be right. NaN marks a value that a subject lacks."""
    made = object.__new__(HybridPoints)
    arrays = {"points": points, "axes": axes, "values": values, **(diffusivities or {})}
    frozen = {
        name: _frozen(np.array(array, np.float64, order="C")) for name, array in arrays.items()
    }
    more = {name: frozen.pop(name) for name in diffusivities or {}}
    vars(made).update(frozen, diffusivities=more, _grid=grid)
    return made


def grid_of(voxels: HybridPoints) -> Grid | None:
    return voxels._grid


def _per_point(values: ArrayLike, count: int, what: str) -> Array:
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape != (count,) or not np.isfinite(array).all():
        raise InputError(f"Give one finite {what} for each of the {count} points.")
    return _frozen(array)


Shape: TypeAlias = Surface | Bundle | Landmarks | Current | HybridPoints
Complex: TypeAlias = dict[str, Shape]  # one subject's shapes, or the template's, by structure


def _with_points(shape: Any, points: ArrayLike, shared: tuple[str, ...]) -> Any:
    """A copy that shares the connectivity, which is read-only and was checked before."""
    points = as_points(points)
    if len(points) != len(shape.points):
        raise InputError(f"The shape has {len(shape.points)} points, not {len(points)}.")
    copy = object.__new__(type(shape))
    vars(copy).update({name: getattr(shape, name) for name in shared}, points=points)
    return copy
