"""The fit, against finite differences and planted changes."""

import re
import warnings

import numpy as np
import pytest
from support import reference
from support.visits import (
    MARKS,
    QUICK,
    TIMES,
    growing_marks,
    growth_of,
    people,
    rows_of,
    shrinking_eggs,
    with_columns,
)

import shapecomplex as sc
from shapecomplex.methods.atlas.cost import SubjectCost
from shapecomplex.methods.longitudinal.person import Person, PersonCost, Scalings
from shapecomplex.shapes.geometry import point_masses, radius, transformed_complex
from shapecomplex.shapes.topology import point_normals, volume


@pytest.fixture(scope="module")
def marks():
    study = people(growing_marks())
    return study, sc.fit_longitudinal(study, **TIMES)


@pytest.fixture(scope="module")
def eggs():
    study = people(shrinking_eggs(noise=0, bundle=True), 6)
    return study, sc.fit_longitudinal(study, **QUICK)


@pytest.mark.parametrize("kind", ["marks", "eggs"])
def test_the_gradient_is_that_of_finite_differences(kind, request):
    study, result = request.getfixturevalue(kind)
    atlas, random = result._model.fit.atlas, np.random.default_rng(0)
    scans = [
        transformed_complex(np.linalg.inv(result.alignment(s)), result._model.study[s])
        for s in study
        if s.startswith("p03")
    ]
    base, offset, rate = random.normal(0, 0.2, (3, *atlas.control_points["global"].shape))
    start = Person(offset, rate, random.normal(0, 0.15, (len(scans), 6)), 2, 0 * rate)
    costs = [SubjectCost(scan, atlas.template, atlas.terms) for scan in scans]
    cost = PersonCost(
        costs, np.array([-1.2, 0.1, 1.1]), base, start, Scalings(atlas), kind == "eggs"
    )
    x = random.normal(0, 0.1, cost.size)
    gradient = cost(x)[1]
    for part in np.split(np.arange(cost.size), [rate.size, 2 * rate.size]):  # α, β, poses
        direction = np.zeros(cost.size)
        direction[part] = gradient[part] / np.linalg.norm(gradient[part])
        direction[part] += random.normal(0, 1 / len(part) ** 0.5, len(part))
        found = reference.slope(lambda at: cost(at)[0], x, direction, 0.02)
        assert found == pytest.approx(gradient @ direction, rel=5e-3)


def test_each_person_has_the_planted_rate_however_few_the_visits(marks):
    result = marks[1]
    found = [growth_of(result, result.rate(person)) for person in result.people]
    np.testing.assert_allclose(found, [0.01, 0.03] * 6, atol=0.0012)
    assert growth_of(result, result.rate(by="group", group="b")) == pytest.approx(0.03, rel=0.02)
    assert growth_of(result, result.rate()) == pytest.approx(0.02, rel=0.1)


def test_the_map_adds_up_to_the_planted_loss_of_volume_and_a_bundle_lifts(eggs):
    result = eggs[1]
    template, table = result.template["egg"], result.table()
    for person, loss in zip(result.people, [0.5, 3] * 3, strict=True):
        outward = (result.rate(person)["egg"] * point_normals(template)).sum(axis=1)
        assert 100 * outward @ point_masses(template) / volume(template) == pytest.approx(
            -loss, abs=0.3
        )
        listed = table.loc[f"{person}_v0", "egg volume, % per unit of age"]
        assert listed == pytest.approx(-loss, abs=0.1)

    def reach(shapes):
        """From the egg to each point of the bundle, which no pose changes."""
        return np.linalg.norm(shapes["arcs"].points - shapes["egg"].points.mean(axis=0), axis=1)

    for person, lift in (("p00", 0), ("p01", 0.5)):
        rates = result.rate(person)
        later = {n: s.with_points(s.points + rates[n]) for n, s in result.template.items()}
        assert (reach(later) - reach(result.template)).max() == pytest.approx(0.9 * lift, abs=0.1)


def test_reversed_time_negates_the_rates_and_the_rows_order_changes_nothing(eggs):
    study, result = eggs
    backwards = with_columns(study, age={s: 150 - t for s, t in study.covariates["age"].items()})
    shuffled = rows_of(backwards, np.random.default_rng(0).permutation(study.subjects).tolist())
    other = sc.fit_longitudinal(shuffled, **QUICK)
    for person in result.people:
        ours, theirs = (np.vstack([*each.rate(person).values()]) for each in (result, other))
        assert np.linalg.norm(ours + theirs) < 0.02 * np.linalg.norm(ours)


def test_a_persons_shape_lies_in_the_first_scans_space_and_warns_beyond_the_scans(marks):
    study, result = marks
    first, last = (study.covariates["age"][f"p05_v{visit}"] for visit in (0, 3))
    with warnings.catch_warnings(action="error"):
        start, end = (result.at(time, person="p05")["marks"].points for time in (first, last))
    assert np.abs(start - study["p05_v0"]["marks"].points).max() < 0.2
    assert np.abs(start - result.fitted("p05_v0")["marks"].points).max() < 1e-6
    planted = 0.03 * (last - first) * np.linalg.norm(MARKS, axis=1)
    np.testing.assert_allclose(np.linalg.norm(end - start, axis=1), planted, atol=0.15)
    with pytest.warns(UserWarning, match="beyond the scans of p05"):
        later = result.at(last + 2, person="p05")["marks"]
    grown = (radius(later) - radius(sc.Landmarks(end))) / radius(sc.Landmarks(MARKS))
    assert grown == pytest.approx(
        0.06, rel=0.1
    )  # and not drawn to the mean, as the scans are exact
    with pytest.warns(UserWarning, match="beyond the data"):
        result.at(90)


def test_people_of_very_different_ages_on_one_geodesic_have_one_rate():
    """It moves points by up to 14 mm. Trends that all began at the template would be 65% off."""
    momenta = np.random.default_rng(1).normal(0, 4, (5, 3))

    def on_it(time):
        return reference.shoot(MARKS, MARKS[:5], (time - 20.5) / 20 * momenta, 12, 20)[0]

    ages = {f"p{i:02}_v{v}": 4 * i + v for i in range(11) for v in range(2)}
    shapes = {subject: {"marks": sc.Landmarks(on_it(time))} for subject, time in ages.items()}
    study = sc.Study(shapes, {"age": ages, "person": {s: s[:3] for s in ages}})
    result = sc.fit_longitudinal(study, **TIMES, align="none", deformation_width=12)
    true = (on_it(20.6) - on_it(20.4)) / 0.2
    for person in result.people:
        assert np.linalg.norm(result.rate(person)["marks"] - true) < 0.08 * np.linalg.norm(true)
    for time in (0, 41):
        assert np.abs(result.at(time)["marks"].points - on_it(time)).max() < 0.5


def test_a_bend_that_everyone_shares_is_in_their_shapes_and_leaves_their_rates():
    def bent(index, years, random):
        return growing_marks((0.02, 0.02))(index, years + 0.5 * years**2, random)

    study = people(bent, 8, (4,))
    result = sc.fit_longitudinal(study, **TIMES)
    assert growth_of(result, result.rate()) == pytest.approx(0.02, rel=0.1)
    for subject in study.subjects[:4]:  # a straight course would miss each by 1%
        sizes = (radius(shapes["marks"]) for shapes in (result.fitted(subject), study[subject]))
        assert np.divide(*sizes) == pytest.approx(1, abs=0.003)


def test_without_people_it_is_the_geodesic_that_the_shapes_lie_on():
    random = np.random.default_rng(1)
    centres, momenta = MARKS[:5], random.normal(0, 1.5, (5, 3))

    def on_it(time):
        return reference.shoot(MARKS, centres, (time - 5) / 4 * momenta, 12, 20)[0]

    times = {f"s{i}": time for i, time in enumerate([1, 2, 4.5, 5, 7, 7.5, 8])}
    study = sc.Study({s: {"marks": sc.Landmarks(on_it(t))} for s, t in times.items()}, {"t": times})
    result = sc.fit_longitudinal(study, time="t", align="none", deformation_width=12)
    assert result.people == [] and np.abs(on_it(8) - on_it(1)).max() > 3
    for time in (1, 3, 8):
        assert np.abs(result.at(time)["marks"].points - on_it(time)).max() < 0.12
    with pytest.raises(sc.InputError, match="Leave the person out"):
        result.at(3, person="s1")


def test_new_people_get_rates_on_the_same_template_and_a_lone_scan_borrows_the_mean(marks):
    study, result = marks
    new = people(growing_marks((0.05, 0.0)), 3, (3, 1), seed=5)
    registered = sc.register(result, new)
    np.testing.assert_array_equal(
        registered.template["marks"].points, result.template["marks"].points
    )
    assert growth_of(registered, registered.rate("p00")) == pytest.approx(0.05, abs=0.002)
    assert growth_of(registered, registered.rate("p01")) == pytest.approx(0.0, abs=0.002)
    with pytest.raises(sc.InputError, match="p02 was scanned at one time only"):
        registered.rate("p02")
    with pytest.warns(UserWarning, match="follows the mean rate"):
        later = registered.at(new.covariates["age"]["p02_v0"] + 5, "p02")["marks"]
    assert radius(later) / radius(new["p02_v0"]["marks"]) == pytest.approx(1.1, abs=0.015)
    with pytest.raises(sc.InputError, match='no covariate "age"'):
        sc.register(result, sc.Study(dict(study)))


def test_swapped_visits_are_named_with_whom_they_resemble(marks):
    study, result = marks
    assert not any("does not fit" in note for note in result.notes)
    swap = {"p04_v2": "p09_v1", "p09_v1": "p04_v2"}
    mixed = sc.Study({s: study[swap.get(s, s)] for s in study}, study.covariates)
    result = sc.fit_longitudinal(mixed, **TIMES)
    notes = [note for note in result._model.notes if note.code == "odd-visit"]
    assert [note.subjects for note in notes] == [("p04_v2",), ("p09_v1",)]
    assert "p04_v2 is more like p09." in notes[0]
    assert any("p04_v2" in n for n in sc.compare(result, "group", permutations=99).notes)
    without = sc.compare(result, "group", exclude=["p04", "p09"], permutations=99)
    assert not any("does not fit" in note for note in without.notes)


@pytest.mark.parametrize("visits", [2, 3])
def test_only_the_wrong_scan_is_named_if_it_can_be_told(visits):
    def one_is_fast(index, years, random):
        return growing_marks((0.05 * (index == 4), 0))(index, years, random)

    study, swap = people(one_is_fast, 12, (visits,)), {"p04_v1": "p09_v1", "p09_v1": "p04_v1"}
    mixed = sc.Study({s: study[swap.get(s, s)] for s in study}, study.covariates)
    note = next(n for n in sc.fit_longitudinal(mixed, **TIMES)._model.notes if "of p04" in n)
    assert note.subjects == (("p04_v0", "p04_v1") if visits == 2 else ("p04_v1",))
    assert ("cannot be told" in note) == (visits == 2)


def test_many_swaps_at_one_visit_do_not_pass_for_a_bend():
    study, moved = people(growing_marks(), 12, (4,)), [f"p{i:02}_v0" for i in range(6)]
    swap = dict(zip(moved, moved[1:] + moved[:1], strict=True))
    mixed = sc.Study({s: study[swap.get(s, s)] for s in study}, study.covariates)
    codes = [note.code for note in sc.fit_longitudinal(mixed, **TIMES)._model.notes]
    assert codes.count("odd-visit") == 6 and "not-straight" not in codes


def test_a_large_rate_is_also_given_as_a_plain_percentage():
    result = sc.fit_longitudinal(people(shrinking_eggs((0.2, 0.2), 1e-4), 6, (2,)), **QUICK)
    model, test = result._model, sc.compare(result, by="age")
    for text in (" ".join(model.summary().sentences), test._repr_html_()):
        found = re.search(r"plain percentage over one unit of age, .*? is (-[\d.]+)%", text)
        assert float(found[1]) == pytest.approx(100 * np.expm1(-0.2), abs=0.4)
    assert "% (95% interval -" in model.overview([]).headline


def test_small_rates_need_no_plain_percentage(eggs):
    assert "logarithm" not in " ".join(eggs[1]._model.summary().sentences)


def test_a_shape_that_cannot_be_given_says_what_to_ask_for(marks):
    with pytest.raises(sc.InputError, match="--by group --group control"):
        marks[1].at(70, group="a")
    with pytest.warns(UserWarning), pytest.raises(sc.InputError, match="Give a time nearer"):
        marks[1].at(1e12, "p01")


def test_a_structure_that_a_person_has_once_has_no_rate_in_that_person(eggs):
    study = eggs[0]
    lacking = {s: {n: study[s][n] for n in study[s] if (s, n) != ("p01_v0", "egg")} for s in study}
    result = sc.register(
        eggs[1], rows_of(sc.Study(lacking, study.covariates), ["p01_v0", "p01_v1"])
    )
    assert list(result.rate("p01")) == ["arcs"]
    with pytest.warns(UserWarning, match="p01 has egg at fewer than two times"):
        result.at(study.covariates["age"]["p01_v1"], "p01")
    assert result.table()["egg volume, % per unit of age"].isna().all()
