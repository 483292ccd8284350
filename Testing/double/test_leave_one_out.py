import numpy as np
import pytest

from shapecomplex.stats.classify import _shuffled, leave_one_out
from shapecomplex.stats.question import ask


def question_of(groups, adjust=None, blocks=None, **columns):
    subjects = [f"s{i:02d}" for i in range(len(groups))]
    covariates = {
        n: dict(zip(subjects, own, strict=True)) for n, own in {"group": groups, **columns}.items()
    }
    return ask(subjects, covariates, "group", None, adjust, blocks)


def test_the_scores_are_those_of_lda_trained_without_the_subject():
    random, labels = np.random.default_rng(0), np.arange(13) >= 6
    ages = random.normal(50, 9, 13)
    features = random.normal(size=(13, 20)) + 0.6 * labels[:, None] + 0.1 * ages[:, None]

    def inverse(training):
        return np.linalg.inv(features[training].T @ features[training] + 9 * np.eye(20))

    question = question_of(["ab"[int(own)] for own in labels], ["age"], age=ages.tolist())
    found = leave_one_out(question, lambda mask: features @ inverse(mask) @ features.T, 99, 0)
    for held, score in enumerate(found.scores.values()):
        training = np.arange(13) != held
        adjusted = features - np.outer(ages, np.polyfit(ages[training], features[training], 1)[0])
        first, second = (adjusted[training & (labels == g)].mean(axis=0) for g in (0, 1))
        axis = inverse(training) @ (second - first)
        expected = (adjusted[held] - (first + second) / 2) @ axis / ((second - first) @ axis / 2)
        assert score == pytest.approx(expected)


@pytest.mark.parametrize(("effect", "least", "most"), [(0, 0.005, 0.08), (1.5, 0.9, 1)])
def test_the_permutation_test_keeps_its_level_and_finds_an_effect(effect, least, most):
    random, question, found = np.random.default_rng(0), question_of(["a"] * 6 + ["b"] * 10), []
    for seed in range(200 if effect == 0 else 10):
        features = random.normal(size=(16, 30)) + effect * question.values[:, None]
        inner = features @ features.T
        found.append(leave_one_out(question, lambda _, own=inner: own, 199, seed).p_value)
    assert least <= np.mean(np.array(found) <= 0.05) <= most


def test_a_twin_is_held_out_with_its_pair():
    random = np.random.default_rng(0)
    features = np.repeat(random.normal(size=(16, 400)), 2, axis=0)
    groups, families = ["a"] * 16 + ["b"] * 16, [f"f{i // 2}" for i in range(32)]
    alone, together = (
        leave_one_out(
            question_of(groups, blocks=blocks, family=families),
            lambda _: features @ features.T,
            99,
            0,
        )
        for blocks in ("none", "family")
    )
    assert alone.balanced_accuracy > 0.9 > 0.7 > together.balanced_accuracy


def test_labels_are_exchanged_only_as_the_blocks_allow():
    families = [f"f{i // 2}" for i in range(12)]
    within = _shuffled(question_of(list("ab" * 6), blocks="family", family=families), 50, 0)
    assert (within[:, ::2] != within[:, 1::2]).all()
    between = _shuffled(question_of(list("aabb" * 3), blocks="family", family=families), 50, 0)
    assert (between[:, ::2] == between[:, 1::2]).all()
    for own in (within, between):
        assert (own.sum(axis=1) == 6).all()
        assert len(np.unique(own, axis=0)) > 10
