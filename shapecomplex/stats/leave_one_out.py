"""Gori's regularised LDA, with leave-one-out and a permutation test.

The rule is (α - (μ₀ + μ₁) / 2)ᵀ Γ⁻¹ (μ₁ - μ₀). Γ never sees a label, so a fold needs only the
subjects' products αᵢᵀΓ⁻¹αⱼ, whatever the labels.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from shapecomplex.shapes.types import Array
from shapecomplex.stats.findings import Classifier
from shapecomplex.stats.question import Question
from shapecomplex.stats.rows import varying_blocks
from shapecomplex.stats.scores import summarise

Products = Callable[[Array], Array]  # from a mask of the training subjects, (subjects, subjects)


def leave_one_out(
    question: Question, products: Products, permutations: int, seed: int
) -> Classifier:
    """A block is held out whole. The p-value is that of the balanced accuracy."""
    labels = np.vstack([question.values, _shuffled(question, permutations, seed)]) == 1
    scores = np.zeros(labels.shape)
    for block in np.unique(question.block):
        training = question.block != block
        inner = _adjusted(products(training), question.nuisance, training)
        first, second = (
            own / np.maximum(own.sum(axis=1, keepdims=True), 1)
            for own in (~labels & training, labels & training)
        )
        along = (second - first) @ inner
        low, high = ((along * own).sum(axis=1, keepdims=True) for own in (first, second))
        # The training means score -1 and 1, so that folds can be pooled.
        scores[:, ~training] = (2 * along[:, ~training] - low - high) / np.maximum(
            high - low, 1e-300
        )
    right = (scores > 0) == labels
    accuracy = np.mean([np.mean(right, axis=1, where=own) for own in (labels, ~labels)], axis=0)
    found = summarise(question, np.arange(labels.shape[1]), scores[0], seed)
    return replace(found, p_value=float(np.mean(accuracy >= accuracy[0] - 1e-12)))


def _adjusted(inner: Array, nuisance: Array, training: Array) -> Array:
    """Of the momenta less what the covariates explain in the training subjects."""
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
