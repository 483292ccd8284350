import json
import os
import re
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from slicer_tests.controls import choose, points
from slicer_tests.processes import ends, python_of
from support import small_studies

import shapecomplex as sc
from shapecomplex.io.study.demo import write_demo
from shapecomplex.methods.atlas.demo import demo_study


def census(slicer):
    scene = slicer.mrmlScene
    nodes = map(scene.GetNthNode, range(scene.GetNumberOfNodes()))
    return {n.GetID(): n.GetVisibility() if n.IsA("vtkMRMLDisplayNode") else None for n in nodes}


@pytest.fixture
def running(host, slicer, panel, nuclei, stored, tmp_path):
    """A fit that has begun to show its template, over an earlier result."""
    panel.logic.openResult(stored)
    write_demo(nuclei, tmp_path, False)
    files = {s: {"big": tmp_path / f"demo-shapes/{s}_big.vtk"} for s in ("s0", "s1", "s2")}
    panel.logic.setSubjects(files)
    for name, text in {"deformation_width": "2", "iterations": "1000"}.items():
        panel.control(name).setText(text)  # slow enough to interrupt
    before = census(slicer), host.pixels()
    host.click(panel, "Build the atlas", wait=False)
    job = panel.logic.runner.job
    while (
        not slicer.mrmlScene.GetFirstNodeByName("big (so far)")
        or (job.step["seconds_left"] or 0) < 1
    ):
        host.idle()
        assert job.running
    assert panel.control("stage").text.startswith("Fitting: about ")
    worker = python_of(job.worker)
    yield worker, before
    assert ends(host, worker)
    assert not job.folder.exists()


def test_cancel_ends_the_worker_and_leaves_the_scene_as_it_was(host, slicer, panel, running):
    host.click(panel, "Cancel")
    assert census(slicer) == running[1][0]
    np.testing.assert_array_equal(host.pixels(), running[1][1])
    assert not panel.control("problems").visible


def test_a_killed_worker_gives_a_message_and_leaves_the_scene(host, slicer, panel, running):
    os.kill(running[0], signal.SIGKILL)
    while panel.logic.runner.job:
        host.idle()
    assert "ended unexpectedly" in panel.control("problems").text
    assert census(slicer) == running[1][0]
    assert panel.control("Build the atlas").enabled


def test_closing_the_scene_ends_the_run(host, slicer, panel, running):
    slicer.mrmlScene.Clear()
    host.idle(300)
    assert panel.logic.runner.job is None
    assert not slicer.util.getNodesByClass("vtkMRMLModelNode")
    assert not panel.logic.resultNodes()


def test_problems_show_beside_their_subject(host, panel, nuclei, tmp_path):
    from host import strict_qt

    table = write_demo(nuclei, tmp_path, False)
    (tmp_path / "demo-shapes/s3_small.vtk").write_bytes(b"")
    (tmp_path / "demo-shapes/s5_big.vtk").unlink()
    strict_qt.answers.append(table)
    host.click(panel, "Table...")
    subjects = panel.control("subjects")
    assert [row for row in range(8) if subjects.item(row, 0).text()] == [3, 5]
    assert subjects.item(3, 0).text().startswith('"small": s3_small.vtk is empty')
    subjects.selectColumn(0)
    host.click(panel, "Remove")
    assert "click its name" in panel.control("problems").text and subjects.item(3, 0).text()
    panel.control("noise").setText("big=2; smal=3")
    subjects.selectRow(3)
    host.click(panel, "Remove")
    assert "s5_big.vtk does not exist" in subjects.item(4, 0).text()
    subjects.selectRow(4)
    host.click(panel, "Remove")
    host.click(panel, "Build the atlas")
    assert 'Did you mean "small"' in panel.control("problems").text
    assert not panel.logic.resultNodes()


def test_check_names_a_mirrored_subject_and_forecasts_the_fit(host, panel, tmp_path):
    shapes = dict(demo_study(3, edge=3.0))
    shapes["s03"] = {n: s.with_points(s.points * (-1, 1, 1)) for n, s in shapes["s03"].items()}
    panel.logic.loadTable(write_demo(sc.Study(shapes), tmp_path, False))
    host.click(panel, "Check")
    assert "may be swapped in s03, who" in panel.control("summary").text
    assert "GB of memory" in panel.control("summary").text


def test_groups_that_are_typed_after_the_fit_are_compared(host, panel, nuclei, tmp_path):
    from host import strict_qt

    for subject, shapes in nuclei.items():
        for name, shape in shapes.items():
            sc.write(shape, tmp_path / subject / f"{subject}_{name}.vtk")
    strict_qt.answers.append(tmp_path)
    host.click(panel, "Folder...")
    panel.control("iterations").setText("3")
    panel.control("deformation_width").setText("8")
    panel.control("metric_width").setText("4")
    empty = host.pixels()
    host.click(panel, "Build the atlas")
    assert (host.pixels() != empty).any(axis=2).mean() > 0.05
    table = panel.control("subjects")
    for first, group in enumerate(["<b>well</b>", "ill; 5%"]):
        table.clearSelection()
        for row in range(first, 8, 2):
            table.item(row, 0).setSelected(True)
        table.item(first, 0).setText(group)
    panel.control("anchor").setText("big")
    panel.control("axes").setText("none")
    host.click(panel, "Compare")
    assert (
        panel.control("headline").text
        == "Shape differs between <b>well</b> (n = 4) and ill; 5% (n = 4): p\xa0=\xa00.029."
    )
    assert "held still, as asked: big." in " ".join(panel.presentation["findings"][0])
    assert panel.control("anchor").text == "big"
    assert re.search("Region 1, [^:]*[+−][xyz]", " ".join(panel.presentation["findings"][0]))
    assert list(panel.logic.modelNodes()) == ["big", "small"]
    strict_qt.answers.append(tmp_path)
    host.click(panel, "Folder...")  # listed again, they are the same study, with what was typed
    assert (table.item(1, 0).text(), panel.control("caution").text) == ("ill; 5%", "")
    panel.logic.setCovariate("group", {"s0": "ill; 5%"})
    assert "table has changed" in panel.control("caution").text
    panel.logic.setCovariate("age", {f"s{i}": 60.5 + i * i for i in range(8)})
    panel.logic.compare("age", permutations=99)
    assert not any("well" in title for title in panel.logic.motions())  # it no longer holds
    assert not panel.control("caution").text
    panel.logic.setSubjects({f"s{i}": {"big": "other.vtk"} for i in range(8)}, {"site": {"s0": 1}})
    assert "not from the table of subjects" in panel.control("caution").text
    assert panel.control("by").findText("site") == -1


def test_every_way_to_explore_and_export(host, slicer, panel, stored, tmp_path):
    from host import strict_qt

    strict_qt.answers.append(stored)
    host.click(panel, "Open a result...")
    result, slider = sc.load(stored), panel.control("slider")
    test = sc.compare(result, by="group")

    panel.control("overlay").click()
    ghost = panel.logic.state.node("overlay1")
    np.testing.assert_allclose(
        slicer.util.arrayFromModelPoints(ghost), test.mean("a")["small"].points, atol=1e-4
    )
    np.testing.assert_allclose(
        points(slicer, panel, "small"), test.mean("b")["small"].points, atol=1e-4
    )
    assert ghost.GetDisplayNode().GetOpacity() < 0.5
    panel.control("overlay").click()
    assert not ghost.GetScene()

    choose(panel.control("colouring"), "Corrected p (family")
    model = panel.logic.modelNodes()["big"]
    shown, p = slicer.util.arrayFromModelPointData(model, "ShapeComplex"), test.maps["big"].p_fwe
    np.testing.assert_allclose(10.0**-shown, np.where(p <= 0.05, p, np.nan), rtol=1e-5)
    legend = slicer.modules.colors.logic().GetColorLegendDisplayNode(model)
    assert legend.GetTitleText().startswith("Corrected p, at most")
    assert legend.GetUseColorNamesForLabels()  # so that it reads p, and not the values

    choose(panel.control("motion"), "Mode 2")
    choose(panel.control("colouring"), "Distance")
    slider.setValue(-150)
    expected = result.mode(1, sd=-1.5)["big"].points
    np.testing.assert_allclose(points(slicer, panel, "big"), expected, atol=0.02)
    distances = np.linalg.norm(expected - result.template["big"].points, axis=1)
    np.testing.assert_allclose(
        slicer.util.arrayFromModelPointData(model, "ShapeComplex"), distances, atol=0.02
    )

    choose(panel.control("motion"), "Onto s3")
    slider.setValue(100)
    back = np.linalg.inv(result.alignment("s3"))
    np.testing.assert_allclose(
        points(slicer, panel, "big"),
        result.fitted("s3")["big"].points @ back[:3, :3].T + back[:3, 3],
        atol=1e-4,
    )
    panel.control("arrows").click()
    drawn = slicer.util.arrayFromModelPoints(panel.logic.state.node("arrows"))
    gain = int(panel.logic.state.node("arrows").GetName().split()[2])
    tips = result.control_points["global"] + gain * result.momenta["global"][3]
    assert np.linalg.norm(drawn[:, None] - tips, axis=2).min(axis=0).max() < 1e-3

    host.click(panel, "Play")
    seen = {(host.idle(60), slider.value) for _ in range(8)}
    host.click(panel, "Play")
    assert len(seen) > 3

    host.click(panel, "Scores")
    host.click(panel, "ROC")
    table, chart = panel.logic.showScores()
    assert slicer.util.arrayFromTableColumn(table, "mode 1").std(ddof=1) == pytest.approx(1)
    assert chart.GetNumberOfPlotSeriesNodes() == 2
    table, chart = panel.logic.showRoc()
    rates = sc.cross_validate(result, by="group", progress=False)
    assert slicer.util.arrayFromTableColumn(table, "LDA")[0] == rates.sensitivity

    strict_qt.answers += [tmp_path, tmp_path, tmp_path / "figure.png", tmp_path, tmp_path]
    for name in ("Meshes...", "Meshes...", "Figure...", "Result...", "Report", "Result..."):
        host.click(panel, name)
    assert "already has" in panel.control("problems").text
    for name in ("big.vtk", "big 2.vtk"):
        np.testing.assert_allclose(sc.read(tmp_path / name).points, points(slicer, panel, "big"))
    assert strict_qt.QtGui.QImage(str(tmp_path / "figure.png")).width() == 640
    assert sc.load(tmp_path).subjects == result.subjects
    assert "Shape differs" in Path(strict_qt.opened_urls[-1]).read_text("utf-8")


def test_all_that_is_shown_belongs_to_the_selected_result(
    host, slicer, panel, stored, nuclei, tmp_path
):
    first = panel.logic.openResult(stored)
    panel.logic.showRoc()
    study = sc.Study({s: {"big": nuclei[s]["big"]} for s in ("s0", "s1", "s2")})
    sc.fit_atlas(study, iterations=1).save(tmp_path)
    panel.logic.openResult(tmp_path)
    assert [n.GetName() for n in slicer.util.getNodesByClass("vtkMRMLModelNode")] == ["big (atlas)"]
    assert not slicer.util.getNodesByClass("vtkMRMLPlotChartNode")
    assert not panel.control("ROC").enabled
    panel.control("result").setCurrentIndex(0)
    assert len(slicer.util.getNodesByClass("vtkMRMLModelNode")) == 2
    slicer.mrmlScene.RemoveNode(panel.logic.modelNodes()["small"])
    panel.control("slider").setValue(50)
    assert len(slicer.util.getNodesByClass("vtkMRMLModelNode")) == 2
    host.click(panel, "Delete result")
    assert not first.GetScene()
    assert list(panel.logic.modelNodes()) == ["big"]
    slicer.app.layoutManager().setLayout(slicer.vtkMRMLLayoutNode.SlicerLayoutOneUpRedSliceView)
    with pytest.raises(sc.InputError, match="no 3-D view"):
        panel.logic.saveFigure(tmp_path / "figure.png")
    host.click(panel, "Scores")
    panel.logic.saveFigure(tmp_path / "figure.png")
    slicer.mrmlScene.RemoveNode(*panel.logic.resultNodes())
    host.idle()
    assert not slicer.util.getNodesByClass("vtkMRMLModelNode")


def test_without_packages_or_network_the_panel_opens_and_says_what_to_do(
    host, monkeypatch, tmp_path
):
    from shapecomplex.panels import dependencies

    monkeypatch.setattr(dependencies, "REQUIREMENTS", {"rich": "9999"})
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path))
    panel = host.open_panel(host.module)
    assert panel.control("Install").visible
    host.consent = False
    host.click(panel, "Example")
    assert (len(host.questions), panel.logic.runner.job) == (1, None)
    host.consent = True
    host.click(panel, "Example")
    assert "Check the network" in panel.control("problems").text
    assert not dependencies.folder().exists()
    with pytest.raises(sc.InputError, match="Press Install"):
        panel.logic.loadExample()
    panel.cleanup()


def test_a_result_outlives_a_scene_that_is_saved_as_separate_files(host, slicer, panel, tmp_path):
    """Slicer's dialog leaves hidden nodes out, and the scene writes them itself."""
    host.load_scene(shutil.copy(Path(__file__).parents[1] / "stored/scene-1.mrb", tmp_path))
    before, scene = points(slicer, panel, "marks"), slicer.mrmlScene
    scene.SetRootDirectory(str(tmp_path))
    assert scene.Commit(str(tmp_path / "scene.mrml"))
    scene.Clear()
    scene.SetURL(str(tmp_path / "scene.mrml"))
    scene.Import()
    np.testing.assert_array_equal(points(slicer, panel, "marks"), before)


def test_a_result_is_read_once_and_a_refused_one_changes_nothing(
    host, slicer, panel, monkeypatch, tmp_path
):
    from shapecomplex.panels.scene import results

    for _ in range(2):
        host.load_scene(shutil.copy(Path(__file__).parents[1] / "stored/scene-1.mrb", tmp_path))
    (first, second), read, reader = panel.logic.resultNodes(), [], results.presentation_of
    monkeypatch.setattr(results, "presentation_of", lambda node: read.append(node) or reader(node))
    first.SetAttribute("ShapeComplex.Revision", "another")
    panel.logic.selectResult(first)
    assert read == [first]
    second.SetAttribute("ShapeComplex.Archive", "")
    for node, words in ((second, "damaged"), (None, "not a result"), ("Atlas", "not a result")):
        with pytest.raises(sc.InputError, match=words):
            panel.logic.selectResult(node)
        assert panel.logic.state.node("result") is first


def test_a_scene_of_format_one_opens_whole(host, slicer, panel, tmp_path):
    stored = Path(__file__).parents[1] / "stored"
    host.load_scene(shutil.copy(stored / "scene-1.mrb", tmp_path))
    values = json.loads((stored / "values-1.json").read_bytes())
    np.testing.assert_allclose(points(slicer, panel, "marks"), values["mean_b"], atol=1e-4)
    panel.control("slider").setValue(0)
    assert np.abs(points(slicer, panel, "marks") - values["mean_b"]).max() > 0.05
    assert [panel.control("subjects").item(0, column).text() for column in (0, 1)] == [
        "60",
        "first",
    ]
    assert panel.control("iterations").text == "6"
    host.load_scene(tmp_path / "scene-1.mrb")
    assert len(slicer.util.getNodesByClass("vtkMRMLModelNode")) == 3 + 2  # and each scene's input
    assert panel.logic.showRoc()[1].GetNumberOfPlotSeriesNodes() == 2


def test_leaving_out_takes_whole_names_and_tells_of_unknown_ones(panel):
    cells = {"nucleus": "a.vtk", "nucleus 2": "b.vtk"}
    panel.logic.setSubjects(dict.fromkeys(("s1", "s10", "s2"), cells))
    panel.logic.leaveOut("s10", "nucleus 2")
    with pytest.warns(UserWarning, match="'S2' is not on the list.*s2"):
        panel.logic.leaveOut(["S2"])
    roster = panel.logic.state.roster
    assert (list(roster.cells), roster.structures) == (["s1", "s2"], ["nucleus"])


def test_a_table_is_read_with_the_frames_typed_by_structure(panel, tmp_path):
    table = write_demo(small_studies.nuclei(2), tmp_path, False)
    panel.control("untagged_frame").setEditText("nucleus=ras")
    panel.logic.loadTable(table)
    assert "No problems" in panel.control("summary").text


def test_a_file_that_must_be_meshed_again_is_not_passed_as_sound(panel, tmp_path):
    panel.logic.loadTable(write_demo(small_studies.with_a_one_sided_surface(), tmp_path, False))
    summary = panel.control("summary").text
    assert "Nothing stops a fit, but look into" in summary and "No problems" not in summary


def test_the_problems_in_a_scene_of_format_four_stay_with_their_subject(host, panel, tmp_path):
    host.load_scene(shutil.copy(Path(__file__).parents[1] / "stored/scene-4-checked.mrb", tmp_path))
    assert panel.control("subjects").item(1, 0).text().startswith('"big": s1: it holds only points')
    panel.logic.leaveOut(["s1"])
    assert panel.logic.state.problems == []


def test_a_scene_of_format_five_opens_whole(host, slicer, panel, tmp_path):
    host.load_scene(shutil.copy(Path(__file__).parents[1] / "stored/scene-5.mrb", tmp_path))
    np.testing.assert_allclose(points(slicer, panel, "g")[0], (21.8875, 2.0251, 3.375), atol=1e-3)
    assert "balanced accuracy of 0%" in panel.control("headline").text
    assert panel.logic.showRoc()[1].GetNumberOfPlotSeriesNodes() == 2
    panel.logic.saveResult(tmp_path / "result")
    assert {finding.analysis for finding in sc.load(tmp_path / "result")._findings} == {
        "compare",
        "cross-validate",
    }


def test_the_form_asks_for_a_design_and_a_measure_and_refits_without_a_subject(
    host, panel, tmp_path
):
    from host import strict_qt

    write_demo(small_studies.nuclei(9), tmp_path, False)
    panel.logic.loadTable(tmp_path / "study.csv")
    panel.logic.setCovariate("age", {f"s{i}": 50 + i * i % 11 for i in range(9)})
    for name, text in {"iterations": "2", "deformation_width": "25"}.items():
        panel.control(name).setText(text)
    host.click(panel, "Build the atlas")
    choose(panel.control("measure"), "Thickness")
    choose(panel.control("modifier"), "age")
    panel.control("included").item(8).setCheckState(strict_qt.qt.Qt.Unchecked)
    host.click(panel, "Compare")
    assert not panel.problems
    headline = panel.control("headline").text
    assert headline.startswith("The change in thickness with age") and "a (n = 4)" in headline
    strict_qt.answers.append(tmp_path / "values.csv")
    host.click(panel, "Values...")
    assert (
        (tmp_path / "values.csv")
        .read_text("utf-8-sig")
        .startswith("subject,structure,point,r,a,s,thickness")
    )
    host.click(panel, "Refit without the unticked")
    assert list(panel.presentation["subjects"]) == [f"s{i}" for i in range(8)]
    assert len(panel.logic.resultNodes()) == 2
