"""The statistics through the public functions, on fitted atlases."""

import csv
import json

import numpy as np
import pytest
from support.shapes import ellipsoid, two_nuclei
from support.small_studies import marks

import shapecomplex as sc
from shapecomplex.analyses.cross_validate import ValidationSettings
from shapecomplex.analyses.cross_validate.folds import Plan
from shapecomplex.cli.main import main
from shapecomplex.compute.workers import Workers
from shapecomplex.io.study.demo import write_demo
from shapecomplex.pipeline.showing import section_of
from shapecomplex.progress import Job
from shapecomplex.shapes.geometry import stacked
from shapecomplex.stats.question import ask

RADII = dict(zip("abcdefghij", [9.7, 9.9, 10, 10.1, 10.3, 10.7, 10.9, 11, 11.1, 11.3], strict=True))
COVARIATES = {
    "group": {s: "patient" if r > 10.5 else "control" for s, r in RADII.items()},
    "radius": RADII,
}


def rows(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def radius(shapes):
    return np.linalg.norm(shapes["ball"].points, axis=1).mean()


@pytest.fixture(scope="module")
def balls():
    shapes = {s: {"ball": ellipsoid(r, count=600 + i)} for i, (s, r) in enumerate(RADII.items())}
    return sc.fit_atlas(sc.Study(shapes, COVARIATES), align="none", iterations=15)


def test_larger_spheres_give_the_closed_form_maps_and_volumes(balls):
    test = sc.compare(balls, by="group")
    maps, volumes = test.maps["ball"], test.volumes["ball"]
    assert (test.groups, test.p_value) == (("control", "patient"), 2 / 252)
    assert maps.normal.mean() == pytest.approx(1, rel=0.06)
    assert maps.log_area.mean() == pytest.approx(2 * np.log(1.1), rel=0.06)
    assert volumes.difference / volumes.reference == pytest.approx(1.1**3 - 1, rel=0.02)
    turned = sc.compare(balls, by="group", groups=("patient", "control"))
    np.testing.assert_allclose(turned.maps["ball"].displacement, -maps.displacement, atol=1e-12)
    assert [radius(test.mean(group)) for group in test.groups] == pytest.approx([10, 11], abs=0.08)
    assert radius(test.discriminant(sd=1)) > radius(test.discriminant(sd=-1)) + 0.5


def test_a_number_gives_the_change_per_unit(balls):
    test = sc.compare(balls, by="radius", permutations=999)
    assert test.p_value <= 0.002
    assert test.maps["ball"].normal.mean() == pytest.approx(1, rel=0.06)
    assert radius(test.mean(11.2)) == pytest.approx(11.2, abs=0.1)


def test_the_first_mode_of_spheres_is_their_radius(balls):
    spread = np.std(list(RADII.values()), ddof=1)
    assert abs(radius(balls.mode(0, sd=2)) - radius(balls.mode(0, sd=-2))) == pytest.approx(
        4 * spread, rel=0.07
    )
    np.testing.assert_allclose(stacked(balls.mode(0, sd=0)), stacked(balls.template), atol=1e-6)
    with pytest.raises(sc.InputError, match="no mode 9"):
        balls.mode(9)
    with pytest.raises(sc.InputError, match="no deformation 'white'"):
        sc.compare(balls, by="group", deformation="white")


def test_tests_add_to_the_folder_and_none_is_lost(balls, tmp_path, capsys):
    sc.register(balls, sc.Study({s: balls.fitted(s) for s in RADII}, COVARIATES)).save(
        tmp_path, sd=[1, 3]
    )
    loaded = sc.load(tmp_path)
    assert sorted(p.name for p in (tmp_path / "modes/mode_1").iterdir()) == [
        "+1sd",
        "+3sd",
        "-1sd",
        "-3sd",
    ]
    assert main(["compare", str(tmp_path), "--by", "group", "--quiet"]) == 0
    assert main(["compare", str(tmp_path), "--by", "group", "--groups", "patient", "control"]) == 0
    assert main(["cross-validate", str(tmp_path), "--by", "group", "--quiet"]) == 0
    assert "Classifying in 25 folds" in capsys.readouterr().err
    assert main(["compare", str(tmp_path), "--by", "grup", "--permutations", "5"]) == 2
    assert "There are 2 problems" in capsys.readouterr().err
    test = sc.compare(loaded, by="radius", permutations=99)
    loaded.save(tmp_path)
    summaries = {
        p.parent.name: json.loads(p.read_bytes()) for p in tmp_path.glob("compare/*/summary.json")
    }
    assert {name: own["groups"] for name, own in summaries.items()} == {
        "group": ["patient", "control"],
        "group_2": ["control", "patient"],
        "radius": [],
    }
    assert summaries["radius"]["p_value"] == test.p_value
    points = rows(tmp_path / "compare/radius/points.csv")
    np.testing.assert_allclose([float(row["normal"]) for row in points], test.maps["ball"].normal)
    assert radius(
        {"ball": sc.read(tmp_path / "compare/group/means/patient/ball.vtk")}
    ) == pytest.approx(11, abs=0.12)
    assert rows(tmp_path / "cross-validate/group/rates.csv")[2]["value"] == "1"


def nuclei(altered=False, as_landmarks=False):
    shapes = two_nuclei(8)
    if as_landmarks:  # which need no remeshing
        shapes = {
            subject: {name: sc.Landmarks(shape.points[:140:7]) for name, shape in own.items()}
            for subject, own in shapes.items()
        }
    for index, own in enumerate(shapes.values()):
        own["small"] = own["small"].with_points(own["small"].points + (0, 3 * (index % 2), 0))
    if altered:
        shapes["s0"] = {
            name: s.with_points(s.points * (1.5, 0.8, 1.2) + 9) for name, s in shapes["s0"].items()
        }
    covariates = {
        "group": {f"s{i}": "ab"[i % 2] for i in range(8)},
        "age": {f"s{i}": 50 + i * i + 30 * (altered and i == 0) for i in range(8)},
    }
    return sc.Study(shapes, covariates)


def test_altering_a_held_out_subject_changes_neither_atlas_nor_classifier(sized):
    folds = []
    for study in (nuclei(altered, sized(True, False)) for altered in (False, True)):
        question = ask(study.subjects, study.covariates, "group", None, "age")
        model = sc.fit_atlas(study, iterations=1, control_points=12)._model
        plan = Plan(model.measures["global"], question, ValidationSettings())
        assert plan.held[0][0]
        with Workers(1) as workers:
            folds.append(plan.fold(plan.held[0], workers))
    first, second = folds
    np.testing.assert_array_equal(stacked(first.atlas.template), stacked(second.atlas.template))
    np.testing.assert_array_equal(
        first.atlas.control_points["global"], second.atlas.control_points["global"]
    )
    np.testing.assert_array_equal(first.classifier.means, second.classifier.means)
    np.testing.assert_array_equal(first.classifier.slopes, second.classifier.slopes)
    np.testing.assert_array_equal(first.scores[1], second.scores[1])
    assert (first.scores[0] != second.scores[0]).all()


def test_folds_share_a_start_that_no_held_out_subject_has_shaped():
    study, folds = marks(12), []
    altered = {"s0": {"g": sc.Landmarks(study["s0"]["g"].points * (1.5, 0.8, 1.2) + 9)}}
    for own in (study, sc.Study(dict(study) | altered, study.covariates)):
        model = sc.fit_atlas(own, iterations=4, control_points=6)._model
        question = ask(own.subjects, own.covariates, "group")
        plan = Plan(model.measures["global"], question, ValidationSettings())
        starts = plan.starts(Job())
        assert len(starts) == 36 and len(set(map(id, starts))) == 9
        folds.append([plan.fold(plan.held[k], Workers(1), starts[k]) for k in (0, 6)])
    assert starts[0] is starts[6] and plan.held[0][0] and not plan.held[6][0]
    (held, trained), (also_held, also_trained) = folds
    np.testing.assert_array_equal(stacked(held.atlas.template), stacked(also_held.atlas.template))
    np.testing.assert_array_equal(held.classifier.means, also_held.classifier.means)
    assert not np.allclose(stacked(trained.atlas.template), stacked(also_trained.atlas.template))
    alone = plan.fold(plan.held[0], Workers(1)).atlas.template
    np.testing.assert_allclose(stacked(also_held.atlas.template), stacked(alone), atol=0.1)


def test_cross_validation_states_its_cost_first_and_finds_a_clear_difference(sized):
    seen = []
    result = sc.fit_atlas(
        nuclei(as_landmarks=sized(True, False)), iterations=3, deformation_width=8, metric_width=4
    )
    scores = sc.cross_validate(result, by="group", folds=4, progress=seen.append)
    assert seen[0].done == 0
    assert seen[0].stage.startswith("Building 4 atlases of 6 subjects (about ")
    assert scores.balanced_accuracy == scores.ml.balanced_accuracy == 1


def test_shuffled_labels_are_classified_at_chance(balls):
    """On a fixed atlas. Testing/benchmarks/null_studies.py does it with rebuilt ones."""
    random, accuracies = np.random.default_rng(0), []
    labels = {
        f"g{i}": dict(zip(RADII, random.permutation(list("xy" * 5)), strict=True))
        for i in range(20)
    }
    registered = sc.register(
        balls, sc.Study({s: balls.fitted(s) for s in RADII}, labels), iterations=5
    )
    for column in labels:
        accuracies.append(
            sc.cross_validate(registered, by=column, folds=5, progress=False).balanced_accuracy
        )
    assert np.mean(accuracies) < 0.6


def test_a_sweep_changes_one_thing_at_a_time(tmp_path):
    table = write_demo(nuclei(), tmp_path, overwrite=False)
    flags = "--by group --iterations 3 --deformation-width 8 --metric-width 4 --quiet".split()
    assert main(["sweep", str(table), "-o", str(tmp_path / "out"), *flags]) == 0
    trials = {
        (row["experiment"], row["variant"]): row
        for row in rows(tmp_path / "out/sweep/group/sweep.csv")
    }
    few, many, base = (
        trials["control points", "8"],
        trials["control points", "105"],
        trials["as fitted", ""],
    )
    assert (few["control_points"], many["control_points"]) == ("8", "105")
    assert float(few["fit_error_mm"]) > float(many["fit_error_mm"])
    assert 0 < float(few["data_term_removed"]) < float(many["data_term_removed"]) < 1
    counts = [
        int(trials["deformation width", change]["control_points"]) for change in ("× 0.5", "× 1.5")
    ]
    assert counts[0] > int(base["control_points"]) > counts[1]
    alone = sum(int(trials["structures", name]["control_points"]) for name in ("big", "small"))
    assert int(trials["structures", "each alone, then joined"]["control_points"]) == alone
    assert float(base["p_value"]) == pytest.approx(2 / 70)
    assert {
        ("metric width", "× 1.5"),
        ("ridge", "1"),
        ("modes in the paper's T²", "4"),
    } < trials.keys()


def test_a_rate_far_below_guessing_is_said_to_be_no_finding(balls):
    sc.cross_validate(balls, "group", folds="leave-one-out", progress=False)
    found = balls._findings[0]
    assert not any("no finding" in own for own in section_of(balls._model, found).sentences)
    found.lda.intervals["auc"] = (0.0, 0.33)
    assert any("no finding" in own for own in section_of(balls._model, found).sentences)
