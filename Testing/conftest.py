import gc
import os
import uuid
from pathlib import Path

import pytest
from hypothesis import settings

import shapecomplex as sc
from shapecomplex.compute import workers

# Idle BLAS threads would spin, on a core that the other test process needs.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
# Or glibc gives each large array back to the system, and the next one has to fault its pages in.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**28))

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--full-size", action="store_true", help="add the slow repeats, and use all of the data"
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "full_size: a slow repeat of what a quick test covers")
    config.addinivalue_line("markers", "application: drives the Slicer in SHAPECOMPLEX_SLICER")
    gc.set_threshold(20_000)  # Numba, VTK and Dask make each collection slow
    if not config.getoption("--full-size"):
        # Each core has a test process already. Tests of threads ask for them.
        workers.available_cores = lambda: 1


def pytest_collection_modifyitems(config, items):
    """The slowest files first, so that no process is left with one at the end."""
    items.sort(key=lambda item: item.path.parent.name not in ("slicer_tests", "docs", "report"))
    if not config.getoption("--full-size"):
        for item in items:
            if item.get_closest_marker("full_size"):
                item.add_marker(pytest.mark.skip("a slow repeat, which --full-size runs"))


@pytest.fixture(autouse=True)
def cache(monkeypatch, tmp_path_factory):
    """No test finds what another's check has left. The folder is made only when it is needed."""
    folder = tmp_path_factory.getbasetemp() / f"cache-{uuid.uuid4().hex}"
    monkeypatch.setenv("SHAPECOMPLEX_CACHE", str(folder))
    return folder


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference values, which is not part of the project."""
    folder = os.environ.get("SHAPECOMPLEX_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SHAPECOMPLEX_TEST_DATA does not name the folder of real test data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def full_size(request):
    return request.config.getoption("--full-size")


@pytest.fixture(scope="session")
def sized(full_size):
    """Of a quick choice and a full-size one, that of this run."""
    return lambda quick, full: full if full_size else quick


@pytest.fixture(scope="session")
def real_study(shared, full_size):
    """Reads a table's first subjects and some of its structures, or all with --full-size."""

    def read(table, subjects=None, structures=None):
        study = sc.read_study(shared / "data" / table)
        if full_size:
            return study
        names = structures or study.structures
        return sc.Study({s: {n: study[s].get(n) for n in names} for s in list(study)[:subjects]})

    return read
