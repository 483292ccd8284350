"""The packages that the worker needs, in a folder of their own. Slicer's own are never changed."""

import hashlib
import re
import shutil
import sys
from importlib import metadata
from pathlib import Path

import slicer

from shapecomplex.errors import InputError

# As in pyproject.toml, less NumPy, SciPy and VTK, which Slicer ships.
REQUIREMENTS = {
    "charset-normalizer": "3.3",
    "jinja2": "3.1",
    "nibabel": "5.2",
    "numba": "0.62",
    "openpyxl": "3.1",
    "plotly": "6.0",
    "pynrrd": "1.1",
    "rich": "13.7",
    "threadpoolctl": "3.5",
}


def home() -> Path:
    """Beside Slicer's cache and not in it, since Slicer prunes that."""
    return Path(slicer.app.cachePath).parent / "ShapeComplex"


def folder() -> Path:
    wanted = hashlib.sha256(repr(REQUIREMENTS).encode()).hexdigest()[:8]
    return home() / f"python{sys.version_info.major}.{sys.version_info.minor}-{wanted}"


def lacking_in_slicer() -> list[str]:
    def numbers(version: str) -> list[int]:
        return [int(part) for part in re.findall(r"\d+", version)]

    lacking = []
    for name, least in REQUIREMENTS.items():
        try:
            present = numbers(metadata.version(name)) >= numbers(least)
        except metadata.PackageNotFoundError:
            present = False
        lacking += [f"{name}>={least}"] * (not present)
    return lacking


def missing() -> list[str]:
    return [] if folder().is_dir() else lacking_in_slicer()


def python() -> str:
    if not (found := shutil.which("PythonSlicer")):
        raise InputError("PythonSlicer was not found. Start Slicer from its own launcher.")
    return found


def pip_arguments(target: Path) -> list[str]:
    """All of them, so that nothing depends on what other extensions install or remove.

    Numba may bring a NumPy of its own. That stays in ``target``, which only the worker sees.
    """
    options = ["--only-binary=:all:", "--disable-pip-version-check", "--no-input", "--retries=2"]
    wanted = [f"{name}>={least}" for name, least in REQUIREMENTS.items()]
    return ["install", *options, "--target", str(target), *wanted]


def worker_arguments(job: Path) -> list[str]:
    """PythonSlicer sets PYTHONPATH itself, so the path is put in order from within."""
    code = (
        "import os, runpy, sys; _, packages, root, cache, job = sys.argv; "
        "sys.path[:1] = [packages, root]; os.environ.setdefault('NUMBA_CACHE_DIR', cache); "
        "sys.argv[1:] = [job]; runpy.run_module('shapecomplex.workflow.jobs', run_name='__main__')"
    )
    root = Path(__file__).parents[2]
    return ["-c", code, *map(str, (folder(), root, home() / "kernels", job))]
