"""Tests of rates, against weighted least squares in plain NumPy and against planted truths."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import simulation
from support.visits import (
    MARKS,
    QUICK,
    TIMES,
    growing_marks,
    growth_of,
    people,
    shrinking_eggs,
    with_columns,
)

import shapecomplex as sc
from shapecomplex.analyses.compare import CompareSettings
from shapecomplex.analyses.compare.shapes import ShapeStatistics
from shapecomplex.compute.workers import Workers
from shapecomplex.methods.longitudinal.precision import (
    lines_through,
    precisions_of_fields,
    precisions_of_totals,
)
from shapecomplex.shapes.sides import mirror_image
from shapecomplex.stats.cautions import cautions
from shapecomplex.stats.design import design_for
from shapecomplex.stats.intervals import estimate

FEW = {"permutations": 199}


@pytest.fixture(scope="module")
def result():
    study = people(shrinking_eggs(), 14, (2, 3, 4, 3, 2, 4, 1))
    return sc.fit_longitudinal(study, **QUICK, time_unit="years")


def weighted_question(random, by="group", **asked):
    columns = {
        "group": ["a"] * 9 + ["b"] * 11,
        "x": random.normal(size=20),
        "y": random.normal(size=20),
    }
    question = simulation.question_of(columns, by, **asked)
    return replace(question, precisions=random.uniform(0.2, 3, (20, 2)), per_time="year"), columns


@pytest.mark.parametrize("total", [False, True])
def test_a_weighted_effect_and_its_interval_are_those_of_weighted_least_squares(total):
    random = np.random.default_rng(0)
    question, columns = weighted_question(random, "x", adjust=["y", "group"])
    values, root = random.normal(size=20), question.precisions[:, int(total)] ** 0.5
    model = (
        np.column_stack([columns["x"], columns["y"], np.arange(20) > 8, np.ones(20)])
        * root[:, None]
    )
    effects, squares = np.linalg.lstsq(model, values * root)[:2]
    reach = stats.t.ppf(0.975, 16) * np.sqrt(squares[0] / 16 * np.linalg.inv(model.T @ model)[0, 0])
    found = estimate(design_for(question, total=total), values, uneven=False)
    np.testing.assert_allclose(found.interval[0], effects[0] + np.array([-reach, reach]), 1e-4)


def test_groups_have_their_weighted_means():
    random = np.random.default_rng(1)
    question, values = weighted_question(random)[0], random.normal(size=20)
    means = [
        np.average(values[g], weights=question.precisions[g, 0]) for g in (slice(9), slice(9, 20))
    ]
    design = design_for(question)
    np.testing.assert_allclose(estimate(design.at_stops([0, 1]), values).effect, means)
    assert estimate(design, values).effect[0] == pytest.approx(means[1] - means[0])


def test_the_mean_change_is_students_test_of_one_sample():
    values = np.random.default_rng(2).normal(0.4, 1, 20)
    question = replace(simulation.question_of({"t": np.arange(20.0)}, "t"), mean_change=True)
    found, plain = estimate(design_for(question), values), stats.ttest_1samp(values, 0)
    np.testing.assert_allclose(found.interval[0], plain.confidence_interval(), 1e-4)
    assert found.standardised[0] == pytest.approx(
        values.mean() / values.std(ddof=1) * (1 - 3 / 75), 1e-3
    )


@pytest.mark.parametrize("mean_change", [False, True])
def test_null_studies_keep_their_level_where_one_group_has_fewer_visits(mean_change, sized):
    reaches, found = np.r_[[2.0, 5.0] * 6, [0.5] * 12], []
    for seed in range(count := sized(120, 1000)):
        random = np.random.default_rng(seed)
        momenta = simulation.random_momenta(random, 24) * np.sqrt(0.3 + 1 / reaches)[:, None, None]
        momenta += 0 if mean_change else simulation.random_momenta(random, 1)
        question = simulation.question_of({"group": ["a"] * 12 + ["b"] * 12})
        weights = np.column_stack([precisions_of_fields(momenta, reaches)] * 2)
        question = replace(question, precisions=weights, mean_change=mean_change)
        question = replace(question, groups=()) if mean_change else question
        structures = {"shape": simulation.structure(momenta)}
        tests = ShapeStatistics(question, structures, CompareSettings(permutations=99), Workers(1))
        found.append(tests.headline(tests.overall(0.1)))
    assert np.sum(np.array(found) <= 0.05) <= stats.binom.ppf(0.995, count, 0.05)
    assert np.mean(found) == pytest.approx(0.5, abs=0.09)


@pytest.mark.parametrize("ratio", [0.2, 5.0])
def test_precisions_follow_the_planted_spread_of_rates_over_noise(ratio):
    random = np.random.default_rng(0)
    times = [np.arange(2 + person % 3, dtype=float) for person in range(300)]
    values = np.vstack([np.outer(t, random.normal(0, ratio**0.5, 8)) for t in times])
    rows = np.split(np.arange(len(values)), np.cumsum([*map(len, times)])[:-1])
    lines = lines_through(values + random.normal(size=values.shape), np.hstack(times), rows)
    reaches = np.array([len(t) * t.var() for t in times])
    for found in (
        precisions_of_totals(lines),
        precisions_of_fields(lines.slopes, reaches),
    ):
        assert found[2] / found[0] == pytest.approx((ratio + 2) / (ratio + 0.2), rel=0.2)


def test_a_slope_weighs_by_the_visits_that_have_its_structure():
    values = np.random.default_rng(0).normal(size=(30, 2))
    values[2, 1] = np.nan
    lines = lines_through(values, np.tile([0, 0.25, 5], 10), np.arange(30).reshape(10, 3).tolist())
    np.testing.assert_allclose(lines.least_reaches[:2], [0.25**2 / 2, 3 * np.var([0, 0.25, 5])])
    assert precisions_of_totals(lines).argmin() == 0


def test_each_side_of_a_pair_has_the_interval_of_its_own_mean():
    random = np.random.default_rng(0)
    values = np.repeat(random.normal(size=20), 2) + random.normal(0, 0.3, 40)
    columns = {"side": ["left", "right"] * 20, "pair": [f"p{i // 2}" for i in range(40)]}
    design = design_for(simulation.question_of(columns, "side", blocks="pair"))
    for side, found in enumerate(estimate(design.at_stops([0, 1]), values).interval):
        own = stats.ttest_1samp(values[side::2], 0).confidence_interval()
        np.testing.assert_allclose(found, own, 1e-4)


def test_weights_make_no_confounder():
    columns = {"group": ["a"] * 10 + ["b"] * 10, "iq": np.tile(np.arange(10.0), 2)}
    question = simulation.question_of(columns, adjust=["iq"])
    question = replace(question, precisions=np.repeat([[15.0, 15], [1, 1]], 10, axis=0))
    features = np.random.default_rng(0).normal(size=(20, 30))
    assert "confounded" not in [
        n.code for n in cautions(question, {}, design_for(question), features)
    ]


def test_two_sides_are_one_person_whatever_the_column_is_called():
    study = people(growing_marks(), 16, (2,))
    cases = {s: f"c{int(s[1:3]) // 2}" for s in study}
    sides = {s: ("left", "right")[int(s[1:3]) % 2] for s in study}
    columns = {"case": cases, "side": sides, "age": study.covariates["age"]}
    result = sc.fit_longitudinal(sc.Study(dict(study), columns), **QUICK | {"person": "case"})
    for by in ("side", "age"):
        assert sc.compare(result, by=by, **FEW)._finding.blocks_used == 8
    assert sc.compare(result, by="side", blocks="none", **FEW)._finding.blocks_used == 16


def test_groups_differ_by_the_planted_share_a_year_and_people_are_counted(result):
    test = sc.compare(result, by="group", **FEW)
    assert test.p_value < 0.02 and test.subjects == [f"p{i:02}" for i in range(12)]
    assert test.left_out == dict.fromkeys(("p12", "p13"), "scanned at one time only")
    row, slopes = test.tables["volumes"].iloc[0], test.tables["slopes"]
    assert row.percent_low < -2.5 < row.percent_high and row.percent == pytest.approx(-2.5, 0.05)
    assert 100 * row.difference / row.reference == pytest.approx(row.percent)
    np.testing.assert_allclose(slopes.slope, [-0.5, -3], atol=0.15)
    assert test.maps["egg"].normal.mean() < -0.04
    assert "rate of change in shape differs between a (n = 6) and b (n = 6)" in test._repr_html_()
    same = sc.compare(result, by="group:age", **FEW)
    assert same.p_value == test.p_value


def test_the_time_alone_tests_the_mean_change(result):
    test = sc.compare(result, by="age", only={"group": "b"}, **FEW)
    assert test.p_value == pytest.approx(2 / 2**6)  # of all the ways to give six people a sign
    assert test.tables["volumes"].percent[0] == pytest.approx(-3, abs=0.15)
    assert "Per year, the volume of egg changes by -" in test._repr_html_()
    with pytest.raises(sc.InputError, match='give --by "mean age"'):
        sc.compare(result, by="age", adjust="sex")


def test_rescans_with_noise_and_no_change_have_a_mean_rate_of_about_zero():
    still = sc.fit_longitudinal(people(shrinking_eggs((0, 0), 0.01), 10), **QUICK)
    test = sc.compare(still, by="age", **FEW)
    low, high = test.volumes["egg"].interval
    ends = test.maps["egg"].normal_interval
    assert test.p_value > 0.05 and low < 0 < high and np.mean(ends.prod(axis=1) < 0) > 0.85


@pytest.mark.parametrize(
    "asked",
    [
        {"by": "group", "adjust": ["age", "sex"]},
        {"by": "group", "anchor": "all"},
        {"by": "dose"},
        {"by": "group", "measure": "shape+thickness"},
    ],
)
def test_other_designs_find_the_planted_difference(result, asked, tmp_path):
    dose = {s: int(s[1:3]) % 2 + int(s[1:3]) / 100 + int(s[-1]) / 1000 for s in result.subjects}
    amended = result.with_covariates({"dose": dose})
    found = sc.compare(amended, **asked, **FEW)
    for test in found.values() if isinstance(found, dict) else [found]:
        assert test.p_value < 0.05
    if "thickness" in asked.get("measure", ""):
        usual = result.values("thickness").groupby("subject").thickness.mean()
        assert (
            usual[1::2].mean() < -0.05 < usual[::2].mean()
        )  # of some 9 mm, a third of 3% and 0.5%
    amended.save(tmp_path)


@pytest.mark.parametrize("by", ["mean age", "spline(age)", "group:sex"])
def test_designs_without_a_planted_effect_find_none(result, by):
    assert sc.compare(result, by=by, adjust=["group"] * (":" not in by), **FEW).p_value > 0.05


def test_an_anchor_gives_the_same_map_in_any_unit_of_time():
    def one_mark_moves(index, years, random):
        points = growing_marks((0, 0))(index, years, random)["marks"].points.copy()
        points[0, 0] += years * (index % 2)
        return {"marks": sc.Landmarks(points)}

    study = people(one_mark_moves)
    for factor in (1, 1000):
        times = {s: t / factor for s, t in study.covariates["age"].items()}
        test = sc.compare(
            sc.fit_longitudinal(with_columns(study, age=times), **TIMES), "group", **FEW
        )
        moves = test.maps["marks"].magnitude / factor
        assert test.anchor and moves[0] == pytest.approx(1, abs=0.08) and moves[1:].max() < 0.06


def test_a_structure_that_shrinks_evenly_is_not_held_still():
    def shapes_at(index, years, random):
        own = growing_marks((-0.02, -0.02), 0.003)(index, years, random)
        beside = MARKS[:5] / 3 + [40, 0, 0] + random.normal(0, 0.003, (5, 3))
        return own | {"beside": sc.Landmarks(beside)}

    result = sc.fit_longitudinal(people(shapes_at), **TIMES)
    auto, plain = (sc.compare(result, by="age", anchor=a, **FEW) for a in ("auto", "all"))
    assert auto.p_value < 0.05 and not auto.anchor
    np.testing.assert_array_equal(auto.maps["beside"].p_fwe, plain.maps["beside"].p_fwe)


def test_too_few_for_a_mean_change_are_counted_as_people_or_blocks(result):
    with pytest.raises(sc.InputError, match=r"at least 6 people .* has 3\."):
        sc.compare(result, by="age", only={"group": "a", "sex": "F"})
    kin = result.with_covariates({"family": {s: f"f{int(s[1:3]) // 3}" for s in result.subjects}})
    with pytest.raises(sc.InputError, match=r"at least 6 blocks of family .* has 4\."):
        sc.compare(kin, by="age")
    with pytest.raises(sc.InputError, match="With 4 blocks of family, mean age"):
        sc.compare(kin, by="mean age")
    told = " ".join(kin._model.summary().sentences)
    assert "no 95% interval for egg" in told and "6 blocks of family" in told


def test_a_time_with_two_values_is_a_number_and_has_its_unit():
    study = people(shrinking_eggs(), 10, (2,))
    years = {s: int(s[-1]) * (1 + 2 * (int(s[1:3]) < 4)) for s in study}
    result = sc.fit_longitudinal(with_columns(study, years=years), **QUICK | {"time": "years"})
    test = sc.compare(result, by="mean years", **FEW)
    assert not test.groups and not any("as --groups" in note for note in test.notes)
    assert "Per year of mean years" in test._repr_html_()
    assert not result._model.ask("group", None, "years", None, None, None).level.any()


def test_an_interaction_is_told_as_an_effect_on_the_rate(result):
    told = sc.compare(result, by="group:sex", **FEW)._finding.headline("shape")
    assert told.startswith("The effect of sex (M minus F) on the rate of change in shape was not")


def test_each_side_has_its_own_rate_and_sides_are_compared_within_people():
    def both(index, years, random):
        left, right = (growing_marks((g, g))(index, years, random)["marks"] for g in (0.01, 0.02))
        return {"left": mirror_image(left), "right": right}

    study = people(both, 7).by_side({"marks": ("left", "right")})
    result = sc.fit_longitudinal(study, **TIMES)
    assert result.people[:2] == ["p00_left", "p00_right"]
    test = sc.compare(result, by="side", anchor="all")
    assert test.p_value == pytest.approx(2 / 2**7)
    assert growth_of(result, {"marks": test.maps["marks"].displacement}) == pytest.approx(0.01, 0.1)


def test_questions_that_rates_cannot_answer_are_refused(result):
    site = {s: "AB"[s.endswith("1")] for s in result.subjects}
    with pytest.raises(
        sc.InputError, match=r'"site" changes within p00 \(A in p00_v0, B in p00_v1'
    ):
        sc.compare(result.with_covariates({"site": site}), by="group", adjust="site")
    for only in ("age=70,71", {"age": 70}, "site=A"):
        with pytest.raises(sc.InputError, match="--only picks whole people"):
            sc.compare(result.with_covariates({"site": site}), by="group", only=only)
    with pytest.raises(sc.InputError, match="p02_v1 cannot be excluded alone"):
        sc.compare(result, by="group", exclude="p02_v1")
    assert "p00" not in sc.compare(result, "group", exclude=["p00_v0", "p00_v1"], **FEW).subjects
    ages = dict(result.covariates["age"]) | {"p00_v0": 50}
    with pytest.raises(sc.InputError, match="changed after the fit"):
        sc.compare(result.with_covariates({"age": ages}), by="group")


def test_cross_validation_holds_out_whole_people_and_learns_nothing_from_them(monkeypatch):
    from shapecomplex.methods.longitudinal import rates

    result, fits = sc.fit_longitudinal(people(growing_marks()), **TIMES), []

    def watched(scans, visits, *rest, real=rates.fit_courses):
        fits.append(visits.subjects)
        return real(scans, visits, *rest)

    monkeypatch.setattr(rates, "fit_courses", watched)
    scores = sc.cross_validate(result, by="group", folds=3, progress=False, threads=1)
    assert scores.balanced_accuracy == 1 and len(fits) == 6
    for training, unseen in zip(fits[::2], fits[1::2], strict=True):
        assert sorted(training + unseen) == result.subjects
        assert not {s[:3] for s in training} & {s[:3] for s in unseen}
    left_out = sc.cross_validate(result, by="group", folds="leave-one-out", progress=False)
    assert left_out.balanced_accuracy == 1
