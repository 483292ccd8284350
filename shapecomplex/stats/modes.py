"""Principal modes, how good they are as a model, and how unusual each subject is."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shapecomplex.shapes.types import Array

MOST_COMPONENTS = 100  # that a test or a score uses; only larger studies have more
_OUTLIER_RIDGE = 0.1
_MOST_MODES, _MOST_LEFT_OUT, _MOST_POINTS, _SAMPLES = 20, 30, 400, 100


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
    """(residualsᵀ residuals + shift I)⁻¹ applied to each row of ``vectors``."""
    if len(residuals) > (size := residuals.shape[1]):
        return np.linalg.solve(residuals.T @ residuals + shift * np.eye(size), vectors.T).T
    inner = residuals @ residuals.T + shift * np.eye(len(residuals))
    return (vectors - np.linalg.solve(inner, residuals @ vectors.T).T @ residuals) / shift


@dataclass(frozen=True)
class Quality:
    """The curves are by the number of modes, from one."""

    unusualness: Array  # by subject: the left-out Mahalanobis distance, over the median's
    variances: Array  # of all modes, mm²
    compactness: Array  # the share of the variance
    generalisation: Array  # mm from a left-out subject to what the others' modes make of it
    specificity: Array  # mm from a random shape of the model to the nearest subject


def quality(modes: Components, displacements: Array) -> Quality:
    """``displacements`` is (subjects, points, 3)."""
    count = min(len(modes.variances), len(modes.scores) - 2, _MOST_MODES)
    moves = displacements[:, :: displacements.shape[1] // _MOST_POINTS + 1]
    return Quality(
        unusualness(modes.scores),
        modes.variances,
        np.cumsum(modes.variances) / modes.variances.sum(),
        _generalisation(modes.scores, moves, count) if count > 0 else np.empty(0),
        _specificity(modes, moves, count) if count > 0 else np.empty(0),
    )


def unusualness(scores: Array) -> Array:
    """Each subject's Mahalanobis distance from the others, over the median distance.

    With the subject in the covariance, and more features than subjects, all would be equal.
    """
    if len(scores) < 4 or scores.size == 0:
        return np.full(len(scores), np.nan)
    scores = scores[:, :MOST_COMPONENTS]
    count, centred = len(scores), scores - scores.mean(axis=0)
    # Leaving a subject out takes gain × its own outer product from the scatter.
    gain, (variances, axes) = count / (count - 1), np.linalg.eigh(centred.T @ centred)
    squares = (centred @ axes) ** 2
    left = np.maximum(squares.sum() - gain * squares.sum(axis=1), 0.0)
    shifts = _OUTLIER_RIDGE * left / min(count - 1, scores.shape[1])
    shifts = np.maximum(shifts, 1e-9 * float((scores**2).sum()))
    within = (squares / (variances + shifts[:, None])).sum(axis=1)
    distances = np.sqrt(within / np.maximum(1 - gain * within, 1e-12))
    return distances / np.median(distances)


def _generalisation(scores: Array, moves: Array, count: int) -> Array:
    order = np.argsort((scores**2).sum(axis=1))  # a spread of usual and unusual subjects
    picks = np.linspace(0, len(order) - 1, min(len(order), _MOST_LEFT_OUT)).astype(int)
    scores, errors = scores[:, :MOST_COMPONENTS], []
    for subject in order[picks]:
        others, their_moves = np.delete(scores, subject, 0), np.delete(moves, subject, 0)
        centre, mean_move = others.mean(axis=0), their_moves.mean(axis=0)
        others -= centre
        powers, axes = (part[..., : -count - 1 : -1] for part in np.linalg.eigh(others.T @ others))
        along = (scores[subject] - centre) @ axes
        along = np.divide(along, powers, np.zeros(count), where=powers > 1e-12 * powers[0])
        weights = np.cumsum(others @ axes * along, axis=1).T  # each row sums to zero
        rebuilt = mean_move + np.tensordot(weights, their_moves, 1)
        errors.append(np.linalg.norm(rebuilt - moves[subject], axis=2).mean(axis=1))
    return np.mean(errors, axis=0)


def _specificity(modes: Components, moves: Array, count: int) -> Array:
    centred = moves - moves.mean(axis=0)
    flat = centred.reshape(len(moves), -1)
    squares = (flat**2).sum(axis=1)
    draws = np.random.default_rng(0).normal(size=(count, _SAMPLES // 2))
    shapes, errors = np.zeros((_SAMPLES, flat.shape[1])), []
    for index, draw in enumerate(draws):
        shapes += np.outer(np.r_[draw, -draw], modes.combination(index) @ flat)
        nearest = (squares - 2 * shapes @ flat.T).argmin(axis=1)
        gaps = shapes.reshape(_SAMPLES, -1, 3) - centred[nearest]
        errors.append(np.linalg.norm(gaps, axis=2).mean())
    return np.array(errors)
