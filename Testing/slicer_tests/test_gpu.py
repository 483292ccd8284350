"""Choosing the device "cuda" in a panel. A tiny wheel stands in for numba-cuda."""

import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# Like numba-cuda, it works through a .pth file, and looks for libraries in the site folders.
PTH = (
    "import atexit, site, sys; atexit.register(lambda site=site, sys=sys: "
    "print(site.ENABLE_USER_SITE and site.getusersitepackages(), file=sys.stderr))"
)


@pytest.fixture
def dependencies(host, monkeypatch, tmp_path):
    from shapecomplex.panels import dependencies

    with zipfile.ZipFile(tmp_path / "stand_in-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr("stand_in.pth", PTH)
        for name, text in {
            "METADATA": "Metadata-Version: 2.1\nName: stand-in\nVersion: 1\n",
            "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
            "RECORD": "",
        }.items():
            wheel.writestr(f"stand_in-1.dist-info/{name}", text)
    monkeypatch.setattr(dependencies, "REQUIREMENTS", {})
    monkeypatch.setattr(dependencies, "FOR_GPU", ["stand-in>=1"])
    monkeypatch.setattr(dependencies, "home", lambda: tmp_path / "home")
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path))
    return dependencies


def choose(host, panel, device):
    menu = panel.control("device")
    menu.setCurrentIndex(["auto", "cpu", "cuda"].index(device))
    while panel.logic.runner.job:
        host.idle()
    assert panel.settings.given()["device"] == device


def test_slicer_installs_the_extra(host):
    from shapecomplex.panels.dependencies import FOR_GPU

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extra = project["optional-dependencies"]["cuda"]
    assert [line.split(";")[0] for line in extra] == FOR_GPU


def test_choosing_cuda_offers_its_packages_and_the_worker_finds_them(host, dependencies, panel):
    from shapecomplex.panels.worker import Job

    host.consent = False
    choose(host, panel, "cuda")
    assert len(host.questions) == 1 and dependencies.missing(gpu=True)
    host.consent = True
    for device in ("cpu", "cuda", "auto", "cuda"):
        choose(host, panel, device)
    assert len(host.questions) == 2 and not dependencies.missing(gpu=True)
    job = Job("Starting the worker")
    job.start({"pip": ["--version"]})
    job.wait()
    assert job.worker.last_words().endswith(str(dependencies.folder(gpu=True)))


def test_a_mac_is_told_that_it_has_no_cuda(host, dependencies, panel, monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    choose(host, panel, "cuda")
    assert "A Mac cannot" in panel.control("problems").text and not host.questions
