import os
import platform
import sys
from pathlib import Path

import pytest
from support import lacking
from support.shapes import two_nuclei

import shapecomplex

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def session_host(tmp_path_factory):
    if (sys.platform, platform.machine()) != ("linux", "x86_64") or sys.version_info >= (3, 13):
        pytest.skip("The test host needs Linux on x86-64, and Python 3.11 or 3.12")
    try:
        from host.application import Host
    except ImportError as error:
        lacking(f"The test host lacks a system library: {error}")
    # The workers share the kernels that the other tests compiled.
    os.environ.setdefault("NUMBA_CACHE_DIR", "")
    host = Host(tmp_path_factory.mktemp("Slicer é"))
    if not host.view.renderWindow().SupportsOpenGL():
        lacking("The test host needs EGL and Mesa")
    host.module = host.load_module(ROOT / "ShapeComplexAtlas/ShapeComplexAtlas.py")
    host.double = host.load_module(ROOT / "DoubleDiffeo/DoubleDiffeo.py")
    host.mixture = host.load_module(ROOT / "HybridMixtureRegistration/HybridMixtureRegistration.py")
    return host


@pytest.fixture
def host(session_host, monkeypatch):
    import slicer
    from host.strict_qt import slot_errors

    # VTK only prints an observer's exception, which in Slicer is an error in the log.
    monkeypatch.setattr(sys, "excepthook", lambda _, error, __: slot_errors.append(error))
    slicer.mrmlScene.Clear()
    session_host.consent, session_host.questions = True, []
    yield session_host
    session_host.idle()


@pytest.fixture
def slicer(host):
    return sys.modules["slicer"]


@pytest.fixture
def panel(host):
    with host.opened(host.module) as panel:
        yield panel


@pytest.fixture(scope="session")
def nuclei():
    shapes = two_nuclei(8)
    for index, own in enumerate(shapes.values()):
        own["small"] = own["small"].with_points(own["small"].points + (0, 6 * (index % 2), 0))
    return shapecomplex.Study(shapes, {"group": {s: "ab"[i % 2] for i, s in enumerate(shapes)}})


@pytest.fixture(scope="session")
def stored(nuclei, tmp_path_factory):
    """A result folder with a comparison and a cross-validation."""
    folder = tmp_path_factory.mktemp("stored")
    atlas = shapecomplex.fit_atlas(nuclei, iterations=5, deformation_width=8, metric_width=4)
    result = shapecomplex.register(atlas, nuclei)
    shapecomplex.cross_validate(result, by="group", progress=False)
    shapecomplex.compare(result, by="group")
    result.save(folder)
    return folder
