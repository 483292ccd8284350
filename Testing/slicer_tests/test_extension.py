import json
import os
import shutil
import subprocess
import sys
import tomllib
import venv
import zipfile
from pathlib import Path

import pytest
from support import lacking

ROOT = Path(__file__).parents[2]
MODULES = "lib/Slicer-5.12/qt-scripted-modules/"
SHIPPED = ["numpy==2.4.6", "scipy==1.17.1", "slicer-core==5.12.4.0", "pyqt5"]

# In place of Slicer's build tree: the macro only lists what it is given.
SLICER_CONFIG = """
foreach(name Slicer_USE_FILE Slicer_EXTENSION_GENERATE_CONFIG Slicer_EXTENSION_CPACK)
  set(${name} ${CMAKE_CURRENT_LIST_DIR}/empty.cmake)
endforeach()
function(slicerMacroBuildScriptedModule)
  cmake_parse_arguments(MY "WITH_GENERIC_TESTS" "NAME" "SCRIPTS;RESOURCES" ${ARGN})
  foreach(name ${MY_SCRIPTS} ${MY_RESOURCES})
    file(SHA256 ${CMAKE_CURRENT_SOURCE_DIR}/${name} sum)
    file(APPEND ${CMAKE_BINARY_DIR}/files.txt "${name} ${sum}\\n")
  endforeach()
endfunction()
"""

IN_A_FRESH_SLICER = """
import json, sys
from importlib import metadata
from pathlib import Path
from host.application import Host

def packages():
    return sorted((own.name, own.version) for own in metadata.distributions())

host, before = Host(Path(sys.argv[1])), packages()
module = host.load_module(sys.argv[2])
panel = host.open_panel(module)
double = host.load_module(Path(sys.argv[2]).with_name("DoubleDiffeo.py"))
host.open_panel(double)
host.open_panel(host.load_module(Path(sys.argv[2]).with_name("HybridMixtureRegistration.py")))
asked_to_install = panel.control("Install").visible
host.click(panel, "Example")
subjects = panel.control("subjects").rowCount
double.DoubleDiffeoTest().runTest()
module.ShapeComplexAtlasTest().runTest()
Path(sys.argv[3]).write_text(json.dumps({
    "asked": [asked_to_install, len(host.questions), panel.control("Install").visible],
    "subjects": subjects,
    "headline": panel.control("headline").text,
    "unchanged": packages() == before,
    "numba": "numba" in sys.modules or "numba" in dict(before),
    "package": sys.modules["shapecomplex"].__file__,
}))
"""


def archive(folder, *more):
    command = [
        sys.executable,
        ROOT / "Resources/package.py",
        "--slicer",
        "5.12",
        "-o",
        folder,
        *more,
    ]
    return zipfile.ZipFile(subprocess.check_output(command, text=True).strip())


def test_cmake_and_the_archive_list_the_same_files(tmp_path):
    from hashlib import sha256

    if not shutil.which("cmake"):
        lacking("CMake is not installed")
    (tmp_path / "SlicerConfig.cmake").write_text(SLICER_CONFIG)
    (tmp_path / "empty.cmake").touch()
    subprocess.run(
        ["cmake", "-S", ROOT, "-B", tmp_path / "build", f"-DSlicer_DIR={tmp_path}"], check=True
    )
    with archive(tmp_path) as zipped:
        packed = {
            f"{name.partition(MODULES)[2]} {sha256(zipped.read(name)).hexdigest()}"
            for name in zipped.namelist()
            if MODULES in name
        }
    assert set((tmp_path / "build/files.txt").read_text().splitlines()) == packed
    # Slicer takes every script at the top for a module.
    assert {line.split()[0] for line in packed if "/" not in line and ".py " in line} == {
        "ShapeComplexAtlas.py",
        "DoubleDiffeo.py",
        "HybridMixtureRegistration.py",
    }


@pytest.mark.parametrize(
    ("flags", "inside"),
    [([], ""), (["--macos", "34045"], "Slicer.app/Contents/Extensions-34045/ShapeComplex/")],
)
def test_the_archive_has_one_top_folder_in_slicers_layout(tmp_path, flags, inside):
    with archive(tmp_path, *flags) as zipped:
        (top,) = {name.split("/")[0] for name in zipped.namelist()}
        for module in ("ShapeComplexAtlas", "DoubleDiffeo", "HybridMixtureRegistration"):
            assert f"{top}/{inside}{MODULES}Resources/Icons/{module}.png" in zipped.namelist()
        assert b"\ncategory Shape Analysis\n" in zipped.read(
            f"{top}/{inside}share/Slicer-5.12/ShapeComplex.s4ext"
        )


def test_slicer_installs_what_the_package_requires(host):
    from shapecomplex.panels.dependencies import REQUIREMENTS

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    required = dict(line.split(">=") for line in project["dependencies"])
    assert {
        name: least for name, least in required.items() if name not in ("numpy", "scipy", "vtk")
    } == REQUIREMENTS


def test_the_archive_runs_the_example_with_only_what_slicer_ships(host, tmp_path):
    """This one downloads packages."""
    with archive(tmp_path) as zipped:
        zipped.extractall(tmp_path / "unpacked")
    (module,) = tmp_path.glob(f"unpacked/*/{MODULES}ShapeComplexAtlas.py")
    shutil.copytree(ROOT / "Testing/host", tmp_path / "host")
    venv.create(tmp_path / "slicer-python", with_pip=True)
    python = tmp_path / "slicer-python/bin/python"
    clean = {n: v for n, v in os.environ.items() if n not in ("PYTHONPATH", "NUMBA_CACHE_DIR")}
    if uv := os.environ.get("UV"):  # which has these in its cache
        install = [uv, "pip", "install", "--python", python]
    else:
        install = [python, "-m", "pip", "install", "--no-compile"]
    subprocess.run([*install, "--quiet", *SHIPPED], check=True, env=clean, cwd=tmp_path)
    clean["PIP_COMPILE"] = "no"
    arguments = [tmp_path / "home", module, tmp_path / "found.json"]
    subprocess.run(
        [python, "-c", IN_A_FRESH_SLICER, *arguments], check=True, cwd=tmp_path, env=clean
    )
    found = json.loads(arguments[2].read_text())
    assert found.pop("package").startswith(str(module.parent))
    assert found.pop("headline").startswith("Shape differs")
    assert found == {"asked": [True, 1, False], "subjects": 24, "unchanged": True, "numba": False}
    assert list(tmp_path.glob("home/cache/ShapeComplex/kernels/*/*.nbi"))
