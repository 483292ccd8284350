"""The manual's commands that install, build, test and measure."""

import os
import re
import runpy
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from support import lacking
from support.manual import PAGES, ROOT, block, command, console_lines
from support.nuclei import demo_with_its_depth
from support.small_studies import marks

import shapecomplex as sc
from shapecomplex.cli.main import main
from shapecomplex.cli.parsers import parse
from shapecomplex.compute import devices
from shapecomplex.errors import Problems
from shapecomplex.io.study.demo import write_demo
from shapecomplex.methods.atlas import demo

TEXT = "\n".join(page.read_text("utf-8") for page in PAGES)


def run(words, folder):
    """As from a clone, but what it writes goes into the folder."""
    _, script, *rest = words
    return subprocess.check_output([sys.executable, ROOT / script, *rest], cwd=folder, text=True)


def test_the_readmes_first_command_starts_without_the_tools_of_the_tests(tmp_path):
    """.ci/run takes the demo to its end, after a plain install."""
    words = command("python3 Testing/run.py shapecomplex demo")
    assert run([*words, "--help"], tmp_path).startswith("usage: shapecomplex demo")
    uv, *options = runpy.run_path(str(ROOT / words[1]))["uv_run"](words[2:])[: -len(words[2:])]
    listed = subprocess.check_output([uv, "export", *options[1:], "--no-hashes"], text=True)
    names = set(re.findall(r"^([\w-]+)==", listed, re.M))
    assert "numba" in names and not names & {"numba-cuda", "pyqt5", "mypy", "pytest", "distributed"}


@pytest.mark.full_size
def test_the_readmes_first_command_finds_the_dent_where_it_was_planted(tmp_path):
    printed = run(command("python3 Testing/run.py shapecomplex demo"), tmp_path)
    assert "Shape differs between control (n = 12) and patient (n = 12)" in printed
    assert (tmp_path / "demo/report.html").exists()
    result = sc.load(tmp_path / "demo")
    test = sc.compare(result, by="group", permutations=999)
    assert test.p_value <= 0.01
    maps, points = test.maps["hippocampus"], result.template["hippocampus"].points
    truth = demo.anatomy(1.4)["hippocampus"].points
    gaps = np.linalg.norm(points - points.mean(0) + truth.mean(0) - demo.DENT_CENTRE, axis=1)
    assert gaps[maps.magnitude.argmax()] < 4
    assert gaps[maps.p_fwe <= 0.05].max() < 1.5 * demo.DENT_WIDTH
    assert -maps.normal.min() >= 0.85 * demo_with_its_depth()[1]
    assert maps.p_fdr[maps.magnitude.argmax()] <= 0.05
    assert min(test.maps["putamen"].p_fwe.min(), test.maps["putamen"].p_fdr.min()) > 0.05


def test_the_readmes_second_command_is_how_these_tests_are_run():
    line = block("README.md", "console").splitlines()[1]
    assert line == (ROOT / ".ci/run").read_text("utf-8").splitlines()[-1]


def test_the_tests_that_the_manual_names_exist():
    named = re.findall(r"Testing/[\w/]+(?:\.py)?", TEXT)
    assert named and [name for name in named if not (ROOT / name).exists()] == []


def test_the_zip_for_slicer_is_written(tmp_path):
    run(command("python3 Resources/package.py"), tmp_path)
    (path,) = tmp_path.glob("dist/*.zip")
    with zipfile.ZipFile(path) as archive:
        assert archive.testzip() is None


@pytest.mark.parametrize("target", sorted(set(re.findall(r'pip install "?(\.[^"`\s]*)', TEXT))))
def test_pip_can_install_it(target, tmp_path):
    """Builds the wheel and resolves its requirements, most of which are here already."""
    uv = os.environ.get("UV") or shutil.which("uv") or lacking("uv is not installed")
    words = [uv, "pip", "install", "--dry-run", "--python", sys.executable, target]
    done = subprocess.run(words, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0 and "does not have an extra" not in done.stderr, done.stderr


def test_without_a_driver_the_gpu_pages_check_says_so(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(devices, "_has_driver", lambda: False)
    monkeypatch.setattr(devices, "_examined", devices._examined.__wrapped__)
    write_demo(marks(), tmp_path, False)
    words = command("shapecomplex check")[1:]
    assert main(words) == 2
    assert "driver" in capsys.readouterr().err
    assert main(words[:2]) == 0
    assert block("gpu.md", "text") in capsys.readouterr().out


@pytest.mark.parametrize("line", sorted(set(re.findall(r"`shapecomplex ([^`]* -[^`]*)`", TEXT))))
def test_a_command_within_a_sentence_is_understood(line):
    problems = Problems()
    assert parse(line.split(), problems).command == line.split()[0]
    assert not problems.found


@pytest.mark.parametrize("name", sorted(set(re.findall(r"(?:benchmarks/|by )(\w+\.py)", TEXT))))
def test_the_script_behind_a_figure_loads(name, monkeypatch):
    """To measure takes minutes or hours, and is no test's business."""
    if os.name == "nt":
        pytest.skip("the benchmarks do not run on Windows")
    folder = ROOT / "Testing/benchmarks"
    monkeypatch.syspath_prepend(folder)
    assert runpy.run_path(str(folder / name))["__doc__"]


def test_no_command_escapes_the_tests():
    known = (
        "python3 Testing/run.py shapecomplex demo",
        "python3 Testing/run.py pytest",
        "python3 Testing/run.py python Testing/benchmarks/",
        "python3 Resources/package.py",
        "pip install ",
        "shapecomplex check study.csv --device",
        "shapecomplex atlas study.csv -o atlas --scheduler",  # test_cluster_page.py
        "dask ",
        "slicer.selfTests[",  # slicer_tests/
    )
    assert [line for line in console_lines() if not line.startswith(known)] == []
