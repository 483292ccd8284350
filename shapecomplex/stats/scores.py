"""Rates, the ROC curve and their intervals, from held-out predictions."""

import numpy as np

from shapecomplex.shapes.types import Array
from shapecomplex.stats.findings import Classifier
from shapecomplex.stats.question import Question

_RESAMPLES = 2000
_RATES = ("sensitivity", "specificity", "balanced_accuracy", "auc")


def summarise(question: Question, who: Array, scores: Array, seed: int) -> Classifier:
    """``who`` is the subject of each prediction. Subjects or blocks are resampled, never folds."""
    positive = question.values[who] == 1
    once = 1 / np.bincount(who)[who]  # a subject counts once, however often it was held out
    order = np.unique(-scores, return_inverse=True)[1]

    def curve(weights: Array) -> Array:
        sums = [np.bincount(order, weights * side) for side in (~positive, positive)]
        return np.vstack([(0, 0), np.cumsum(sums, axis=1).T / np.sum(sums, axis=1)])

    def rates(weights: Array) -> Array:
        sensitivity = np.average(scores[positive] > 0, weights=weights[positive])
        specificity = np.average(scores[~positive] <= 0, weights=weights[~positive])
        false, true = curve(weights).T
        return np.array(
            [sensitivity, specificity, (sensitivity + specificity) / 2, np.trapezoid(true, false)]
        )

    found = rates(once)
    resampled = [rates(once * counts[question.block[who]]) for counts in _resamples(question, seed)]
    low, high = np.quantile(resampled, [0.025, 0.975], axis=0)
    # With few errors to resample, the bootstrap claims too much: Wilson's interval is the least.
    units = [len(np.unique(question.block[question.values == group])) for group in (1, 0)]
    sizes, z = np.array([*units, *[4 / (1 / units[0] + 1 / units[1])] * 2]), 1.959964
    spread = z * np.sqrt(np.maximum(found * (1 - found), 0) / sizes + (z / (2 * sizes)) ** 2)
    bounds = (found + z**2 / (2 * sizes) + np.outer([-1, 1], spread)) / (1 + z**2 / sizes)
    low, high = np.clip([np.minimum(low, bounds[0]), np.maximum(high, bounds[1])], 0, 1)
    means = np.bincount(who, scores * once)
    return Classifier(
        **dict(zip(_RATES, found.tolist(), strict=True)),
        intervals={
            name: (float(a), float(b)) for name, a, b in zip(_RATES, low, high, strict=True)
        },
        roc=curve(once),
        scores=dict(zip(question.subjects, map(float, means), strict=True)),
    )


def _resamples(question: Question, seed: int) -> Array:
    """How often each block is drawn, among blocks with the same mix of groups."""
    share = np.bincount(question.block, question.values) / np.bincount(question.block)
    kinds = np.sign(share) + (share == 1)
    random, counts = np.random.default_rng(seed), np.zeros((_RESAMPLES, len(share)))
    for kind in np.unique(kinds):
        size = int((kinds == kind).sum())
        counts[:, kinds == kind] = random.multinomial(size, np.full(size, 1 / size), _RESAMPLES)
    return counts
