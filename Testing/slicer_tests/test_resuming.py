import numpy as np
from application.navigation import reveal
from support.shapes import ellipsoid

import shapecomplex as sc


def test_a_cancelled_fit_is_resumed_in_another_scene_and_then_extended(
    host, slicer, panel, tmp_path
):
    files, random = {}, np.random.default_rng(0)
    for subject in ("ann", "bob", "cyd"):
        files[subject] = {"marks": tmp_path / f"{subject}.vtk"}
        marks = sc.Landmarks(random.normal(ellipsoid(count=12).points, 1))
        sc.write(marks, files[subject]["marks"])

    def list_subjects():
        panel.logic.setSubjects(files)
        panel.control("iterations").setText("5")

    list_subjects()
    button = panel.control("Resume")
    assert button.isHidden()
    host.click(panel, "Build the atlas", wait=False)
    while panel.logic.runner.job and not panel.logic.is_interrupted():
        host.idle(5)
    panel.logic.cancel()
    slicer.mrmlScene.Clear()  # as after a crash of Slicer
    assert not panel.control("interrupted").text
    list_subjects()
    assert reveal(panel, "interrupted").visible
    host.consent = False
    host.click(panel, "Build the atlas")
    assert "Give it up" in host.questions[0]
    with np.load(panel.logic._checkpoints() / "checkpoint.npz") as kept:
        contents = kept["contents"].tobytes().decode()

    host.click(panel, "Resume")
    panel.logic.saveResult(tmp_path / "short")
    short = sc.load(tmp_path / "short")
    assert short._model.run in contents
    assert (button.text, panel.control("interrupted").text) == ("Extend", "")

    panel.control("iterations").setText("12")
    host.click(panel, "Resume")
    panel.logic.saveResult(tmp_path / "long")
    costs = sc.load(tmp_path / "long").costs
    np.testing.assert_array_equal(costs[:5], short.costs)
    assert costs[-1] < short.costs[-1]
    assert len(panel.logic.resultNodes()) == 2
    assert not panel.logic._checkpoints().exists()
