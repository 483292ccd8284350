import numpy as np
import pytest
from scipy import stats
from support.simulation import classified, question_of

import shapecomplex as sc
from shapecomplex.stats.classify import folds_for, summarise, train


def groups(*sizes):
    return [name for name, size in zip("ab", sizes, strict=True) for _ in range(size)]


def test_both_classifiers_follow_the_papers_formulas():
    random = np.random.default_rng(0)
    features, unseen, labels = (
        random.normal(size=(11, 40)),
        random.normal(size=(6, 40)),
        np.repeat([0, 1], [6, 5]),
    )
    scores = train(features, labels, np.empty((11, 0)), 0.1, False).scores(unseen, np.empty((6, 0)))
    means = [features[labels == g].mean(0) for g in (0, 1)]
    covariances = [np.cov(features[labels == g].T, ddof=0) for g in (0, 1)]
    pooled = (6 * covariances[0] + 5 * covariances[1]) / 11
    ridge = 0.1 * np.trace(pooled) / 11 * np.eye(40)
    axis = np.linalg.solve(pooled + ridge, means[1] - means[0])
    np.testing.assert_allclose(
        scores[:, 0], (unseen - np.mean(means, 0)) @ axis / ((means[1] - means[0]) @ axis / 2)
    )
    a, b = (
        np.diag((unseen - m) @ np.linalg.inv(c + ridge) @ (unseen - m).T)
        for m, c in zip(means, covariances, strict=True)
    )
    np.testing.assert_allclose(scores[:, 1], (a - b) / (a + b))


def test_what_a_covariate_explains_does_not_change_a_score():
    random = np.random.default_rng(1)
    features, age, labels = (
        random.normal(size=(14, 20)),
        random.normal(60, 9, (14, 1)),
        np.arange(14) % 2,
    )
    scores = [
        train(own[2:], labels[2:], age[2:], 0.1).scores(own[:2], age[:2])
        for own in (features, features + age @ random.normal(size=(1, 20)))
    ]
    np.testing.assert_allclose(*scores, atol=1e-9)


def test_eight_and_eight_make_the_papers_sixty_four_folds():
    scheme, held = folds_for(question_of({"group": groups(8, 8)}), None, 0)
    assert (scheme, len({tuple(mask) for mask in held})) == ("leave-two-out", 64)
    assert all(mask[:8].sum() == mask[8:].sum() == 1 for mask in held)


def test_larger_studies_get_stratified_folds_that_never_split_a_block():
    question = question_of({"group": groups(40, 20), "person": np.arange(60) // 2}, blocks="person")
    scheme, held = folds_for(question, None, 0)
    assert (scheme, len(held)) == ("k-fold", 10)
    assert (np.sum(held, axis=0) == 1).all()
    assert all((mask[::2] == mask[1::2]).all() and mask[40:].sum() == 2 for mask in held)


def test_a_classifier_needs_two_groups():
    with pytest.raises(sc.InputError, match="Pick two"):
        folds_for(question_of({"group": list("abc") * 5}), None, 0)


def test_rates_and_area_match_counting_and_mann_whitney():
    scores = np.random.default_rng(0).normal(np.repeat([-0.5, 0.5], [60, 40])).round(1)
    question = question_of({"group": groups(60, 40)})
    found = summarise(question, np.arange(100), scores)
    sensitivity = (scores[60:] > 0).mean()
    assert (found.sensitivity, found.specificity) == pytest.approx(
        (sensitivity, (scores[:60] <= 0).mean())
    )
    assert found.auc == pytest.approx(stats.mannwhitneyu(scores[60:], scores[:60]).statistic / 2400)
    expected = stats.binom.interval(0.95, 40, sensitivity)
    assert found.intervals["sensitivity"] == pytest.approx(np.divide(expected, 40), abs=0.03)
    repeated = summarise(question, np.tile(np.arange(100), 8), np.tile(scores, 8))
    assert repeated.sensitivity == pytest.approx(sensitivity)  # and it is not eight times as sure:
    assert np.ptp(repeated.intervals["sensitivity"]) > 0.8 * np.ptp(found.intervals["sensitivity"])


def test_a_perfect_score_does_not_claim_certainty():
    found = summarise(question_of({"group": groups(8, 8)}), np.arange(16), np.repeat([-1.0, 1], 8))
    low, high = found.intervals["sensitivity"]
    assert high == 1
    assert 0 < stats.binomtest(8, 8).proportion_ci(method="wilson").low - low < 0.05


@pytest.mark.parametrize(("gori", "sizes"), [(True, (5, 5)), (False, (10, 10))])
def test_intervals_of_null_studies_hold_a_half(gori, sizes):
    """A quick guard. Testing/benchmarks/effects.py measures the coverage."""
    low, high, _ = np.array([classified(sizes, 30, 0, gori, seed)[2:] for seed in range(100)]).T
    assert (np.mean((low <= 0.5) & (high >= 0.5), axis=1) >= 0.9).all()
    assert (high - low).mean() < 0.7


def test_maximum_likelihood_survives_unequal_groups_and_is_the_papers_in_equal_ones():
    random, labels = np.random.default_rng(0), np.repeat([0, 1], [30, 10])
    features, unseen = random.normal(size=(40, 60)), random.normal(size=(300, 60))

    def second(rows, balanced):
        rule = train(features[rows], labels[rows], np.empty((40, 0))[rows], 0.1, balanced)
        return rule.scores(unseen, np.empty((300, 0)))[:, 1]

    assert np.mean(second(slice(None), False) > 0) < 0.05
    assert 0.3 < np.mean(second(slice(None), True) > 0) < 0.7
    np.testing.assert_allclose(second(slice(20, 40), True), second(slice(20, 40), False))


def test_a_covariate_that_differs_between_groups_is_not_read_through_noise():
    random, labels, right = np.random.default_rng(0), np.arange(60) % 2, []
    for _ in range(40):
        features, age = random.normal(size=(60, 100)), random.normal(2.0 * labels)[:, None]
        scores = train(features[:40], labels[:40], age[:40], 0.1).scores(features[40:], age[40:])
        right.append((scores[:, 0] > 0) == labels[40:])
    assert np.mean(right) == pytest.approx(0.5, abs=0.05)
