"""The packages that the worker needs, in a folder of their own. Slicer's own are never changed."""

import hashlib
import re
import shutil
import sys
from importlib import metadata
from pathlib import Path

import slicer

from shapecomplex.errors import InputError

# As in pyproject.toml with the extra "cluster", less NumPy, SciPy, VTK and pydicom, which Slicer
# ships, and pandas, which only Python's users need.
REQUIREMENTS = {
    "charset-normalizer": "3.3",
    "dask-jobqueue": "0.9",
    "distributed": "2025.1",
    "h5py": "3.11",
    "jinja2": "3.1",
    "matplotlib": "3.8",
    "nibabel": "5.2",
    "numba": "0.62",
    "openpyxl": "3.1",
    "pillow": "10.0",
    "plotly": "6.0",
    "pynrrd": "1.1",
    "rich": "13.7",
    "threadpoolctl": "3.5",
    "zlib-ng": "0.5",
}
FOR_GPU = ["numba-cuda[cu12]>=0.20", "numpy<2.5"]  # the extra "cuda"
_ROOT = Path(__file__).parents[2]


def home() -> Path:
    """Beside Slicer's cache and not in it, since Slicer prunes that."""
    return Path(slicer.app.cachePath).parent / "ShapeComplex"


def folder(gpu: bool = False) -> Path:
    """That for the GPU holds all the others again, so that pip chooses versions that agree."""
    wanted = hashlib.sha256((repr(REQUIREMENTS) + repr(FOR_GPU) * gpu).encode()).hexdigest()[:8]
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


def missing(gpu: bool = False) -> list[str]:
    if folder(gpu=True).is_dir():
        return []
    lacking = [] if folder().is_dir() else lacking_in_slicer()
    return lacking + FOR_GPU * gpu


def require_cuda_platform() -> None:
    if sys.platform == "darwin":
        raise InputError('A Mac cannot use an NVIDIA GPU. Set the device to "auto" or "cpu".')


def python() -> str:
    if not (found := shutil.which("PythonSlicer")):
        raise InputError("PythonSlicer was not found. Start Slicer from its own launcher.")
    return found


def pip_arguments(target: Path, gpu: bool = False) -> list[str]:
    """All of them, so that nothing depends on what other extensions install or remove.

    Numba may bring a NumPy of its own. That stays in ``target``, which only the worker sees.
    """
    options = ["--only-binary=:all:", "--disable-pip-version-check", "--no-input", "--retries=2"]
    wanted = [f"{name}>={least}" for name, least in REQUIREMENTS.items()] + FOR_GPU * gpu
    return ["install", *options, "--target", str(target), *wanted]


def worker_arguments() -> list[str]:
    """PythonSlicer sets PYTHONPATH itself, so the path is put in order from within.

    numba-cuda needs its .pth file run, and looks for NVIDIA's libraries only in site folders. So
    the packages stand in for the user's own site folder.
    """
    code = (
        "import os, runpy, site, sys; _, packages, root, cache = sys.argv; "
        "sys.path[:1] = [packages, root]; os.environ.setdefault('NUMBA_CACHE_DIR', cache); "
        "site.addsitedir(packages); site.USER_SITE, site.ENABLE_USER_SITE = packages, True; "
        "runpy.run_module('shapecomplex.worker', run_name='__main__')"
    )
    packages = folder(gpu=folder(gpu=True).is_dir())
    return ["-c", code, *map(str, (packages, _ROOT, home() / "kernels"))]
