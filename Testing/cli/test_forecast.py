"""What is said ahead of a fit. Testing/benchmarks/studies.py checks the time and the memory."""

import re

import numpy as np
import pytest
from support.shapes import two_nuclei

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.io.study.demo import write_demo
from shapecomplex.methods.atlas.forecast import expected_steps
from shapecomplex.methods.mixture.demo import demo_tensors
from shapecomplex.plugins.forecast import group_limits
from shapecomplex.shapes.geometry import affine, transformed, transformed_complex


def test_check_shows_the_settings_that_the_fit_then_uses(tmp_path, capsys):
    study = sc.Study(two_nuclei(4))
    flags = ["--deformation-width", "6", "--iterations", "1", "--quiet"]
    assert main(["check", str(write_demo(study, tmp_path, False)), *flags]) == 0
    told, used = capsys.readouterr().out, sc.fit_atlas(study, deformation_width=6, iterations=1)
    for name, width in used.settings["metric_width"].items():
        assert re.search(rf"{name} .* varifold +{width:.3g} mm", told)
    count = int(re.search(r"6 mm, with about (\d+) control points", told)[1])
    assert count == pytest.approx(used.settings["control_points"], rel=0.25)
    assert re.search(r"should take about \d+ s on \d+ cores?, and 0\.\d+ GB", told)


@pytest.mark.parametrize("model", ["atlas", "currents", "mixture"])
def test_a_job_beyond_the_memory_is_refused_and_a_tight_one_warned_of(
    model, tmp_path, monkeypatch, capsys
):
    study = demo_tensors(1, voxel=4.0) if model == "mixture" else sc.Study(two_nuclei(2))
    table = str(write_demo(study, tmp_path, False))
    monkeypatch.setattr("shapecomplex.plugins.forecast.memory", lambda: 0.1e9)
    assert main([model, table, "-o", str(tmp_path / "out"), "--quiet"]) == 2
    assert "and there is 0.1 GB. Give " in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    with pytest.raises(sc.InputError, match="register the rest"):
        getattr(sc, f"fit_{model}")(study)
    monkeypatch.setattr("shapecomplex.plugins.forecast.memory", lambda: 0.35e9)
    assert main(["check", table, "--model", model, "--quiet"]) == 0
    assert "There is only 0.35 GB, so it may run out." in capsys.readouterr().out


def test_a_subject_far_from_the_rest_is_expected_to_add_steps_of_its_own():
    subjects = list(two_nuclei(5).values())
    usual = expected_steps(subjects, 5, True)
    moved = subjects[0] | {
        "small": transformed(affine(np.eye(3), [0, 25, 0]), subjects[0]["small"])
    }
    assert usual < 2.5 and expected_steps([moved, *subjects[1:]], 5, True) > usual + 0.7
    larger = [transformed_complex(affine(3 * np.eye(3), [9, 9, 9]), subjects[0]), *subjects[1:]]
    assert expected_steps(larger, 5, False) < 2.5 < 3 < expected_steps(larger, 5, True)


def test_a_cluster_jobs_limit_is_found_in_either_layout(tmp_path):
    files = {
        "new": "0::/slurm/job_7/step_0\n",
        "slurm/job_7/step_0/memory.max": "max\n",
        "slurm/job_7/memory.max": "4000\n",
        "slurm/job_8/memory.max": "1\n",
        "old": "5:cpu,cpuacct:/slurm\n4:memory:/slurm/job_7\n",
        "memory/slurm/job_7/memory.limit_in_bytes": "2000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    found = [group_limits(tmp_path / name, tmp_path) for name in ("new", "old", "none")]
    assert found == [[4000], [2000], []]
