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
    # With no error to resample, the bootstrap would claim certainty: take the binomial limit.
    units = [len(np.unique(question.block[question.values == group])) for group in (1, 0)]
    limits = 0.025 ** (1 / np.array([*units, sum(units), min(units)]))
    low = np.where(low > 1 - 1e-9, limits, low)
    high = np.where(high < 1e-9, 1 - limits, high)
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
