"""The extension in the Slicer application. The tests share one installation."""

import os
import shutil
import subprocess
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from application.driver import MODULES, ROOT, Application
from support.controls import QUICK, controls, person
from support.manual import block
from support.shapes import arcs

import shapecomplex as sc
from shapecomplex.io.study.demo import write_demo
from shapecomplex.worker import PRESENTATION_VERSION

pytestmark = pytest.mark.application


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    """Slicer without the extension, and what it says of itself."""
    if not (executable := os.environ.get("SHAPECOMPLEX_SLICER")):
        pytest.skip("SHAPECOMPLEX_SLICER does not name a Slicer executable")
    application = Application(Path(executable).absolute(), tmp_path_factory.mktemp("Slicer é"))
    about = application.run("describe", fresh=True, home=application.home)
    assert not about["modules"]
    return application, about


@pytest.fixture(scope="module")
def installed(bare):
    """What the modules show at the first start after the installation."""
    application, about = bare
    assert application.run("install", archive=application.archive(about))
    return application.run("open_modules")


@pytest.fixture(scope="module")
def first_use(bare, installed):
    return bare[0].run("first_use")


@pytest.fixture
def application(bare, first_use):
    return bare[0]


def test_an_exception_that_qt_swallows_fails_a_test(bare):
    with pytest.raises(AssertionError, match=r"(?s)logged errors.*ZeroDivisionError"):
        bare[0].run("fail_in_a_slot")


def test_the_extensions_manager_installs_modules_that_load_without_an_error(installed):
    for name in MODULES:
        assert not Path(installed[name]["path"]).is_relative_to(ROOT)
        assert installed[name]["icon"] and installed[name]["offers to install"]


def test_the_first_use_leaves_slicers_packages_as_they_were(first_use):
    assert first_use["installed"] and not any(first_use["offers to install"])
    assert first_use["before"]["files"] > 1000
    assert first_use["after"] == first_use["before"]


@pytest.mark.parametrize("module", MODULES)
def test_the_self_test_passes(application, module):
    assert application.run("self_test", module=module) == 1


def test_slicers_macros_package_the_files_of_our_archive(bare, tmp_path):
    application, about = bare
    if not Path(about["home"], "SlicerConfig.cmake").exists():
        pytest.skip("A download has no CMake macros. It takes a Slicer that was built from source.")
    cache = Path(about["home"], "CMakeCache.txt").read_text("utf-8").splitlines()
    cached = {line.partition(":")[0]: line.partition("=")[2] for line in cache}
    cmake, options = cached["CMAKE_COMMAND"], ["-G", cached["CMAKE_GENERATOR"]]
    for name in ("MAKE_PROGRAM", "C_COMPILER", "CXX_COMPILER", "PREFIX_PATH", "BUILD_TYPE"):
        if value := cached.get(f"CMAKE_{name}"):
            options.append(f"-DCMAKE_{name}={value}")
    options += [f"-DSlicer_DIR:PATH={about['home']}", "-DBUILD_TESTING=ON"]
    subprocess.run([cmake, *options, "-S", ROOT, "-B", tmp_path], check=True)
    subprocess.run([cmake, "--build", tmp_path, "--config=Release", "-t", "package"], check=True)
    (package,) = (*tmp_path.glob("*.tar.gz"), *tmp_path.glob("*.zip"))
    ours = files_in(application.archive(about))
    compiled = {f"{name}c" for name in ours if name.endswith(".py")}  # the macros add bytecode
    assert files_in(package) - compiled == ours


def files_in(package):
    """Below the top folder."""
    if package.suffix == ".zip":
        with zipfile.ZipFile(package) as archive:
            names = [item.filename for item in archive.infolist() if not item.is_dir()]
    else:
        with tarfile.open(package) as archive:
            names = [item.name for item in archive if not item.isdir()]
    return {name.partition("/")[2] for name in names}


@pytest.mark.parametrize(
    ("module", "slider", "finding", "least_mm"),
    [
        (MODULES[0], "slider", "Shape differs", 3),
        (MODULES[1], "white_slider", "Connectivity differs", 8),
        (MODULES[2], "slider", "FA differs", 0.05),  # its lines barely turn
    ],
    ids=MODULES,
)
def test_the_example_gives_a_finding_and_a_slider_that_a_new_process_opens(
    application, module, slider, finding, least_mm
):
    scene = application.home / f"{module}.mrb"
    made = application.run("example", module=module, slider=slider, scene=scene)
    opened = application.run("reopen", module=module, slider=slider, scene=scene)
    for seen in (made, opened):
        assert finding in seen["headline"] and seen["in sight"]
        assert seen["moved in mm"] > least_mm and seen["changed pixels"] > 500
    assert list(made["buttons in sight"].values()) == [True] * 3
    assert made["region off centre"] < 1e-3
    scans = {MODULES[0]: "scan of s02 (aligned)", MODULES[2]: "FA of s02 (aligned)"}
    assert made["scan"] == scans.get(module)
    assert opened["arrived at the upper end"]
    for name in ("headline", "points", "nodes", "models"):
        assert opened[name] == made[name]
    if module == "DoubleDiffeo":
        kind = "vtkMRMLFiberBundleNode" if made["fibre bundles exist"] else "vtkMRMLModelNode"
        assert made["nodes"]["bundle"] == kind


def test_a_problem_can_be_read_in_the_dark_style_and_in_the_light(application):
    assert min(application.run("contrasts", module=MODULES[0]).values()) > 4.5


def test_the_manuals_console_example_runs(application, tmp_path):
    files = [tmp_path / f"s{index}_tract.vtk" for index in range(8)]
    for index, file in enumerate(files):
        sc.write(arcs(index, 2, 8 * (index % 2)), file)
    seen = application.run("console", code=block("slicer.md", "python slicer"), files=files)
    assert float(seen["printed"]) == pytest.approx(2 / 70)
    assert (seen["position"], seen["transform"]) == ("+2.00 standard deviations", "template to s3")
    assert len(sc.load(application.home / "result").subjects) == 8


def test_a_clone_and_a_result_outlive_a_scene_of_a_similar_name(application, tmp_path):
    scene = shutil.copy(ROOT / "Testing/stored/scene-7.mrb", tmp_path)
    headline = application.run("load", scene=scene)["headline"]
    application.run("clone_and_save_twice", scene=scene, folder=tmp_path)
    seen = application.run("load", scene=tmp_path / "study.v1.mrml")
    assert headline and seen["headline"] == headline
    assert "mine" in seen["visible"]


@pytest.mark.parametrize("version", range(1, PRESENTATION_VERSION + 1))
def test_every_control_works_on_a_stored_scene(application, tmp_path, version):
    scene = shutil.copy(ROOT / f"Testing/stored/scene-{version}.mrb", tmp_path)
    assert {"overlay", "Play", "Add transform", "whose"} <= set(
        application.run("tour", scene=scene, folder=tmp_path)
    )


def test_cancel_takes_the_template_out_of_the_view(application):
    seen = application.run("cancel")
    assert "hippocampus (so far)" in seen["during"]
    assert seen["after"] == seen["before"]


def test_a_patients_segmentation_is_assessed(application, tmp_path):
    shapes = {name: tmp_path / f"{name}.vtk" for name in person(100, 70)}
    for name, shape in person(100, 70, dent=3).items():
        sc.write(shape, shapes[name])
    table = write_demo(controls(), tmp_path, False)
    found = application.run("patient", table=table, settings=QUICK, shapes=shapes, folder=tmp_path)
    assert found.startswith("Patient: This anatomy is unusual")


def fit_both_ways(application, module, subjects, **settings):
    """Checks that nodes give the result of their files, and returns the nodes' classes."""
    classes = application.run(
        "nodes_and_files", module=module, subjects=subjects, settings={"iterations": 2} | settings
    )
    nodes, files = (sc.load(application.home / folder) for folder in ("nodes", "files"))
    for subject in subjects:
        for name, shape in files.fitted(subject).items():
            np.testing.assert_allclose(nodes.fitted(subject)[name].points, shape.points, atol=0.01)
    return classes


def test_real_label_maps_from_slicers_readers_give_the_result_of_their_files(application, shared):
    maps = sorted((shared / "data/hoa2-subcortical/labels").glob("*.nii.gz"))
    readers = ("VolumeFile", "VolumeFile", "SegmentationFile")
    subjects = {f"s{i}": {"amygdala": (reader, maps[i], 23)} for i, reader in enumerate(readers)}
    classes = fit_both_ways(application, MODULES[0], subjects)
    assert classes == ["vtkMRMLLabelMapVolumeNode", "vtkMRMLSegmentationNode"]


def test_real_bundles_from_slicers_readers_give_the_result_of_their_files(
    application, shared, tmp_path
):
    subjects = {}
    for name, reader in {"sub_1": "FiberBundleFile", "sub_2": "ModelFile"}.items():
        file = tmp_path / f"{name}.vtk"  # Slicer has no reader for .trk
        sc.write(sc.read(shared / "data/dipy-bundles" / name / "CST_R.trk"), file)
        subjects[name] = {"tract": (reader, file, None)}
    fit_both_ways(application, MODULES[0], subjects, deformation_width=30)


def test_real_tensors_from_slicers_reader_give_the_result_of_their_files(application, shared):
    data = shared / "data/dti-tilted"
    subjects = {
        name: {
            "tensor": ("VolumeFile", data / file, None),
            "callosum": ("VolumeFile", data / f"labels/{name}_callosum.nii.gz", None),
        }
        for name, file in {"axis": "nrrd/axis_tensor.nrrd", "ortho": "ants/ortho_DT.nii.gz"}.items()
    }
    assert "vtkMRMLDiffusionTensorVolumeNode" in fit_both_ways(application, MODULES[2], subjects)
