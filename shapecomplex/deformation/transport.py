"""The push-forward of Diracs by a deformation, and its adjoint."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from shapecomplex.deformation.geodesic import Deformation, Geodesic, Parameters
from shapecomplex.shapes.diracs import current_of
from shapecomplex.shapes.types import Array, Current, Shape

STEP = 0.02  # of the deformation's width: float32 still resolves it, and curvature hardly shows
_STENCIL = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])


class Transport(NamedTuple):
    """It takes the Dirac (x, α) to (φ(x), M α). M is dφ, or for normals its cofactors."""

    points: Array
    matrices: Array

    def push(self, vectors: Array) -> Array:
        return np.einsum("nab,nb->na", self.matrices, vectors)

    def pull(self, field: Array) -> Array:
        """The adjoint: from a vector field at the moved points, one at the first."""
        return np.einsum("nab,na->nb", self.matrices, field)


class Diffeomorphism:
    """A deformation that is shot once, and then moves any number of shapes."""

    def __init__(self, deformation: Deformation, parameters: Parameters) -> None:
        self._deformation, self._geodesic = deformation, Geodesic(deformation, parameters)

    @cached_property
    def inverse(self) -> "Diffeomorphism":
        return Diffeomorphism(self._deformation, self._geodesic.way_back())

    def moved(self, shape: Shape) -> Current:
        """A mesh moves by its points, and a current is pushed forward."""
        if isinstance(shape, Current):
            way = self.transport(shape)
            return Current(way.points, way.push(shape.vectors), shape.kind)
        return current_of(shape.with_points(self._geodesic.flow(shape.points)[0]))

    def transport(self, current: Current) -> Transport:
        """The moved points (n, 3) and matrices (n, 3, 3), with dφ by central differences."""
        step = STEP * self._deformation.width
        stencils = (current.points + step * _STENCIL[:, None]).reshape(-1, 3)
        moved = self._geodesic.flow(stencils)[0].reshape(len(_STENCIL), -1, 3)
        columns = (moved[1:4] - moved[4:]) / (2 * step)
        if current.kind == "normal":
            columns = np.cross(np.roll(columns, -1, axis=0), np.roll(columns, -2, axis=0))
        return Transport(moved[0], columns.transpose(1, 2, 0))
