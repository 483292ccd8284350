"""Variables in which the cost is nearly round, so that L-BFGS needs few iterations.

Near a fit, moving each point by u costs about ½ Σ uᵀWu, where W is stiff across the shape and
soft along it. With J = K(points, control points), the Hessian in the momenta is then JᵀWJ + 2K.
"""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dtrtri

from shapecomplex.deformation.geodesic import Deformation
from shapecomplex.models.atlas.cost import Term
from shapecomplex.models.atlas.defaults import stiffness
from shapecomplex.shapes import geometry
from shapecomplex.shapes.types import Array, Bundle, Complex, Shape, Surface

_SOFT = 0.05  # the stiffness along a shape, against that across it
_RIDGE = 0.01  # of the mean diagonal; holds back momenta that only cancel each other
_MOST_DIRECTED = 1200  # control points; beyond, one matrix serves all three coordinates
_ROWS_AT_ONCE, _MOST_POINTS = 2048, 12_000


def point_stiffness(template: Complex, terms: Mapping[str, Term]) -> Array:
    """W, as (points, 3, 3)."""
    return np.concatenate(
        [
            _directions(shape, terms[name])
            * (stiffness(shape, terms[name].metric, terms[name].width) / terms[name].noise ** 2)
            for name, shape in template.items()
        ]
    )


def _directions(shape: Shape, term: Term) -> Array:
    """Matrices whose traces sum to one."""
    if term.metric == "landmark":
        return np.tile(np.eye(3) / (3 * len(shape.points)), (len(shape.points), 1, 1))
    axes, masses = geometry.unit(geometry.cell_vectors(shape)), geometry.cell_masses(shape)
    outer = axes[:, :, None] * axes[:, None, :]
    across = outer if isinstance(shape, Surface) else (np.eye(3) - outer) / 2
    blend = (across + _SOFT * np.eye(3)) / (1 + 3 * _SOFT)
    found = geometry.to_points(shape, blend * (masses / masses.sum())[:, None, None])
    if isinstance(shape, Bundle) and isinstance(term.width, tuple):
        # A path resists in two directions, and each end in three.
        shares = np.array([2, 3, 3]) / np.square(term.width)
        path, *ends = shares / shares.sum()
        found *= path
        for share, rows in zip(ends, (shape.offsets[:-1], shape.offsets[1:] - 1), strict=True):
            found[rows] += (share * shape.weights / shape.weights.sum() / 3)[
                :, None, None
            ] * np.eye(3)
    return found


def _merged(points: Array, weights: Array, size: float) -> tuple[Array, Array]:
    """Points much closer than the width move as one, so those of a fine mesh are pooled."""
    if len(points) <= _MOST_POINTS:
        return points, weights
    boxes = np.floor((points - points.min(axis=0)) / size).astype(np.int64)
    owner = np.unique(np.ravel_multi_index(boxes.T, boxes.max(axis=0) + 1), return_inverse=True)[1]
    columns = np.hstack([points, weights.reshape(-1, 9)]).T
    sums = np.column_stack([np.bincount(owner, column) for column in columns])
    return sums[:, :3] / np.bincount(owner)[:, None], sums[:, 3:].reshape(-1, 3, 3)


class Scaling:
    """momenta = L⁻ᵀ z, where L Lᵀ is the Hessian. It acts on arrays (..., control points, 3)."""

    def __init__(
        self,
        deformation: Deformation,
        control_points: Array,
        points: Array,
        weights: Array,
        directed: bool = True,
    ) -> None:
        count = len(control_points)
        points, weights = _merged(points, weights, deformation.width / 3)
        self._axes = axes = 3 if directed and count <= _MOST_DIRECTED else 1
        if axes == 1:
            weights = np.trace(weights, axis1=1, axis2=2)[:, None, None] / 2
        hessian: Array = np.zeros((count, axes, count, axes))
        # The ridge is far above float32's rounding, and the products take half the time.
        unit = np.abs(weights).max(initial=0.0) or 1.0
        weights = np.where(np.abs(weights) > 1e-12 * unit, weights / unit, 0).astype(np.float32)
        for start in range(0, len(points), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            reach = deformation.matrix(points[rows], control_points)
            # Products of the least would be denormal, and slow.
            reach = np.where(reach > 1e-9, reach, 0).astype(np.float32)
            for a, b in zip(*np.triu_indices(axes), strict=True):
                hessian[:, a, :, b] += reach.T @ (reach * weights[rows, a, b, None])
                hessian[:, b, :, a] = hessian[:, a, :, b]
        hessian *= unit
        for axis in range(axes):
            hessian[:, axis, :, axis] += 2 * deformation.matrix(control_points, control_points)
        hessian = hessian.reshape(count * axes, -1)
        self.diagonal = hessian.diagonal().reshape(count, axes).mean(axis=1)
        hessian[np.diag_indices(len(hessian))] += _RIDGE * self.diagonal.mean()
        hessian[np.abs(hessian) < 1e-12 * self.diagonal.mean()] = 0
        self._inverse = dtrtri(cholesky(hessian, lower=True, check_finite=False), lower=1)[0]

    def momenta(self, z: Array) -> Array:
        return self._times(z, transposed=True)

    def gradient(self, by_momenta: Array) -> Array:
        return self._times(by_momenta, transposed=False)

    def _times(self, array: Array, transposed: bool) -> Array:
        rows = array if self._axes == 3 else array.swapaxes(-1, -2)
        columns = rows.reshape(-1, len(self._inverse)).T
        found = dtrmm(1.0, self._inverse, columns, lower=1, trans_a=transposed).T.reshape(
            rows.shape
        )
        return found if self._axes == 3 else np.ascontiguousarray(found.swapaxes(-1, -2))
