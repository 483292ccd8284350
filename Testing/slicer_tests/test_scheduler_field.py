import zipfile

import pytest
from support.small_studies import marks

import shapecomplex as sc
from shapecomplex.io.study.demo import write_demo


def test_a_typed_scheduler_is_used_and_stays_out_of_the_scene(host, panel, tmp_path):
    panel.logic.loadTable(write_demo(marks(), tmp_path / "study", False))
    panel.control("iterations").setText("37")
    panel.control("scheduler").setText("no-address")
    assert panel.settings.given() == {"iterations": "37", "scheduler": "no-address"}
    with pytest.raises(sc.InputError, match="is not an address"):
        panel.logic.fit(**panel.settings.given())
    host.save_scene(tmp_path / "scene.mrb")
    with zipfile.ZipFile(tmp_path / "scene.mrb") as scene:
        text = b"".join(map(scene.read, scene.namelist()))
    assert b"iterations" in text and b"no-address" not in text
