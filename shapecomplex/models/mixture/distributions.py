"""The normalising constants of Student's and Watson's distributions, and their estimates."""

import numpy as np
from scipy.special import dawsn, digamma, gammaln

from shapecomplex.shapes.types import Array

# Below 3 a far voxel would have no bound on its term. Above the limits little changes, and a
# component that holds a single voxel would run away.
LEAST_DOF, MOST_DOF, MOST_KAPPA = 3.0, 100.0, 500.0
_LEAST_KAPPA = 1e-3


def student_log_peak(dof: Array) -> Array:
    """In three dimensions, with σ = 1."""
    return gammaln((dof + 3) / 2) - gammaln(dof / 2) - 1.5 * np.log(np.pi * dof)


def watson_log_peak(kappas: Array) -> Array:
    """Kummer's M(½, 3/2, κ) is exp(κ) D(√κ)/√κ, with Dawson's D."""
    roots = np.sqrt(np.maximum(kappas, 1e-12))
    return np.log(roots / dawsn(roots) / (4 * np.pi))


def _log_less_digamma(x: Array) -> Array:
    return np.log(x) - digamma(x)


# Both likelihood equations are monotonic, so a fine table inverts them.
_KAPPAS = np.geomspace(_LEAST_KAPPA, MOST_KAPPA, 8000)
_MEAN_SQUARES = (1 / (np.sqrt(_KAPPAS) * dawsn(np.sqrt(_KAPPAS))) - 1 / _KAPPAS) / 2
_DOFS = np.geomspace(MOST_DOF, LEAST_DOF, 4000)
_DEFICITS = _log_less_digamma(_DOFS / 2)


def kappas_for(mean_squares: Array) -> Array:
    """The κ at which the mean squared cosine to the axis is this."""
    return np.interp(mean_squares, _MEAN_SQUARES, _KAPPAS)


def next_dof(dof: Array, mean_weights: Array, mean_logs: Array) -> Array:
    """EM's update of ν, from the posterior means of (ν + 3)/(ν + d²) and of log(1 + d²/ν)."""
    log_weights = np.log1p(3 / dof) - mean_logs
    deficits = mean_weights - log_weights - 1 + _log_less_digamma((dof + 3) / 2)
    return np.interp(deficits, _DEFICITS, _DOFS)


def leading_axes(scatters: Array) -> tuple[Array, Array]:
    """Of (..., 3, 3): the leading eigenvectors, their largest entry positive, and eigenvalues."""
    values, vectors = np.linalg.eigh(scatters)
    axes = vectors[..., -1]
    largest = np.take_along_axis(axes, np.abs(axes).argmax(axis=-1)[..., None], -1)
    return axes * np.sign(largest), values[..., -1]
