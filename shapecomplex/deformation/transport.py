"""The push-forward of Diracs by a deformation, and its adjoint."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from shapecomplex.compute.backend import Array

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


def transport(move: Callable[[Array], Array], points: Array, kind: str, width: float) -> Transport:
    """dφ is by central differences of ``move``, which is smooth over ``width``."""
    step = STEP * width
    moved = move((points + step * _STENCIL[:, None]).reshape(-1, 3)).reshape(7, -1, 3)
    columns = (moved[1:4] - moved[4:]) / (2 * step)
    if kind == "normal":
        columns = np.cross(np.roll(columns, -1, axis=0), np.roll(columns, -2, axis=0))
    return Transport(moved[0], columns.transpose(1, 2, 0))
