"""The last line of `check`."""

import pytest
from support import small_studies

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.io.study.demo import write_demo


def last_line(study, folder, capsys):
    assert main(["check", str(write_demo(study, folder, False)), "--quiet"]) == 0
    told = capsys.readouterr().out
    return told, told.splitlines()[-1]


def test_a_file_that_must_be_meshed_again_is_not_passed_as_sound(tmp_path, capsys):
    study = small_studies.with_a_one_sided_surface()
    told, verdict = last_line(study, tmp_path, capsys)
    assert "Mesh them again" in told and "No problems" not in told
    assert verdict.startswith("Nothing stops a single atlas, but look into ")


@pytest.mark.parametrize(
    ("memory", "start"), [(1e12, "No problems found"), (0.3e9, "Nothing stops")]
)
def test_a_mere_remark_is_no_warning_but_tight_memory_is(
    memory, start, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr("shapecomplex.plugins.forecast.memory", lambda: memory)
    shapes = {subject: dict(own) for subject, own in small_studies.nuclei().items()}
    nucleus = shapes["s1"]["nucleus"]
    shapes["s1"]["nucleus"] = sc.Surface(nucleus.points, nucleus.triangles[:, ::-1])
    told, verdict = last_line(sc.Study(shapes), tmp_path, capsys)
    assert "inside out" in told and verdict.startswith(start)
