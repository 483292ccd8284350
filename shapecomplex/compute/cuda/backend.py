"""Gives each sum to the GPU, or to the CPU where a GPU has nothing to offer.

The CPU keeps Deformetrica's time schemes, the cells' Diracs, the searches and single rows from
which prototypes are chosen, the nearest cells, Hotelling's T² and TFCE. It also takes empty input,
which no launch can.
"""

from typing import Any

from shapecomplex.compute.backend import Array, ComponentArrays, Diracs, PosteriorSums
from shapecomplex.compute.cpu.backend import CPU
from shapecomplex.compute.cuda import dense, geodesic, grid, mixture
from shapecomplex.compute.cuda import streamlines as line_kernels
from shapecomplex.compute.cuda.streamlines import Packed


class CudaBackend:
    load = staticmethod(CPU.load)  # the GPU's kernels were compiled for the check of its results
    diracs = staticmethod(CPU.diracs)
    diracs_adjoint = staticmethod(CPU.diracs_adjoint)
    nearest = staticmethod(CPU.nearest)
    vector_fields = staticmethod(CPU.vector_fields)
    hotelling = staticmethod(CPU.hotelling)
    tfce = staticmethod(CPU.tfce)

    spread = staticmethod(grid.spread)
    grid_distance = staticmethod(grid.distance)
    streamline_sums = staticmethod(line_kernels.sums)
    streamline_gradients = staticmethod(line_kernels.gradients)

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

    def products(self, first: Diracs, second: Diracs, varifold: bool) -> tuple[Array, Diracs]:
        kernels = dense if len(first.centres) and len(second.centres) else CPU
        return kernels.products(first, second, varifold)

    def streamlines(self, points: Array, offsets: Array, ends: Array) -> Packed:
        return Packed(points, offsets, ends)

    def streamline_squares(self, streamlines: Packed) -> Array:
        return CPU.streamline_squares(streamlines.on_cpu)

    def streamline_row(self, streamlines: Packed, index: int) -> Array:
        return CPU.streamline_row(streamlines.on_cpu, index)

    def streamline_norm(self, streamlines: Packed, weights: Array) -> float:
        return float(weights @ line_kernels.sums(streamlines, streamlines, weights, once=True))

    def streamline_likeness(self, streamlines: Packed, enough: float) -> Array:
        return CPU.streamline_likeness(streamlines.on_cpu, enough)

    def posterior_sums(
        self, voxels: Array, components: ComponentArrays, tolerance: float
    ) -> PosteriorSums:
        if not len(voxels):
            return CPU.posterior_sums(voxels, components, tolerance)
        return mixture.posterior_sums(voxels, components)


def _maker(path: Any) -> Any:
    return geodesic if isinstance(path, geodesic.Path) else CPU
