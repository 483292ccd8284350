"""Squared distances from a moving shape to a fixed one, with their gradients."""

from collections.abc import Sequence
from typing import Literal, Protocol

import numpy as np

from shapecomplex.compute.backend import NODES_PER_WIDTH, REACH, Diracs
from shapecomplex.compute.devices import backend
from shapecomplex.metrics import WEIGHTED_CURRENT
from shapecomplex.metrics.weighted_currents import (
    WeightedCurrentDistance,
    Widths,
    squared_difference,
    three_widths,
)
from shapecomplex.shapes.types import Array, Bundle, Shape

Width = float | Widths  # three are for a weighted current: path, start and end
Method = Literal["auto", "dense", "grid"]

# The grid's work for one cell and for one node, in pairs of the dense sum.
_PAIRS_PER_CELL = 900
_PAIRS_PER_NODE = 10
_MOST_NODES = 4_000_000  # about 100 MB


class Distance(Protocol):
    def __call__(self, points: Array) -> tuple[float, Array]:
        """d² with the source's points moved here, and its gradient in them."""


def distance_to(
    target: Shape, source: Shape, metric: str, width: Width | None, method: Method = "auto"
) -> Distance:
    """Prepare the target once, for many positions of the source."""
    if metric == "landmark":
        return LandmarkDistance(target)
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
    """Σ |x_i - y_i|²"""

    def __init__(self, target: Shape) -> None:
        self._target = target.points

    def __call__(self, points: Array) -> tuple[float, Array]:
        gap = points - self._target
        return float(np.vdot(gap, gap)), 2 * gap


class KernelDistance:
    """<a,a> - 2<a,b> + <b,b>, as varifolds or as currents."""

    def __init__(
        self, target: Shape, source: Shape, varifold: bool, width: float, method: Method
    ) -> None:
        self._varifold, self._width, self._shape = varifold, width, target
        self._kernels = backend()
        self._mesh = (source.cells, source.cell_weights)
        self._origin = (target.points.min(axis=0) + target.points.max(axis=0)) / 2
        self._unit = width ** (2 * (source.cells.shape[1] - 1))  # length², or area²
        if method == "auto":
            cells, extents = len(source.cells), [shape.points / width for shape in (source, target)]
            faster = grid_is_faster(extents, cells, cells * (cells + len(target.cells)))
            method = "grid" if faster else "dense"
        self._spread = self._kernels.spread(self._target(), varifold) if method == "grid" else None
        self._dense_target: tuple[Diracs, float] | None = None

    def __call__(self, points: Array) -> tuple[float, Array]:
        points = (points - self._origin) / self._width
        source = self._kernels.diracs(points, *self._mesh)
        # A wild trial step can fling points farther than any grid could reach.
        if self._spread is not None and grid_nodes(points) < 2 * _MOST_NODES:
            value, gradient = self._kernels.grid_distance(source, self._spread)
        else:
            value, gradient = self._dense(source)
        by_points = self._kernels.diracs_adjoint(points, *self._mesh, gradient)
        return value * self._unit, by_points * (self._unit / self._width)

    def _target(self) -> Diracs:
        points = (self._shape.points - self._origin) / self._width
        return self._kernels.diracs(points, self._shape.cells, self._shape.cell_weights)

    def _dense(self, source: Diracs) -> tuple[float, Diracs]:
        products = self._kernels.products
        if self._dense_target is None:
            target = self._target()
            self._dense_target = target, products(target, target, self._varifold)[0].sum()
        target, target_norm = self._dense_target
        inner, by_inner = products(source, source, self._varifold)
        cross, by_cross = products(source, target, self._varifold)
        gradient = Diracs(*(2 * (a - b) for a, b in zip(by_inner, by_cross, strict=True)))
        return max(float(inner.sum() - 2 * cross.sum() + target_norm), 0.0), gradient


def grid_nodes(points: Array) -> float:
    """How many nodes a grid around these points has; NaN or infinite for such points."""
    extent = np.ptp(np.ascontiguousarray(points.T), axis=1)
    return float(np.prod(extent * NODES_PER_WIDTH + 2 * REACH + 4))


def grid_is_faster(extents: Sequence[Array], cells: int, pairs: int) -> bool:
    """Whether grids around ``extents`` (points, in widths) beat a dense sum of ``pairs``."""
    return grid_work(max(map(grid_nodes, extents)), cells) < pairs


def grid_work(nodes: float, cells: float) -> float:
    """The cost of a grid, in pairs of the dense sum. Infinite if it has too many nodes."""
    return cells * _PAIRS_PER_CELL + nodes * _PAIRS_PER_NODE if nodes < _MOST_NODES else np.inf
