"""Squared distances from a moving shape to a fixed one, with their gradients."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, Protocol

import numpy as np

from shapecomplex.compute.backend import MOST_NODES, NODES_PER_WIDTH, REACH, Diracs, Points
from shapecomplex.compute.devices import backend
from shapecomplex.metrics import WEIGHTED_CURRENT
from shapecomplex.metrics.weighted_currents import (
    WeightedCurrentDistance,
    Widths,
    squared_difference,
    three_widths,
)
from shapecomplex.shapes.geometry import bounds, sums_by
from shapecomplex.shapes.types import Array, Bundle, Shape

Width = float | Widths  # three are for a weighted current: path, start and end
Method = Literal["auto", "dense", "grid"]

# The grid's work for one cell and for one node, in pairs of the dense sum.
_PAIRS_PER_CELL = 900
_PAIRS_PER_NODE = 10


class Distance(Protocol):
    def __call__(self, points: Points) -> tuple[float, Points]:
        """d² with the source's points moved here, and its gradient in them."""


def distance_to(
    target: Shape, source: Shape, metric: str, width: Width | None, method: Method = "auto"
) -> Distance:
    """Prepare the target once, for many positions of the source."""
    if metric == "landmark":
        return LandmarkDistance(target.points)
    assert width is not None
    if metric == WEIGHTED_CURRENT:
        assert isinstance(target, Bundle) and isinstance(source, Bundle)
        return WeightedCurrentDistance(target, source, three_widths(width))
    assert not isinstance(width, tuple)
    return KernelDistance(target, source, metric == "varifold", width, method)


def exact_distance(a: Shape, b: Shape, metric: str, width: Width | None) -> float:
    """The squared distance, by the dense sum unless that would take more than a few seconds."""
    if metric == WEIGHTED_CURRENT:
        assert isinstance(a, Bundle) and isinstance(b, Bundle) and width is not None
        return squared_difference(a, b, three_widths(width))
    dense = (len(a.cells) + len(b.cells)) ** 2 < 2e10
    return distance_to(b, a, metric, width, "dense" if dense else "auto")(a.points)[0]


class LandmarkDistance:
    """Σ w_i |x_i - y_i|²"""

    def __init__(self, target: Array, weights: Array | None = None) -> None:
        self._kernels, self._points = backend(), target
        weights = np.ones(len(target)) if weights is None else weights
        self._target = self._kernels.landmarks(target, weights)

    def __call__(self, points: Points) -> tuple[float, Points]:
        return self._kernels.landmark_distance(points, self._target)

    def pooled(self, owner: Array) -> "LandmarkDistance":
        """Between the centroids of the points that have one owner."""
        counts = np.bincount(owner).astype(float)
        return LandmarkDistance(sums_by(owner, self._points) / counts[:, None], counts)


class KernelDistance:
    """<a,a> - 2<a,b> + <b,b>, as varifolds or as currents."""

    def __init__(
        self, target: Shape, source: Shape, varifold: bool, width: float, method: Method
    ) -> None:
        self._varifold, self._width, self._shape = varifold, width, target
        self._kernels, box = backend(), bounds(target.points)
        self._mesh = self._kernels.mesh(source.cells, source.cell_weights, len(source.points))
        self._origin = box.mean(axis=0)
        if method == "auto":
            cells, extents = len(source.cells), [source.points / width, box / width]
            faster = grid_is_faster(extents, cells, cells * (cells + len(target.cells)))
            method = "grid" if faster else "dense"
        self._spread = self._kernels.spread(self._diracs(), varifold) if method == "grid" else None
        self._listed: Any = None

    def __call__(self, points: Points) -> tuple[float, Points]:
        to = partial(self._kernels.mesh_distance, points, self._mesh, self._origin, self._width)
        # A wild trial step can fling points farther than any grid could reach.
        found = (self._spread is not None and to(self._spread)) or to(self._for_dense_sum())
        assert found
        return found

    def _for_dense_sum(self) -> Any:
        if self._listed is None:
            self._listed = self._kernels.listed(self._diracs(), self._varifold)
        return self._listed

    def _diracs(self) -> Diracs:
        points = (self._shape.points - self._origin) / self._width
        return self._kernels.diracs(points, self._shape.cells, self._shape.cell_weights)


def grid_nodes(points: Array) -> float:
    """How many nodes a grid around these points has; NaN or infinite for such points."""
    extent = np.ptp(np.ascontiguousarray(points.T), axis=1)
    return float(np.prod(extent * NODES_PER_WIDTH + 2 * REACH + 4))


def grid_is_faster(extents: Sequence[Array], cells: int, pairs: int) -> bool:
    """Whether grids around ``extents`` (points, in widths) beat a dense sum of ``pairs``."""
    return grid_work(max(map(grid_nodes, extents)), cells) < pairs


def grid_work(nodes: float, cells: float) -> float:
    """The cost of a grid, in pairs of the dense sum. Infinite if it has too many nodes."""
    return cells * _PAIRS_PER_CELL + nodes * _PAIRS_PER_NODE if nodes < MOST_NODES else np.inf
