"""Interactions, curves, subsets and people, against plain least squares."""

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline
from support.simulation import question_of, random_momenta, run, surface

import shapecomplex as sc
from shapecomplex.stats.design import design_for
from shapecomplex.stats.intervals import estimate
from shapecomplex.stats.question import ask

COUNT = 36
RANDOM = np.random.default_rng(4)
AGE, DOSE, Y = RANDOM.uniform(40, 80, COUNT), RANDOM.uniform(0, 3, COUNT), RANDOM.normal(size=COUNT)
ILL, MALE, SITE = np.arange(COUNT) % 2, np.arange(COUNT) // 2 % 2, np.arange(COUNT) // 9
COLUMNS = {
    "group": np.array(["HC", "AD"])[ILL],
    "sex": np.array(["f", "m"])[MALE],
    "age": AGE,
    "dose": DOSE,
    "site": SITE,
}
SITES = [site == SITE for site in (1, 2, 3)]
KNOTS = np.quantile(AGE, np.linspace(0, 1, 4))
CURVES = list(CubicSpline(KNOTS, np.eye(4)[:, 1:], bc_type="natural")(AGE).T)


def least_squares(y, tested, *others):
    """The first column's coefficient, and its interval."""
    x = np.column_stack([tested, *others, np.ones(len(y))]).astype(float)
    fit, (squares,), *_ = np.linalg.lstsq(x, y)
    spare = len(y) - x.shape[1]
    error = np.sqrt(squares / spare * np.linalg.inv(x.T @ x)[0, 0])
    return fit[0], *stats.t.interval(0.95, spare, fit[0], error)


def ours(values, columns=COLUMNS, stops=None, **asked):
    design = design_for(question_of(columns, **asked))
    found = estimate(design if stops is None else design.at_stops(stops), values, uneven=None)
    return np.column_stack([found.effect, found.interval])


@pytest.mark.parametrize(
    ("asked", "model"),
    [
        ({"by": "group:age"}, [ILL * AGE, ILL, AGE]),
        ({"by": "age * group", "adjust": ["age", "sex"]}, [ILL * AGE, ILL, AGE, MALE]),
        ({"by": "group:sex"}, [ILL * MALE, ILL, MALE]),
        ({"by": "dose:age"}, [DOSE * AGE, DOSE, AGE]),
        ({"adjust": ["spline(age)", "category(site)"]}, [ILL, *CURVES, *SITES]),
        ({"adjust": ["sex:age"]}, [ILL, MALE, AGE, MALE * AGE]),
        ({"by": "age", "adjust": "group"}, [AGE, ILL]),
    ],
)
def test_an_effect_and_its_interval_are_those_of_least_squares(asked, model):
    assert ours(Y, **asked)[0] == pytest.approx(least_squares(Y, *model), rel=1e-4)


def test_each_groups_slope_is_that_of_its_own_line():
    lines = [stats.linregress(AGE[group == ILL], Y[group == ILL]).slope for group in (0, 1)]
    assert ours(Y, stops=[0, 1], by="group:age")[:, 0] == pytest.approx(lines)


def test_a_curve_is_read_at_three_ages():
    question = question_of(COLUMNS, "spline(age)")
    curve = CubicSpline(question.knots, [0, 5, 1], bc_type="natural")
    inside = np.clip(AGE, question.knots[0], question.knots[-1])
    values = curve(inside) + curve(inside, 1) * (AGE - inside)
    assert design_for(question).effects(values) == pytest.approx([5, 1, -4])


def test_time_by_group_compares_each_persons_own_slope():
    person, time = np.arange(COUNT) // 3, np.arange(COUNT) % 3 + DOSE / 9
    columns = {"person": person, "time": time, "group": np.array(["HC", "AD"])[person % 2]}
    slopes = np.array([np.polyfit(time[person == p], Y[person == p], 1)[0] for p in range(12)])
    welch = stats.ttest_ind(slopes[1::2], slopes[::2], equal_var=False).confidence_interval()
    for by in ("time:group", "group:time"):
        assert ours(Y, columns, by=by)[0, 1:] == pytest.approx(welch, rel=1e-4)
    each = ours(Y, columns, [0, 1], by="time:group")[:, 0]
    assert each == pytest.approx([slopes[::2].mean(), slopes[1::2].mean()])


def test_two_terms_within_a_person_give_each_persons_own_contrast():
    columns = {"person": np.arange(COUNT) // 4, "side": np.array(["l", "r"])[ILL], "visit": MALE}
    contrasts = Y.reshape(9, 4) @ [1, -1, -1, 1]
    expected = stats.ttest_1samp(contrasts, 0).confidence_interval()
    assert ours(Y, columns, by="side:visit")[0, 1:] == pytest.approx(expected, rel=1e-4)


def test_a_planted_interaction_is_found_and_its_slopes_are_in_years():
    momenta = random_momenta(np.random.default_rng(0), COUNT + 1)
    x = surface(0.3 * momenta[1:] + (0.03 * (AGE - 60) * ILL)[:, None, None] * momenta[0])
    found = run({"x": x}, COLUMNS, by="group:age")
    lines = [stats.linregress(AGE[group == ILL], x.volumes[group == ILL]).slope for group in (0, 1)]
    assert found.p_value <= 0.01
    assert [own[0] for own in found.slopes[0].by_group.values()] == pytest.approx(lines)
    assert found.headline("shape").startswith("The change in shape with age differs between HC")
    assert found.slope_sentences()[0].startswith("Per unit of age, the volume of x changes by")


def test_subjects_are_excluded_and_picked_with_their_reasons():
    for only in ({"site": [0, 1]}, ["site=0,1"]):
        question = question_of(COLUMNS, exclude="S003", only=only)
        assert len(question.subjects) == 17 and question.only == (("site", ("0", "1")),)
        assert question.left_out["s003"] == "excluded"
        assert question.left_out["s020"] == "site is not 0 or 1"


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"by": "group:agee"}, 'Did you mean "age"'),
        ({"by": "group:age:sex"}, "joins 3 columns"),
        ({"adjust": "log(age)"}, r"Write spline\(age\) or category"),
        ({"adjust": "spline(sex)"}, "needs numbers"),
        ({"by": "spline(age):group"}, "cannot be estimated"),
        ({"by": "category(site):category(dose)"}, "cannot be estimated"),
        ({"by": "group:copy"}, '"group:copy" cannot be estimated'),
        ({"exclude": ["s99"]}, 'no subject "s99" to exclude'),
        ({"only": {"site": 7}}, 'No subject has "7" as site'),
        ({"only": "site"}, "names no value"),
    ],
)
def test_a_term_that_cannot_work_is_named(asked, words):
    with pytest.raises(sc.InputError, match=words):
        design_for(question_of(COLUMNS | {"copy": ILL}, **asked))


@pytest.mark.parametrize("name", ["NOR", "WT", "HC", "CN"])
def test_controls_are_the_reference(name):
    assert question_of({"group": ["AD", name]}).groups == (name, "AD")


def test_five_people_scanned_twice_give_no_finding():
    columns = {"sex": list("FFFFMMMMMM"), "person": list("aabbccddee")}
    with pytest.raises(sc.InputError, match=r'none can reach 0\.05.*same "person" count as one'):
        design_for(question_of(columns, "sex"))
    assert len(design_for(question_of(columns, "sex", blocks="none")).values) == 10


@pytest.mark.parametrize("column", ["Participant ID", "family_id", "twin", "animal", None])
def test_rows_that_belong_together_become_blocks(column):
    ids = [f"sub-{i // 2:02}_ses-{i % 2}" if column is None else f"s{i:02}" for i in range(20)]
    covariates = {"group": {s: "ab"[i >= 10] for i, s in enumerate(ids)}}
    covariates |= {column: {s: f"p{i // 2}" for i, s in enumerate(ids[:-2])}} if column else {}
    question = ask(ids, covariates, "group")
    assert question.blocks == (column or "person")
    assert len(design_for(question).values) == 10 + bool(
        column
    )  # two rows without a value stand alone


def test_a_yes_or_no_ties_nothing_and_two_ties_stop_the_test():
    columns = {"group": list("ab" * 8), "twin": ["yes", "no"] * 8, "patient": list("xy" * 8)}
    assert question_of(columns).blocks is None
    with pytest.raises(sc.InputError, match="by person and by family"):
        question_of(columns | {"person": np.arange(16) // 2, "family": np.arange(16) // 4})


def test_adjusting_for_a_litter_keeps_each_animals_scans_together():
    columns = {
        "group": list("aabb" * 4),
        "person": np.arange(16) // 2,
        "litter": np.arange(16) // 4,
    }
    assert question_of(columns, adjust="category(litter)").blocks == "person"
    assert question_of(columns, blocks="person", exclude=3).exclude == ("s006", "s007")


def test_counts_say_people_and_scans_and_lookalikes_get_a_note():
    random = np.random.default_rng(0)
    x = {
        "x": surface(np.repeat(random_momenta(random, 10), 2, 0) + 0.2 * random_momenta(random, 20))
    }
    columns = {"group": ["a"] * 10 + ["b"] * 10}
    told = run(x, columns | {"person": np.arange(20) // 2}, 19)
    assert "a (5 people, 10 scans) and b (5 people, 10 scans)" in told.headline("shape")
    assert [note.code for note in told.notes] == ["blocks"]
    (note,) = (note for note in run(x, columns, 19).notes if note.code == "lookalikes")
    assert "s000 = s001, s002 = s003" in note and len(note.subjects) == 20


def test_groups_that_hardly_overlap_in_age_get_a_note():
    x = {"x": surface(random_momenta(np.random.default_rng(0), COUNT))}
    apart, alike = (run(x, COLUMNS | {"age": AGE + gap * ILL}, 19) for gap in (33, 0))
    assert [note.code for note in (*apart.notes, *alike.notes)].count("no-overlap") == 1
    assert 'hardly overlap in "age"' in " ".join(apart.notes)
