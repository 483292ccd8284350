from pathlib import Path

import numpy as np
import pytest
from support.controls import QUICK, SITE, controls, person

import shapecomplex as sc
from shapecomplex.io.study.demo import write_demo
from shapecomplex.shapes.polydata import to_polydata
from shapecomplex.shapes.sides import mirror_image


def segmentation(slicer, name, shapes):
    node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSegmentationNode", name)
    node.CreateDefaultDisplayNodes()
    node.GetSegmentation().SetSourceRepresentationName("Closed surface")
    for structure, shape in shapes.items():
        node.AddSegmentFromClosedSurfaceRepresentation(to_polydata(shape), structure)
    return node


def points_of(slicer, node):
    return slicer.util.arrayFromModelPoints(node).copy()


def test_from_a_table_of_controls_to_a_patients_map_in_a_saved_scene(
    host, slicer, panel, tmp_path, monkeypatch
):
    import qt

    logic, folder = panel.logic, tmp_path / "norms"
    assert not panel.control("Assess").enabled and not panel.control("Make norms...").enabled
    logic.loadTable(write_demo(controls(), tmp_path, False))
    logic.fit(**QUICK)
    monkeypatch.setattr(qt.QFileDialog, "getExistingDirectory", lambda *_: str(folder))
    panel.control("allow for").setText("age, sex")
    host.click(panel, "Make norms...")
    assert "from 24 controls, allowing for age and sex" in panel.control("norms").text
    assert "Load the patient's" in panel.control("no patient").text
    assert not panel.control("Assess").enabled

    shapes = person(100, 70, dent=3)
    node = segmentation(
        slicer, "Ms <b>", {f"Right {name.title()}": own for name, own in shapes.items()}
    )
    host.idle()
    assert panel.control("patient's egg").currentText == "Right Egg"
    host.click(panel, "Assess")
    assert "Give the patient's age and sex" in panel.control("problems").text
    panel.control("patient's age").setText("70")
    panel.control("patient's sex").setCurrentText("F")
    host.click(panel, "Assess")
    assert panel.control("finding").text.startswith("Ms <b>: This anatomy is unusual")
    assert "no diagnosis" in panel.control("patient details").text

    study = sc.Study({"p": shapes}, {"age": {"p": 70}, "sex": {"p": "F"}})
    one, egg = sc.assess(sc.load(folder), study)["p"], logic.patientNodes()[0]
    np.testing.assert_allclose(points_of(slicer, egg), one.observed["egg"].points, atol=0.05)
    z = slicer.util.arrayFromModelPointData(egg, "ShapeComplex")
    np.testing.assert_allclose(z, one.maps["egg"].z, atol=0.3)
    assert not node.GetDisplayNode().GetVisibility3D()
    assert not logic.modelNodes()["egg"].GetDisplayNode().GetVisibility()
    outline = slicer.util.getNode("Ms <b> egg, expected").GetDisplayNode()
    assert outline.GetVisibility2D() and not outline.GetVisibility3D()
    red, _, blue = host.pixels().reshape(-1, 3).astype(int).T
    assert (blue > red + 60).any() and np.linalg.norm(
        one.expected["egg"].points[z.argmin()] - SITE
    ) < 4
    assert "Ms &lt;b&gt;" in logic.openPatientPage().read_text("utf-8")

    for show, shown in (
        (lambda: logic.show(position=1), [0, 1]),
        (lambda: logic.showPatient(1), [1, 0]),
    ):
        show()
        assert [
            n.GetDisplayNode().GetVisibility() for n in (egg, logic.modelNodes()["egg"])
        ] == shown

    host.save_scene(tmp_path / "scene.mrb")
    slicer.mrmlScene.Clear()
    assert panel.control("finding").isHidden()
    host.load_scene(tmp_path / "scene.mrb")
    assert "unusual" in panel.control("finding").text
    panel.control("patient slider").setValue(0)
    egg = logic.patientNodes()[0]
    np.testing.assert_allclose(points_of(slicer, egg), one.expected["egg"].points, atol=0.05)
    panel.control("patient map").setCurrentText("z of displacement, where significant")
    marked = np.isfinite(slicer.util.arrayFromModelPointData(egg, "ShapeComplex"))
    assert 0 < marked.mean() < 0.3
    host.click(panel, "Page")
    assert "Ms &lt;b&gt;" in Path(panel.control("page file").text.split(": ")[1]).read_text("utf-8")
    segmentation(slicer, "Another", shapes)
    host.idle()
    panel.control("patient's age").setText("70")
    panel.control("patient").setCurrentText("Another")
    assert panel.control("patient's age").text == ""
    host.click(panel, "Clear")
    assert slicer.util.getNode("Ms <b>").GetDisplayNode().GetVisibility3D()
    assert logic.patientNodes() == [] and panel.steps.shown.title == "Patient"

    other = segmentation(slicer, "Left", {name: mirror_image(own) for name, own in shapes.items()})
    with pytest.raises(sc.InputError, match='switch "Of the other side"'):
        logic.assess(other, {"age": 70, "sex": "F"})
    assert logic.assess(other, {"age": 70, "sex": "F"}, mirror=True)["p_value"] < 0.05
    mirrored = points_of(slicer, logic.patientNodes()[0]) * [-1, 1, 1]
    np.testing.assert_allclose(mirrored, one.observed["egg"].points, atol=0.05)
