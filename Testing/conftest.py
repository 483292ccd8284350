import os
from pathlib import Path

import pytest
from hypothesis import settings

import shapecomplex as sc

# Idle BLAS threads would spin, on a core that the other test process needs.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--full-size", action="store_true", help="give the largest tests all of their data"
    )


def pytest_collection_modifyitems(items):
    """The slowest files first, so that no process is left with one at the end."""
    items.sort(key=lambda item: item.path.parent.name != "slicer_tests")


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
def real_study(shared, full_size):
    """Reads a table's first subjects and some of its structures, or all with --full-size."""

    def read(table, subjects=None, structures=None):
        study = sc.read_study(shared / "data" / table)
        if full_size:
            return study
        names = structures or study.structures
        return sc.Study({s: {n: study[s].get(n) for n in names} for s in list(study)[:subjects]})

    return read
