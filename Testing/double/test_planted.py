"""Gori's toy experiments, with planted truths."""

import numpy as np
import pytest
from support import reference
from support.circuits import CORTEX, QUICK, circuits, cortical_end, ends_moved, slide_found

import shapecomplex as sc
from shapecomplex.methods.double.demo import circuit
from shapecomplex.metrics.orientation import running_like
from shapecomplex.shapes.geometry import with_unit_weight

SETTINGS = {"deformation_width": 11, "iterations": 30}


def residual(result, study, widths):
    """The share of the whole bundles' squared norm that is left, by the dense sum."""
    shares = []
    for subject in study:
        fitted = result.fitted(subject)["bundle"]
        bundle = running_like(with_unit_weight(study[subject]["bundle"]), fitted)
        left, norm = reference.weighted_current_distance(fitted, bundle, widths)
        shares.append(left / norm)
    return np.mean(shares)


@pytest.fixture(scope="module")
def sizes(full_size):
    return {"streamlines": 120} if full_size else {"vertices": 300, "streamlines": 40}


@pytest.fixture(scope="module")
def populations(sizes):
    study = circuits(slide=12, shrinkage=0.12, **sizes)
    return study, sc.fit_double(study, metric=CORTEX, **SETTINGS)


def test_the_white_deformation_recovers_a_slide(populations):
    assert 0.8 * 12 <= slide_found(populations[1]) <= 1.15 * 12


@pytest.mark.full_size
def test_a_single_deformation_cannot_follow_the_slide(populations):
    study, double = populations
    used = {name: double.settings[name] for name in ("metric", "metric_width", "bayesian")}
    single, widths = sc.fit_atlas(study, **used, **SETTINGS), used["metric_width"]["bundle"]
    assert residual(single, study, widths) >= 3 * residual(double, study, widths)


def test_the_first_white_mode_separates_the_populations_and_leaves_the_grey_matter(populations):
    _, result = populations
    momenta = result.momenta["white"]
    points = result.control_points["white"]
    velocities = (reference.kernel(points, points, 11) @ momenta).reshape(6, -1)
    scores = np.linalg.svd(velocities - velocities.mean(axis=0), full_matrices=False)[0][:, 0]
    assert len(set(np.sign(scores[:3]))) == 1
    assert set(np.sign(scores[3:])) == {-np.sign(scores[0])}
    sides = [result.mode(0, sd=sd, deformation="white") for sd in (-1, 1)]
    fronts = sorted(cortical_end(own["bundle"])[1] for own in sides)
    truth = [cortical_end(result.after_white(s)["bundle"])[1] for s in result.subjects]
    np.testing.assert_allclose(fronts, [np.mean(truth[:3]), np.mean(truth[3:])], atol=1.2)
    for name in ("cortex", "nucleus"):
        np.testing.assert_array_equal(sides[0][name].points, result.template[name].points)


def test_a_new_subjects_slide_is_found_on_the_fixed_atlas(populations, sizes):
    _, atlas = populations
    result = sc.register(atlas, circuits(slide=12, shrinkage=0, per_group=1, seed=5, **sizes))
    assert 0.8 * 12 <= slide_found(result) <= 1.15 * 12
    np.testing.assert_array_equal(result.template["bundle"].points, atlas.template["bundle"].points)


def test_registering_one_toy_complex_to_another_needs_both_deformations():
    """The paper's first experiment, with everything as varifolds."""
    template, subject = (circuit(at, np.random.default_rng(0), 1, 900, 60) for at in (-6, 6))
    settings = {
        "template": template,
        "metric": "varifold",
        "align": "none",
        "deformation_width": 11,
    }
    double, single = (
        fit(sc.Study({"s": subject}), **settings) for fit in (sc.fit_double, sc.fit_atlas)
    )
    assert double.fit_errors["s"]["bundle"] < single.fit_errors["s"]["bundle"]
    assert double.fit_errors["s"]["cortex"] < single.fit_errors["s"]["cortex"]


def test_a_global_change_alone_hardly_moves_the_ends(sized):
    sizes = sized({"per_group": 2, "vertices": 300, "streamlines": 80}, {})
    result = sc.fit_double(circuits(slide=0, shrinkage=0.12, **sizes), metric=CORTEX, **SETTINGS)
    assert ends_moved(result).max() < 1
    moves = [
        result.fitted(s)["bundle"].points - result.after_white(s)["bundle"].points
        for s in result.subjects
    ]
    assert np.linalg.norm(moves, axis=2).mean() > 1


def test_with_a_deformation_each_two_bundles_slide_through_each_other():
    shapes = {}
    for index, side in enumerate((-1, -1, 1, 1)):
        random = np.random.default_rng(index)
        shapes[f"s{index}"] = circuit(4 * side, random, 1, 300, 80)
        shapes[f"s{index}"]["other"] = circuit(-4 * side, random, 1, 300, 80)["bundle"]
    result = sc.fit_double(sc.Study(shapes), per_bundle=True, **QUICK | {"iterations": 12})
    assert list(result.momenta) == ["white:bundle", "white:other", "global"]
    for name, planted in (("bundle", 8), ("other", -8)):
        first, last = (cortical_end(result.after_white(s)[name])[1] for s in ("s0", "s3"))
        assert last - first == pytest.approx(planted, rel=0.25)
    moved = result.mode(0, deformation="white:other")
    np.testing.assert_array_equal(moved["bundle"].points, result.template["bundle"].points)


def test_reversing_or_doubling_streamlines_changes_nothing(sized):
    study, random = (
        circuits(6, 0, per_group=2, vertices=200, streamlines=50),
        np.random.default_rng(0),
    )

    def fit(change):
        shapes = {
            s: own | {"bundle": sc.Bundle(change(own["bundle"].streamlines))}
            for s, own in study.items()
        }
        return sc.fit_double(sc.Study(shapes), **QUICK | {"align": "rigid", "tolerance": 0.15})

    def turned(lines):
        return [line[:: random.choice([-1, 1])] for line in lines]

    expected = fit(list)
    for change in sized([lambda lines: 2 * turned(lines)], [turned, lambda lines: 2 * lines]):
        result = fit(change)
        np.testing.assert_array_equal(result.costs, expected.costs)
        for name in ("white", "global"):
            np.testing.assert_array_equal(result.momenta[name], expected.momenta[name])
