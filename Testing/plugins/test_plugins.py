"""A method and an analysis from outside the package get all that ours have."""

import ast
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import toys
from support.interruptions import commands_stopping_at, ctrl_c_at, first_step
from support.manual import ROOT
from support.small_studies import QUICK

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.io.study.demo import write_demo
from shapecomplex.plugins import registry


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with toys.installed():
        yield


def test_each_takes_under_a_hundred_lines():
    lengths = [len(path.read_text().splitlines()) for path in toys.TOYS.glob("*.py")]
    assert len(lengths) == 2 and max(lengths) < 100


def test_they_run_from_python_and_are_stored_and_opened_again():
    result = sc.fit_bloat(toys.balls(), gain=1)
    assert "gain" in inspect.signature(sc.fit_bloat).parameters
    assert "Scales each move" in sc.fit_bloat.__doc__
    assert max(result.table()["fit_error_mm"]) < 0.01
    found = sc.spread(result, by="group")
    assert found.widest == "b" and found.notes == ["Nothing was tested in group."]
    expected = [toys.spread_of(group) for group in "ab"]
    np.testing.assert_allclose(found.tables["spreads"]["sd"], expected, rtol=0.01)
    result.save("first")
    again = sc.load("first")
    np.testing.assert_array_equal(
        again.fitted("s3")["ball"].points, result.fitted("s3")["ball"].points
    )
    again.save("second")
    for name in ("spreads.csv", "summary.json", "maps/ball.vtk"):
        first, second = (Path(folder, "spread/group/bulge", name) for folder in ("first", "second"))
        assert first.read_bytes() == second.read_bytes()
    page = Path("second/report.html").read_text("utf-8")
    assert all(s in page for s in ("Group b varies most.", "Spread in a", "Nothing was tested"))


def test_our_analysis_takes_their_method_and_theirs_takes_ours():
    test = sc.compare(sc.fit_bloat(toys.balls()), by="group")
    assert test.p_value == pytest.approx(2 / 70)
    np.testing.assert_allclose(test.maps["ball"].difference, 13.5 - 10, rtol=0.01)
    atlas = sc.fit_atlas(toys.balls(), metric="landmark", **QUICK)
    fits = [atlas.fitted(subject)["ball"].points for subject in atlas.subjects[1::2]]
    expected = np.sqrt(np.var(fits, axis=0, ddof=1).sum(axis=1))
    np.testing.assert_allclose(sc.spread(atlas, by="group").by_group["b"]["ball"], expected, 1e-4)
    with pytest.raises(sc.InputError, match="cross-validate takes only"):
        sc.cross_validate(sc.fit_bloat(toys.balls()), by="group")


def test_they_run_and_resume_on_the_command_line(capsys):
    write_demo(toys.balls(), Path(), False)
    fit, analysis = "bloat study.csv -o out --gain 2".split(), "spread out --by group".split()
    with commands_stopping_at("Bloating", 3):
        assert main(fit) == 130
    assert main([*fit[:-1], "3", "--resume"]) == 2
    assert '"gain" was 2, and is now 3' in capsys.readouterr().err
    with commands_stopping_at("Nothing", 0):
        assert main([*fit, "--resume"]) == 0
    assert "Going on from" in capsys.readouterr().out
    with commands_stopping_at("Spreads", 1):
        assert main(analysis) == 130
    assert main([*analysis, "--resume"]) == 0
    assert "Group b varies most." in capsys.readouterr().out
    assert json.loads(Path("out/spread/group/bulge/summary.json").read_bytes())["widest"] == "b"
    assert not list(Path("out").glob("checkpoint*"))
    with pytest.raises(SystemExit):
        main(["spread", "--help"])
    assert "--ddof" in capsys.readouterr().out


def test_they_resume_from_python_where_they_stopped():
    steps = []
    with pytest.raises(KeyboardInterrupt):
        sc.fit_bloat(toys.balls(), output="out", progress=ctrl_c_at("Bloating", 5))
    result = sc.fit_bloat(toys.balls(), output="out", resume=True, progress=steps.append)
    with pytest.raises(KeyboardInterrupt):
        sc.spread(result, by="group", output="out", progress=ctrl_c_at("Spreads", 1))
    found = sc.spread(sc.load("out"), by="group", output="out", resume=True, progress=steps.append)
    assert (first_step(steps, "Bloating"), first_step(steps, "Spreads")) == (5, 1)
    np.testing.assert_equal(found.by_group, sc.spread(sc.fit_bloat(toys.balls()), "group").by_group)


def test_without_its_plug_in_a_result_says_so_and_a_finding_never_joins_another_fit(monkeypatch):
    sc.fit_bloat(toys.balls(), output="theirs")
    sc.spread(sc.fit_atlas(toys.balls(), **QUICK, output="ours"), by="group", output="ours")
    shutil.copytree("ours", "kept")
    with monkeypatch.context() as patch:
        patch.setattr(registry.metadata, "entry_points", lambda group: [])
        registry._found.cache_clear()
        with pytest.raises(sc.InputError, match=r'"bloat"\. Install the plug-in'):
            sc.load("theirs")
        sc.compare(sc.load("kept"), by="group")
        sc.fit_atlas(toys.balls(), **QUICK, output="ours", overwrite=True)
    registry._found.cache_clear()
    assert [len(sc.load(folder)._findings) for folder in ("kept", "ours")] == [1, 0]


def test_no_code_outside_methods_names_a_method():
    """lint-imports sees that none imports one. The public functions name theirs to call it."""
    names = {"atlas", "currents", "double", "mixture", "deformetrica"}
    allowed = {"read_model", "_from_version_2", "_from_version_4", "register"}  # the first migrate
    allowed |= {f"fit_{name}" for name in names}
    package, found = ROOT / "shapecomplex", []
    for path in package.rglob("*.py"):
        if not path.is_relative_to(package / "methods") and not {"formats", "compute"} & {
            *path.parts
        }:
            found += [
                (path.name, node.lineno)
                for statement in ast.parse(path.read_text("utf-8")).body
                if getattr(statement, "name", "") not in allowed
                for node in ast.walk(statement)
                if isinstance(node, ast.Constant) and node.value in names
            ]
    assert names < registry.methods().keys() and found == []
