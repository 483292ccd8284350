"""Every kernel becomes machine code, within the limits that the simulator does not know."""

import re
import subprocess
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
from support import gpu

import shapecomplex as sc

GENERATIONS = ("sm_75", "sm_90")  # Turing and Hopper
SHARED_BYTES, REGISTERS = 48 * 1024, 64 * 1024  # of a block


@pytest.fixture(scope="module")
def runtime():
    gpu.need_numba_cuda()
    from shapecomplex.compute.cuda import runtime

    if runtime.SIMULATED:
        pytest.skip("NUMBA_ENABLE_CUDASIM is set")
    return runtime


@pytest.fixture(scope="module")
def ptx(runtime):
    from numba import cuda, from_dtype, types

    def numba_type(dtype, axes):
        element = from_dtype(np.dtype(dtype))
        return types.Array(element, axes, "C") if axes else element

    # For the functions that a kernel calls, Numba asks the GPU for its generation.
    turing = SimpleNamespace(compute_capability=(7, 5))
    with patch("numba.cuda.dispatcher.get_current_device", lambda: turing):
        return {
            name: cuda.compile_ptx(
                kernel.function, tuple(numba_type(*own) for own in kernel.signature), cc=(7, 5)
            )[0]
            for name, kernel in gpu.all_kernels().items()
        }


def test_no_kernel_escapes_these_tests(runtime):
    sources = [Path(module.__file__).read_text("utf-8") for module in gpu.cuda_modules()]
    assert sum(own.count("\n@Kernel\n") for own in sources) == len(gpu.all_kernels()) > 0
    assert sum("cuda.jit" in own for own in sources) == 1  # in runtime.py


@pytest.mark.parametrize("generation", GENERATIONS)
def test_every_kernel_compiles_to_machine_code_that_fits(runtime, ptx, generation, tmp_path):
    files = metadata.files("nvidia-cuda-nvcc-cu12")
    ptxas = next(own.locate() for own in files if own.stem == "ptxas")
    assert runtime.TILE in (32, 64, 128, 256, 512, 1024)
    for name, code in ptx.items():
        source, cubin = tmp_path / f"{name}.ptx", tmp_path / f"{name}.cubin"
        source.write_text(code)
        command = [ptxas, "--verbose", "--gpu-name", generation, source, "-o", cubin]
        told = subprocess.run(command, capture_output=True, text=True).stderr
        assert cubin.exists() and cubin.read_bytes().startswith(b"\x7fELF"), (name, told)
        assert int(re.search(r"(\d+) registers", told)[1]) * runtime.TILE <= REGISTERS, name
        assert sum(map(int, re.findall(r"(\d+) bytes smem", told))) <= SHARED_BYTES, name
        assert " 0 bytes spill stores" in told, name


def test_the_sums_use_float64_only_to_add_up_and_no_atomics(ptx):
    for name, code in ptx.items():
        assert not re.search(r"\s(atom|red)\.", code), name
        doubles = set(re.findall(r"\s([a-z]\w*)\.\S*f64", code))
        assert doubles <= {"ld", "st", "mov", "cvt", "add"}, name
        assert "cvt.rn.f32.f64" not in code, name


def test_a_full_gpu_gives_the_remedy(runtime):
    from numba.cuda.cudadrv.driver import CudaAPIError

    full = CudaAPIError(2, "Call to cuMemAlloc results in CUDA_ERROR_OUT_OF_MEMORY")
    other = CudaAPIError(700, "Call to cuMemAlloc results in CUDA_ERROR_ILLEGAL_ADDRESS")
    with patch.object(runtime.cuda, "device_array", side_effect=[full, other]):
        with pytest.raises(sc.InputError, match=r'memory ran out.*set device to "cpu"'):
            runtime.empty(3)
        with pytest.raises(CudaAPIError):
            runtime.empty(3)
