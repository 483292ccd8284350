"""What a scene keeps: results, and the user's own copies of what is shown."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from slicer_tests.controls import points

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def load(host, tmp_path):
    return lambda name: host.load_scene(shutil.copy(STORED / name, tmp_path))


def clone(slicer, node):
    """As the Data module's Clone does."""
    copy = slicer.mrmlScene.AddNewNodeByClass(node.GetClassName())
    copy.CreateDefaultDisplayNodes()
    copy.GetDisplayNode().CopyContent(node.GetDisplayNode())
    copy.CopyContent(node)
    copy.SetName("mine")
    return copy


def import_files(slicer, path):
    slicer.mrmlScene.Clear()
    slicer.mrmlScene.SetURL(str(path))
    slicer.mrmlScene.Import()


def test_a_clone_of_a_result_model_stays_visible_and_outlives_loading(
    host, slicer, panel, load, tmp_path
):
    load("scene-1.mrb")
    panel.logic.show(colouring="Distance")
    mine = clone(slicer, panel.logic.modelNodes()["marks"])
    shape = slicer.util.arrayFromModelPoints(mine).copy()
    panel.enter()
    assert mine.GetDisplayVisibility()
    host.save_scene(tmp_path / "cloned.mrb")
    load("scene-1.mrb")
    assert mine.GetScene() and mine.GetDisplayNode().GetColorNode().GetScene()
    assert len(slicer.util.getNodes("marks (atlas)*", useLists=True)["marks (atlas)"]) == 1
    slicer.mrmlScene.Clear()
    host.load_scene(tmp_path / "cloned.mrb")
    panel.enter()
    assert slicer.util.getNode("mine").GetDisplayVisibility()
    np.testing.assert_allclose(slicer.util.array("mine"), shape, atol=1e-4)


@pytest.mark.parametrize("scene", ["scene-5.mrb", "scene-8.mrb"])
def test_saving_a_scene_of_a_similar_name_leaves_the_first_ones_result(
    slicer, panel, load, tmp_path, scene
):
    load(scene)
    panel.logic.show(colouring="Distance")
    name = next(iter(panel.logic.modelNodes()))
    before = points(slicer, panel, name)
    assert slicer.mrmlScene.Commit(str(tmp_path / "study.v1.mrml"))
    assert not list(tmp_path.glob("*_Private/*"))
    panel.logic.deleteResult(*panel.logic.resultNodes())
    assert slicer.mrmlScene.Commit(str(tmp_path / "study.v2.mrml"))
    import_files(slicer, tmp_path / "study.v1.mrml")
    np.testing.assert_array_equal(points(slicer, panel, name), before)


def test_a_result_stays_in_the_scenes_file_where_no_panel_was_opened(host, slicer, load, tmp_path):
    load("scene-8.mrb")
    assert slicer.mrmlScene.Commit(str(tmp_path / "study.v1.mrml"))
    slicer.mrmlScene.Clear()
    assert slicer.mrmlScene.Commit(str(tmp_path / "study.v2.mrml"))
    import_files(slicer, tmp_path / "study.v1.mrml")
    with host.opened(host.module) as panel:
        assert panel.control("headline").text.startswith("Shape differs")


def test_the_report_button_shows_the_reports_path(host, panel, load):
    load("scene-8.mrb")
    host.click(panel, "Report")
    assert panel.control("saved").visible
    assert "Shape differs" in Path(panel.control("saved").text.split(": ")[1]).read_text("utf-8")
