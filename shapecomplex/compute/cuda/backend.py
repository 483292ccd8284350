"""Gives each sum to the GPU, or to the CPU where a GPU has nothing to offer.

The CPU keeps Deformetrica's time schemes, the cells' Diracs, the searches and single rows from
which prototypes are chosen, the nearest cells, and Hotelling's T². It also takes empty input, which
no launch can.
"""

from typing import Any

from shapecomplex.compute.backend import (
    Array,
    ComponentArrays,
    Diracs,
    LinearModel,
    PosteriorSums,
    StreamlineGradients,
)
from shapecomplex.compute.cpu.backend import CPU
from shapecomplex.compute.cuda import dense, geodesic, grid, mixture
from shapecomplex.compute.cuda import streamlines as line_kernels
from shapecomplex.compute.cuda.streamlines import Packed


class CudaBackend:
    def load(self) -> None:
        CPU.load()  # the GPU's own kernels were compiled for the check of its results

    def shoot(
        self, control_points: Array, momenta: Array, steps: int, kernel: str, scheme: str = "heun"
    ) -> Any:
        if scheme != "heun" or not len(control_points):
            return CPU.shoot(control_points, momenta, steps, kernel, scheme)
        return geodesic.shoot(control_points, momenta, steps, kernel == "cauchy")

    def end(self, path: Any) -> tuple[Array, Array]:
        return _maker(path).end(path)

    def energy(self, path: Any) -> tuple[float, Array, Array]:
        return _maker(path).energy(path)

    def flow(self, path: Any, points: Array) -> tuple[Array, Any]:
        return _maker(path).flow(path, points)

    def pull_back(self, path: Any, trail: Any, gradient: Array) -> tuple[Array, Array, Array]:
        return _maker(path).pull_back(path, trail, gradient)

    def diracs(self, points: Array, cells: Array, weights: Array) -> Diracs:
        return CPU.diracs(points, cells, weights)

    def diracs_adjoint(
        self, points: Array, cells: Array, weights: Array, gradient: Diracs
    ) -> Array:
        return CPU.diracs_adjoint(points, cells, weights, gradient)

    def products(self, first: Diracs, second: Diracs, varifold: bool) -> tuple[Array, Diracs]:
        kernels = dense if len(first.centres) and len(second.centres) else CPU
        return kernels.products(first, second, varifold)

    def spread(self, target: Diracs, varifold: bool) -> grid.Spread:
        return grid.spread(target, varifold)

    def grid_distance(self, source: Diracs, spread: grid.Spread) -> tuple[float, Diracs]:
        return grid.distance(source, spread)

    def streamlines(self, points: Array, offsets: Array, ends: Array) -> Packed:
        return Packed(points, offsets, ends)

    def streamline_squares(self, streamlines: Packed) -> Array:
        return CPU.streamline_squares(streamlines.on_cpu)

    def streamline_row(self, streamlines: Packed, index: int) -> Array:
        return CPU.streamline_row(streamlines.on_cpu, index)

    def streamline_sums(self, first: Packed, second: Packed, weights: Array) -> Array:
        return line_kernels.sums(first, second, weights)

    def streamline_gradients(
        self, first: Packed, second: Packed, weights: Array
    ) -> StreamlineGradients:
        return line_kernels.gradients(first, second, weights)

    def streamline_norm(self, streamlines: Packed, weights: Array) -> float:
        return float(weights @ line_kernels.sums(streamlines, streamlines, weights, once=True))

    def streamline_likeness(self, streamlines: Packed, enough: float) -> Array:
        return CPU.streamline_likeness(streamlines.on_cpu, enough)

    def nearest(self, queries: Array, points: Array, cells: Array, candidates: Array) -> Array:
        return CPU.nearest(queries, points, cells, candidates)

    def posterior_sums(
        self, voxels: Array, components: ComponentArrays, tolerance: float
    ) -> PosteriorSums:
        if not len(voxels):
            return CPU.posterior_sums(voxels, components, tolerance)
        return mixture.posterior_sums(voxels, components)

    def vector_fields(self, fields: Array) -> Any:
        return CPU.vector_fields(fields)

    def hotelling(self, fields: Any, orders: Array, model: LinearModel, shrinkage: float) -> Array:
        return CPU.hotelling(fields, orders, model, shrinkage)


def _maker(path: Any) -> Any:
    return geodesic if isinstance(path, geodesic.Path) else CPU
