"""DataFrames, notebooks, keywords and docstrings."""

import copy
import doctest
import inspect
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.manual import ROOT
from support.shapes import ellipsoid
from support.small_studies import QUICK, marks

import shapecomplex as sc
from shapecomplex.errors import Note
from shapecomplex.io.study.demo import write_demo
from shapecomplex.methods.atlas.demo import demo_study
from shapecomplex.methods.currents.demo import demo_sulci
from shapecomplex.methods.double.demo import demo_circuits
from shapecomplex.methods.mixture.demo import demo_tensors
from shapecomplex.plugins.registry import analyses, table_methods

FUNCTIONS = [name for name in sc.__all__ if inspect.isfunction(getattr(sc, name))]
SIDES = {f"<s{i}>": 10.0 + i + 4 * (i % 2) for i in range(8)}
GROUPS = {subject: "ab"[i % 2] for i, subject in enumerate(SIDES)}


def tetrahedron(side):
    faces = [(0, 2, 1), (0, 1, 3), (0, 3, 2), (1, 2, 3)]
    return sc.Surface(side * np.vstack([np.zeros(3), np.eye(3)]), faces)


@pytest.fixture(scope="module")
def result():
    shapes = {subject: {"corner": tetrahedron(side)} for subject, side in SIDES.items()}
    for index, subject in enumerate(list(shapes)[1:]):
        shapes[subject]["marks"] = sc.Landmarks(ellipsoid(count=5).points + index / 5)
    covariates = {"group": GROUPS, "corner area": dict.fromkeys(SIDES, 1)}
    return sc.fit_atlas(sc.Study(shapes, covariates), metric="landmark", **QUICK)


def test_the_table_has_each_subjects_volume_and_area_as_the_folder_has(result, tmp_path):
    table, sides = result.table(), np.array(list(SIDES.values()))
    assert list(table.index) == result.subjects and dict(table["group"]) == GROUPS
    np.testing.assert_allclose(table["corner volume"], sides**3 / 6)
    np.testing.assert_allclose(table["corner area"], sides**2 * (3 + 3**0.5) / 2)
    assert list(table["corner area (covariate)"]) == [1] * 8 and "marks area" not in table
    assert table["fit_error_mm_marks"].isna().tolist() == [True] + [False] * 7
    assert table["mode_1"].std() == pytest.approx(1)
    result.save(tmp_path)
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "subjects.csv", index_col=0), table, check_dtype=False
    )


def test_a_findings_tables_are_those_of_its_folder(result, tmp_path):
    test = sc.compare(result, by="group")
    volumes = result.table().groupby("group")["corner volume"].mean()
    assert test.tables["volumes"]["difference"][0] == pytest.approx(volumes["b"] - volumes["a"])
    result.save(tmp_path)
    assert test.tables.keys() == {path.stem for path in tmp_path.glob("compare/group/*.csv")}
    stored = pd.read_csv(tmp_path / "compare/group/points.csv")
    pd.testing.assert_frame_equal(test.tables["points"], stored, check_dtype=False)


def test_results_and_findings_show_themselves_with_users_text_as_text(result):
    test = sc.compare(result, by="group")
    assert "between a (n = 4) and b (n = 4)" in test._repr_html_()
    assert "<td>corner</td>" in result._repr_html_() and "(n = 4)" in result._repr_html_()
    for shown in (result._repr_html_(), test._repr_html_()):
        assert "&lt;s0&gt;" in shown and "<s0>" not in shown


def test_changing_the_covariates_raises_and_a_copy_is_free(result):
    changes = (
        lambda: setattr(result, "covariates", {}),
        lambda: result.covariates.update(age={}),
        lambda: result.covariates.__setitem__("age", {}),
        lambda: result.covariates["group"].__setitem__("<s0>", "b"),
    )
    for change in changes:
        with pytest.raises(sc.InputError, match="cannot be changed"):
            change()
    free = copy.deepcopy(result.covariates)
    assert free == json.loads(json.dumps(result.covariates)) == result.covariates
    free["group"]["<s0>"] = "b"
    assert result.covariates["group"] == GROUPS


def test_a_result_has_what_its_method_offers_and_no_more(result):
    assert "momenta" in dir(result) and "outliers" not in dir(result)
    assert not hasattr(result, "outliers") and not hasattr(result, "nonsense")
    assert pickle.loads(pickle.dumps(result)).notes == copy.deepcopy(result).notes == result.notes


def test_notes_are_stored_as_data(result, tmp_path):
    result.save(tmp_path)
    (note,) = (n for n in sc.load(tmp_path)._model.notes if n.code == "missing-structure")
    assert (note.subjects, note.values, note.severity) == (
        ("<s0>",),
        {"structure": "marks"},
        "info",
    )
    assert Note("x", "{name} in {subjects}", ["{0}"], name="{a.b}") == "{a.b} in {0}"


@pytest.mark.parametrize("ids", ["column", "index", "unnamed index", "filtered"])
def test_a_dataframe_reads_as_its_table_does(ids, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = marks(4)
    ages = {"age": {"s0": 1.234, "s1": 70, "s2": 1e-5, "s3": 5}}
    write_demo(sc.Study(study, study.covariates | ages), Path(), False)
    frame, expected = pd.read_csv("study.csv").convert_dtypes(), sc.read_study("study.csv")
    frame.loc[3, "age"], frame["g"] = pd.NA, frame["g"].map(Path)
    del expected.covariates["age"]["s3"]
    frame = {
        "column": frame,
        "index": frame.set_index("subject"),
        "unnamed index": frame.set_index("subject").rename_axis(None),
        "filtered": frame.set_axis([7, 3, 9, 1]),
    }[ids]
    found = sc.read_study(frame)
    assert (found.subjects, found.covariates) == (expected.subjects, expected.covariates)
    np.testing.assert_array_equal(found["s2"]["g"].points, expected["s2"]["g"].points)
    with pytest.raises(sc.InputError, match=r'The DataFrame, row 1 \(subject s0\), column "g"'):
        sc.read_study(frame.assign(g="none.vtk"))


def test_covariates_come_from_a_dataframe_by_subject_and_never_by_position():
    shapes = dict(marks(3))
    frame = pd.DataFrame(
        {"age": [70, None, 50], "sex": ["F", "M", pd.NA]}, index=["s2", "s1", "s0"]
    )
    expected = {"age": {"s2": 70.0, "s0": 50.0}, "sex": {"s2": "F", "s1": "M"}}
    assert sc.Study(shapes, covariates=frame).covariates == expected
    assert sc.Study(shapes, frame.rename_axis("subject").reset_index()).covariates == expected
    with pytest.raises(sc.InputError, match="no subject '0'"):
        sc.Study(shapes, frame.reset_index(drop=True))
    with pytest.raises(sc.InputError, match="subject s2 twice"):
        sc.Study(shapes, frame.rename({"s1": "s2"}))


@pytest.mark.parametrize("plugin", [*table_methods(), *analyses().values()], ids=lambda p: p.name)
def test_every_setting_is_a_keyword_with_its_default_and_its_meaning(plugin):
    is_method = plugin in table_methods()
    function = getattr(sc, "fit_" * is_method + plugin.name.replace("-", "_"))
    keywords = inspect.signature(function).parameters
    for kind in [plugin.settings] if is_method else plugin.settings:
        for name in kind.descriptions():
            assert keywords[name].default == getattr(kind(), name)
            assert kind.meaning(name) in " ".join(function.__doc__.split())


def test_mypy_sees_the_keywords(tmp_path):
    lines = [
        "import shapecomplex as sc",
        "fit = sc.fit_atlas(sc.read_study('a'), noise={'a': 2}, template='a.vtk', "
        "control_points=9)",
        "p: float = sc.compare(fit, by='group', permutations=99).p_value",
        "sc.fit_atlas(sc.read_study('a'), iterations='many')",
        "sc.compare(fit, by='group', permutatoins=99)",
    ]
    (tmp_path / "user.py").write_text("\n".join(lines))
    words = [sys.executable, "-m", "mypy", tmp_path / "user.py"]
    told = subprocess.run(words, cwd=ROOT, capture_output=True, text=True).stdout
    errors = [line for line in told.splitlines() if ": error:" in line]
    assert [line.partition("user.py:")[2][:1] for line in errors] == ["4", "5"], told


@pytest.fixture(scope="module")
def examples_start(tmp_path_factory):
    """What the docstrings' examples take for granted."""
    whole, folder = demo_study(4, edge=5.0), tmp_path_factory.mktemp("docstrings")
    study = sc.Study({s: {"hippocampus": whole[s]["hippocampus"]} for s in whole}, whole.covariates)
    write_demo(study, folder, False)
    many = demo_study(7, depth=0, edge=5.0)
    shapes = {s: {"hippocampus": many[s]["hippocampus"]} for s in many}
    controls = sc.Study(shapes, {"age": many.covariates["age"]})
    return folder, {
        "sc": sc,
        "study": study,
        "result": sc.fit_atlas(study, **QUICK),
        "small": sc.fit_atlas(marks(8), **QUICK | {"iterations": 1}),
        "healthy": (healthy := sc.fit_atlas(controls, **QUICK)),
        "controls": controls,
        "norms": sc.fit_norms(healthy, adjust="age"),
        "lines": demo_sulci(1),
        "circuits": demo_circuits(1, vertices=80, streamlines=10),
        "tensors": demo_tensors(1, voxel=5.0),
    }


@pytest.mark.parametrize("name", [*FUNCTIONS, "Study", "Result", "Norms"])
def test_the_docstring_is_whole_and_its_example_runs(name, examples_start, monkeypatch):
    (folder, names), text = examples_start, inspect.getdoc(getattr(sc, name))
    monkeypatch.chdir(folder)
    if name in FUNCTIONS:
        described, _, rest = text.partition("Parameters\n---")[2].partition("Returns\n---")
        keywords = inspect.signature(getattr(sc, name)).parameters.keys() - {"unknown"}
        heads = [line.split(" : ")[0] for line in described.splitlines() if line[:1].isalpha()]
        assert set(", ".join(heads).split(", ")) == keywords and "Examples\n---" in rest
    example = doctest.DocTestParser().get_doctest(text, dict(names), name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed
