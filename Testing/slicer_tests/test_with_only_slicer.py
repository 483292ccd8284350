"""The archive in a fresh Slicer. This downloads packages, and one run serves all of these."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import venv
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
from slicer_tests.archives import MODULES, archive
from slicer_tests.controls import points

import shapecomplex as sc

ROOT = Path(__file__).parents[2]
KERNELS = "home/cache/ShapeComplex/kernels"
SHIPPED = ["numpy==2.4.6", "scipy==1.17.1", "slicer-core==5.12.4.0", "pip"]
SHIPPED += [f"pyqt5=={metadata.version('pyqt5')}"]  # the host's own, as locked: 5.15.12 crashes it

IN_A_FRESH_SLICER = """
import json, sys
from importlib import metadata
from pathlib import Path
from host.application import Host, slicer

def packages():
    return sorted((own.name, own.version) for own in metadata.distributions())

host, before = Host(Path(sys.argv[1])), packages()
panel = host.open_panel(host.load_module(sys.argv[2]))
for name in ("DoubleDiffeo.py", "HybridMixtureRegistration.py"):
    host.open_panel(host.load_module(Path(sys.argv[2]).with_name(name)))
asked_to_install = panel.control("Install").visible
host.click(panel, "Example")
listed = {
    "subjects": panel.control("subjects").rowCount,
    "summary": panel.control("summary").text,
    "width": panel.control("deformation_width").placeholderText,
}
for name in sys.argv[3:]:
    slicer.selfTests[name]()
host.save_scene("example.mrb")
Path("found.json").write_text(json.dumps({
    "asked": [asked_to_install, len(host.questions), panel.control("Install").visible],
    "listed": listed,
    "headline": panel.control("headline").text,
    "unchanged": packages() == before,
    "numba": "numba" in sys.modules or "numba" in dict(before),
    "package": sys.modules["shapecomplex"].__file__,
}))
"""


def python_with_what_slicer_ships(folder, environment):
    venv.create(folder, symlinks=True)
    python = folder / "bin/python"
    if uv := os.environ.get("UV"):  # which has these in its cache
        install = [uv, "pip", "install", "--python", python]
    else:
        install = [sys.executable, "-m", "pip", "--python", python, "install", "--no-compile"]
    subprocess.run([*install, "--quiet", *SHIPPED], check=True, env=environment, cwd=folder)
    return python


def lend_kernels(kernels, package):
    """All but one of those that other tests compiled. Another Numba would compile them anew."""
    source = str(package / "compute/cpu")
    folder = kernels / f"cpu_{hashlib.sha1(source.encode()).hexdigest()}"
    folder.mkdir(parents=True)
    for path in ROOT.glob("shapecomplex/compute/cpu/__pycache__/*.nb[ic]"):
        if not path.name.startswith("dense.nearest"):
            shutil.copy(path, folder)


@pytest.fixture(scope="module")
def fresh(session_host, tmp_path_factory, sized):
    """The folder in which that Slicer has run."""
    folder = tmp_path_factory.mktemp("fresh")
    with archive(folder) as zipped:
        zipped.extractall(folder / "unpacked")
    (module,) = folder.glob(f"unpacked/*/{MODULES}ShapeComplexAtlas.py")
    for name in ("host", "application"):
        shutil.copytree(ROOT / "Testing" / name, folder / name)
    clean = {n: v for n, v in os.environ.items() if n not in ("PYTHONPATH", "NUMBA_CACHE_DIR")}
    python = python_with_what_slicer_ships(folder / "slicer-python", clean)
    lend_kernels(folder / KERNELS, module.with_name("shapecomplex"))
    clean["PIP_COMPILE"] = "no"
    command = [python, "-c", IN_A_FRESH_SLICER, folder / "home", module]
    command += [*sized([], ["HybridMixtureRegistration", "DoubleDiffeo"]), "ShapeComplexAtlas"]
    subprocess.run(command, check=True, cwd=folder, env=clean)
    return folder


def test_the_archive_runs_the_example_with_only_what_slicer_ships(fresh):
    found = json.loads((fresh / "found.json").read_text())
    listed = found.pop("listed")
    assert listed["subjects"] == 24
    assert "No problems" in listed["summary"]
    assert listed["width"].startswith("automatic: 5.")
    assert Path(found.pop("package")).is_relative_to(fresh / "unpacked")
    assert found.pop("headline").startswith("Shape differs between control")
    assert found == {"asked": [True, 1, False], "unchanged": True, "numba": False}
    assert list(fresh.glob(f"{KERNELS}/*/search.nearest*.nbi"))


def blue_pixels(pixels):
    red, green, blue = pixels.transpose(2, 0, 1)
    return ((blue > red + 45) & (green > red + 20))[:, : 3 * pixels.shape[1] // 4].sum()


def test_the_example_is_shown_and_its_slider_works_in_a_saved_scene(
    host, slicer, panel, fresh, tmp_path
):
    shutil.rmtree(fresh / "home/cache/ShapeComplex/example")  # as on another machine
    empty = host.pixels()
    host.load_scene(fresh / "example.mrb")
    host.idle()  # the view hears of its new depth only after the import
    assert (host.pixels() != empty).any(axis=2).mean() > 0.05
    panel.control("iterations").setText("10")
    panel.logic.saveResult(tmp_path / "result")
    test = sc.compare(sc.load(tmp_path / "result"), by="group", permutations=19)
    control, patient = (test.mean(group)["hippocampus"].points for group in test.groups)

    def slide():
        pictures = []
        for tick, expected in ((0, control), (100, patient)):
            panel.control("slider").setValue(tick)
            np.testing.assert_allclose(points(slicer, panel, "hippocampus"), expected, atol=1e-4)
            pictures.append(host.pixels())
        assert (np.abs(pictures[0] - pictures[1]).max(axis=2) > 20).sum() > 300
        assert blue_pixels(pictures[1]) > 300  # the dent
        return pictures[1]

    before = slide()
    host.save_scene(tmp_path / "scene.mrb")
    slicer.mrmlScene.Clear()
    assert not (panel.control("slider").visible or panel.control("steps").isTabEnabled(3))
    assert (panel.control("subjects").rowCount, blue_pixels(host.pixels())) == (0, 0)
    shutil.rmtree(slicer.app.temporaryPath, ignore_errors=True)
    host.load_scene(tmp_path / "scene.mrb")
    assert (panel.control("slider").value, panel.control("iterations").text) == (100, "10")
    assert np.abs(slide() - before).mean() < 0.5
    assert len(slicer.util.getNodesByClass("vtkMRMLModelNode")) == 3
