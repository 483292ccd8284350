import json
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from slicer_tests.archives import MODULES, archive
from support import lacking

ROOT = Path(__file__).parents[2]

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
    lines = project["dependencies"] + project["optional-dependencies"]["cluster"]
    required = dict(line.split(">=") for line in lines)
    assert {
        name: least
        for name, least in required.items()
        if name not in ("numpy", "scipy", "vtk", "pandas")  # the worker makes no DataFrame
    } == REQUIREMENTS


def test_one_command_writes_an_address_that_the_extensions_index_can_read(tmp_path):
    """The index searches the text of CMakeLists.txt, and takes the first value of each."""
    shutil.copytree(ROOT / "Resources", tmp_path / "Resources")
    cmake = Path(shutil.copy(ROOT / "CMakeLists.txt", tmp_path))
    command = [sys.executable, tmp_path / "Resources/address.py"]
    address = "https://example.org/lab/SlicerShapes"
    for given in ("https://example.org/an/older", f"{address}.git"):
        subprocess.run([*command, given], check=True)
    text = cmake.read_text("utf-8")
    stated = dict(re.findall(r'set\(EXTENSION_(\w+) "([^"]+)"\)', text)[::-1])
    assert stated["HOMEPAGE"] == address
    for name in ("ICONURL", "SCREENSHOTURLS"):
        assert (ROOT / stated[name].removeprefix(f"{address}/raw/main/")).is_file()
    catalog = json.loads((tmp_path / "Resources/ShapeComplex.json").read_bytes())
    assert catalog["scm_url"] == address
    described = runpy.run_path(str(tmp_path / "Resources/package.py"))["description"]("1")
    assert described.count(address) == 4
    refused = subprocess.run([*command, "${address}"], capture_output=True, text=True)
    assert "https://HOST/OWNER/NAME" in refused.stderr
    assert cmake.read_text("utf-8") == text
