import shutil
from pathlib import Path

import numpy as np
import pytest
from support.shapes import ellipsoid
from vtkmodules.util.numpy_support import vtk_to_numpy

import shapecomplex as sc
from shapecomplex.io.study.demo import write_demo
from shapecomplex.methods.currents.demo import broken


def diracs(slicer, node):
    """The centre and the direction of each segment or triangle that is shown."""
    data, points = node.GetPolyData(), slicer.util.arrayFromModelPoints(node).astype(float)
    cells = data.GetPolys() if data.GetNumberOfPolys() else data.GetLines()
    corners = points[vtk_to_numpy(cells.GetConnectivityArray())]
    corners = corners.reshape(cells.GetNumberOfCells(), -1, 3)
    edges = corners[:, 1:] - corners[:, :1]
    along = np.cross(edges[:, 0], edges[:, 1]) if data.GetNumberOfPolys() else edges[:, 0]
    return corners.mean(axis=1), directions(along)


def directions(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def assert_shows(slicer, logic, currents):
    for name, node in logic.modelNodes().items():
        centres, along = diracs(slicer, node)
        np.testing.assert_allclose(centres, currents[name].points, atol=1e-3)
        np.testing.assert_allclose(along, directions(currents[name].vectors), atol=1e-2)


def values(slicer, node):
    return slicer.util.arrayFromModelPointData(node, "ShapeComplex")


def line_and_ball():
    """Group b's line bows by 4 mm. Subject s2's ball is far too long."""
    random, t, shapes = np.random.default_rng(0), np.linspace(0, 1, 24)[:, None], {}
    for index in range(10):
        line = (-20, 14, 0) + t * (40, 0, 0) + np.sin(np.pi * t) ** 2 * (0, 4 * (index % 2), 0)
        radii = random.uniform(0.97, 1.03, 3) * (10, 7, 9 if index == 2 else 5)
        shapes[f"s{index}"] = {
            "line": sc.Bundle(broken(line, random, 0.1)),
            "ball": ellipsoid(radii, count=60 + index),
        }
    return sc.Study(shapes, {"group": {s: "ab"[i % 2] for i, s in enumerate(shapes)}})


def test_the_choice_of_template_decides_the_settings_and_the_example(host, panel):
    panel.control("seed").setText("3")
    panel.control("noise").setText("2")
    panel.control("template kind").setCurrentIndex(1)
    hidden = [n for n, field in panel.settings.controls.items() if field.isHidden()]
    of_meshes = {"bayesian", "metric", "seed", "template", "convergence", "finer_width", "sample"}
    assert set(hidden) == of_meshes | {"time", "person", "time_unit"}
    assert panel.settings.given() == {"noise": "2"}
    assert panel.control("tolerance").placeholderText == "0.02"
    host.click(panel, "Example")
    assert "with central, lateral, frontal, temporal. No problems" in panel.control("summary").text
    with pytest.raises(sc.InputError, match='Did you mean "currents"'):
        panel.logic.setTemplateKind("current")
    panel.logic.setTemplateKind("mesh")
    assert panel.control("template kind").currentText == "mesh"
    assert panel.settings.given() == {"seed": "3", "noise": "2"}
    assert panel.control("tolerance").placeholderText == "0.05"
    assert "No problems" not in panel.control("summary").text  # it has not been checked as a mesh


def test_diracs_of_curves_and_surfaces_from_the_fit_to_a_saved_scene(host, slicer, panel, tmp_path):
    from host import strict_qt

    logic, study = panel.logic, line_and_ball()
    write_demo(study, tmp_path, False)
    files = {s: {n: tmp_path / f"demo-shapes/{s}_{n}.vtk" for n in study[s]} for s in study}
    logic.setSubjects(files, study.covariates)
    logic.setTemplateKind("currents")
    typed = {"iterations": "4", "deformation_width": "12", "metric_width": "5", "seed": "1"}
    for name, text in typed.items():
        panel.control(name).setText(text)
    panel.control("align").setCurrentText("none")
    host.click(panel, "Build the atlas")
    assert panel.control("result").currentText.startswith("Atlas of currents")
    assert panel.control("differences").isHidden()
    host.click(panel, "Compare")
    logic.saveResult(tmp_path / "result")
    result = sc.load(tmp_path / "result")
    test = sc.compare(result, by="group")
    assert [own.kind for own in result.template.values()] == ["tangent", "normal"]

    panel.control("overlay").click()
    assert_shows(slicer, logic, test.mean("b"))
    ghost = diracs(slicer, logic.state.node("overlay1"))[0]
    np.testing.assert_allclose(ghost, test.mean("a")["ball"].points, atol=1e-3)
    panel.control("overlay").click()
    assert [node.GetName() for node in slicer.util.getNodesByClass("vtkMRMLModelNode")] == [
        "line (atlas)",
        "ball (atlas)",
        "difference between templates",
    ]
    assert panel.control("differences").visible
    arrows = slicer.util.arrayFromModelPoints(logic.state.node("differences"))
    assert np.median(arrows[:, 1]) > 12  # on the line, and not on the ball
    assert (host.pixels().max(axis=2) < 40).sum() > 100

    logic.show(motion="Mode 1", position=2, colouring="Distance", arrows=True)
    assert logic.state.node("arrows")
    assert not (logic.state.node("differences") or panel.control("differences").visible)
    assert_shows(slicer, logic, mode := result.mode(0, sd=2))
    for corners, (name, node) in enumerate(logic.modelNodes().items(), 2):
        moved = np.linalg.norm(mode[name].points - result.template[name].points, axis=1)
        np.testing.assert_allclose(values(slicer, node), moved.repeat(corners), atol=1e-3)

    table = panel.control("outliers")
    assert (table.verticalHeaderItem(0).text(), table.item(0, 3).text()) == ("s2", "ball")
    scores = slicer.util.arrayFromTableColumn(logic.showScores()[0], "outlier score")
    np.testing.assert_allclose(scores, [result.outliers[s].score for s in study])
    strict_qt.raw(table).cellClicked.emit(0, 1)
    assert panel.control("position").text == "The fit to s2"
    assert panel.control("colouring").currentText == "Departure from the model"
    assert_shows(slicer, logic, result.fitted("s2"))
    for path, node in zip(logic.saveMeshes(tmp_path), logic.modelNodes().values(), strict=True):
        np.testing.assert_allclose(sc.read(path).points, slicer.util.arrayFromModelPoints(node))

    warp = logic.addTransform("s2").GetTransformToParent()
    warped = [warp.TransformPoint(point) for point in result.template["ball"].points]
    np.testing.assert_allclose(warped, result.fitted("s2")["ball"].points, atol=0.1)

    logic.show(motion="From")
    host.save_scene(tmp_path / "scene.mrb")
    slicer.mrmlScene.Clear()
    assert (table.visible, panel.control("template kind").currentText) == (False, "mesh")
    host.load_scene(tmp_path / "scene.mrb")
    assert (table.visible, panel.control("template kind").currentText) == (True, "currents")
    assert_shows(slicer, logic, test.mean("a"))
    assert len(slicer.util.getNodesByClass("vtkMRMLModelNode")) == 4  # with both kinds of arrow

    logic.setTemplateKind("mesh")  # a result keeps its own kind
    logic.deleteResult(*logic.resultNodes())
    assert not slicer.util.getNodesByClass("vtkMRMLModelNode")
    logic.openResult(tmp_path / "result")
    rates = sc.cross_validate(result, by="group", folds="leave-one-out", progress=False)
    assert logic.crossValidate("group", folds="leave-one-out")["auc"] == rates.lda.auc


def test_a_scene_of_format_four_opens_whole(host, slicer, panel, tmp_path):
    host.load_scene(shutil.copy(Path(__file__).parents[1] / "stored/scene-4.mrb", tmp_path))
    assert panel.control("template kind").currentText == "currents"
    assert panel.control("outliers").item(0, 0).text() == "3.48"
    firsts = [diracs(slicer, node)[0][0] for node in panel.logic.modelNodes().values()]
    mean_b = [(10.0536, 15.5516, -0.0387), (1.0347, -2.6899, 5.1678)]  # from compare, at the time
    np.testing.assert_allclose(firsts, mean_b, atol=1e-3)
    assert panel.logic.state.node("differences")
    panel.logic.show(motion="Onto s2", position=1, colouring="Departure")
    panel.logic.saveResult(tmp_path / "result")
    assert_shows(slicer, panel.logic, sc.load(tmp_path / "result").fitted("s2"))
