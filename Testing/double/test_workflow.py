"""A double atlas from the table to the report, and what is refused."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support.circuits import QUICK, circuits, cortical_end

import shapecomplex as sc
from shapecomplex.analyses.compare.shape_maps import Density, net_shift
from shapecomplex.cli.main import main
from shapecomplex.cli.parsers import given_settings, parse
from shapecomplex.errors import Problems
from shapecomplex.io.study.demo import write_demo
from shapecomplex.pipeline.showing import section_of

SMALL = {"vertices": 300, "streamlines": 60}


@pytest.fixture(scope="module")
def slid(tmp_path_factory):
    """Connectivity differs, and shape does not."""
    folder = tmp_path_factory.mktemp("double")
    table = write_demo(circuits(12, 0, per_group=5, **SMALL), folder, False)
    flags = "--metric cortex=landmark --deformation-width 14 --iterations 10 --quiet".split()
    assert main(["double", str(table), "-o", str(folder / "out"), "--tolerance=0.15", *flags]) == 0
    return folder / "out"


def test_a_slide_is_found_in_connectivity_and_not_in_shape(slid):
    result = sc.load(slid)
    white, overall = (sc.compare(result, "group", deformation=n) for n in ("white", "global"))
    assert white.p_value < 0.01
    assert overall.p_value > 0.05
    assert (list(white.maps), list(overall.maps)) == (["bundle"], ["cortex", "nucleus"])
    for shapes in (
        (white.mean("a"), white.mean("b")),
        (white.discriminant(-1), white.discriminant(1)),
    ):
        first, second = (cortical_end(own["bundle"])[1] for own in shapes)
        assert second - first == pytest.approx(12, rel=0.25)


def test_the_densities_are_the_groups_means_and_differ_where_the_ends_went(slid):
    result = sc.load(slid)
    density = sc.compare(result, "group", deformation="white").densities["bundle"]["cortex"]
    each = [result.end_density(result.after_white(s))["bundle"]["cortex"] for s in result.subjects]
    np.testing.assert_allclose(density.first, np.mean(each[:5], axis=0), atol=1e-9)
    np.testing.assert_allclose(density.difference, density.second - density.first, atol=1e-9)
    front = result.template["cortex"].points[:, 1]
    gain, loss = density.difference.argmax(), density.difference.argmin()
    assert front[gain] - front[loss] == pytest.approx(12, abs=5)
    assert max(density.p_fwe[[gain, loss]]) <= 0.05
    assert (density.p_fwe[np.abs(front - front.mean()) > 28] == 1).all()


def test_a_small_shift_that_was_stored_without_margins_keeps_its_warning(slid):
    result = sc.load(slid)
    findings = sc.compare(result, "group", deformation="white")._finding
    findings = replace(findings, with_intervals=False)
    maps = findings.contrasts[0].maps
    maps["bundle"].displacement[:] *= 0.9 / maps["bundle"].magnitude.max()
    assert "only 0.9 mm at most" in section_of(result._model, findings).headline


def test_a_groups_modes_lie_around_its_own_mean(slid):
    result = sc.load(slid)
    mean = sc.compare(result, "group", deformation="white").mean("b")["bundle"]
    centre, moved = (
        result.mode(0, sd, deformation="white", by="group", group="b") for sd in (0, 1)
    )
    np.testing.assert_allclose(centre["bundle"].points, mean.points, atol=1e-4)
    assert 0 < np.abs(moved["bundle"].points - mean.points).max() < 3
    with pytest.raises(sc.InputError, match='No subject has "c" as group'):
        result.mode(0, by="group", group="c")
    with pytest.raises(sc.InputError, match="both the column and the group"):
        result.mode(0, by="group")


def test_the_commands_analyse_each_deformation_and_the_folder_keeps_all(slid, tmp_path, capsys):
    folder = shutil.copytree(slid, tmp_path / "out")
    for command in ("compare", "cross-validate"):
        assert main([command, str(folder), "--by", "group", "--quiet"]) == 0
    printed = capsys.readouterr().out
    assert (
        "Connectivity differs between a (n = 5) and b (n = 5): p = 0.0079 (0.016 after" in printed
    )
    assert "No difference in shape was found" in printed
    assert "shape alone can cause" not in printed
    sc.load(folder).save(tmp_path / "again")
    scores = json.loads((tmp_path / "again/cross-validate/group/white/summary.json").read_bytes())
    assert (scores["lda"]["balanced_accuracy"], scores["scheme"]) == (1, "leave-one-out")
    assert scores["lda"]["p_value"] < 0.03
    assert list(scores["beside"]) == ["everything", "bundles"]
    assert (
        b"difference"
        in (tmp_path / "again/compare/group/white/densities/bundle/cortex.vtk").read_bytes()
    )
    assert b"density_bundle" in (tmp_path / "again/modes/white/mode_1/+2sd/cortex.vtk").read_bytes()
    with (folder / "subjects.csv").open(encoding="utf-8-sig") as file:
        signs = [float(row["white_mode_1"]) > 0 for row in csv.DictReader(file)]
    assert signs == [signs[0]] * 5 + [not signs[0]] * 5
    assert main(["compare", str(folder), "--by", "group", "--deformation", "whit"]) == 2
    assert 'Did you mean "white"?' in capsys.readouterr().err


def test_registered_subjects_are_classified_and_one_without_the_bundle_is_left_out(slid, tmp_path):
    study = circuits(12, 0, per_group=5, seed=3, **SMALL)
    shapes = dict(study) | {"s0": study["s0"] | {"bundle": None}}
    result = sc.register(sc.load(slid), sc.Study(shapes, study.covariates), iterations=5)
    scores = sc.cross_validate(result, "group", deformation="white", progress=False)
    assert scores.balanced_accuracy == 1
    assert scores.notes[0] == "Left out (lacks bundle): s0."
    assert "favours the larger" in scores.notes[1]
    assert "s0" not in sc.compare(result, "group", deformation="white").subjects
    result.save(tmp_path)


def test_folds_build_a_double_atlas_each(sized):
    study = circuits(12, 0, per_group=4, vertices=sized(100, 150), streamlines=sized(15, 30))
    result = sc.fit_double(study, **QUICK, tolerance=0.25, metric_width={"nucleus": 5})
    scores = sc.cross_validate(result, "group", deformation="white", folds=2, progress=False)
    assert (scores.balanced_accuracy, scores.p_value, scores.beside) == (1, None, {})


def without(study, name, subjects):
    return sc.Study({s: own | {name: None} if s in subjects else own for s, own in study.items()})


def test_a_study_that_cannot_be_a_double_atlas_is_told_why():
    study = circuits(0, 0, per_group=2, vertices=100, streamlines=10)
    coarser = circuits(0, 0, per_group=1, vertices=90, streamlines=10)["s1"]
    cases = [
        (without(study, "bundle", study), {}, "needs a fibre bundle, and none of cortex, nucleus"),
        (study, {"matter": "white"}, "needs grey matter"),
        (without(without(study, "cortex", ["s2"]), "nucleus", ["s2"]), {}, "Subject s2.*no grey"),
        (
            sc.Study({**study, "s1": coarser}),
            QUICK,
            's1, "cortex": it has 90 points, but most.* 100',
        ),
        (study, {"metric": "weighted-current"}, '"cortex" is a surface'),
        (study, {"metric_width": (7, 10, 5)}, "Three metric widths are for a weighted current"),
        (study, {"per_bundle": "maybe"}, "Give yes or no"),
    ]
    for own, settings, message in cases:
        with pytest.raises(sc.InputError, match=message):
            sc.fit_double(own, **settings)
    single = sc.fit_atlas(without(study, "bundle", study), **QUICK)
    with pytest.raises(sc.InputError, match="needs a double atlas"):
        single.after_white("s0")


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--per-bundle", "yes"),
        ("--no-per-bundle", "no"),
        ("--per-bundle No", "No"),
        ("--per-bundle=on", "on"),
    ],
)
def test_a_switch_is_read_however_it_is_typed(flags, expected):
    arguments = parse(["double", *flags.split(), "study.csv", "-o", "out"], Problems())
    assert given_settings(arguments, Problems()) == {"per_bundle": expected}


def test_check_warns_of_a_bundle_in_another_space_and_of_drift(tmp_path, capsys):
    study = circuits(0, 0, per_group=2, vertices=300, streamlines=10)
    moved = study["s2"]["bundle"].with_points(study["s2"]["bundle"].points + [0, 150, 0])
    table = write_demo(sc.Study({**study, "s2": study["s2"] | {"bundle": moved}}), tmp_path, False)
    assert main(["check", str(table), "--per-bundle", "--metric", "cortex=landmark"]) == 0
    printed = capsys.readouterr().out
    assert '"bundle" ends over 15 mm from all grey matter in s2.' in printed
    assert "without corresponding points: nucleus." in printed


def test_the_net_shift_of_two_ends_on_one_surface_is_a_share_of_them():
    square = sc.Surface([[0, 0, 0], [10, 0, 0], [10, 10, 0], [0, 10, 0]], [[0, 1, 2], [0, 2, 3]])
    for ends in (1, 2):
        first, second = np.zeros((2, 4))
        first[0] = second[2] = 300 * ends  # each of these corners has a third of 1 cm²
        density = Density(first, second, second - first, np.ones(4))
        assert net_shift(density, square) == pytest.approx(100)


def test_a_folder_of_format_two_opens_whole(tmp_path):
    stored = Path(__file__).parents[1] / "stored"
    shutil.unpack_archive(stored / "result-2.zip", tmp_path / "old")
    result, values = sc.load(tmp_path / "old"), json.loads((stored / "values-2.json").read_bytes())
    fitted = result.fitted("s3")
    np.testing.assert_allclose(fitted["bundle"].points[:3], values["fitted_s3"], atol=1e-3)
    result.save(tmp_path / "new")
    assert len(list(tmp_path.glob("new/*/group/*/summary.json"))) == 3
    test = tmp_path / "new/compare/group/white"
    assert json.loads((test / "summary.json").read_bytes())["p_value"] == values["p_value"]
    mean = sc.read(test / "means/b/bundle.vtk")
    np.testing.assert_allclose(mean.points[:3], values["mean_b"], atol=1e-3)
    assert sc.register(result, sc.Study({"new": fitted})).fit_errors["new"]["cortex"] < 0.3
