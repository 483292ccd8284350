"""Intervals, standardised effects, TFCE, the headline's power, and notes on single subjects."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, stats
from scipy.sparse import csr_array
from support.simulation import (
    NORMALS,
    covered,
    planted_study,
    question_of,
    random_momenta,
    run,
    surface,
)

from shapecomplex.compute.devices import backend
from shapecomplex.compute.workers import Workers
from shapecomplex.stats import intervals
from shapecomplex.stats.design import design_for
from shapecomplex.stats.statistics import Field, draw

TWO = {"group": ["a"] * 9 + ["b"] * 7}


def momenta(subjects=16, seed=0):
    return random_momenta(np.random.default_rng(seed), subjects)


def notes_of(found, code):
    return [note for note in found.notes if note.code == code]


def test_intervals_are_welchs_and_g_is_hedges():
    x = surface(momenta())
    (found,) = run({"x": x}, TWO, 19, anchor="all").contrasts
    maps, volume = found.maps["x"], found.volumes["x"]
    for values, interval, g in (
        ((x.displacements * NORMALS).sum(axis=2), maps.normal_interval, maps.standardised),
        (x.log_areas, maps.log_area_interval, maps.log_area_standardised),
        (x.volumes, np.array(volume.interval), volume.standardised),
    ):
        a, b = values[:9], values[9:]
        expected = stats.ttest_ind(b, a, equal_var=False).confidence_interval()
        np.testing.assert_allclose(interval.T, expected, atol=1e-4 * np.abs(expected).max())
        pooled = np.sqrt((8 * a.var(0, ddof=1) + 6 * b.var(0, ddof=1)) / 14)
        np.testing.assert_allclose(g, (1 - 3 / 55) * (b.mean(0) - a.mean(0)) / pooled, 1e-3)


def test_pairs_and_slopes_have_scipys_intervals():
    values, age = np.random.default_rng(0).normal(size=(2, 16))
    pairs = question_of({"group": ["a"] * 8 + ["b"] * 8, "id": [*range(8)] * 2}, blocks="id")
    found, change = intervals.estimate(design_for(pairs), values), values[8:] - values[:8]
    assert found.interval[0] == pytest.approx(stats.ttest_1samp(change, 0).confidence_interval())
    spread = np.sqrt((values[:8].var(ddof=1) + values[8:].var(ddof=1)) / 2)
    assert found.standardised[0] == pytest.approx(change.mean() / spread * 8 / 9, 1e-3)
    line, design = stats.linregress(age, values), design_for(question_of({"age": age}, "age"))
    found = intervals.estimate(design, values, uneven=False)
    assert found.interval[0] == pytest.approx(stats.t.interval(0.95, 14, line.slope, line.stderr))


def test_a_slopes_intervals_hold_where_the_spread_grows_with_the_number():
    random, held = np.random.default_rng(0), []
    for _ in range(20):
        score = np.r_[np.zeros(30), random.uniform(5, 20, 10)]
        values = random.normal(size=(40, 50)) * (1 + (score > 0))[:, None]
        held.append(intervals.estimate(design_for(question_of({"x": score}, "x")), values).p > 0.05)
    assert 0.92 < np.mean(held) < 0.98


def test_g_along_the_effect_is_not_made_of_noise():
    design, vectors = (
        design_for(question_of(TWO)),
        np.random.default_rng(0).normal(size=(16, 300, 3)),
    )
    assert np.median(intervals.lengthwise(design, 0, vectors).standardised) == 0
    vectors[9:, :, 0] += 2
    assert intervals.lengthwise(design, 0, vectors).standardised.mean() == pytest.approx(2, abs=0.2)
    pick = intervals.typical(np.zeros(300))
    assert intervals.picked(design, 0, vectors, pick, 0).standardised == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("size", [0, 4])
def test_intervals_hold_a_planted_truth(size):
    """A quick guard. Testing/benchmarks/effects.py measures the coverage."""
    assert (np.mean([covered("local", size, seed) for seed in range(25)], axis=0) >= 0.84).all()


def test_a_peak_of_noise_is_corrected_to_little_and_a_real_one_is_kept():
    (noise,), (real,) = (planted_study("local", a, 1, permutations=19)[0].contrasts for a in (0, 9))
    assert noise.maps["x"].peak.effect < 0.5 * noise.maps["x"].magnitude.max()
    marked = (
        planted_study("local", 2, seed, permutations=99)[0].contrasts[0].maps["x"]
        for seed in range(8)
    )
    assert all(maps.peak.interval[0] > 0 for maps in marked if maps.p_fwe.min() <= 0.05)
    assert real.maps["x"].peak.effect == pytest.approx(real.maps["x"].magnitude.max(), rel=0.05)


@pytest.mark.parametrize(("size", "power"), [((14, 17), 1.0), ((6, 7, 8), 0.5)])
def test_tfce_equals_the_sum_over_thresholds_of_labelled_clusters(size, power):
    image = np.abs(ndimage.gaussian_filter(np.random.default_rng(0).normal(size=size), 1.2))
    image = (image / image.max()).round(2)  # with ties, and so that these steps are exact
    expected = np.zeros(size)
    for step in range(100):
        labels = ndimage.label(image > (step + 0.5) / 100)[0]
        extents = np.bincount(labels.ravel())[labels] * (labels > 0)
        expected += extents**power * ((step + 1) ** 3 - step**3) / 3e6
    cells = np.indices(size).reshape(len(size), -1).T
    links = csr_array(np.abs(cells[:, None] - cells).sum(axis=2) == 1)
    found = backend().tfce(image.reshape(1, -1), links, np.ones(image.size), power)
    np.testing.assert_allclose(found[0], expected.ravel(), rtol=1e-4)


def test_tfce_marks_more_of_a_broad_effect_and_fdr_marks_a_small_patch():
    broad = planted_study("size", 0.08, 0)[0].contrasts[0].maps["x"]
    assert (broad.p_tfce <= 0.05).sum() > 1.3 * (broad.p_fwe <= 0.05).sum() > 0
    small = planted_study("local", 4, 0, permutations=399)[0].contrasts[0].maps["x"]
    assert 0 < (small.p_fdr <= 0.05).mean() < 0.1  # each point's own 399 could not reach that


@pytest.mark.parametrize(("kind", "size"), [("spread out", 0.7), ("local", 2.5), ("size", 0.03)])
def test_the_headline_finds_each_kind_of_effect(kind, size):
    found = [planted_study(kind, size, seed, permutations=99)[0].p_value for seed in range(12)]
    assert np.mean(np.array(found) <= 0.05) > 0.7


def test_only_what_exceeds_a_margin_counts():
    design = design_for(question_of(TWO))
    (orders,), values = draw([design], 99, 0)[0], momenta()[:, :4]
    lengths = np.linalg.norm(design.effects(values), axis=2)
    plain, less = (Field(design, orders, values, m) for m in (None, lengths * [0, 0.5, 1, 2]))
    np.testing.assert_allclose(less.observed / plain.observed, [[1, 0.25, 0, 0]], atol=1e-6)
    assert less.pointwise(Workers(1)).p[0, 2:].tolist() == [1, 1]


def test_one_subject_who_makes_a_volume_differ_is_named():
    x = surface(momenta())
    volumes = x.volumes * np.repeat([1, 1.17], [9, 7])
    assert not notes_of(run({"x": replace(x, volumes=volumes)}, TWO), "one-subject")
    volumes[2] *= 6
    (note,) = notes_of(run({"x": replace(x, volumes=volumes)}, TWO), "one-subject")
    without = volumes[9:].mean() / np.delete(volumes[:9], 2).mean() - 1
    assert note.subjects == ("s002",)
    assert f"{without:+.0%} without" in note


def test_a_finding_that_is_lost_without_one_subject_says_so():
    fragile, sound = (planted_study("spread out", 0.4, seed)[0] for seed in (26, 9))
    (note,) = notes_of(fragile, "one-subject")
    assert fragile.p_value <= 0.05 < note.values["p"] and len(note.subjects) == 1
    assert sound.p_value <= 0.05 and not sound.notes


def test_copies_have_no_hotelling_t2_and_say_so():
    found = run({"x": surface(np.repeat(momenta(2), [9, 7], axis=0))}, TWO)
    assert found.p_value == 1 / 200
    assert np.isnan([found.hotelling_t2, found.hotelling_p]).all()
    assert np.isnan(found.contrasts[0].maps["x"].standardised).all()
    assert notes_of(found, "no-spread")


@pytest.mark.parametrize(
    ("asked", "idle"),
    [
        ({"adjust": ["age"]}, {}),
        ({"adjust": ["site", "one"]}, {"site": "the same in everyone", "one": "the same in"}),
        ({"adjust": ["age", "months"]}, {"months": "follows from the other covariates"}),
        ({"adjust": ["sex"], "blocks": "id"}, {"sex": "follows from each id"}),
    ],
)
def test_a_covariate_that_adjusts_nothing_is_named(asked, idle):
    age = np.random.default_rng(0).normal(60, 9, 16)
    columns = {"group": ["a"] * 8 + ["b"] * 8, "id": [*range(8)] * 2, "sex": list("fm") * 8}
    columns |= {"age": age, "months": 12 * age + 3, "site": ["x"] * 16, "one": [1] * 16}
    notes = notes_of(run({"x": surface(momenta())}, columns, 19, **asked), "idle-covariate")
    assert [note.values["column"] for note in notes] == list(idle)
    assert all(words in note for note, words in zip(notes, idle.values(), strict=True))
