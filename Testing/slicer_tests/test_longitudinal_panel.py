import shutil
from pathlib import Path

import numpy as np
import pytest
from support.visits import growing_marks, people

import shapecomplex as sc
from shapecomplex.io.study.demo import write_demo

KIND = "change over time"


def shown(slicer, logic):
    return slicer.util.arrayFromModelPoints(logic.modelNodes()["marks"]).copy()


def test_from_the_question_to_a_sequence_in_a_saved_scene(host, slicer, panel, tmp_path):
    logic = panel.logic
    assert panel.control("time").isHidden()
    host.click(panel, "Change over time")
    logic.loadTable(write_demo(people(growing_marks(), 10), tmp_path, False))
    assert 'time, with "Time"' in panel.control("summary").text
    panel.control("time").setCurrentText("age")
    panel.control("person").setCurrentText("person")
    host.click(panel, "Build the atlas")
    assert "changes the radius of marks by +" in panel.control("fitted").text
    assert (
        panel.control("by").currentText != "person" and " scans, " in panel.control("fitted").text
    )
    panel.control("by").setCurrentText("group")
    host.click(panel, "Compare")
    assert "rate of change in shape differs" in panel.control("headline").text
    assert panel.control("Add sequence").isHidden()
    with pytest.raises(sc.InputError, match="no course in time"):
        logic.addSequence()
    assert {"The mean course", "The course of b", "Person p03"} <= set(logic.motions())
    assert panel.control("by").findText("mean age") >= 0

    logic.saveResult(tmp_path / "result")
    result = sc.load(tmp_path / "result")
    ages = result.table().query("group == 'b'").age
    course = [result.at(t, by="group", group="b")["marks"].points for t in (ages.min(), ages.max())]
    panel.control("motion").setCurrentText("The course of b")
    np.testing.assert_allclose(shown(slicer, logic), course[0], atol=1e-3)
    panel.control("slider").setValue(100)
    np.testing.assert_allclose(shown(slicer, logic), course[1], atol=1e-3)
    assert panel.control("position").text == f"Age {ages.max():.2f}"
    host.click(panel, "Play")
    host.idle(150)
    host.click(panel, "Play")
    assert panel.control("slider").value < 100

    host.click(panel, "Add sequence")
    host.save_scene(tmp_path / "scene.mrb")
    slicer.mrmlScene.Clear()
    host.load_scene(tmp_path / "scene.mrb")
    (browser,) = slicer.util.getNodesByClass("vtkMRMLSequenceBrowserNode")
    sequence = browser.GetMasterSequenceNode()
    assert sequence.GetIndexName() == "age" and sequence.GetNumberOfDataNodes() == 21
    assert float(sequence.GetNthIndexValue(20)) == pytest.approx(ages.max())
    for item, points in zip((0, 20), course, strict=True):
        browser.SetSelectedItemNumber(item)
        proxy = browser.GetProxyNode(sequence)
        np.testing.assert_allclose(slicer.util.arrayFromModelPoints(proxy), points, atol=1e-3)


def test_a_scene_of_format_six_opens_whole(host, slicer, panel, tmp_path):
    host.load_scene(shutil.copy(Path(__file__).parents[1] / "stored/scene-6.mrb", tmp_path))
    assert "rate of change in shape differs" in panel.control("headline").text
    panel.logic.show("The course of b", 0)
    first = shown(slicer, panel.logic)
    panel.logic.show(position=1)
    assert (np.ptp(shown(slicer, panel.logic), axis=0) > 1.05 * np.ptp(first, axis=0)).all()
    assert "This anatomy is unusual" in panel.control("finding").text
    observed = slicer.util.arrayFromModelPoints(egg := panel.logic.patientNodes()[0]).copy()
    panel.logic.showPatient(0)
    assert np.abs(slicer.util.arrayFromModelPoints(egg) - observed).max() > 2
    assert "no diagnosis" in panel.logic.openPatientPage().read_text("utf-8")


def test_the_example_fills_in_its_columns(host, panel):
    panel.logic.setTemplateKind(KIND)
    host.click(panel, "Example")
    assert panel.settings.given() == {"time": "years", "person": "person"}
    assert "No problems" in panel.control("summary").text
    panel.logic.setTemplateKind("mesh")
    assert panel.settings.given() == {}
