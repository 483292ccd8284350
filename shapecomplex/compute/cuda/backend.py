"""Gives each sum to the GPU, or to the CPU where a GPU has nothing to offer.

The CPU keeps Deformetrica's time schemes, a target's Diracs, the searches and single rows from
which prototypes are chosen, searches among cells, Hotelling's T² and TFCE. It also takes empty
input, which no launch can.
"""

from typing import Any

import numpy as np

from shapecomplex.compute.backend import (
    KERNELS,
    TABLEAUS,
    Array,
    ComponentArrays,
    Diracs,
    Points,
    PosteriorSums,
)
from shapecomplex.compute.cpu.backend import CPU
from shapecomplex.compute.cuda import dense, geodesic, grid, meshes, mixture
from shapecomplex.compute.cuda import streamlines as line_kernels
from shapecomplex.compute.cuda.resident import Resident, landmark_distance, landmarks
from shapecomplex.compute.cuda.streamlines import Packed


class CudaBackend:
    load = staticmethod(CPU.load)  # the GPU's kernels were compiled for the check of its results
    diracs = staticmethod(CPU.diracs)
    nearest = staticmethod(CPU.nearest)
    crossing = staticmethod(CPU.crossing)
    vector_fields = staticmethod(CPU.vector_fields)
    hotelling = staticmethod(CPU.hotelling)
    tfce = staticmethod(CPU.tfce)

    resident = staticmethod(Resident.of)
    landmarks = staticmethod(landmarks)
    landmark_distance = staticmethod(landmark_distance)
    spread = staticmethod(grid.spread)
    grid_distance = staticmethod(grid.from_diracs)
    listed = staticmethod(dense.listed)
    mesh = staticmethod(meshes.mesh)
    mesh_distance = staticmethod(meshes.distance)
    bundle = staticmethod(line_kernels.bundle)
    bundle_distance = staticmethod(line_kernels.distance)

    def shoot(
        self,
        control_points: Array,
        momenta: Array,
        steps: int,
        kernel: str,
        scheme: str = "heun",
        width: float = 1.0,
    ) -> Any:
        if scheme not in TABLEAUS or not len(control_points):
            return CPU.shoot(control_points, momenta, steps, kernel, scheme, width)
        return geodesic.shoot(control_points, momenta, steps, KERNELS.index(kernel), scheme, width)

    def end(self, path: Any) -> tuple[Array, Array]:
        return _maker(path).end(path)

    def energy(self, path: Any) -> tuple[float, Array, Array]:
        return _maker(path).energy(path)

    def flow(self, path: Any, points: Points) -> tuple[Points, Any]:
        maker = _maker(path)
        return maker.flow(path, np.asarray(points) if maker is CPU else points)

    def pull_back(self, path: Any, trail: Any, gradient: Points) -> tuple[Points, Array, Array]:
        return _maker(path).pull_back(path, trail, gradient)

    def products(self, first: Diracs, second: Diracs, varifold: bool) -> tuple[Array, Diracs]:
        kernels = dense if len(first.centres) and len(second.centres) else CPU
        return kernels.products(first, second, varifold)

    def streamlines(self, points: Array, offsets: Array, ends: Array) -> Packed:
        return Packed(points, offsets, ends)

    def streamline_sums(
        self, first: Packed, second: Packed, weights: Array, drawn: int = 0
    ) -> Array:
        return line_kernels.sums(first, second, weights)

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
        return mixture.posterior_sums(voxels, components, tolerance)


def _maker(path: Any) -> Any:
    return geodesic if isinstance(path, geodesic.Path) else CPU
