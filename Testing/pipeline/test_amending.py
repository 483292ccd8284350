"""Covariates and measures that come after the fit, several tests in one run, and the values."""

import csv
import json
import re

import nibabel
import numpy as np
import pandas as pd
import pytest
from support import small_studies
from support.shapes import ellipsoid

import shapecomplex as sc
from shapecomplex.cli.main import main

IDS = [f"s{i}" for i in range(10)]
RADII = dict(zip(IDS, [8 + i % 2 + i / 50 for i in range(10)], strict=True))
AGES = {subject: 50.0 + i * i % 7 for i, subject in enumerate(IDS)}
QUICK = {"permutations": 99}
FLAGS = ["--quiet", "--permutations", "99"]


@pytest.fixture(scope="module")
def fitted():
    shapes = {s: {"ball": ellipsoid(radius, count=120)} for s, radius in RADII.items()}
    study = sc.Study(shapes, {"group": {s: "ab"[i % 2] for i, s in enumerate(IDS)}})
    return sc.fit_atlas(study, align="none", iterations=5, deformation_width=10)


@pytest.fixture
def folder(fitted, tmp_path):
    sc.Result(fitted._model).save(tmp_path / "out")
    return tmp_path / "out"


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    """The second group's image is 0.2 lower on the right."""
    home, grid = tmp_path_factory.mktemp("images"), np.diag([2.0, 2, 2, 1])
    grid[:3, 3] = -15
    for index, subject in enumerate(IDS):
        values = np.random.default_rng(index).normal(0.6, 0.01, (16, 16, 16))
        values[10:] -= 0.2 * (index % 2)
        nibabel.save(nibabel.Nifti1Image(values.astype("f4"), grid), home / f"{subject}.nii")
    (home / "fa.csv").write_text("subject,FA\n" + "".join(f"{s},{s}.nii\n" for s in IDS))
    return home


def test_covariates_come_from_a_dict_a_frame_or_a_file_and_the_result_stays(fitted, tmp_path):
    frame = pd.DataFrame({"age": AGES})
    frame.rename_axis("subject").to_csv(tmp_path / "more.csv")
    for given in ({"age": AGES}, frame, tmp_path / "more.csv"):
        assert fitted.with_covariates(given).covariates["age"] == AGES
    assert "age" not in fitted.covariates
    test = sc.compare(fitted.with_covariates(frame), "age", exclude=["s3"], **QUICK)
    assert "Added or corrected after the fit: age." in test.notes
    assert test.left_out == {"s3": "excluded"}
    with pytest.raises(sc.InputError, match=r"do not match: it lacks s0.*and has sub-s0"):
        fitted.with_covariates({"age": {f"sub-{s}": age for s, age in AGES.items()}})


def test_numbers_that_were_text_for_one_cell_are_numbers_once_it_is_corrected(fitted):
    typed = fitted.with_covariates(
        {"age": {s: f"{age:g}" for s, age in AGES.items()} | {"s2": ">90"}}
    )
    assert typed.with_covariates({"age": {"s2": 91}}).covariates["age"] == AGES | {"s2": 91}


def test_a_replaced_measure_takes_its_joint_test_along(fitted, images):
    result = sc.Result(fitted._model).with_measure("fa", {s: images / f"{s}.nii" for s in IDS})
    assert sc.compare(result, "group", measure=["shape", "fa"], **QUICK)["shape"].p_joint < 0.05
    (kept,) = result.with_measure("fa", dict.fromkeys(IDS, images / "s0.nii"))._findings
    assert (kept.asked.measure, kept.p_joint) == (None, None)


def test_a_correction_drops_only_the_findings_that_rest_on_it(folder):
    result = sc.load(folder).with_covariates({"age": AGES})
    for by in ("group", "age"):
        sc.compare(result, by, **QUICK)
    result.save(folder)
    stale = sc.load(folder)
    sc.load(folder).with_covariates({"age": {"s1": 99}}).save(folder)
    stale.save(folder)
    assert sc.load(folder).covariates["age"] == AGES | {"s1": 99}
    assert [path.name for path in folder.glob("compare/*")] == ["group"]
    sc.compare(stale, "age", **QUICK)
    with pytest.raises(sc.InputError, match="Another job has changed a covariate"):
        stale.save(folder)


def test_a_finished_fit_still_resumes_after_a_covariate_was_added(tmp_path):
    settings = {
        "output": tmp_path / "out",
        "resume": True,
        "progress": False,
        **small_studies.QUICK,
    }
    sc.fit_atlas(small_studies.marks(), **settings).with_covariates({"x": {"s1": 2}}).save(
        tmp_path / "out"
    )
    assert sc.fit_atlas(small_studies.marks(), **settings).covariates["x"] == {"s1": 2}


def test_jobs_that_add_different_things_keep_each_others(folder, images):
    first, second = sc.load(folder), sc.load(folder)
    first = first.with_covariates({"age": AGES})
    second = second.with_measure("fa", {s: images / f"{s}.nii" for s in IDS})
    sc.compare(first, "age", **QUICK)
    sc.compare(second, "group", measure="fa", **QUICK)
    first.save(folder)
    second.save(folder)
    both = sc.load(folder)
    assert {"age", "ball fa"} <= set(both.table()) and len(both._findings) == 2


def test_the_commands_add_test_and_write_a_measure(folder, images, tmp_path, capsys):
    (tmp_path / "more.csv").write_text("id;age\n" + "".join(f"{s};{a}\n" for s, a in AGES.items()))
    assert main(["measure", str(folder), str(images / "fa.csv"), "--quiet"]) == 0
    more = ["--covariates", str(tmp_path / "more.csv"), "--adjust", "age", "--exclude", "s9"]
    assert (
        main(["compare", str(folder), "--by", "group", "--measure", "shape+fa", *more, *FLAGS]) == 0
    )
    printed = capsys.readouterr().out
    assert re.search(r"(right third of ball|its right side): FA is lower over", printed)
    assert "The joint test of shape or FA has p = 0.0" in printed
    assert "No p-value is corrected" not in printed
    summary = json.loads((folder / "compare/group/fa/summary.json").read_bytes())
    assert summary["exclude"] == ["s9"] and summary["p_corrected"] >= summary["p_value"]
    assert main(["values", str(folder), "--measure", "fa", "-o", str(tmp_path / "fa.csv")]) == 0
    with (tmp_path / "fa.csv").open(encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if float(row["r"]) > 7]
    means = [np.mean([float(r["fa"]) for r in rows if r["subject"] == s]) for s in ("s0", "s1")]
    assert means == pytest.approx([0.6, 0.4], abs=0.02)
    assert sc.load(folder).covariates["age"] == AGES


def test_thickness_needs_no_file_and_values_have_a_row_for_each_point(fitted):
    result = sc.Result(fitted._model)
    test = sc.compare(result, "group", measure="thickness", **QUICK)
    assert test.maps["ball"].difference.mean() == pytest.approx(2.04, rel=0.05)
    assert re.search("all along ball: .* mm² is thicker", test._repr_html_())
    moves = (
        result.values().set_index(["subject", "point"]).loc["s1", ["move_r", "move_a", "move_s"]]
    )
    np.testing.assert_allclose(
        moves, result.fitted("s1")["ball"].points - result.template["ball"].points, atol=1e-5
    )
    with pytest.raises(sc.InputError, match='Did you mean "thickness"'):
        sc.compare(result, "group", measure="thikness")


def test_several_questions_of_one_call_are_corrected_together(fitted):
    tests = sc.compare(fitted.with_covariates({"age": AGES}), ["group", "age"], **QUICK)
    assert list(tests) == ["group", "age"]
    assert tests["group"].p_corrected == pytest.approx(2 * tests["group"].p_value)
    assert "after allowing for the 2 tests of this run" in tests["group"]._repr_html_()


def test_an_image_that_misses_its_shape_leaves_the_folder_as_it_was(folder, images, capsys):
    far = np.eye(4)
    far[:3, 3] = 500
    nibabel.save(nibabel.Nifti1Image(np.ones((4, 4, 4), "f4"), far), images / "far.nii")
    (images / "bad.csv").write_text((images / "fa.csv").read_text().replace("s4.nii", "far.nii"))
    before = (folder / "arrays.npz").read_bytes()
    assert main(["measure", str(folder), str(images / "bad.csv"), "--quiet"]) == 2
    assert "s4" in capsys.readouterr().err and (folder / "arrays.npz").read_bytes() == before
