"""Which device the sums run on. Nothing heavy is imported until a back end is needed."""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib.util import find_spec
from typing import NamedTuple

from shapecomplex.compute.backend import Backend
from shapecomplex.errors import InputError

_DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
_UPDATE = "Update the NVIDIA driver and numba-cuda"

_device = ContextVar("device", default="cpu")
_examining = threading.Lock()


class Gpu(NamedTuple):
    kernels: Backend
    name: str


class NoGpu(NamedTuple):
    cause: str
    remedy: str


@contextmanager
def on_device(device: str) -> Iterator[None]:
    """Inside, ``backend()`` is that of "auto", "cpu" or "cuda". A new thread starts on the CPU."""
    check_device(device)
    token = _device.set(device)
    try:
        yield
    finally:
        _device.reset(token)


def current_device() -> str:
    """ "auto", "cpu" or "cuda", as asked for, so that another machine can resolve "auto"."""
    return _device.get()


def backend() -> Backend:
    """That of the enclosing ``on_device``, or else the CPU's.

    Whatever keeps a back end's own data must keep that back end too, and not ask again.
    """
    found = None if _device.get() == "cpu" else gpu()
    return found.kernels if isinstance(found, Gpu) else cpu_backend()


def check_device(device: str) -> None:
    if device == "cuda" and isinstance(found := gpu(), NoGpu):
        raise InputError(
            f'Setting "device": no GPU can be used, because {found.cause}. {found.remedy}, or '
            'set device to "auto" or "cpu".'
        )


def device_line(device: str) -> str:
    if device == "cpu":
        return "Device: the CPU."
    if isinstance(found := gpu(), Gpu):
        return f"Device: {found.name}. Forecasts of time hold for the CPU."
    return f"Device: the CPU, because {found.cause}."


def cpu_backend() -> Backend:
    """The CPU's back end. It is imported late, because importing Numba takes a second."""
    from shapecomplex.compute.cpu.backend import CPU

    return CPU


def gpu() -> Gpu | NoGpu:
    """The GPU, or why none can be used. It is examined once in a process."""
    with _examining:
        return _examined()


@cache
def _examined() -> Gpu | NoGpu:
    if not _has_driver():
        return NoGpu("no NVIDIA driver was found", "Use a computer with an NVIDIA GPU and driver")
    if not find_spec("numba_cuda"):
        return NoGpu(
            "numba-cuda is not installed",
            'Run pip install ".[cuda]" in ShapeComplex\'s folder (Slicer offers this when you '
            "choose cuda)",
        )
    return examine()


def _has_driver() -> bool:
    try:
        ctypes.CDLL(os.environ.get("NUMBA_CUDA_DRIVER") or _DRIVER)
    except OSError:
        return False
    return True


def examine(simulator: bool = False) -> Gpu | NoGpu:
    """Compile the kernels and compare their results with the CPU's. ``simulator`` is for tests."""
    try:
        from shapecomplex.compute.agreement import disagreement
        from shapecomplex.compute.cuda import runtime

        if runtime.SIMULATED and not simulator:
            return NoGpu("CUDA is only simulated", "Unset NUMBA_ENABLE_CUDASIM")
        name = runtime.gpu_name()
        from shapecomplex.compute.cuda.backend import CudaBackend

        kernels = CudaBackend()
        wrong = disagreement(kernels, cpu_backend(), runtime.TRIAL_ITEMS)
    except InputError:
        return NoGpu("the GPU's memory is full", "Close other programs that use it")
    except Exception as error:  # noqa: BLE001  (drivers and compilers fail in many ways)
        words = " ".join(str(error).split())[:160].rstrip(".") or type(error).__name__
        return NoGpu(f"CUDA failed ({words})", f"Check that nvidia-smi shows the GPU. {_UPDATE}")
    if wrong:
        return NoGpu(f"the results of {name} for {wrong} differ from the CPU's", _UPDATE)
    return Gpu(kernels, name)
