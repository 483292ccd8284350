"""Principal components. There are fewer subjects than features, so all work is in their span."""

from typing import NamedTuple

import numpy as np

from shapecomplex.shapes.types import Array

MOST_COMPONENTS = 100  # that a test or a score uses; only larger studies have more


class Components(NamedTuple):
    scores: Array  # (subjects, components), in the features' unit
    variances: Array

    @property
    def standard_scores(self) -> Array:
        """The scores in standard deviations."""
        return self.scores / np.sqrt(self.variances)

    def combination(self, index: int) -> Array:
        """The weights of the subjects that make one standard deviation along a component."""
        scores = self.scores[:, index]
        return scores * np.sqrt(self.variances[index]) / (scores @ scores)


def components(features: Array) -> Components:
    """Of (subjects, ...). The subject farthest along a component is on its positive side."""
    centred = (features - features.mean(axis=0)).reshape(len(features), -1)
    left, lengths, _ = np.linalg.svd(centred, full_matrices=False)
    count = min(int((lengths > 1e-7 * lengths[0]).sum()), len(features) - 1)
    scores = left[:, :count] * lengths[:count]
    # Of two subjects, both are equally far: rounding must not choose.
    farthest = np.round(np.abs(left[:, :count]), 9).argmax(axis=0)
    scores *= np.sign(scores[farthest, np.arange(count)])
    return Components(scores, lengths[:count] ** 2 / max(len(features) - 1, 1))


def ridge_of(residuals: Array, ridge: float) -> float:
    """A share of the mean eigenvalue of residualsᵀ residuals, so that it scales with the study."""
    return ridge * float((residuals**2).sum()) / min(residuals.shape) or 1e-300


def solve_ridged(residuals: Array, shift: float, vectors: Array) -> Array:
    """(residualsᵀ residuals + shift I)⁻¹ applied to each row of ``vectors``, by Woodbury."""
    inner = residuals @ residuals.T + shift * np.eye(len(residuals))
    return (vectors - np.linalg.solve(inner, residuals @ vectors.T).T @ residuals) / shift
