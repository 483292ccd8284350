"""Folders, checkpoints and commands; and real data."""

import csv
import json

import numpy as np
import pytest
from support import atrophy
from support.atrophy import Plan
from support.interruptions import ctrl_c_at
from support.visits import TIMES, growing_marks, people, rows_of, with_columns

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.io.study.demo import write_demo

STUDY = people(growing_marks(), 10)


def test_the_commands_fit_test_register_and_write_a_shape(tmp_path, capsys):
    table, out = write_demo(STUDY, tmp_path, False), tmp_path / "out"

    def run(*words):
        assert main([*map(str, words), "--quiet"]) == 0
        return capsys.readouterr().out

    flags = "--time", "age", "--person", "person", "--time-unit", "year"
    assert "No problems found for a model of change over time" in run("check", table, *flags)
    assert "Fitted 28 scans of 10 people" in run("longitudinal", table, "-o", out, *flags)
    assert "mm per year" in run("compare", out, "--by", "group", "--permutations", "199")
    assert "Shape changes with age (n = 10)" in run("compare", out, "--by", "age")
    run("register", out, table, "-o", tmp_path / "again")
    result = sc.load(out)
    rate = result.rate("p03")["marks"]
    np.testing.assert_allclose(sc.load(tmp_path / "again").rate("p03")["marks"], rate, atol=0.02)
    assert "beyond the scans of p03" in run("at", out, 90, "--person", "p03", "-o", tmp_path / "at")
    with pytest.warns(UserWarning):
        shape = result.at(90, "p03")["marks"]
    np.testing.assert_allclose(sc.read(tmp_path / "at/marks.vtk").points, shape.points, atol=1e-4)
    assert main(["at", str(out), "70", "-o", str(tmp_path / "at")]) == 2  # it would replace that
    with (out / "people.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [(r["person"], r["visits"], r["group"]) for r in rows[3:5]] == [
        ("p03", "3", "b"),
        ("p04", "4", "a"),
    ]
    assert (out / "rates/p03/marks.vtk").exists() and (out / "course/last/marks.vtk").exists()
    assert json.loads((out / "compare/age/summary.json").read_bytes())["per_time"] == "year"


def test_an_interrupted_fit_goes_on_to_the_same_rates_unless_the_times_have_changed(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        sc.fit_longitudinal(STUDY, **TIMES, output=tmp_path, progress=ctrl_c_at("Fitting each", 4))
    other = with_columns(STUDY, age=STUDY.covariates["age"] | {"p00_v0": 60})
    with pytest.raises(sc.InputError, match="not those that this fit was begun with"):
        sc.fit_longitudinal(other, **TIMES, output=tmp_path, resume=True)
    steps = []
    resumed = sc.fit_longitudinal(
        STUDY, **TIMES, output=tmp_path, resume=True, progress=steps.append
    )
    assert min(now.done for now in steps if now.stage.startswith("Fitting each")) == 4
    whole = sc.fit_longitudinal(STUDY, **TIMES)
    for person in whole.people:
        np.testing.assert_allclose(
            resumed.rate(person)["marks"], whole.rate(person)["marks"], atol=1e-9
        )


@pytest.mark.parametrize("subjects", [STUDY.subjects[4:7], STUDY.subjects[:1]])
def test_one_person_is_enough_for_a_report(subjects, tmp_path):
    study = rows_of(STUDY, subjects)
    if len(subjects) > 1:
        result = sc.fit_longitudinal(study, **TIMES)
    else:
        result = sc.register(sc.fit_longitudinal(STUDY, **TIMES), study)
    result.save(tmp_path)
    assert "of 1 person" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(sc.InputError, match="needs several people"):
        sc.compare(result, by="age")


def test_planted_atrophy_in_real_label_maps_is_sized_and_placed(shared, tmp_path, sized):
    plans, size = {"control": Plan(0.005), "patient": Plan(0.02, 0.2)}, sized(9, 20)
    table, truth = atrophy.as_files(atrophy.anatomies(shared, 2 * size), plans, 0, tmp_path, size)
    result = sc.fit_longitudinal(sc.read_study(table), **TIMES, iterations=sized(20, 60))
    test = sc.compare(result, by="group", permutations=499)
    mapped, peak, gap = atrophy.read_from_the_map(result, test, truth)
    assert test.p_value < 0.01 and gap < 5 and peak < -0.15
    assert [test.tables["volumes"].percent[0], mapped] == pytest.approx([-1.5, -1.5], rel=0.15)
    assert not any("does not fit" in note for note in result.notes)


def test_a_rats_own_course_predicts_a_held_out_visit_best(shared, sized):
    study = sc.read_study(shared / "data/vilmann-rats/study.csv")
    gaps = np.vstack([atrophy.held_out_visits(study, shift) for shift in sized([0, 4], range(8))])
    own, nearest, mean = gaps[:, 1:].mean(axis=0)
    assert own < nearest and own < mean


def test_rats_that_grow_fastest_at_first_get_one_note_and_are_not_called_swapped(shared):
    study = sc.read_study(shared / "data/vilmann-rats/study.csv")
    notes = sc.fit_longitudinal(study, **TIMES)._model.notes
    (note,) = (note for note in notes if note.code in ("odd-visit", "not-straight"))
    assert 'at age 7. So the change is not straight in "age"' in note


def test_the_starmens_trend_is_the_raised_arm(shared):
    study = sc.read_study(shared / "data/deformetrica-examples/starmen/study.csv")
    result = sc.fit_longitudinal(study, **TIMES, metric="landmark")
    points, rate = result.template["starman"].points, result.rate()["starman"]
    hand, body = points[:, 0] < -1.2, points[:, 0] > -0.3
    assert rate[hand, 1].min() > 3 * np.linalg.norm(rate[body], axis=1).mean()
    assert sc.compare(result, by="age", permutations=999).p_value < 0.01
