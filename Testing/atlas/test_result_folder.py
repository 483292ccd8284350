import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support.shapes import arcs, two_nuclei

import shapecomplex as sc
from shapecomplex.io.names import file_names
from shapecomplex.plugins.interface import Model

IDS = ["../up", "=1+1", "Zoë", "ZOË"]
SHAPES = {
    s: own | {"a/b": arcs(i, 2)}
    for i, (s, own) in enumerate(zip(IDS, two_nuclei(4).values(), strict=True))
}


def fit():
    covariates = {"group": {"../up": "@x", "Zoë": "b"}, "age": {"=1+1": -3.5}}
    return sc.fit_atlas(sc.Study(SHAPES, covariates), iterations=2, control_points=12)


@pytest.fixture(scope="module")
def result():
    return fit()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_moved_folder_opens_whole_and_registers(result, tmp_path):
    result.save(tmp_path / "a")
    loaded = sc.load(shutil.move(tmp_path / "a", tmp_path / "é b"))
    for name in ("subjects", "covariates", "settings", "fit_errors", "notes"):
        assert getattr(loaded, name) == getattr(result, name)
    np.testing.assert_array_equal(loaded.costs, result.costs)
    for name, shape in result.fitted("Zoë").items():
        np.testing.assert_array_equal(loaded.fitted("Zoë")[name].points, shape.points)
    new = sc.Study({"new": SHAPES["Zoë"]})
    first, second = (sc.register(r, new, iterations=3).momenta["global"] for r in (result, loaded))
    np.testing.assert_allclose(first, second, atol=1e-4)


def test_names_stay_text_and_stay_inside_the_folder(result, tmp_path):
    folder = tmp_path / "out"
    result.save(folder)
    assert list(tmp_path.iterdir()) == [folder]
    names = json.loads((folder / "summary.json").read_text("utf-8"))["file_names"]
    for subject in IDS:
        path = folder / "fitted" / names["subjects"][subject] / f"{names['structures']['a/b']}.vtk"
        np.testing.assert_allclose(sc.read(path).points, result.fitted(subject)["a/b"].points)
    with (folder / "subjects.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert (rows[0]["group"], rows[1]["subject"], rows[1]["age"]) == ("'@x", "'=1+1", "-3.5")
    assert float(rows[2]["fit_error_mm_big"]) == pytest.approx(result.fit_errors["Zoë"]["big"])


def test_file_names_work_on_every_system():
    names = file_names(["CON", "a:b", "a?b", "A_B", "..", "x" * 300])
    assert list(names.values()) == ["_CON", "a_b", "a_b_2", "A_B_3", "_", "x" * 60]


def test_another_run_is_replaced_only_when_asked_and_other_files_stay(result, tmp_path):
    result.save(tmp_path)
    result.save(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    before, other = contents(tmp_path), fit()
    with pytest.raises(sc.InputError, match="another run"):
        other.save(tmp_path)
    assert contents(tmp_path) == before
    other.save(tmp_path, overwrite=True)
    assert contents(tmp_path).keys() == before.keys()
    assert contents(tmp_path) != before


def test_a_users_own_files_are_never_replaced(result, tmp_path):
    (tmp_path / "subjects.csv").write_text("mine")
    with pytest.raises(sc.InputError, match="is no result"):
        result.save(tmp_path, overwrite=True)
    assert (tmp_path / "subjects.csv").read_text() == "mine"


@pytest.mark.parametrize("moment", ["writing", "swapping"])
def test_a_failed_write_leaves_the_earlier_result(result, tmp_path, monkeypatch, moment):
    result.save(tmp_path)
    before, rename = contents(tmp_path), Path.rename

    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    def fail_late(path, target):
        arriving = path.name == "arrays.npz" and path.parent.name.startswith(".writing")
        return fail() if arriving else rename(path, target)

    if moment == "writing":
        monkeypatch.setattr(Model, "write_shapes", fail)
    else:
        monkeypatch.setattr(Path, "rename", fail_late)
    with pytest.raises(sc.InputError, match="No space left"):
        result.save(tmp_path)
    assert contents(tmp_path) == before


def test_a_damaged_or_newer_folder_says_so(result, tmp_path):
    with pytest.raises(sc.InputError, match="not a result"):
        sc.load(tmp_path)
    result.save(tmp_path)
    arrays, summary = tmp_path / "arrays.npz", tmp_path / "summary.json"
    arrays.write_bytes(arrays.read_bytes()[:5000])
    with pytest.raises(sc.InputError, match="damaged"):
        sc.load(tmp_path)
    summary.write_text(json.dumps(json.loads(summary.read_bytes()) | {"format_version": 99}))
    with pytest.raises(sc.InputError, match="Update ShapeComplex"):
        sc.load(tmp_path)


def test_a_folder_of_format_one_opens_whole(tmp_path):
    """The files in Testing/stored were written by that format's release, and never change."""
    stored = Path(__file__).parents[1] / "stored"
    shutil.unpack_archive(stored / "result-1.zip", tmp_path / "old")
    result, values = sc.load(tmp_path / "old"), json.loads((stored / "values-1.json").read_bytes())
    np.testing.assert_allclose(result.fitted("s3")["marks"].points, values["fitted_s3"], atol=1e-4)
    result.save(tmp_path / "new")
    summaries = {
        p.parts[-3]: json.loads(p.read_bytes()) for p in tmp_path.glob("new/*/group/summary.json")
    }
    assert summaries.keys() == {"compare", "cross-validate", "sweep"}
    assert summaries["compare"]["p_value"] == values["p_value"]
    mean = sc.read(tmp_path / "new/compare/group/means/b/marks.vtk")
    np.testing.assert_allclose(mean.points, values["mean_b"], atol=1e-4)
    assert (
        sc.register(result, sc.Study({"new": result.fitted("s3")})).fit_errors["new"]["marks"] < 0.3
    )


def test_new_subjects_of_an_atlas_that_kept_loose_segments_keep_theirs(monkeypatch):
    """Format 1 did not chain them. Chained, a subject would weigh 20 times as much."""
    along = np.linspace(0, 40, 21)

    def segments(bend):
        lines = [np.column_stack([along, bend * np.sin(along / 13), 0 * along + z]) for z in (0, 3)]
        pairs = [line[i : i + 2] for line in lines for i in range(20)]
        return {"tract": sc.Bundle(pairs[::2] + pairs[1::2])}

    with monkeypatch.context() as patch:
        patch.setattr("shapecomplex.methods.atlas.prepare.chained", lambda bundle: bundle)
        old = sc.fit_atlas(sc.Study({"a": segments(4), "b": segments(7)}), align="none")
    again = sc.register(old, sc.Study({"a": segments(4)}))
    np.testing.assert_allclose(
        again.fitted("a")["tract"].points, old.fitted("a")["tract"].points, atol=0.2
    )
