"""The module HybridMixtureRegistration. One fit, made through the panel, serves all of these."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from files.tensor_samples import degrees
from scipy.spatial import KDTree
from slicer_tests.controls import choose
from slicer_tests.tensor_nodes import add_scan

import shapecomplex as sc
from shapecomplex.io.study.demo import write_demo
from shapecomplex.methods.mixture.demo import demo_tensors
from shapecomplex.pipeline.result import findings_of, model_of
from shapecomplex.shapes.geometry import apply, unit

ROOT = Path(__file__).parents[2]


def glyphs(slicer, panel):
    """Their centres and axes."""
    ends = slicer.util.arrayFromModelPoints(panel.logic.modelNodes()["callosum"]).astype(float)
    return (ends[::2] + ends[1::2]) / 2, unit(ends[1::2] - ends[::2])


def shown(slicer, panel):
    """What the display takes its colours from, by component."""
    node = panel.logic.modelNodes()["callosum"]
    name = node.GetDisplayNode().GetActiveScalarName()
    return slicer.util.arrayFromModelPointData(node, name)[::2].copy()


def values_at(slicer, volume, points):
    from vtkmodules.vtkCommonMath import vtkMatrix4x4

    matrix = vtkMatrix4x4()
    volume.GetRASToIJKMatrix(matrix)
    cells = np.rint(apply(slicer.util.arrayFromVTKMatrix(matrix), points)).astype(int)
    return slicer.util.arrayFromVolume(volume).T[tuple(cells.T)]


@pytest.fixture(scope="module")
def study():
    return demo_tensors(5, voxel=4, drop=0.3)


@pytest.fixture(scope="module")
def built(session_host, study, tmp_path_factory):
    """A scene and its result folder, from tensor nodes with label maps and segmentations."""
    import slicer

    from shapecomplex.panels.scene.state import remove_node

    host, folder, inputs = session_host, tmp_path_factory.mktemp("mixture"), []
    slicer.mrmlScene.Clear()
    panel = host.open_panel(host.mixture)
    for index, (subject, regions) in enumerate(study.items()):
        inputs += add_scan(slicer, folder, subject, regions["callosum"], as_segment=index % 2)
    host.click(panel, "Scene")
    panel.logic.setCovariate("group", study.covariates["group"])
    for name, text in {"components": "callosum=60", "iterations": "5"}.items():
        panel.control(name).setText(text)
    for name in ("Build the template", "Compare"):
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
    with host.opened(host.mixture) as panel:
        yield panel


@pytest.fixture
def mixture(built, host, empty):
    host.load_scene(built / "scene.mrb")
    return empty


def test_the_fit_takes_the_nodes_and_the_form(mixture, study, result):
    for subject, regions in model_of(result).study.items():
        found, wanted = regions["callosum"], study[subject]["callosum"]
        gaps, nearest = KDTree(found.points).query(wanted.points)
        assert (len(found.points), gaps.max() < 1e-3) == (len(wanted.points), True)
        assert degrees(found.axes[nearest], wanted.axes).max() < 0.01
        np.testing.assert_allclose(found.values[nearest], wanted.values, atol=1e-4)
    assert (result.settings["components"], result.settings["iterations"]) == ({"callosum": 60}, 5)
    fa, orientation = mixture.control("headline").text.splitlines()
    assert fa.startswith("FA differs between control (n = 5) and patient")
    assert "orientation" in orientation
    assert "measurement frame: s01_dti, s02_dti" in result.notes[0]
    table = mixture.control("quality")
    errors = [result.quality[f"s0{i}"]["callosum"]["fa_rmse"] for i in range(1, 6)]
    assert table.verticalHeaderItem(0).text() == "callosum\ncontrol"
    assert float(table.item(0, 2).text().split()[0]) == pytest.approx(np.mean(errors), rel=0.05)


def test_a_subject_is_shown_over_its_own_fa_and_the_map_then_comes_back(host, slicer, mixture):
    with host.slice_view() as view:
        painted = mixture.logic.addMap()
        host.click_row(mixture, "whose", 6)
        fa = view.GetBackgroundLayer().GetVolumeNode()
        assert (
            fa.GetName() == "FA of s07 (aligned)" and not view.GetForegroundLayer().GetVolumeNode()
        )
        own = slicer.util.arrayFromModelPoints(slicer.util.getNode("callosum of s07 (own shape)"))
        fa.GetRASToIJKMatrix(matrix := slicer.vtkMRMLTransformNode().GetMatrixTransformToParent())
        to_voxels = slicer.util.arrayFromVTKMatrix(matrix)
        at = (own[::2] + own[1::2]) / 2 @ to_voxels[:3, :3].T + to_voxels[:3, 3]
        np.testing.assert_allclose(at, np.rint(at), atol=0.01)  # each line is a voxel of the scan
        assert slicer.util.arrayFromVolume(fa).T[tuple(np.rint(at).astype(int).T)].min() > 0.1
        host.click_row(mixture, "whose", 6)
        assert view.GetForegroundLayer().GetVolumeNode() is painted


def test_the_slider_takes_the_glyphs_onto_a_subject(host, slicer, mixture, result):
    choose(mixture.control("motion"), "Onto s07")
    assert mixture.control("colouring").currentText == "Direction"
    template, fitted = result.template["callosum"], result.fitted("s07")["callosum"]
    centres, axes = glyphs(slicer, mixture)
    np.testing.assert_allclose(centres, template.points, atol=1e-3)
    assert degrees(axes, template.axes).max() < 0.1
    red, green, blue = host.pixels().reshape(-1, 3).T
    assert ((red > 200) & (green < 100) & (blue < 150)).sum() > 500  # from left to right

    mixture.control("slider").setValue(100)
    (centres, axes), alignment = glyphs(slicer, mixture), result.alignment("s07")
    known = np.isfinite(fitted.values)
    np.testing.assert_allclose(apply(alignment, centres), fitted.points, atol=1e-3)
    assert degrees(unit(axes @ alignment[:3, :3].T)[known], fitted.axes[known]).max() < 0.1
    np.testing.assert_allclose(shown(slicer, mixture), 255 * np.abs(axes), atol=0.6)
    choose(mixture.control("colouring"), "FA, as it moves")
    np.testing.assert_allclose(shown(slicer, mixture), fitted.values, atol=1e-5)
    choose(mixture.control("colouring"), "Distance from")
    moved = np.linalg.norm(centres - template.points, axis=1)
    np.testing.assert_allclose(shown(slicer, mixture), moved, atol=1e-3)
    assert mixture.logic.runner.job is None


def test_colours_show_the_groups_their_difference_and_p(slicer, mixture, result):
    fa = np.array([result.fitted(subject)["callosum"].values for subject in result.subjects])
    whole = np.isfinite(fa).all(axis=0)
    means = fa[:5, whole].mean(axis=0), fa[5:, whole].mean(axis=0)
    mixture.logic.show(colouring="FA, as it moves", position=0.25)
    between = 0.75 * means[0] + 0.25 * means[1]
    np.testing.assert_allclose(shown(slicer, mixture)[whole], between, atol=1e-5)
    mixture.logic.show(colouring="Difference in FA")
    np.testing.assert_allclose(shown(slicer, mixture)[whole], means[1] - means[0], atol=1e-5)
    mixture.logic.show(colouring="Corrected p (family-wise)")
    p = findings_of(result)[0].contrasts[0].maps["callosum"].p_fwe
    assert (p <= 0.05).any()
    wanted = np.where(p <= 0.05, -np.log10(p), np.nan)
    np.testing.assert_allclose(shown(slicer, mixture), wanted, atol=1e-5)


def test_maps_lie_over_fa_in_either_space(host, slicer, mixture, study, result, built, tmp_path):
    from shapecomplex.panels.scene.state import nodes_of

    mixture.logic.show(colouring="Difference in FA")
    difference = np.nan_to_num(shown(slicer, mixture))
    with host.slice_view() as view:
        host.click(mixture, "Add map")
        volume, fa = (
            own.GetVolumeNode() for own in (view.GetForegroundLayer(), view.GetBackgroundLayer())
        )
        red, _, blue = host.slice_pixels(view).transpose(2, 0, 1)
    assert (blue - red > 60).sum() > 100  # the lesion is in this slice
    assert red[0, 0] == blue[0, 0] == 0  # and where there is no value, the map is clear
    assert volume.GetName() == "Difference in FA, on the template"
    tested = next(
        own
        for own in (built / "result").rglob("template/difference.nii.gz")
        if nib.load(own).get_fdata().min() < 0
    )
    for node, file in ((volume, tested), (fa, built / "result/template/fa.nii.gz")):
        image = nib.load(file)
        places = apply(image.affine, np.indices(image.shape).reshape(3, -1).T)
        np.testing.assert_allclose(
            values_at(slicer, node, places), image.get_fdata().ravel(), atol=1e-6
        )

    choose(mixture.control("space"), "in the space of s08")
    host.click(mixture, "Add map")
    host.save_scene(tmp_path / "maps.mrb")
    slicer.mrmlScene.Clear()
    host.load_scene(tmp_path / "maps.mrb")
    named, voxels = (
        {n.GetName(): n for n in nodes_of("vtkMRMLVolumeNode")},
        study["s08"]["callosum"],
    )
    nearest = KDTree(result.fitted("s08")["callosum"].points).query(voxels.points)[1]
    volume = named["Difference in FA, on s08"]
    np.testing.assert_allclose(values_at(slicer, volume, voxels.points), difference[nearest])
    measured = values_at(slicer, named["FA of s08"], voxels.points)
    np.testing.assert_allclose(measured, voxels.values, atol=1e-4)
    assert volume.GetDisplayNode().GetColorNode().GetLookupTable().GetOpacity(127.5) == 0
    mixture.logic.show(colouring="Direction")
    host.click(mixture, "Add map")
    assert "no values to map" in mixture.control("problems").text


def test_another_measure_and_the_exports(host, slicer, mixture, result, tmp_path):
    choose(mixture.control("measure"), "RD")
    host.click(mixture, "Compare")
    assert mixture.control("headline").text.startswith("RD differs")
    mixture.logic.show(colouring="Difference in RD")
    rd = np.array([result.fitted(s)["callosum"].diffusivities["rd"] for s in result.subjects])
    wanted = 1e3 * (rd[5:].mean(axis=0) - rd[:5].mean(axis=0))  # µm²/ms
    whole = np.isfinite(wanted)
    np.testing.assert_allclose(shown(slicer, mixture)[whole], wanted[whole], atol=1e-5)

    (path,) = mixture.logic.saveMeshes(tmp_path)
    assert len(sc.read(path).weights) == 60
    warp = mixture.logic.addTransform("s03").GetTransformToParent()
    moved = [warp.TransformPoint(point) for point in result.template["callosum"].points]
    np.testing.assert_allclose(moved, result.fitted("s03")["callosum"].points, atol=0.05)
    host.click(mixture, "Delete result")
    assert not slicer.util.getNodesByClass("vtkMRMLModelNode")


def test_what_only_an_atlas_has_is_absent(mixture, panel):
    controls = {name for section in mixture.sections for name in section.controls}
    assert not controls & {"Cross-validate", "arrows", "Scores", "ROC", "metric"}
    assert not {"crossValidate", "showScores", "showRoc"} & set(dir(mixture.logic))
    assert "fa_threshold" not in panel.settings.controls
    with pytest.raises(sc.InputError, match="no momenta"):
        mixture.logic.show(arrows=True)
    with pytest.raises(sc.InputError, match="its own module, HybridMixtureRegistration"):
        panel.logic.selectResult(*mixture.logic.resultNodes())


def test_a_folder_is_read_with_the_forms_settings(host, empty, study, tmp_path):
    write_demo(study, tmp_path, overwrite=False)
    empty.control("fa_threshold").setText("0.5")
    choose(empty.control("tensor_convention"), "mrtrix")
    empty.logic.loadFolder(tmp_path / "demo-shapes")
    summary = empty.control("summary").text
    assert summary.startswith("10 subjects, with callosum, tensor. No problems.")
    assert "MRtrix: s01_tensor.nii.gz" in summary
    counts = sorted((own["callosum"].values > 0.5).sum() for own in study.values())
    wanted = f"automatic: callosum={round(counts[5] / 5)}"
    assert empty.control("components").placeholderText == wanted


def test_a_scene_of_format_three_opens_whole(host, slicer, empty, tmp_path):
    host.load_scene(shutil.copy(ROOT / "Testing/stored/scene-3.mrb", tmp_path))
    values = json.loads((ROOT / "Testing/stored/values-3.json").read_bytes())
    assert empty.control("position").text == "The fit to s01"
    assert empty.control("quality").rowCount == 3
    empty.logic.show(motion="Onto s03", position=1, colouring="FA, as it moves")
    fitted = np.array(values["fitted_s03"])
    np.testing.assert_allclose(shown(slicer, empty)[:3], fitted[:, 6], atol=1e-5)
    empty.logic.saveResult(tmp_path / "result")
    centres = apply(sc.load(tmp_path / "result").alignment("s03"), glyphs(slicer, empty)[0])
    np.testing.assert_allclose(centres[:3], fitted[:, :3], atol=1e-3)
    empty.logic.show(motion="From", colouring="Difference in FA")
    np.testing.assert_allclose(shown(slicer, empty)[:3], values["difference"], atol=1e-5)
