"""Templates, differences and outliers, against planted truths."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.diracs import diracs, mean_current, product, relative_error
from support.shapes import two_nuclei

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.io.study.demo import write_demo
from shapecomplex.methods.currents.demo import broken, demo_sulci, sulcal_subject, sulci
from shapecomplex.methods.currents.prepare import running_together

WIDTHS = {"deformation_width": 20, "metric_width": 5}
QUICK = {**WIDTHS, "iterations": 10, "tolerance": 0.05}


def warped(truth, count, strength=2.5):
    """By deformations whose momenta sum to zero, or their mean would be part of the truth."""
    random, points = np.random.default_rng(0), np.vstack([own.points for own in truth.values()])
    places = points[random.choice(len(points), 12)]
    momenta = random.normal(0, strength, (count, 12, 3))
    return [
        {n: s.with_points(sc.deform(s.points, places, own, width=20)) for n, s in truth.items()}
        for own in momenta - momenta.mean(axis=0)
    ]


def in_pieces(shapes, random):
    return {
        name: sc.Bundle([piece for line in own.streamlines for piece in broken(line, random)])
        for name, own in shapes.items()
    }


def study_of(subjects, **covariates):
    ids = [f"s{index:02}" for index in range(len(subjects))]
    columns = {name: dict(zip(ids, own, strict=True)) for name, own in covariates.items()}
    return sc.Study(dict(zip(ids, subjects, strict=True)), columns)


@pytest.mark.parametrize("kind", ["lines", "surfaces"])
def test_the_template_is_three_times_closer_to_the_truth_than_the_plain_mean(kind):
    random, truth = np.random.default_rng(1), sulci() if kind == "lines" else two_nuclei(1)["s0"]
    subjects = warped(truth, 12, 2.5 if kind == "lines" else 1.2)
    if kind == "lines":
        subjects = [in_pieces(own, random) for own in subjects]
    result = sc.fit_currents(study_of(subjects), align="none", **WIDTHS)
    for name, shape in truth.items():
        plain = relative_error(mean_current([own[name] for own in subjects]), shape, 5)
        assert 3 * relative_error(result.template[name], shape, 5) < plain, name
    assert np.diff(result.costs).max() < 1e-3 * result.costs[-1]


def test_the_directions_of_pieces_and_where_lines_are_cut_hardly_matter():
    random, subjects = np.random.default_rng(2), warped(sulci(), 6)

    def scrambled(bundle):
        pieces = [own for line in bundle.streamlines for own in (line[:21], line[20:45], line[44:])]
        return sc.Bundle([own[:: random.choice([-1, 1])] for own in pieces])

    cut = [{name: scrambled(own) for name, own in shapes.items()} for shapes in subjects]
    whole, mixed = (
        sc.fit_currents(study_of(own), align="none", **QUICK) for own in (subjects, cut)
    )
    for subject, errors in whole.fit_errors.items():
        assert mixed.fit_errors[subject] == pytest.approx(errors, abs=0.1)
    again = sc.register(whole, study_of(cut[:1]))
    assert max(again.fit_errors["s00"].values()) < 0.1 + max(whole.fit_errors["s00"].values())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("currents")
    random = np.random.default_rng(0)
    subjects = [sulcal_subject(random, shift, 0.7) for shift in [0] * 6 + [9] * 6]
    table = write_demo(study_of(subjects, group=["control"] * 6 + ["patient"] * 6), path, False)
    flags = "--deformation-width 20 --metric-width 5 --iterations 20 --align none --quiet".split()
    assert main(["currents", str(table), "-o", str(path / "out"), *flags]) == 0
    assert main(["compare", str(path / "out"), "--by", "group", "--quiet"]) == 0
    return path / "out"


def test_the_arrows_are_the_planted_difference_between_templates(folder):
    result = sc.load(folder)
    test = sc.compare(result, "group")
    assert [name for name, p in test.p_fwe_templates.items() if p <= 0.05] == ["central"]
    assert test.p_value < 0.02
    (first, down), (second, up) = (diracs(sulci(shift)["central"]) for shift in (0, 9))
    planted = sc.Current(np.vstack([first, second]), np.vstack([-down, up]), "tangent")
    arrows = test.differences["central"].arrows
    sizes = product(arrows, arrows, 5) * product(planted, planted, 5)
    assert product(arrows, planted, 5) / np.sqrt(sizes) > 0.7
    assert len(arrows.points) <= 12
    written = sc.read(folder / "compare/group/arrows/central.vtk")
    np.testing.assert_allclose(written.vectors, arrows.vectors)
    forward = test.maps["central"].displacement[:, 1]
    assert forward.max() == pytest.approx(9, rel=0.3)
    assert relative_error(test.mean("patient")["central"], sulci(9)["central"], 10) < 0.2
    assert len(result.mode(0)["central"].vectors) == len(forward)


def test_an_extra_line_in_patients_is_found_though_no_deformation_makes_it():
    subjects = warped({"central": sulci()["central"]}, 10, 0.4)
    for own in subjects[5:]:
        line = own["central"].streamlines[0]
        own["central"] = sc.Bundle([line, line[20:40] + (0, 25, 0)])
    result = sc.fit_currents(study_of(subjects, group="aaaaabbbbb"), align="none", **QUICK)
    test = sc.compare(result, "group")
    arrows, extra = test.differences["central"].arrows, sc.Bundle([line[20:40] + (0, 25, 0)])
    assert test.p_fwe_templates["central"] < 0.01
    assert relative_error(arrows, extra, 5) < 0.6


def test_a_new_subjects_cost_is_split_and_its_anomaly_is_mapped(folder, tmp_path):
    atlas, random = sc.load(folder), np.random.default_rng(5)
    subjects = [sulcal_subject(random, 0, 0.7) for _ in range(4)]
    stray = sulci()["lateral"].streamlines[0][10:35] + (0, 0, -30)
    subjects[2]["lateral"] = sc.Bundle([*subjects[2]["lateral"].streamlines, stray])
    del subjects[3]["frontal"]
    result = sc.register(atlas, study_of(subjects))
    assert max(result.outliers, key=lambda s: result.outliers[s].score) == "s02"
    own, momenta, points = (
        result.outliers["s02"],
        result.momenta["global"][2],
        result.control_points["global"],
    )
    kernel = np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / 20**2)
    assert own.deformation == pytest.approx(np.vdot(momenta, kernel @ momenta))
    fitted, noise = result.fitted("s02"), result.settings["noise"]
    costs = (
        relative_error(fitted[n], s, 5) ** 2 * product(s, s, 5) / (2 * noise[n] ** 2)
        for n, s in subjects[2].items()
    )
    assert own.residual == pytest.approx(sum(costs), rel=1e-3)
    departure = result.departure("s02")["lateral"]
    assert departure[-20:-5].min() > 0.7 > 2 * np.median(departure[:-25])
    assert np.median([own.score for own in atlas.outliers.values()]) == pytest.approx(1, abs=0.3)

    result.save(tmp_path)
    with (tmp_path / "subjects.csv").open(encoding="utf-8-sig") as file:
        assert float(list(csv.DictReader(file))[2]["outlier_score"]) == pytest.approx(own.score)
    assert b"departure" in (tmp_path / "departures/s02/lateral.vtk").read_bytes()


def test_a_fit_error_is_the_shift_that_would_leave_such_a_residual():
    line = np.outer(np.linspace(0, 200, 201), [1.0, 0, 0])
    subjects = [{"line": sc.Bundle([line + (0, y, 0)])} for y in (-0.4, 0.4)]
    result = sc.fit_currents(study_of(subjects), align="none", noise=1e4, **WIDTHS)
    assert result.fit_errors["s00"]["line"] == pytest.approx(0.4, rel=0.1)


def test_folds_build_an_atlas_of_currents_each():
    result = sc.fit_currents(demo_sulci(4, shift=15), **QUICK | {"iterations": 3})
    assert sc.cross_validate(result, "group", folds=2, progress=False).balanced_accuracy > 0.8
    with pytest.raises(sc.InputError, match='no setting "metric"'):
        sc.fit_currents(demo_sulci(2), metric="varifold")


@pytest.mark.full_size
def test_real_tracts_with_gaps_fit_and_a_planted_anomaly_ranks_first(real_study):
    tracts = ["Left_Corticospinal", "Left_Cingulum_Cingulate", "Left_Thalamic_Radiation"]
    study = real_study("afq-core-fibres/study.csv", structures=tracts)
    shapes, (line,) = dict(study), study["control_02"]["Left_Corticospinal"].streamlines
    kink = 25 * np.sin(np.linspace(0, np.pi, len(line)))[:, None] ** 8 * (1, 0, 0)
    shapes["control_02"]["Left_Corticospinal"] = sc.Bundle([line + kink])
    result = sc.fit_currents(sc.Study(shapes))
    assert result.outliers["control_02"].structure == "Left_Corticospinal"
    assert max(result.outliers, key=lambda s: result.outliers[s].score) == "control_02"
    assert np.median([e for own in result.fit_errors.values() for e in own.values()]) < 1.5


def test_a_folder_of_format_four_opens_whole(tmp_path):
    stored = Path(__file__).parents[1] / "stored"
    shutil.unpack_archive(stored / "result-4.zip", tmp_path / "old")
    result, values = sc.load(tmp_path / "old"), json.loads((stored / "values-4.json").read_bytes())
    fitted = result.fitted("s03")["central"]
    np.testing.assert_allclose([fitted.points[0], fitted.vectors[0]], values["fitted"], atol=1e-3)
    assert result.outliers["s03"].score == pytest.approx(values["score"])
    result.save(tmp_path / "new")
    test = tmp_path / "new/compare/group"
    assert json.loads((test / "summary.json").read_bytes())["p_templates"] == values["p_templates"]
    np.testing.assert_allclose(
        sc.read(test / "arrows/central.vtk").vectors[0], values["arrow"], 1e-4
    )
    assert sc.register(result, demo_sulci(1)).fit_errors["s01"]["central"] < 2


def hairpin(across):
    """Its two arms run against each other."""
    bend = np.linspace(-np.pi / 2, np.pi / 2, 12)
    arm = np.column_stack([np.linspace(-40, -1, 30), np.full(30, -across / 2), np.zeros(30)])
    tip = across / 2 * np.column_stack([np.cos(bend), np.sin(bend), 0 * bend])
    return np.vstack([arm, tip, arm[::-1] * (1, -1, 1)])


def test_a_hairpin_in_reversed_pieces_runs_one_way_again():
    random, truth = np.random.default_rng(3), {"sulcus": sc.Bundle([hairpin(12)])}
    subjects = [in_pieces(own, random)["sulcus"] for own in warped(truth, 8, 0.7)]
    mixed = [sc.Bundle([p[:: random.choice([-1, 1])] for p in own.streamlines]) for own in subjects]
    signs = [
        product(found, own, 3) / product(own, own, 3)
        for found, own in zip(running_together(mixed, 3), subjects, strict=True)
    ]
    np.testing.assert_allclose(signs, np.sign(signs[0]), atol=1e-6)


def test_agreed_directions_stay_beside_an_opposite_line_and_a_lone_slip_is_mended():
    arms, alone = np.split(hairpin(3), [30, 42])[::2], hairpin(3)[:30] + (0, 40, 0)
    usual, shifted = sc.Bundle([*arms, alone]), sc.Bundle([arms[0] + (0, 3, 0), alone[::-1]])
    found = running_together([usual] * 7 + [shifted], 3)[-1].streamlines
    np.testing.assert_array_equal(found, [shifted.streamlines[0], alone])
