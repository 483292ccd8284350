"""Group means and the discriminant axis, as weights of the subjects.

The same weights make the velocities and the momenta, so no kernel matrix is ever inverted.
"""

import numpy as np
from scipy.linalg import orth

from shapecomplex.shapes.types import Array
from shapecomplex.stats.design import Design
from shapecomplex.stats.span import ridge_of


def mean_weights(design: Design, value: float) -> Array:
    """The expected shape of a group (by index) or at a number, at everyone's mean covariates."""
    contrasts, values = design.model.contrasts, design.values
    if design.pairs:
        offsets = np.arange(1, int(values.max()) + 1)
        steps = (offsets == value) - (values[:, None] == offsets).mean(axis=0)
    else:
        steps = np.array([value - values.mean()])
    return (1 / len(values) + steps @ contrasts[: len(steps)]) @ design.pooling


def discriminant_weights(design: Design, features: Array, ridge: float) -> Array:
    """(Σ + εI)⁻¹ times the first contrast's effect, up to its length."""
    basis = orth(np.vstack([design.nuisance, design.model.basis]).T, rcond=1e-6).T
    within = np.eye(basis.shape[1]) - basis.T @ basis
    rows = design.rows(features)
    residuals, contrast = within @ rows, design.model.contrasts[0]
    inner = residuals @ residuals.T + ridge_of(residuals, ridge) * np.eye(len(within))
    explained = np.linalg.solve(inner, residuals @ (contrast @ rows))
    return (contrast - explained @ within) @ design.pooling
