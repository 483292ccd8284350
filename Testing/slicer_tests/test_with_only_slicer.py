"""The archive in a fresh Slicer. This downloads packages."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

from slicer_tests.archives import MODULES, archive

ROOT = Path(__file__).parents[2]
SHIPPED = ["numpy==2.4.6", "scipy==1.17.1", "slicer-core==5.12.4.0", "pyqt5", "pip"]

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
subjects = panel.control("subjects").rowCount
slicer.selfTests["DoubleDiffeo"]()
slicer.selfTests["ShapeComplexAtlas"]()
Path(sys.argv[3]).write_text(json.dumps({
    "asked": [asked_to_install, len(host.questions), panel.control("Install").visible],
    "subjects": subjects,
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
        if not path.name.startswith("nearest."):
            shutil.copy(path, folder)


def test_the_archive_runs_the_example_with_only_what_slicer_ships(host, tmp_path):
    from shapecomplex.panels import dependencies

    with archive(tmp_path) as zipped:
        zipped.extractall(tmp_path / "unpacked")
    (module,) = tmp_path.glob(f"unpacked/*/{MODULES}ShapeComplexAtlas.py")
    shutil.copytree(ROOT / "Testing/host", tmp_path / "host")
    clean = {n: v for n, v in os.environ.items() if n not in ("PYTHONPATH", "NUMBA_CACHE_DIR")}
    python = python_with_what_slicer_ships(tmp_path / "slicer-python", clean)
    kernels = tmp_path / "home/cache/ShapeComplex/kernels" / dependencies.kernels().name
    lend_kernels(kernels, module.with_name("shapecomplex"))
    clean["PIP_COMPILE"] = "no"
    arguments = [tmp_path / "home", module, tmp_path / "found.json"]
    subprocess.run(
        [python, "-c", IN_A_FRESH_SLICER, *arguments], check=True, cwd=tmp_path, env=clean
    )
    found = json.loads(arguments[2].read_text())
    assert found.pop("package").startswith(str(module.parent))
    assert found.pop("headline").startswith("Shape differs")
    assert found == {"asked": [True, 1, False], "subjects": 24, "unchanged": True, "numba": False}
    assert list(kernels.glob("*/nearest.*.nbi"))
