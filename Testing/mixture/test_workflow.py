"""A mixture from the table to the folder, and what is refused."""

import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support.shapes import two_nuclei

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.io.study.demo import write_demo
from shapecomplex.methods.mixture.demo import LESION, demo_tensors
from shapecomplex.pipeline.showing import section_of
from shapecomplex.shapes.geometry import apply

QUICK = {"iterations": 3}


@pytest.fixture(scope="module")
def study():
    return demo_tensors(5, voxel=4.0, drop=0.25)


@pytest.fixture(scope="module")
def folder(study, tmp_path_factory):
    path = tmp_path_factory.mktemp("mixture")
    table = write_demo(study, path, False)
    assert main(["mixture", str(table), "-o", str(path / "out"), "--iterations=8", "--quiet"]) == 0
    assert main(["compare", str(path / "out"), "--by", "group", "--subject-space", "s07"]) == 0
    return path / "out"


def part(voxels, mask):
    return sc.HybridPoints(voxels.points[mask], voxels.axes[mask], voxels.values[mask])


def rows_in(path):
    with path.open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_the_demos_images_hold_its_voxels(study, folder):
    read, made = (
        sc.read_study(folder.parent / "study.csv")["s01"]["callosum"],
        study["s01"]["callosum"],
    )
    order = cdist(made.points, read.points).argmin(axis=1)
    np.testing.assert_allclose(read.values[order], made.values, atol=1e-5)
    np.testing.assert_allclose(np.abs((read.axes[order] * made.axes).sum(axis=1)), 1, atol=1e-5)


def test_images_have_the_lesion_in_its_place_and_a_subjects_lie_on_its_own_grid(study, folder):
    result, images = sc.load(folder), folder / "compare/group/fa/images"
    maps = sc.compare(result, "group").maps["callosum"]
    for space, shape in (("template", result.template), ("subjects/s07", result.fitted("s07"))):
        image = nibabel.load(images / space / "difference.nii.gz")
        cells = np.argwhere(image.get_fdata())
        nearest = cdist(apply(image.affine, cells), shape["callosum"].points).argmin(axis=1)
        np.testing.assert_allclose(image.get_fdata()[*cells.T], maps.difference[nearest], atol=1e-6)
    mask = nibabel.load(folder.parent / "demo-shapes/s07_callosum.nii.gz")
    np.testing.assert_allclose(image.affine, mask.affine, atol=1e-5)
    np.testing.assert_array_equal(image.get_fdata() != 0, mask.get_fdata() > 0)
    painted = nibabel.load(images / "template/difference.nii.gz")
    usual = np.median([len(own["callosum"].points) for own in study.values()]) * 4**3
    volume = np.count_nonzero(painted.get_fdata()) * np.linalg.det(painted.affine)
    assert volume == pytest.approx(usual, rel=0.1)
    p = nibabel.load(images / "template/p_fdr.nii.gz")
    marked = apply(p.affine, np.argwhere(p.get_fdata() <= 0.05))
    assert np.linalg.norm(marked.mean(axis=0) - LESION) < 5


def test_the_folder_tells_the_numbers_of_python_and_opens_elsewhere(study, folder, tmp_path):
    result = sc.load(shutil.copytree(folder, tmp_path / "moved"))
    for measure in ("fa", "orientation"):
        test, place = (
            sc.compare(result, "group", measure=measure),
            folder / "compare/group" / measure,
        )
        assert json.loads((place / "summary.json").read_bytes())["p_value"] == test.p_value
        written = [float(row["p_fdr"]) for row in rows_in(place / "points.csv")]
        np.testing.assert_allclose(written, test.maps["callosum"].p_fdr)
    means = [own["callosum"].values.mean() for own in study.values()]
    found = sc.compare(result, "group").means["callosum"]
    assert found.difference == pytest.approx(np.mean(means[5:]) - np.mean(means[:5]), abs=1e-5)
    result.save(tmp_path / "again")
    stored, own = sc.read(tmp_path / "again/template/callosum.vtk"), result.template["callosum"]
    np.testing.assert_allclose(stored.axes, own.axes, atol=1e-12)


def test_quality_is_measured_against_the_nearest_voxel(study, folder):
    model, voxels = sc.load(folder).fitted("s02")["callosum"], study["s02"]["callosum"]
    gaps = cdist(model.points, voxels.points)
    nearest = gaps.argmin(axis=1)
    expected = {
        "fit_error_mm": (gaps.min(axis=0).mean() + gaps.min(axis=1).mean()) / 2,
        "axis_error_rad": np.nanmean(np.arccos(np.abs((model.axes * voxels.axes[nearest]).sum(1)))),
        "fa_rmse": np.sqrt(np.nanmean((model.values - voxels.values[nearest]) ** 2)),
    }
    row = rows_in(folder / "subjects.csv")[1]
    for name, value in expected.items():
        assert float(row[f"{name}_callosum"]) == pytest.approx(value, rel=1e-3)
    patients = rows_in(folder / "compare/group/fa/quality.csv")[1]
    each = [float(own["fa_rmse_callosum"]) for own in rows_in(folder / "subjects.csv")[5:]]
    assert (patients["group"], float(patients["fa_rmse"])) == (
        "patient",
        pytest.approx(np.mean(each)),
    )


def test_regions_that_some_lack_or_barely_cover_have_no_value_there(study, tmp_path):
    shapes = {}
    for subject, own in study.items():
        front = (voxels := own["callosum"]).points[:, 1]
        back = (front <= 0) & (front > (-20 if subject == "s02" else -99))
        shapes[subject] = {"=front": part(voxels, front > 0), "<b>back": part(voxels, back)}
    shapes["s09"]["=front"] = None
    result = sc.fit_mixture(sc.Study(shapes, study.covariates), components={"=front": 30}, **QUICK)
    assert len(result.template["=front"].points) == 30
    assert np.isnan(result.fitted("s09")["=front"].values).all()
    lacking, front = (
        np.isnan(result.fitted("s02")["<b>back"].values),
        result.template["<b>back"].points,
    )
    assert lacking[front[:, 1] < -32].mean() > 0.8
    assert not lacking[front[:, 1] > -12].any()
    assert any('In s02, "<b>back" is far from the usual volume' in note for note in result.notes)
    test = sc.compare(result, "group")
    assert '"=front" is tested without those who lack it: s09 (patient).' in test.notes
    assert np.nanmin(test.maps["=front"].difference) < -0.1
    result.save(tmp_path)
    assert "<b>back" not in (tmp_path / "report.html").read_text("utf-8")
    assert rows_in(tmp_path / "compare/group/fa/regions.csv")[0]["region"] == "'=front"
    with pytest.raises(sc.InputError, match="MD needs tensors"):
        sc.compare(result, "group", measure="md")


def test_a_subject_whose_fibres_are_all_turned_is_named(study):
    own = study["s03"]["callosum"]
    turned = sc.HybridPoints(
        own.points, own.axes @ [[0.8, 0.6, 0], [-0.6, 0.8, 0], [0, 0, 1]], own.values
    )
    result = sc.fit_mixture(sc.Study({**study, "s03": {"callosum": turned}}), **QUICK)
    assert [n for n in result.notes if n.startswith("In s03, the fibres run")]


def test_a_test_warns_of_unlike_voxels_and_of_a_small_angle(study):
    finer = demo_tensors(5, voxel=3.0)
    mixed = sc.Study({s: (finer if s > "s05" else study)[s] for s in study}, study.covariates)
    result = sc.fit_mixture(mixed, **QUICK)
    notes = sc.compare(result, "group", measure="orientation", permutations=99).notes
    assert "voxels are from 3 to 4 mm" in " ".join(notes)
    found = replace(result._findings[0], p_value=0.001, with_intervals=False)  # an earlier format
    found.contrasts[0].maps["callosum"].difference[:] = 2.0
    assert "typically only 2°" in section_of(result._model, found).headline


def test_a_sweep_lists_the_quality_by_the_number_of_components(folder, tmp_path, capsys, sized):
    flags = ["-o", str(tmp_path), "--iterations=2", "--components=80", "--no-nonrigid", "--quiet"]
    flags += sized(["--align=none"], [])
    assert main(["sweep", str(folder.parent / "study.csv"), *flags]) == 0
    rows = rows_in(tmp_path / "sweep/components/sweep.csv")
    assert [row["components"] for row in rows] == ["20", "40", "80", "160"]
    assert (np.diff([float(row["distance_mm"]) for row in rows]) < 0).all()
    assert "fitted with 4 numbers of components" in capsys.readouterr().out


def test_what_cannot_be_done_is_told_why(study, folder, capsys):
    result, shapes, one = sc.load(folder), sc.Study(two_nuclei(2)), study["s01"]["callosum"]
    tiny = sc.Study({**study, "s04": {"callosum": part(one, slice(3))}})
    cases = {
        "needs diffusion data": lambda: sc.fit_mixture(shapes),
        "holds diffusion data": lambda: sc.fit_atlas(study),
        "two subjects or more": lambda: sc.fit_mixture(sc.Study({"a": {"r": one}})),
        "share no region": lambda: sc.fit_mixture(sc.Study({"a": {"r": one}, "b": {"q": one}})),
        's04, "callosum": the region has only 3': lambda: sc.fit_mixture(tiny),
        "cannot carry 40,000": lambda: sc.fit_mixture(study, components=40_000),
        'no region "r"': lambda: sc.register(result, sc.Study({"a": {"r": one}})),
        "no momenta": lambda: result.momenta,
        "no mode": lambda: result.mode(0),
        "cross-validate takes only": lambda: sc.cross_validate(result, "group"),
        'Did you mean "orientation"': lambda: sc.compare(result, "group", measure="orient"),
        "no subject 's99'": lambda: sc.compare(result, "group", subject_space="s99"),
        "no deformations": lambda: sc.compare(result, "group", deformation="white"),
    }
    for message, call in cases.items():
        with pytest.raises(sc.InputError, match=message):
            call()
    assert main(["check", str(folder.parent / "study.csv"), "--tensor-convention", "fsl"]) == 2
    assert "s01_tensor.nii.gz" in capsys.readouterr().err


def test_a_folder_of_format_three_opens_whole(tmp_path):
    stored = Path(__file__).parents[1] / "stored"
    shutil.unpack_archive(stored / "result-3.zip", tmp_path / "old")
    result, values = sc.load(tmp_path / "old"), json.loads((stored / "values-3.json").read_bytes())
    own = result.fitted("s03")["callosum"]
    found = np.column_stack([own.points, own.axes, own.values])
    np.testing.assert_allclose(found[:3], values["fitted_s03"], atol=1e-4)
    result.save(tmp_path / "new")
    assert len(list(tmp_path.glob("new/*/group/*/summary.json"))) == 3
    test = tmp_path / "new/compare/group/fa"
    assert json.loads((test / "summary.json").read_bytes())["p_value"] == values["p_value"]
    written = [float(row["difference"]) for row in rows_in(test / "points.csv")[:3]]
    np.testing.assert_allclose(written, values["difference"], atol=1e-5)
    assert (test / "images/subjects/s01/p_fdr.nii.gz").exists()
    new = sc.register(result, sc.Study({"new": {"callosum": own}}))
    assert new.fit_errors["new"]["callosum"] < 2


def test_a_folder_holds_the_measures_of_one_question(folder, tmp_path):
    result = sc.load(folder)
    sc.compare(result, "group", adjust="age", permutations=19)
    result.save(tmp_path)
    found = sorted(
        p.relative_to(tmp_path / "compare").as_posix() for p in tmp_path.glob("compare/*/*")
    )
    assert found == ["group/fa", "group_2/fa", "group_2/orientation"]
