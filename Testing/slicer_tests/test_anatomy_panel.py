import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy.spatial import KDTree
from support.scanned import BUMP, MARKER, write_scanned
from support.shapes import ellipsoid

import shapecomplex as sc
from shapecomplex.report.colours import GREY, UNCOVERED, channels
from shapecomplex.report.view import effect
from shapecomplex.shapes.polydata import to_polydata


@pytest.fixture(scope="module")
def scanned(tmp_path_factory):
    """A result without anatomy, whose maps are in the space of the mirrored subject."""
    files = tmp_path_factory.mktemp("scanned")
    table, poses = write_scanned(files)
    lines = [line.rsplit(",", 2)[0] for line in table.read_text().splitlines()]
    (files / "shapes.csv").write_text("\n".join(lines))
    study = sc.read_study(files / "shapes.csv", mirror={"side": "left"})
    result = sc.fit_atlas(study, iterations=10, deformation_width=6, progress=False)
    sc.compare(result, by="group", subject_space="s9")
    result.save(files / "result")
    return files, poses, result


def place_of(slicer, volume, chosen):
    """In RAS, of the voxels that a function of the values picks."""
    volume.GetIJKToRASMatrix(matrix := slicer.vtkMRMLTransformNode().GetMatrixTransformToParent())
    cells = np.argwhere(chosen(slicer.util.arrayFromVolume(volume)))[:, ::-1]
    return apply_affine(slicer.util.arrayFromVTKMatrix(matrix), cells)


def test_slicer_reads_a_map_onto_the_subjects_label_map(scanned, slicer):
    files, poses, _ = scanned
    paths = files / "s9_labels.nii", files / "result/compare/group/images/subjects/s9/normal.nii.gz"
    load = slicer.modules.volumes.logic().AddArchetypeVolume
    labels, shift = (load(str(path), path.name) for path in paths)
    assert np.linalg.det(nib.load(paths[0]).affine) < 0
    labelled, painted = (place_of(slicer, v, lambda a: a != 0) for v in (labels, shift))
    assert np.mean(KDTree(labelled).query(painted)[0] < 1e-3) > 0.97
    peak = place_of(slicer, shift, lambda values: values > 0.7 * values.max()).mean(axis=0)
    assert np.linalg.norm(peak - apply_affine(poses["s9"], BUMP)) < 3


def test_added_scans_lie_behind_the_slices_with_the_outlines_and_the_map(
    scanned, host, slicer, panel
):
    from host import strict_qt

    (files, poses, result), logic = scanned, panel.logic
    logic.openResult(files / "result")
    assert not panel.control("scan").enabled
    with host.slice_view() as view:
        strict_qt.answers.append(str(files / "study.csv"))
        host.click(panel, "Add anatomy...")
        assert panel.control("scan").checked and "differs" in panel.control("headline").text
        scan = view.GetBackgroundLayer().GetVolumeNode()
        spot = place_of(slicer, scan, lambda values: values > 0.8 * values.max()).mean(axis=0)
        to_template = np.linalg.solve(result.alignment("s0"), poses["s0"])
        assert spot == pytest.approx(apply_affine(to_template, MARKER), abs=1)
        assert np.ptp(host.slice_pixels(view)) > 50
    outlines = [slicer.util.getNode(f"nucleus, mean of {group}") for group in "ab"]
    fronts = [slicer.util.arrayFromModelPoints(node)[:, 1].max() for node in outlines]
    assert fronts[1] - fronts[0] > 1.5
    mapped = logic.modelNodes()["nucleus"].GetDisplayNode()
    assert mapped.GetVisibility2D() and mapped.GetScalarVisibility()
    assert "a in green, b in orange" in panel.control("key").text
    panel.control("scan").setChecked(False)
    assert not (scan.GetScene() or outlines[0].GetScene() or mapped.GetVisibility2D())


def test_a_subjects_own_shape_is_shown_over_its_fit(scanned, host, slicer, panel):
    files, _, result = scanned
    panel.logic.openResult(files / "result")
    host.click_row(panel, "whose", 3)
    assert "Add anatomy" in panel.control("own key").text
    assert "The fit to s3" in panel.control("position").text
    node = slicer.util.getNode("nucleus of s3 (own shape)")
    own, fit = map(slicer.util.arrayFromModelPoints, (node, panel.logic.modelNodes()["nucleus"]))
    given = sc.read(files / "s3_labels.nii#1").points
    assert apply_affine(result.alignment("s3"), own) == pytest.approx(given, abs=1e-3)
    assert KDTree(own).query(fit)[0].mean() < 0.8
    panel.logic.show("Mode 1")
    assert not node.GetScene()


@pytest.mark.parametrize("subject", ["s3", "s9"])  # the second is mirrored
def test_a_click_on_a_subject_shows_it_over_its_own_scan(scanned, host, slicer, panel, subject):
    (files, poses, result), logic = scanned, panel.logic
    logic.openResult(files / "result")
    logic.addAnatomy(files / "study.csv")
    logic.compare("group", permutations=99)  # the result that comes back must still know the files
    row = result.subjects.index(subject)
    with host.slice_view() as view:
        logic.show(scan=True)
        mean = view.GetBackgroundLayer().GetVolumeNode()
        host.click_row(panel, "whose", row)
        scan = view.GetBackgroundLayer().GetVolumeNode()
        assert scan.GetName() == f"scan of {subject} (aligned)"
        assert "Add anatomy" not in panel.control("own key").text
        spot = place_of(slicer, scan, lambda values: values > 0.8 * values.max()).mean(axis=0)
        to_template = np.linalg.solve(result.alignment("s0"), poses["s0"])
        assert spot == pytest.approx(apply_affine(to_template, MARKER), abs=1.5)
        own = slicer.util.getNode(f"nucleus of {subject} (own shape)")
        for node in (own, logic.modelNodes()["nucleus"]):
            assert node.GetDisplayNode().GetVisibility2D()
        host.click_row(panel, "whose", row)
        assert not (scan.GetScene() or own.GetScene())
        assert view.GetBackgroundLayer().GetVolumeNode() is mean
        logic.showSubject(subject)
        logic.show(scan=True)  # which must not come to lie behind that subject's outlines
        assert not slicer.util.getNodes("* (own shape)")


def test_a_scan_that_has_gone_is_named_and_the_shape_is_still_shown(scanned, slicer, panel):
    panel.logic.openResult(scanned[0] / "result")
    panel.presentation["scan_files"] = {"s3": str(scanned[0] / "gone.nii")}
    with pytest.raises(sc.InputError, match=r"scan of s3 cannot be shown: .*gone.nii is not there"):
        panel.logic.showSubject("s3")
    assert slicer.util.getNode("nucleus of s3 (own shape)")


def test_a_segmentation_is_shown_over_the_volume_that_it_was_drawn_on(slicer, panel):
    subjects, grid = {}, np.indices((90, 40, 40)).T
    for index in range(3):
        centre = np.array([18 + index, 20, 20 - index])
        values = 100 * (np.linalg.norm((grid - centre) / (9, 6, 4), axis=3) < 1).astype(np.int16)
        volume = slicer.util.addVolumeFromArray(values, np.eye(4), f"T1 {index}")
        node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSegmentationNode")
        node.SetReferenceImageGeometryParameterFromVolumeNode(volume)
        node.GetSegmentation().SetSourceRepresentationName("Closed surface")
        ball = ellipsoid((9, 6, 4))
        ball = ball.with_points(ball.points + centre)
        node.AddSegmentFromClosedSurfaceRepresentation(to_polydata(ball), "egg")
        subjects[f"s{index}"] = {"egg": (node, "egg")}
    panel.logic.setSubjects(subjects)
    panel.logic.fit(iterations=1)
    panel.logic.showSubject("s2")
    scan, own = map(slicer.util.getNode, ("T1 2 (aligned)", "egg of s2 (own shape)"))
    middle = slicer.util.arrayFromModelPoints(own).mean(axis=0)
    assert place_of(slicer, scan, lambda a: a > 50).mean(axis=0) == pytest.approx(middle, abs=0.2)
    assert scan.GetImageData().GetDimensions()[0] < 45  # what lies far away stays out
    volume.SetOrigin(5, 0, 0)
    with pytest.raises(sc.InputError, match="T1 2 has moved since the fit"):
        panel.logic.showSubject("s2")
    assert not scan.GetScene()


def test_what_a_map_leaves_out_is_not_the_grey_of_what_is_not_significant(
    scanned, host, slicer, panel
):
    def shares():
        pixels = host.pixels().reshape(-1, 3)
        hues = pixels / np.maximum(pixels.sum(axis=1, keepdims=True), 1)
        wanted = (np.divide(channels(c), sum(channels(c))) for c in (GREY, UNCOVERED))
        return [np.mean(np.abs(hues - hue).max(axis=1) < 0.004) for hue in wanted]

    logic = panel.logic
    logic.openResult(scanned[0] / "result")
    colouring = logic.viewer.presentation["colourings"][0][0]
    grey, green = shares()
    assert grey > 0.02 > 1e-4 > green
    points = logic.viewer.pose.template_points()
    colouring["uncovered"] = np.isnan(colouring["values"]) & (points[:, 1] < np.mean(points[:, 1]))
    logic.viewer.forget()
    node = logic.modelNodes()["nucleus"]
    assert min(shares()) > 0.005
    title = slicer.modules.colors.logic().GetColorLegendDisplayNode(node).GetTitleText()
    for line in ("b minus a", "grey: not significant", "green: not in this map"):
        assert line in title
    assert np.nanmin(slicer.util.arrayFromModelPointData(node, "ShapeComplex")) > -10


def test_the_figure_for_print_has_the_map_in_the_view(scanned, host, panel, tmp_path):
    from host import strict_qt

    panel.logic.openResult(scanned[0] / "result")
    panel.logic.show(colouring="Standardised effect")
    strict_qt.answers.append(str(tmp_path / "paper"))
    host.click(panel, "Figure for print...")
    assert (tmp_path / "paper.pdf").read_bytes().startswith(b"%PDF")
    assert "standardised effect" in panel.control("saved").text.lower()


def test_a_scene_of_format_seven_opens_whole(host, slicer, panel, tmp_path):
    host.load_scene(shutil.copy(Path(__file__).parents[1] / "stored/scene-7.mrb", tmp_path))
    assert "a (n = 4) and b (n = 4)" in panel.control("headline").text
    assert panel.control("scan").checked and "own shape of s1" in panel.control("own key").text
    panel.logic.show("From a to b")
    (scan,) = slicer.util.getNodesByClass("vtkMRMLScalarVolumeNode")
    assert slicer.util.arrayFromVolume(scan).max() > 40
    assert "a in green" in panel.control("key").text
    assert "mean scan of 8" in panel.logic.savePrintFigure(tmp_path / "figure.png", dpi=50)


def test_the_map_of_what_is_no_surface_is_painted_over_the_scan(host, slicer, panel):
    from shapecomplex.panels.scene import slices
    from shapecomplex.panels.scene.pose import Pose

    marks, affine = sc.Landmarks([(4, 6, 8), (12, 6, 2)]), np.diag([2.0, 2, 2, 1])
    state, scan = panel.logic.state, {"values": np.zeros((9, 9, 9)), "affine": affine}
    colouring = effect("Shift", "mm", np.array([[1.5, np.nan]]), True)
    pose = Pose({"template": {"marks": marks}, "motions": {}}, {})
    slices._paint(state, scan, pose, colouring, np.ones(2, bool))
    painted = place_of(slicer, state.node("scan-map"), lambda values: values != 0)
    assert painted.mean(axis=0) == pytest.approx(marks.points[0])
