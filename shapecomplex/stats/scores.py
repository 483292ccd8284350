"""Rates, the ROC curve and their intervals, from held-out predictions."""

import numpy as np
from scipy.sparse import csr_array

from shapecomplex.shapes.types import Array
from shapecomplex.stats.findings import Classifier
from shapecomplex.stats.question import Question

_RESAMPLES, _BATCHES = 2000, 20
_RATES = ("sensitivity", "specificity", "balanced_accuracy", "auc")


class Predictions:
    """Scores of held-out subjects, positive for the second group. ``who`` is each one's subject."""

    def __init__(self, question: Question, who: Array, scores: Array) -> None:
        self.once = 1 / np.bincount(who)[who]  # a subject counts once, however often held out
        self._positive, self._scores = question.values[who] == 1, scores
        order = np.unique(-scores, return_inverse=True)[1]
        self._ranks = csr_array((np.ones(len(who)), (np.arange(len(who)), order)))

    @property
    def balanced_accuracy(self) -> float:
        return float(self.rates(self.once[None])[0, _RATES.index("balanced_accuracy")])

    def curves(self, weights: Array) -> Array:
        """The false and the true positive rates, for each row of weights."""
        sides = (~self._positive, self._positive)
        sums = np.array([(weights * side) @ self._ranks for side in sides])
        running = np.cumsum(np.pad(sums, ((0, 0), (0, 0), (1, 0))), axis=2)
        return running / running[..., -1:]

    def rates(self, weights: Array) -> Array:
        """A column for each of ``_RATES``."""
        right = (self._scores > 0) == self._positive
        sensitivity, specificity = (
            (weights * (side & right)).sum(axis=1) / (weights * side).sum(axis=1)
            for side in (self._positive, ~self._positive)
        )
        false, true = self.curves(weights)
        return np.column_stack(
            [sensitivity, specificity, (sensitivity + specificity) / 2, np.trapezoid(true, false)]
        )


def summarise(question: Question, who: Array, scores: Array, seed: int) -> Classifier:
    """Subjects or blocks are resampled, never folds."""
    predictions = Predictions(question, who, scores)
    once, blocks = predictions.once, question.block[who]
    (found,) = predictions.rates(once[None])
    batches = np.array_split(_resamples(question, seed), _BATCHES)
    resampled = np.vstack([predictions.rates(once * counts[:, blocks]) for counts in batches])
    # With few errors to resample, the bootstrap claims too much: Wilson's interval is the least.
    bounds = np.vstack([np.quantile(resampled, [0.025, 0.975], axis=0), _wilson(question, found)])
    low, high = np.clip([bounds.min(axis=0), bounds.max(axis=0)], 0, 1).tolist()
    means = np.bincount(who, scores * once)
    return Classifier(
        **dict(zip(_RATES, found.tolist(), strict=True)),
        intervals=dict(zip(_RATES, zip(low, high, strict=True), strict=True)),
        roc=predictions.curves(once[None])[:, 0].T,
        scores=dict(zip(question.subjects, map(float, means), strict=True)),
    )


def _wilson(question: Question, rates: Array) -> Array:
    """The low ends and the high. A rate of both groups has twice their harmonic mean size."""
    units = [len(np.unique(question.block[question.values == group])) for group in (1, 0)]
    sizes, z = np.array([*units, *[4 / (1 / units[0] + 1 / units[1])] * 2]), 1.959964
    spread = z * np.sqrt(np.maximum(rates * (1 - rates), 0) / sizes + (z / (2 * sizes)) ** 2)
    return (rates + z**2 / (2 * sizes) + np.outer([-1, 1], spread)) / (1 + z**2 / sizes)


def _resamples(question: Question, seed: int) -> Array:
    """How often each block is drawn, among blocks with the same mix of groups."""
    share = np.bincount(question.block, question.values) / np.bincount(question.block)
    kinds = np.sign(share) + (share == 1)
    random, counts = np.random.default_rng(seed), np.zeros((_RESAMPLES, len(share)))
    for kind in np.unique(kinds):
        size = int((kinds == kind).sum())
        counts[:, kinds == kind] = random.multinomial(size, np.full(size, 1 / size), _RESAMPLES)
    return counts
