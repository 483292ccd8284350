"""The module DoubleDiffeo. One fit, made through the panel, serves all of these."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from slicer_tests.controls import choose

import shapecomplex as sc
from shapecomplex.methods.double.demo import demo_circuits
from shapecomplex.pipeline.result import model_of
from shapecomplex.shapes.geometry import apply
from shapecomplex.shapes.polydata import to_polydata

ROOT = Path(__file__).parents[2]
WELL, ILL = "<b>well</b>", "$ill$; 5%"


def points(slicer, node):
    return slicer.util.arrayFromModelPoints(node).copy()


def visible(slicer):
    nodes = slicer.util.getNodesByClass("vtkMRMLModelNode")
    return {node.GetName() for node in nodes if node.GetDisplayNode().GetVisibility()}


@pytest.fixture(scope="module")
def built(session_host, tmp_path_factory):
    """A scene and its result folder, from nodes of which every other bundle is SlicerDMRI's."""
    import slicer
    from host import fibres

    from shapecomplex.panels.scene.state import remove_node

    host, folder = session_host, tmp_path_factory.mktemp("double")
    slicer.mrmlScene.Clear()
    panel = host.open_panel(host.double)
    study, inputs = demo_circuits(4, vertices=300, streamlines=60), []
    with pytest.MonkeyPatch.context() as patch:
        fibres.install(patch)
        for index, (subject, shapes) in enumerate(study.items()):
            for name, shape in shapes.items():
                kind = fibres.KIND if name == "bundle" and index % 2 else "vtkMRMLModelNode"
                inputs.append(slicer.mrmlScene.AddNewNodeByClass(kind, f"{subject}_{name}"))
                inputs[-1].SetAndObservePolyData(to_polydata(shape))
    host.click(panel, "Scene")
    panel.logic.setCovariate("group", {s: (WELL, ILL)[i > 3] for i, s in enumerate(study)})
    panel.control("metric").setEditText("cortex=landmark")
    typed = {"deformation_width": "14", "iterations": "4", "metric_width": "bundle=8,7,6"}
    for name, text in typed.items():
        panel.control(name).setText(text)
    panel.logic.state.set(question={"by": "group", "groups": [WELL, ILL]})
    for name in ("Build the atlas", "Cross-validate", "Compare"):
        host.click(panel, name)
        assert not panel.problems
    for node in inputs:
        remove_node(node)
    panel.logic.saveResult(folder / "result")
    host.save_scene(folder / "scene.mrb")
    panel.cleanup()
    panel.parent.hide()
    return folder


@pytest.fixture(scope="module")
def result(built):
    return sc.load(built / "result")


@pytest.fixture
def empty(host):
    with host.opened(host.double) as panel:
        yield panel


@pytest.fixture
def double(built, host, empty):
    host.load_scene(built / "scene.mrb")
    return empty


def test_the_fit_takes_the_form_and_each_deformation_is_compared(double, result):
    used = result.settings
    assert (used["metric"]["cortex"], used["metric_width"]["bundle"]) == ("landmark", (8, 7, 6))
    assert used["bayesian"]
    connectivity, shape = double.control("headline").text.splitlines()
    assert connectivity.startswith(f"Connectivity differs between {WELL} (n = 4) and {ILL}")
    assert "shape" in shape.lower()


def test_the_sliders_act_together_as_the_cascade_does(host, slicer, double, result):
    nodes, fit = double.logic.modelNodes(), model_of(result).fit
    before = host.pixels()
    choose(double.control("white_motion"), "Onto s08")
    choose(double.control("motion"), "Onto s08")
    double.control("white_slider").setValue(100)
    for name, shape in result.after_white("s08").items():
        np.testing.assert_allclose(points(slicer, nodes[name]), shape.points, atol=1e-3)
    double.control("slider").setValue(100)
    for name, shape in result.fitted("s08").items():
        shown = apply(result.alignment("s08"), points(slicer, nodes[name]))
        np.testing.assert_allclose(shown, shape.points, atol=0.05)
    assert (np.abs(host.pixels() - before).max(axis=2) > 20).sum() > 1000

    choose(double.control("motion"), "Onto s01")
    double.control("slider").setValue(100)
    momenta = {"white": fit.momenta["white"][7], "global": fit.momenta["global"][0]}
    exact = fit.atlas.deformed(momenta)["bundle"].points
    np.testing.assert_allclose(points(slicer, nodes["bundle"]), exact, atol=0.05)
    alone = [fit.atlas.deformed({n: own})["bundle"].points for n, own in momenta.items()]
    assert np.abs(sum(alone) - result.template["bundle"].points - exact).max() > 0.2
    assert double.logic.runner.job is None


def test_tubes_follow_the_prototypes_with_cross_sections_by_weight(slicer, double, result):
    double.control("white_slider").setValue(130)
    bundle = result.template["bundle"]
    lines = points(slicer, double.logic.modelNodes()["bundle"])
    tubes = points(slicer, slicer.util.getNode("bundle (double atlas, tubes)"))
    # Each tube has a ring of 8 points at each point of its line, and at each cap.
    starts = 8 * (bundle.offsets[:-1] + 2 * np.arange(len(bundle.weights)))
    rings = tubes[starts[:, None] + np.arange(8)]
    np.testing.assert_allclose(rings.mean(axis=1), lines[bundle.offsets[:-1]], atol=1e-3)
    areas = ((rings[:, 0] - rings.mean(axis=1)) ** 2).sum(axis=1)
    np.testing.assert_allclose(areas / areas.sum(), bundle.weights / bundle.weights.sum(), 1e-2)


def test_colours_show_the_density_of_the_ends_and_the_displacement(slicer, double, result):
    def values(name):
        return slicer.util.arrayFromModelPointData(double.logic.modelNodes()[name], "ShapeComplex")

    assert double.control("colouring").currentText == "Ends of bundle, as it moves"
    choose(double.control("white_motion"), "Mode 1")
    for sd in (-2, 1):
        double.control("white_slider").setValue(100 * sd)
        density = result.end_density(result.mode(0, sd, deformation="white"))["bundle"]
        np.testing.assert_allclose(values("cortex"), density["cortex"], atol=1e-2)
    choose(double.control("colouring"), "Distance")
    moved = result.mode(0, 1, deformation="white")["bundle"].points
    choose(double.control("motion"), "Onto")
    np.testing.assert_allclose(
        values("bundle"),
        np.linalg.norm(moved - result.template["bundle"].points, axis=1),
        atol=0.01,
    )
    double.logic.show(motion="Mode 1", colouring="Shape: displacement per")
    ends = [result.mode(0, sd)["nucleus"].points for sd in (-3, 3)]
    np.testing.assert_allclose(
        values("nucleus"), np.linalg.norm(ends[1] - ends[0], axis=1) / 6, atol=1e-4
    )
    double.logic.show(motion="From", deformation="white", colouring=f"Ends of bundle in {ILL}")
    cortex = double.logic.modelNodes()["cortex"]
    legend = slicer.modules.colors.logic().GetColorLegendDisplayNode(cortex)
    assert r"\$ill\$" in legend.GetTitleText()
    with pytest.raises(sc.InputError, match='Did you mean "white"'):
        double.logic.show(position=1, deformation="whte")


def test_plots_momenta_and_exports(host, slicer, double, result, tmp_path):
    table, chart = double.logic.showRoc()
    assert [chart.GetNthPlotSeriesNode(i).GetName() for i in range(4)] == [
        "connectivity: LDA",
        "global deformation: LDA",
        "single deformation of everything",
        "single deformation of the bundles",
    ]
    table, chart = double.logic.showScores()
    axes = chart.GetXAxisTitle(), chart.GetYAxisTitle()
    assert axes == ("connectivity mode 1", "shape mode 1")
    assert slicer.util.arrayFromTableColumn(table, axes[0]).std(ddof=1) == pytest.approx(1)
    for name in ("overlay", "arrows"):
        double.control(name).click()
    assert (double.control("white_slider").value, double.control("slider").value) == (100, 100)
    assert len([name for name in visible(slicer) if "momenta" in name]) == 2

    double.logic.saveMeshes(tmp_path)
    saved = sc.read(tmp_path / "bundle.vtk")
    np.testing.assert_allclose(saved.points, points(slicer, double.logic.modelNodes()["bundle"]))
    np.testing.assert_allclose(saved.weights, result.template["bundle"].weights)

    assert "global deformation" in double.control("transform note").text
    host.click(double, "Add transform")
    warp = slicer.util.getNode("template to s01 (global deformation)").GetTransformToParent()
    moved = [warp.TransformPoint(point) for point in result.template["cortex"].points]
    np.testing.assert_allclose(moved, result.fitted("s01")["cortex"].points, atol=0.1)
    host.click(double, "Delete result")
    assert not slicer.util.getNodesByClass("vtkMRMLModelNode")


def test_with_slicerdmri_bundles_are_its_nodes(host, slicer, double, result, monkeypatch, tmp_path):
    from host import fibres
    from vtkmodules.util.numpy_support import vtk_to_numpy

    from shapecomplex.panels.scene.export import export

    fibres.install(monkeypatch)
    double.logic.show(colouring="By structure")
    node = double.logic.modelNodes()["bundle"]
    assert (node.GetClassName(), node.GetDisplayNode().mode) == (fibres.KIND, "solid")
    double.logic.show(colouring="Distance", position=1, deformation="white")
    drawn = vtk_to_numpy(node.GetFilteredPolyData().GetPoints().GetData())
    np.testing.assert_array_equal(drawn, points(slicer, node))
    display = node.GetDisplayNode()
    assert (display.mode, display.GetAutoScalarRange()) == ("scalar data", False)
    as_input = sc.read(export(node, None, tmp_path / "input"))
    np.testing.assert_allclose(as_input.weights, result.template["bundle"].weights)
    host.click(double, "Delete result")
    assert not slicer.util.getNodesByClass("vtkMRMLDiffusionTensorDisplayPropertiesNode")


def test_both_modules_share_a_scene_and_take_turns(host, slicer, double, panel, built, tmp_path):
    double.control("white_slider").setValue(100)
    double.logic.modelNodes()["nucleus"].SetDisplayVisibility(False)
    ours, bundle = visible(slicer), points(slicer, double.logic.modelNodes()["bundle"])
    with pytest.raises(sc.InputError, match="Open it in the module DoubleDiffeo"):
        panel.logic.openResult(built / "result")
    with pytest.raises(sc.InputError, match="its own module, DoubleDiffeo"):
        panel.logic.selectResult(*double.logic.resultNodes())
    shutil.unpack_archive(ROOT / "Testing/stored/result-1.zip", tmp_path / "single")
    panel.logic.openResult(tmp_path / "single")
    theirs = visible(slicer)
    assert theirs == {node.GetName() for node in panel.logic.modelNodes().values()}
    host.save_scene(tmp_path / "both.mrb")
    slicer.mrmlScene.Clear()
    host.load_scene(tmp_path / "both.mrb")
    assert visible(slicer) == theirs
    double.enter()
    assert visible(slicer) == ours
    np.testing.assert_allclose(points(slicer, double.logic.modelNodes()["bundle"]), bundle)
    panel.logic.show(position=0.5)
    assert visible(slicer) == theirs


def test_the_example_is_listed_with_its_metric_and_three_widths(host, empty, panel):
    host.click(empty, "Example")
    assert empty.control("summary").text.startswith("16 subjects, with cortex, nucleus, bundle. No")
    assert empty.control("metric").lineEdit().placeholderText == "cortex=landmark"
    widths = empty.control("metric_width").placeholderText
    assert re.fullmatch(r"automatic: nucleus=[\d.]+; bundle=[\d.]+, [\d.]+, [\d.]+", widths)
    assert panel.control("subjects").rowCount == 0
    empty.logic.leaveOut(columns=["bundle", "cortex"])
    assert "bundle" in " ".join(empty.logic.check())


def test_the_forms_take_switches_shares_and_three_widths(panel, empty):
    assert [own.control("bayesian").currentText for own in (panel, empty)] == ["no", "yes"]
    assert panel.control("tolerance").placeholderText == "0.05"
    choose(panel.control("bayesian"), "yes")
    choose(panel.control("metric"), "weighted")
    panel.control("tolerance").setText("0.1")
    panel.control("metric_width").setText("a=7,10,5, b=3")
    kind, problems = panel.logic.method.settings, sc.errors.Problems()
    given = kind.checked(panel.settings.given(), ["a", "b"], problems)
    assert (given.bayesian, given.tolerance, given.metric) == (True, 0.1, "weighted-current")
    assert given.metric_width == {"a": (7, 10, 5), "b": 3}
    choose(panel.control("metric"), "automatic")
    assert "metric" not in panel.settings.given()
    assert empty.settings.given() == {}


def test_a_scene_of_format_two_opens_whole(host, slicer, empty, tmp_path):
    host.load_scene(shutil.copy(ROOT / "Testing/stored/scene-2.mrb", tmp_path))
    mean = json.loads((ROOT / "Testing/stored/values-2.json").read_bytes())["mean_b"]
    choose(empty.control("motion"), "Onto")  # at its start, so that shape moves nothing
    np.testing.assert_allclose(points(slicer, empty.logic.modelNodes()["bundle"])[:3], mean, 1e-4)
    empty.control("white_slider").setValue(0)
    assert np.abs(points(slicer, empty.logic.modelNodes()["bundle"])[:3] - mean).max() > 0.05
    assert empty.logic.showRoc()[1].GetNumberOfPlotSeriesNodes() == 3
