"""Rates, the ROC curve and their intervals, from held-out predictions."""

import numpy as np
from scipy.sparse import csr_array

from shapecomplex.shapes.types import Array
from shapecomplex.stats.findings import Classifier
from shapecomplex.stats.question import Question

_RESAMPLES, _BATCHES = 2000, 20
_RATES = ("sensitivity", "specificity", "balanced_accuracy", "auc")


def summarise(question: Question, who: Array, scores: Array, seed: int) -> Classifier:
    """``who`` is the subject of each prediction. Subjects or blocks are resampled, never folds."""
    positive = question.values[who] == 1
    once = 1 / np.bincount(who)[who]  # a subject counts once, however often it was held out
    order = np.unique(-scores, return_inverse=True)[1]
    ranks = csr_array((np.ones(len(who)), (np.arange(len(who)), order)))

    def curves(weights: Array) -> Array:
        """The false and the true positive rates, for each row of weights."""
        sums = np.array([(weights * side) @ ranks for side in (~positive, positive)])
        running = np.cumsum(np.pad(sums, ((0, 0), (0, 0), (1, 0))), axis=2)
        return running / running[..., -1:]

    def rates(weights: Array) -> Array:
        sensitivity, specificity = (
            (weights * (side & right)).sum(axis=1) / (weights * side).sum(axis=1)
            for side, right in ((positive, scores > 0), (~positive, scores <= 0))
        )
        false, true = curves(weights)
        return np.column_stack(
            [sensitivity, specificity, (sensitivity + specificity) / 2, np.trapezoid(true, false)]
        )

    (found,) = rates(once[None])
    batches = np.array_split(_resamples(question, seed), _BATCHES)
    resampled = np.vstack([rates(once * counts[:, question.block[who]]) for counts in batches])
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
        roc=curves(once[None])[:, 0].T,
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
