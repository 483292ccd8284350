"""Regions against planted truths: their places, directions and sizes, and the subjects' values."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation
from support import bumps, simulation
from support.shapes import ellipsoid

import shapecomplex as sc
from shapecomplex.analyses.compare.patches import FWE, MarkedMap, patches_in
from shapecomplex.analyses.compare.regions import _extent
from shapecomplex.errors import Note
from shapecomplex.report.directions import ANATOMICAL, UNNAMED, axis_words
from shapecomplex.report.places import place_of, side_of
from shapecomplex.stats.design import design_for
from shapecomplex.stats.scatter import scatter_of

SIDES = {
    "anterior": (0, 1, 0),
    "posterior": (0, -1, 0),
    "superior": (0, 0, 1),
    "inferior": (0, 0, -1),
    "lateral": (1, 0, 0),  # on the right
    "medial": (-1, 0, 0),
}


@pytest.mark.parametrize("side", SIDES)
def test_an_effect_at_each_side_is_named_on_the_left_and_on_the_right(side):
    right, flip = np.array(SIDES[side]), list(SIDES).index(side) % 2 * 2 - 1
    towards = {"one": right * (-1, 1, 1), "other": right}
    heights = {"one": 2.0 * flip, "other": -2.0 * flip}
    test = sc.compare(bumps.fitted(bumps.planted(towards, heights)), by="group", permutations=199)
    for name, height in heights.items():
        region = next(region for region in test.regions if region.structure == name)
        is_end = side.endswith(("anterior", "posterior"))
        assert region.place == (f"{side} third" if is_end else f"middle third, {side}")
        assert region.direction == ("outward" if height > 0 else "inward")
        assert np.linalg.norm(region.peak - bumps.CENTRES[name] - bumps.RADII * towards[name]) < 3
        assert region.interval[0] < region.effect < region.interval[1]
        assert 0.5 < region.effect / np.sign(height) < 2
        assert region.p == test.maps[name].p_fwe[region.points].min() <= 0.05


def test_a_place_follows_a_tilted_and_bent_structure():
    straight = ellipsoid((6, 22, 5), count=900)
    x, y, z = straight.points.T
    tilt = Rotation.from_euler("xz", (25, 15), degrees=True)
    shape = straight.with_points(tilt.apply(np.column_stack([x, y, z + 0.02 * y**2])))

    def place(mask, *how):
        return str(place_of(shape, np.flatnonzero(mask), *(how or [ANATOMICAL])))

    assert place((y < -9) & (y > -17) & (z < -2)) == "posterior third, inferior"
    assert place((np.abs(y) < 5) & (z > 3)) == "middle third, superior"
    assert place((y > 0) & (x > 3)) == "anterior and middle thirds, right"
    assert place(x < -2.5, ANATOMICAL, 1) == "whole length, medial"
    assert place(x < -2.5, UNNAMED, 1) == "whole length, −x"
    assert place(np.abs(y) < 3) == "middle third"


@pytest.mark.parametrize(
    ("name", "centre", "side"),
    [
        ("nucleus", (-25, -20, -15), -1),
        ("nucleus", (25, -20, -15), 1),
        ("nucleus", (2, -20, -15), 0),  # on the midline
        ("nucleus", (20, 25, 18), 0),  # in a cropped image, whose origin is its corner
        ("nucleus", (-20, -25, 18), 0),  # the same, in LPS
        ("Left-Hippocampus", (20, 25, 18), -1),
        ("R_Thal", (20, 25, 18), 1),
        ("leftPutamen", (25, -20, -15), 0),  # the name and the frame disagree
        ("cleft", (2, -20, -15), 0),
    ],
)
def test_lateral_is_said_only_where_the_side_is_known(name, centre, side):
    study = sc.Study({"a": {name: ellipsoid((6, 15, 5), centre)}})
    assert side_of(name, study, []).sign == side


def test_a_mirrored_row_has_changed_its_side():
    shape = {"left nucleus": ellipsoid((6, 15, 5), (20, 25, 18))}
    study = sc.Study({"a": shape, "b": shape}, {"side": {"a": "left", "b": "right"}})
    assert side_of("left nucleus", study, [Note("mirrored-rows", "", ["a"])]).sign == 1
    assert side_of("left nucleus", study, [Note("mirrored-rows", "", ["b"])]).sign == -1


def kinds_of(moves, marked):
    normal = (moves * simulation.NORMALS).sum(axis=1)
    found = MarkedMap(0, "x", simulation.SURFACE, moves, 1.0 - marked, FWE, normal)
    return [(patch.kind, patch.sign) for patch in patches_in([found], None)]


def test_a_direction_is_that_of_the_patch_and_not_of_its_peak():
    points, normals = simulation.POINTS, simulation.NORMALS
    top, moves = points[:, 2] > 4, -2 * normals
    moves[points[:, 2].argmax()] += (6, 0, 0)
    assert kinds_of(moves, top) == [("across", -1)]
    waves = normals * np.cos(points[:, :1] / 5)
    assert sorted(kinds_of(waves, top)) == [("across", -1), ("across", -1), ("across", 1)]
    assert kinds_of(0 * points + (0, 3, 0), np.ones(len(points), bool)) == [("moved", 1)]
    assert kinds_of(np.cross(normals, (0, 1, 0)), top) == [("moved", 1)]


def test_the_interval_of_a_region_holds_its_true_mean():
    held, errors = [], []
    for seed in range(30):
        test, effect = simulation.planted_study("local", 3.0, seed, permutations=99)
        moves = simulation.structure(effect[None]).displacements[0]
        for patch in (patch for patch in test.regions[:1] if patch.kind == "across"):
            true = patch.sign * (moves * simulation.NORMALS).sum(axis=1)[patch.points].mean()
            held.append(patch.mean.interval[0] <= true <= patch.mean.interval[1])
            errors.append(patch.mean.effect / true - 1)
    assert len(held) > 20
    assert np.mean(held) > 0.85
    assert abs(np.median(errors)) < 0.1


def test_a_line_and_its_band_are_those_of_least_squares():
    random, age = np.random.default_rng(3), np.linspace(20, 70, 30)
    question = simulation.question_of({"age": age}, by="age")
    values = 3 - 0.04 * age + np.resize([-0.5, 0.5], 30) + random.normal(0, 0.05, 30)
    x, mean, low, high = scatter_of(question, design_for(question), values).lines[""].T
    slope, intercept = np.polyfit(age, values, 1)
    spread = np.sqrt(((values - intercept - slope * age) ** 2).sum() / 28)
    reach = stats.t.ppf(0.975, 28) * spread * np.sqrt(1 / 30 + (x - 45) ** 2 / (30 * age.var()))
    assert (x[0], x[-1]) == (20, 70)
    np.testing.assert_allclose(mean, intercept + slope * x)
    np.testing.assert_allclose([mean - low, high - mean], [reach, reach], rtol=1e-6)


def test_a_curve_and_each_groups_line_go_through_their_values():
    age, group = np.linspace(20, 70, 40), np.resize(["a", "b"], 40)
    noise = np.random.default_rng(0).normal(0, 0.01, 40)
    question = simulation.question_of({"age": age}, by="spline(age)")
    x, mean, *_ = (
        scatter_of(question, design_for(question), np.abs(age - 45) ** 2 / 600 + noise).lines[""].T
    )
    np.testing.assert_allclose(mean, (x - 45) ** 2 / 600, atol=0.12)
    question = simulation.question_of({"age": age, "group": group}, by="group:age")
    values = np.where(group == "a", 1 + 0.1 * age, 9 - 0.05 * age) + noise
    lines = scatter_of(question, design_for(question), values).lines
    np.testing.assert_allclose(lines["a"][:, 1], 1 + 0.1 * lines["a"][:, 0], atol=0.02)
    np.testing.assert_allclose(lines["b"][:, 1], 9 - 0.05 * lines["b"][:, 0], atol=0.02)


def test_the_lines_of_an_interaction_are_adjusted():
    age, group = np.linspace(20, 70, 40), np.resize(["a", "b"], 40)
    size = np.random.default_rng(0).normal(size=40) + 2 * (group == "b")
    question = simulation.question_of(
        {"age": age, "group": group, "size": size}, by="group:age", adjust="size"
    )
    lines = scatter_of(question, design_for(question), 0.1 * age + 5 * (size - size.mean())).lines
    for x, mean, *_ in (line.T for line in lines.values()):
        np.testing.assert_allclose(mean, 0.1 * x, atol=1e-6)


def test_the_inside_of_a_tube_is_its_inner_wall():
    around, along = np.meshgrid(*[np.arange(24) * np.pi / 12] * 2, indexing="ij")
    reach = 10 + 2 * np.cos(along)
    points = np.stack([reach * np.cos(around), reach * np.sin(around), 30 * np.sin(along)], axis=2)
    a = np.arange(576).reshape(24, 24)
    b, c, d = (np.roll(a, step, (0, 1)) for step in ((1, 0), (1, 1), (0, 1)))
    tube = sc.Surface(points.reshape(-1, 3), np.stack([a, b, c, a, c, d], axis=2).reshape(-1, 3))
    right = (np.cos(around) > 0.9) & (np.abs(np.sin(along)) < 0.3)
    for sign, place in (1, "middle third, right"), (-1, "middle third, right, inner wall"):
        assert str(place_of(tube, a[right & (sign * np.cos(along) > 0)], ANATOMICAL)) == place


def test_the_extent_of_a_bent_bundle_is_its_length():
    arc = 20 * np.column_stack([np.cos(turn := np.linspace(0, np.pi, 90)), np.sin(turn), 0 * turn])
    assert _extent(sc.Bundle([arc, arc + 1], [1, 5]), np.arange(180), None) == "a stretch of 63 mm"


@pytest.fixture(scope="module")
def result():
    towards = dict.fromkeys(bumps.CENTRES, np.array([1.0, 0, 0]))
    return bumps.fitted(bumps.planted(towards, {"one": 0.0, "other": -2.0}))


def test_the_finding_opens_with_its_regions_and_the_tables_agree(result):
    test = sc.compare(result, by="group", permutations=199)
    lead, first, *_ = test._finding.section(test._measure).sentences
    assert lead.startswith("In patient, against control: ")
    assert lead.endswith("None does in one.")
    assert first.startswith("Region 1, in the middle third of other, on its lateral side: ")
    assert "mm² is displaced inward" in first
    effects, values = test.tables["effects"], test.tables["values"].set_index("subject")
    assert (effects["effect"][0], effects["low"][0]) == (
        test.regions[0].effect,
        test.regions[0].interval[0],
    )
    means = values.groupby("group")["Region 1: other, outward shift, mm"].mean()
    seen = test.maps["other"].normal[test.regions[0].points].mean()
    assert means["patient"] - means["control"] == pytest.approx(seen, rel=0.05)
    volumes = result.table()["one volume"]
    np.testing.assert_allclose(values["Volume of one, volume, mm³"], volumes[values.index])
    ages = result.table().groupby("group")["age"].agg(["mean", "std"]).loc["patient"]
    row = test.tables["sample"].set_index("characteristic").loc["age", "patient"]
    assert row.startswith(f"{ages['mean']:.1f} ± {ages['std']:.1f} (")


def test_the_user_names_the_directions_or_turns_them_off(result):
    def first(axes):
        return sc.compare(result, by="group", permutations=99, axes=axes).regions[0].place

    assert first("none") == "middle third, +x"
    assert first(["septal", "free", "front", "back", "base", "apex"]) == "middle third, septal"
    assert axis_words("a, b,c,d,e,far side") == ("a", "b", "c", "d", "e", "far side")
    with pytest.raises(sc.InputError, match="six different words"):
        first("up down")


def test_an_effect_of_age_is_shown_only_at_ages_that_the_study_has(result):
    ages = np.array(list(result.covariates["age"].values()))
    assert ages.mean() - ages.std(ddof=1) < ages.min() - 0.5
    test = sc.compare(result, by="age", permutations=99)
    assert test._finding.mean_values == pytest.approx((ages.min(), ages.mean() + ages.std(ddof=1)))
    low, high = (test.mean(age)["other"].points for age in (20, 21))
    np.testing.assert_allclose(high - low, test.maps["other"].displacement, atol=2e-3)


def test_a_finding_of_an_earlier_format_has_regions_without_intervals(result):
    test = sc.compare(result, by="group", permutations=199)
    earlier = replace(test._finding, regions=None, predictor=None, totals={}).answer(test._measure)
    assert [r.place for r in earlier.regions] == [r.place for r in test.regions]
    assert earlier.regions[0].effect == pytest.approx(test.regions[0].effect, rel=0.2)
    assert np.isnan(earlier.regions[0].interval).all()
    assert "values" not in earlier.tables
