"""Classifiers, the folds that they are validated on, and their rates with intervals.

The rule is (α - (μ₀ + μ₁) / 2)ᵀ Γ⁻¹ (μ₁ - μ₀). Γ never sees a label, so a fold needs only the
subjects' products αᵢᵀΓ⁻¹αⱼ, whatever the labels.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.sparse import csr_array

from shapecomplex.errors import InputError
from shapecomplex.shapes.types import Array
from shapecomplex.stats import LEAVE_ONE_OUT, LEAVE_TWO_OUT
from shapecomplex.stats.design import design_for, varying_blocks
from shapecomplex.stats.modes import ridge_of, solve_ridged
from shapecomplex.stats.question import Question

_MOST_PAIRS, _USUAL_FOLDS = 64, 10
_SUBSETS, _FEWEST_SHUFFLES = 10, 300
_RATES = ("sensitivity", "specificity", "balanced_accuracy", "auc")
# Each rate's variance over a binomial's, as measured in simulated studies: at chance, and where
# nearly all are told right. To hold each subject out many times lessens the first.
_INFLATION, _NEAR_CERTAINTY = np.array([1.2, 1.2, 1.95, 2.8]), np.array([1.15, 1.15, 1.4, 1.9])
_REPEATED = 0.65
Products = Callable[[Array], Array]  # from a mask of the training subjects, (subjects, subjects)


@dataclass(frozen=True)
class Classifier:
    """The second group is the positive one. Rates are shares, from 0 to 1."""

    sensitivity: float
    specificity: float
    balanced_accuracy: float
    auc: float
    intervals: dict[str, tuple[float, float]]  # 95%, for each of the four
    roc: Array  # (k, 2): 1 - specificity, sensitivity
    scores: dict[str, float]  # each subject's mean when held out; positive says the second group
    p_value: float | None = None  # of the balanced accuracy, by permutation


@dataclass(frozen=True)
class Trained:
    """All that was learnt from the training subjects."""

    slopes: Array  # of the features on the covariates
    centre: Array  # of the covariates
    means: Array  # (2, features)
    residuals: tuple[Array, Array]  # by group
    ridge: float
    balanced: bool  # or else Durrleman's own rule of maximum likelihood

    def scores(self, features: Array, nuisance: Array) -> Array:
        """(subjects, 2): LDA, then maximum likelihood. Positive says the second group.

        Both are scaled so that folds can be pooled.
        """
        features = features - (nuisance - self.centre) @ self.slopes
        pooled = np.vstack(self.residuals) / np.sqrt(sum(map(len, self.residuals)))
        shift = max(ridge_of(pooled, self.ridge), 1e-12)
        gap = self.means[1] - self.means[0]
        axis = solve_ridged(pooled, shift, gap[None])[0]
        lda = (features - self.means.mean(axis=0)) @ axis / max(gap @ axis / 2, 1e-300)
        size = min(map(len, self.residuals)) if self.balanced else None
        first, second = (
            _distances(residuals, shift, features - mean, size)
            for residuals, mean in zip(self.residuals, self.means, strict=True)
        )
        return np.column_stack([lda, (first - second) / np.maximum(first + second, 1e-300)])


def _distances(residuals: Array, shift: float, gaps: Array, size: int | None) -> Array:
    """Squared Mahalanobis distances from a group, as its subsets of ``size`` give them on average.

    More subjects span more directions, so a larger group would lie nearer to anyone.
    """
    count, found = len(residuals), []
    size = size or count
    for start in np.unique(np.arange(_SUBSETS) * count // _SUBSETS) if size < count else [0]:
        some = residuals[(start + np.arange(size)) % count]
        centre = some.mean(axis=0)
        solved = solve_ridged((some - centre) / np.sqrt(size), shift, gaps - centre)
        found.append((solved * (gaps - centre)).sum(axis=1))
    return np.mean(found, axis=0)


def train(
    features: Array, labels: Array, nuisance: Array, ridge: float, balanced: bool = True
) -> Trained:
    """The covariates are fitted without the group.

    Beside it, the noise of their slopes would be in both the means and the held-out features,
    and the classifier would read the covariate.
    """
    centre = nuisance.mean(axis=0)
    scale = np.where(nuisance.std(axis=0) > 0, nuisance.std(axis=0), 1.0)
    slopes = np.linalg.pinv((nuisance - centre) / scale, rcond=1e-10) @ features / scale[:, None]
    features = features - (nuisance - centre) @ slopes
    means = np.array([features[labels == group].mean(axis=0) for group in (0, 1)])
    residuals = features - means[labels]
    by_group = residuals[labels == 0], residuals[labels == 1]
    return Trained(slopes, centre, means, by_group, ridge, balanced)


def neighbourhoods(question: Question, held: Sequence[Array]) -> list[tuple[int, ...]]:
    """A key for each fold. Folds with one key hold out, between them, two blocks of each group."""
    block, blocks = question.block, np.unique(question.block)
    share = np.array([question.values[block == index].mean() for index in blocks])
    couples: dict[int, int] = {}
    for alike in (blocks[share == own] for own in np.unique(share)):
        couples |= {index: int(alike[rank - rank % 2]) for rank, index in enumerate(alike)}
    return [tuple(sorted(couples[index] for index in np.unique(block[mask]))) for mask in held]


def folds_for(question: Question, folds: int | str | None, seed: int) -> tuple[str, list[Array]]:
    """The scheme's name, and a mask of the held-out subjects per fold. A block is never split."""
    if question.modifier:
        raise InputError(
            f'A classifier tells two groups apart, and "{question.by}" is an interaction. Give '
            "one column."
        )
    if len(question.groups) != 2:
        has = f"{len(question.groups)} groups" if question.groups else "numbers"
        raise InputError(
            f'A classifier tells two groups apart, and "{question.by}" has {has}. Pick two with '
            "--groups."
        )
    design_for(question)
    block, blocks = question.block, np.unique(question.block)
    share = np.array([question.values[block == index].mean() for index in blocks])
    pairs: list[tuple[int, ...]]
    if varying_blocks(question).any():
        pairs = [(index,) for index in blocks]  # a pair already holds one of each group
    else:
        pairs = list(product(blocks[share == 0], blocks[share == 1]))
    if folds == LEAVE_ONE_OUT:
        scheme, held = LEAVE_ONE_OUT, [block == index for index in blocks]
    elif folds == LEAVE_TWO_OUT or (folds is None and len(pairs) <= _MOST_PAIRS):
        scheme, held = LEAVE_TWO_OUT, [np.isin(block, pair) for pair in pairs]
    else:
        count = min(_USUAL_FOLDS, len(blocks)) if folds is None else int(folds)
        if count > len(blocks):
            raise InputError(f"{count} folds are too many. Give at most {len(blocks)}.")
        dealt = blocks[np.lexsort((np.random.default_rng(seed).random(len(blocks)), share))]
        scheme, held = "k-fold", [np.isin(block, dealt[fold::count]) for fold in range(count)]
    for index, name in enumerate(question.groups):
        if min((question.values[~mask] == index).sum() for mask in held) < 2:
            raise InputError(
                f'A fold would leave fewer than two of "{name}" to learn from. Give more folds, '
                "or add subjects."
            )
    return scheme, held


def is_unbalanced(question: Question) -> bool:
    sizes = np.bincount(question.values.astype(int))
    return bool(np.ptp(sizes) > 0.2 * sizes.min())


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


def summarise(
    question: Question, who: Array, scores: Array, null: Array | None = None
) -> Classifier:
    """``null`` has the rates under permuted labels, (permutations, rates), if they are known."""
    predictions = Predictions(question, who, scores)
    once = predictions.once
    (found,) = predictions.rates(once[None])
    units = [len(np.unique(question.block[question.values == group])) for group in (1, 0)]
    # A rate of both groups has twice their harmonic mean size.
    sizes = np.array([*units, *[4 / (1 / units[0] + 1 / units[1])] * 2])
    if null is not None:
        bias, inflation = null.mean(axis=0) - 0.5, 4 * sizes * null.var(axis=0)
        bias[:2] = bias[2]  # to favour one group is the classifier's own doing
    else:
        bias, inflation = np.zeros(4), _INFLATION * (_REPEATED if once.min() < 1 else 1)
    ends = map(_interval, found, sizes, bias, inflation, _NEAR_CERTAINTY)
    means = np.bincount(who, scores * once)
    return Classifier(
        **dict(zip(_RATES, found.tolist(), strict=True)),
        intervals=dict(zip(_RATES, ends, strict=True)),
        roc=predictions.curves(once[None])[:, 0].T,
        scores=dict(zip(question.subjects, map(float, means), strict=True)),
    )


def _interval(
    rate: float, size: float, bias: float, at_chance: float, at_certainty: float
) -> tuple[float, float]:
    """Wilson's, for predictions that depend on each other, since each learnt from the others.

    That biases the rate, and multiplies its variance. Both fade as the classifier gets surer.
    """
    true = np.linspace(0, 1, 1001)
    doubt = 4 * true * (1 - true)
    variance = doubt / (4 * size) * (at_certainty + doubt * (at_chance - at_certainty))
    possible = true[np.abs(rate - true - doubt * bias) <= 1.959964 * np.sqrt(variance)]
    return float(possible.min(initial=rate)), float(possible.max(initial=rate))


def leave_one_out(
    question: Question, products: Products, permutations: int, seed: int
) -> Classifier:
    """A block is held out whole. The p-value is that of the balanced accuracy."""
    from scipy.stats import rankdata  # slow to import

    shuffled = _shuffled(question, max(permutations, _FEWEST_SHUFFLES), seed)
    labels = np.vstack([question.values, shuffled]) == 1
    scores = np.zeros(labels.shape)
    for block in np.unique(question.block):
        training = question.block != block
        inner = _adjusted(products(training), question.nuisance, training)
        first, second = (
            mask / np.maximum(mask.sum(axis=1, keepdims=True), 1)
            for mask in (~labels & training, labels & training)
        )
        along = (second - first) @ inner
        low, high = ((along * weights).sum(axis=1, keepdims=True) for weights in (first, second))
        # The training means score -1 and 1, so that folds can be pooled.
        gap = np.maximum(high - low, 1e-300)
        scores[:, ~training] = (2 * along[:, ~training] - low - high) / gap
    right = (scores > 0) == labels
    each = [(right & m).sum(axis=1) / np.maximum(m.sum(axis=1), 1) for m in (labels, ~labels)]
    accuracy, positives = np.mean(each, axis=0), labels.sum(axis=1)
    pairs = np.maximum(positives * (labels.shape[1] - positives), 1)
    auc = (
        (rankdata(scores, axis=1) * labels).sum(axis=1) - positives * (positives + 1) / 2
    ) / pairs
    null = np.column_stack([*each, accuracy, auc])[1:]
    found = summarise(question, np.arange(labels.shape[1]), scores[0], null)
    reached = accuracy[: permutations + 1] >= accuracy[0] - 1e-12
    return replace(found, p_value=float(reached.mean()))


def _adjusted(inner: Array, nuisance: Array, training: Array) -> Array:
    """The inner products of the momenta, less what the covariates explain in training."""
    if nuisance.size == 0:
        return inner
    centred = nuisance - nuisance[training].mean(axis=0)
    centred /= np.where((spread := centred[training].std(axis=0)) > 0, spread, 1.0)
    residual = np.eye(len(inner))
    residual[:, training] -= centred @ np.linalg.pinv(centred[training], rcond=1e-10)
    return residual @ inner @ residual.T


def _shuffled(question: Question, count: int, seed: int) -> Array:
    """Labels are exchanged within blocks where they vary there, and else between whole blocks."""
    if varying_blocks(question).any():
        pairs = np.column_stack([question.block, question.values])
        _, firsts, unit = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
        strata = question.block[firsts]
    else:
        _, firsts, unit = np.unique(question.block, return_index=True, return_inverse=True)
        strata = question.level[firsts]
    keys = strata + np.random.default_rng(seed).random((count, len(firsts)))
    dealt = np.empty(keys.shape)
    dealt[:, np.argsort(strata, kind="stable")] = question.values[firsts][np.argsort(keys, axis=1)]
    return dealt[:, unit.ravel()]


def features_of(velocities: Sequence[Array]) -> Array:
    """The velocities of several structures, as one row for each subject."""
    joined = np.concatenate(velocities, axis=1)
    if joined.size == 0:  # so few control points that none is nearest to these
        return np.zeros((len(joined), 1))
    return joined.reshape(len(joined), -1)
