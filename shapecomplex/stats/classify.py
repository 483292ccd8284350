"""The paper's two classifiers, and the folds that they are validated on."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.shapes.types import Array
from shapecomplex.stats.design import design_for
from shapecomplex.stats.question import Question
from shapecomplex.stats.rows import varying_blocks
from shapecomplex.stats.settings import LEAVE_ONE_OUT, LEAVE_TWO_OUT
from shapecomplex.stats.span import ridge_of, solve_ridged

_MOST_PAIRS, _USUAL_FOLDS = 64, 10


@dataclass(frozen=True)
class Trained:
    """All that was learnt from the training subjects."""

    slopes: Array  # of the features on the covariates
    centre: Array  # of the covariates
    means: Array  # (2, features)
    residuals: tuple[Array, Array]  # by group
    ridge: float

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
        first, second = (
            (solve_ridged(own / np.sqrt(len(own)), shift, features - mean) * (features - mean)).sum(
                axis=1
            )
            for own, mean in zip(self.residuals, self.means, strict=True)
        )
        return np.column_stack([lda, (first - second) / np.maximum(first + second, 1e-300)])


def train(features: Array, labels: Array, nuisance: Array, ridge: float) -> Trained:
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
    return Trained(slopes, centre, means, (residuals[labels == 0], residuals[labels == 1]), ridge)


def folds_for(question: Question, folds: int | str | None, seed: int) -> tuple[str, list[Array]]:
    """The scheme's name, and a mask of the held-out subjects per fold. A block is never split."""
    if len(question.groups) != 2:
        has = f"{len(question.groups)} groups" if question.groups else "numbers"
        raise InputError(
            f'A classifier tells two groups apart, and "{question.by}" has {has}. Pick two with '
            "--groups."
        )
    design_for(question)
    block, blocks = question.block, np.unique(question.block)
    share = np.array([question.values[block == own].mean() for own in blocks])
    pairs: list[tuple[int, ...]]
    if varying_blocks(question).any():
        pairs = [(own,) for own in blocks]  # a pair already holds one of each group
    else:
        pairs = list(product(blocks[share == 0], blocks[share == 1]))
    if folds == LEAVE_ONE_OUT:
        scheme, held = LEAVE_ONE_OUT, [block == own for own in blocks]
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
