"""The toy plug-ins in the panel of ShapeComplex Atlas."""

import numpy as np
import pytest
from slicer_tests.controls import points
from support import toys

from shapecomplex.io.study.demo import write_demo


@pytest.fixture
def panel(host, monkeypatch):
    """With a worker of its own, since one that waits was started without the plug-ins."""
    from shapecomplex.panels.worker import Worker

    monkeypatch.setattr(Worker, "_waiting", None)
    with toys.installed(), host.opened(host.module) as panel:
        yield panel
    Worker.dismiss()


def test_a_method_and_an_analysis_from_outside_get_a_form_a_button_and_the_view(
    host, slicer, panel, tmp_path
):
    menu, logic = panel.control("template kind"), panel.logic
    assert panel.control("gain").isHidden()
    menu.setCurrentIndex([menu.itemText(i) for i in range(menu.count)].index("bloat"))
    logic.loadTable(write_demo(toys.balls(), tmp_path, False))
    panel.control("gain").setText("2")
    host.click(panel, "Build the atlas")
    assert logic.resultNodes()[0].GetName() == "Bloat"
    logic.show("Onto s7", 1)
    radii = np.linalg.norm(points(slicer, panel, "ball"), axis=1)
    mean = np.mean(list(toys.RADII.values()))
    np.testing.assert_allclose(radii, mean + 2 * (15 - mean), rtol=0.01)
    assert not panel.control("Cross-validate").enabled
    host.click(panel, "Spread")
    assert panel.control("headline").text == "Group b varies most."
    assert "Nothing was tested in group." in panel.control("warnings").text
    host.save_scene(tmp_path / "toy.mrb")
    slicer.mrmlScene.Clear()
    host.load_scene(tmp_path / "toy.mrb")
    logic.show(colouring="Spread in b")
    shown = slicer.util.arrayFromModelPointData(logic.modelNodes()["ball"], "ShapeComplex")
    np.testing.assert_allclose(shown, 2 * toys.spread_of("b"), rtol=0.01)
    assert logic.compare("group")["p_value"] == pytest.approx(2 / 70)
