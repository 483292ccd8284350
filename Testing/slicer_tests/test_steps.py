"""A panel leads from its question to a finding, one step at a time."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from application.navigation import main_button, reveal
from support.scanned import write_scanned
from support.shapes import ellipsoid

import shapecomplex as sc
from shapecomplex.worker import PRESENTATION_VERSION

STORED = Path(__file__).parents[1] / "stored"
DENTS = {
    "big": np.array([0.0, 0, -1]),
    "small": np.array([-1.0, 0, 0]),
}  # the second faces the first


def follow(host, panel, count):
    """Presses that button so often, and returns the steps that this led to."""
    titles = []
    for _ in range(count):
        host.click(panel, main_button(panel))
        assert not panel.problems
        assert [page for page in panel.pages if page.box.visible] == [panel.steps.shown]
        titles.append(panel.steps.shown.title)
    return titles


def load(host, tmp_path, version):
    host.load_scene(shutil.copy(STORED / f"scene-{version}.mrb", tmp_path))
    host.idle()


def test_the_coloured_button_alone_leads_from_the_subjects_to_the_report(
    host, panel, nuclei, tmp_path
):
    from shapecomplex.io.study.demo import write_demo

    assert not panel.control("Next: build").enabled
    panel.logic.loadTable(write_demo(nuclei, tmp_path, False))
    for name, text in {"iterations": "2", "deformation_width": "8"}.items():
        panel.control(name).setText(text)
    assert follow(host, panel, 3) == ["Build", "Compare", "Explore"]
    host.idle()
    headline, slider = panel.control("headline"), panel.control("slider")
    assert "differs" in headline.text and headline.y < slider.y
    assert follow(host, panel, 2) == ["Export", "Export"]
    assert "report.html" in panel.control("saved").text

    panel.logic.setCovariate("age", {f"s{index}": 60 + index**2 % 7 for index in range(8)})
    panel.logic.leaveOut("s7")
    assert panel.control("caution").visible  # also beside the exports
    panel.logic.compare("group", adjust="age")
    assert panel.control("where").text.startswith("Adjusted for age, without s7.")
    notes = " ".join(panel.presentation["notes"])
    assert "after the fit: age." in notes and "no value" not in notes
    assert panel.control("whose").item(1).text().startswith("s1 (b): fitted to")


def test_the_example_for_one_patient_ends_in_a_finding(host, panel, tmp_path):
    from host import strict_qt

    host.click(panel, "One patient")
    assert main_button(panel) == "Open norms..."
    host.click(panel, "Example")
    for name, text in {"iterations": "4", "deformation_width": "9"}.items():
        panel.control(name).setText(text)
    assert follow(host, panel, 2) == ["Build", "Norms"]
    strict_qt.answers.append(tmp_path)
    panel.control("allow for").setText("age")
    assert follow(host, panel, 1) == ["Patient"]
    assert panel.control("patient").currentText == "Example patient, age 71"
    panel.control("patient's age").setText("71")
    assert follow(host, panel, 1) == ["Finding"]
    assert "unusual" in panel.control("finding").text
    assert "Assessed with age 71." in panel.control("patient details").text
    nodes = panel.logic.patientNodes()[0], panel.logic.modelNodes()["hippocampus"]
    for question, step, shown in (("Compare groups", "Compare", 1), ("One patient", "Finding", 0)):
        host.click(panel, question)
        assert panel.steps.shown.title == step
        assert [node for node in nodes if node.GetDisplayVisibility()] == [nodes[shown]]


@pytest.mark.parametrize(
    ("version", "question", "step"),
    [(1, "Compare groups", "Explore"), (6, "One patient", "Finding")],
)
def test_a_scene_opens_where_its_work_has_come(
    host, slicer, panel, tmp_path, version, question, step
):
    load(host, tmp_path, version)
    assert panel.control(question).checked and panel.steps.shown.title == step
    slicer.mrmlScene.Clear()
    assert panel.control("Compare groups").checked and panel.steps.shown.title == "Subjects"


def test_the_question_and_the_kind_of_template_follow_each_other(host, panel, tmp_path):
    load(host, tmp_path, 1)
    host.click(panel, "Change over time")
    assert panel.logic.method.name == "longitudinal"
    assert panel.steps.shown.title == "Subjects"  # the result there answers another question
    assert panel.control("template kind").isHidden()
    reveal(panel, "headline")
    assert panel.control("caution").visible and "another question" in panel.control("caution").text
    panel.logic.setTemplateKind("currents")
    assert panel.control("Compare groups").checked and panel.steps.shown.title == "Explore"
    host.click(panel, "One patient")
    assert panel.logic.method.name == "currents"


def test_label_maps_under_the_heading_scan_are_named_among_the_structures(panel, tmp_path):
    table = write_scanned(tmp_path, 3)[0]
    panel.logic.loadTable(table)
    assert "with nucleus, satellite." in panel.control("summary").text
    table.write_text(table.read_text().replace("_T1w", "_labels"))
    panel.logic.loadTable(table)
    assert "with nucleus, satellite, scan." in panel.control("summary").text


def test_leaving_the_step_stops_the_slider(host, panel, tmp_path):
    load(host, tmp_path, 1)
    host.click(panel, "Play")
    host.click(panel, "Next: export")
    assert panel.control("Play").text == "Play"


@pytest.fixture(scope="module")
def dented(tmp_path_factory):
    """One dent is underneath, and the other looks at its neighbour across a narrow gap."""
    random, shapes = np.random.default_rng(0), {}
    balls = {"big": ((12, 12, 12), 0), "small": ((7, 7, 7), 24)}
    for index in range(16):
        shapes[f"s{index}"] = own = {}
        for name, (radii, x) in balls.items():
            ball = ellipsoid(radii, count=300)
            outward = ball.points / radii
            depth = 2 * (index % 2) * np.exp(-((outward - DENTS[name]) ** 2).sum(axis=1) / 0.25)
            points = ball.points - outward * depth[:, None] + (x, 0, 0)
            own[name] = ball.with_points(points * random.normal(1, 0.01, 3))
    study = sc.Study(shapes, {"group": {s: "ab"[i % 2] for i, s in enumerate(shapes)}})
    result = sc.fit_atlas(study, iterations=10, deformation_width=5, align="none", progress=False)
    test = sc.compare(result, by="group")
    result.save(folder := tmp_path_factory.mktemp("dented"))
    return folder, test.regions


def test_a_click_on_a_region_shows_it_in_the_middle_of_the_view(host, panel, dented):
    from shapecomplex.panels.scene import camera

    folder, regions = dented
    panel.logic.openResult(folder)
    inward = {r.structure: (row, r) for row, r in enumerate(regions) if r.direction == "inward"}
    assert inward.keys() == DENTS.keys()
    for name, (row, region) in inward.items():
        panel.logic.show("Mode 1", colouring="By structure")
        host.click_row(panel, "regions", row)
        line = panel.control("regions").item(row).text()
        assert line == f"{row + 1}. {name}: inward by {-region.effect:.2g} mm ({region.place})"
        assert panel.control("colouring").currentText == "Outward shift, where significant"
        focus = camera.camera_node().GetFocalPoint()
        assert focus == pytest.approx(region.peak, abs=1.5)
        red, _, blue = host.pixels()[235:245, 315:325].mean(axis=(0, 1))
        assert blue > 1.5 * red  # neither grey nor the background


def test_regions_are_listed_only_under_their_own_significant_headline(panel, dented):
    logic = panel.logic
    logic.openResult(dented[0])
    logic.crossValidate("group", folds="leave-one-out", permutations=19)
    assert logic.regions()
    (table := dented[0].with_name("sex.csv")).write_text(
        "subject,sex\n" + "".join(f"s{i},{'FM'[i // 8]}\n" for i in range(16))
    )
    logic.addCovariates(table)
    logic.crossValidate("sex", folds="leave-one-out", permutations=19)
    assert logic.regions() == []
    result = sc.load(dented[0])
    (test,), measure = result._findings, result._model.measures["global"]
    assert test.listed_regions(measure, False)
    assert replace(test, p_value=0.06).listed_regions(measure, False) == []


def test_a_patient_is_never_drawn_over_the_scan_of_a_subject(host, slicer, panel, tmp_path):
    load(host, tmp_path, 6)
    panel.logic.showSubject(panel.presentation["subjects"][0])
    assert slicer.util.getNodes("* (own shape)")
    panel.logic.showPatient(1)
    assert not slicer.util.getNodes("* (own shape)")
    assert panel.logic.patientNodes()[0].GetDisplayVisibility()


def test_only_a_point_on_a_course_counts_as_a_visits_fit(host, panel, tmp_path):
    from shapecomplex.panels.scene.pose import fit_of

    load(host, tmp_path, 6)
    panel.logic.showSubject(visit := panel.presentation["subjects"][1])
    assert (
        panel.control("motion").currentText
        == f"Person {panel.presentation['covariates']['person'][visit]}"
    )
    assert fit_of(panel.presentation, visit, 1.5 * panel.logic.viewer.pose.points()) == {}


def test_opening_a_panel_flashes_no_other_window(host):
    from host.strict_qt import QtCore, application

    shown = []

    class Watcher(QtCore.QObject):
        def eventFilter(self, target, event):
            if event.type() == QtCore.QEvent.Show and target.isWidgetType() and target.isWindow():
                shown.append(target)
            return False

    application.installEventFilter(watcher := Watcher())
    with host.opened(host.module), host.opened(host.mixture):
        application.removeEventFilter(watcher)
    assert len(shown) == 2


def test_a_result_without_regions_offers_none(host, panel, tmp_path):
    load(host, tmp_path, 1)
    assert not panel.control("regions").visible
    with pytest.raises(sc.InputError, match="No region"):
        panel.logic.showRegion()


@pytest.mark.parametrize("version", range(1, PRESENTATION_VERSION + 1))
def test_a_panel_that_opens_after_its_scene_shows_the_subjects(host, tmp_path, version):
    load(host, tmp_path, version)
    with host.opened({2: host.double, 3: host.mixture}.get(version, host.module)) as panel:
        assert panel.control("whose").count == len(panel.presentation["subjects"]) > 0


def test_a_scene_of_format_nine_opens_whole(host, slicer, panel, tmp_path):
    load(host, tmp_path, 9)
    assert panel.control("regions").count == len(panel.logic.regions()) > 0
    assert (
        slicer.util.arrayFromVolume(scan := slicer.util.getNode("scan of s1 (aligned)")).max() > 50
    )
    assert panel.presentation["scan_files"]["s1"].endswith("s1_T1w.nii")
    panel.logic.showRegion(0)
    assert not scan.GetScene()
    assert panel.control("colouring").currentText.endswith("where significant")


def test_warnings_can_be_read_on_a_light_and_on_a_dark_style(host, panel):
    from host.strict_qt import QtGui, application, raw

    def luminance(colour):
        values = np.array(colour.getRgbF()[:3])
        return ((values + 0.055) / 1.055) ** 2.4 @ (0.2126, 0.7152, 0.0722) + 0.05

    before = application.palette()
    host.click(panel, "Scene")
    try:
        for window in map(QtGui.QColor, ("#323232", "#ffffff")):
            application.setPalette(QtGui.QPalette(window))
            host.idle()
            text = raw(panel.control("problems")).palette().color(QtGui.QPalette.WindowText)
            assert abs(np.log(luminance(text) / luminance(window))) > np.log(4.5)
    finally:
        application.setPalette(before)
