import numpy as np
import pytest

from shapecomplex.stats.modes import components, quality, unusualness


def test_components_are_the_covariances_eigenvectors_with_a_fixed_sign():
    features = np.random.default_rng(0).normal(size=(9, 30)) * np.linspace(3, 0.1, 30)
    modes = components(features)
    values, axes = np.linalg.eigh(np.cov(features.T))
    np.testing.assert_allclose(modes.variances, values[::-1][:8])
    assert abs(modes.combination(0) @ features @ axes[:, -1]) == pytest.approx(np.sqrt(values[-1]))
    np.testing.assert_allclose(components(-features[::-1]).scores, modes.scores[::-1], atol=1e-9)
    assert (modes.scores.max(0) == np.abs(modes.scores).max(0)).all()


def test_a_subject_off_the_usual_modes_is_the_most_unusual_though_not_the_farthest():
    random = np.random.default_rng(0)
    features = random.normal(0, 0.05, (15, 200)) + random.normal(0, 1, (15, 2)) @ random.normal(
        size=(2, 200)
    )
    features[4] = features.mean(0) + random.normal(0, 1, 200)
    assert np.linalg.norm(features - features.mean(0), axis=1).argmax() != 4
    scores = unusualness(components(features).scores)
    assert scores.argmax() == 4
    assert scores[4] > 2


def test_a_study_of_two_true_modes_is_compact_and_generalises_with_two():
    random = np.random.default_rng(1)
    moves = np.tensordot(random.normal(size=(25, 2)), random.normal(size=(2, 50, 3)), 1)
    moves += random.normal(0, 0.01, moves.shape)
    found = quality(components(moves), moves)
    assert found.compactness[1] > 0.999 > found.compactness[0]
    assert found.generalisation[0] > 0.5
    assert found.generalisation[1] == pytest.approx(0.01 * np.sqrt(8 / np.pi), rel=0.15)
    assert 0.05 < found.specificity[1] < 0.5 * np.linalg.norm(moves, axis=2).mean()
