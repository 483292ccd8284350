"""Device memory and launches. Every call into the driver goes through here."""

import inspect
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any, TypeAlias, get_args

import numpy as np
from numba import cuda

from shapecomplex.compute.backend import Array
from shapecomplex.compute.caching import cached
from shapecomplex.errors import InputError

SIMULATED = bool(cuda.config.ENABLE_CUDASIM)
# The threads of a block, and the columns that they share at a time. It must be a power of two.
# The simulator starts a Python thread for each, and could not get through tiles of the real size.
TILE = 4 if SIMULATED else 128
_BUSY_BLOCKS = 3 if SIMULATED else 256  # enough for the largest GPUs
# With so many items, a block goes through several tiles, and the last tile is not full.
TRIAL_ITEMS = (math.isqrt(_BUSY_BLOCKS) + 1) * TILE + 1
_OUT_OF_MEMORY = "CUDA_ERROR_OUT_OF_MEMORY"

# A kernel's annotations are its signature: arrays on the device, by type and number of axes.
Floats1: TypeAlias = Annotated[Any, np.float32, 1]
Floats2: TypeAlias = Annotated[Any, np.float32, 2]
Floats3: TypeAlias = Annotated[Any, np.float32, 3]
Floats4: TypeAlias = Annotated[Any, np.float32, 4]
Doubles2: TypeAlias = Annotated[Any, np.float64, 2]
Doubles3: TypeAlias = Annotated[Any, np.float64, 3]
Ints1: TypeAlias = Annotated[Any, np.int32, 1]
Ints2: TypeAlias = Annotated[Any, np.int32, 2]
_SCALARS = {float: np.float32, int: np.int32, bool: np.bool_}

# Subjects' threads take turns at the driver. All use the default stream, which keeps the order.
_lock = threading.RLock()
# Small launches are meant, and Numba would warn of each.
cuda.config.CUDA_LOW_OCCUPANCY_WARNINGS = 0

inline = cuda.jit(device=True)


class Kernel:
    """Launched as ``kernel(blocks, *arguments)``, with TILE threads in a block."""

    def __init__(self, function: Callable[..., None]) -> None:
        self.function = function
        self.signature = [
            get_args(parameter.annotation)[1:] or (_SCALARS[parameter.annotation], 0)
            for parameter in inspect.signature(function).parameters.values()
        ]
        self._dispatcher = cached(cuda.jit, function)

    def __call__(self, blocks: int | tuple[int, ...], *arguments: Any) -> None:
        typed = [
            _typed(value, *kind) for value, kind in zip(arguments, self.signature, strict=True)
        ]
        with _driver():
            self._dispatcher[blocks, TILE](*typed)


def _typed(value: Any, dtype: Any, axes: int) -> Any:
    """Numba would compile another kernel for any other type, most likely one in float64."""
    if not axes:
        return dtype(value)
    if not (value.dtype == dtype and value.ndim == axes and value.size and value.is_c_contiguous()):
        raise TypeError(f"A kernel cannot take this array: {value.dtype} {value.shape}.")
    return value


@contextmanager
def _driver() -> Iterator[None]:
    with _lock:
        try:
            yield
        except Exception as error:
            # Allocations and launches raise errors of different libraries, which both name it.
            if _OUT_OF_MEMORY not in str(error):
                raise
            raise InputError(
                "The GPU's memory ran out. Close other programs that use it, give fewer threads, "
                'since each keeps a subject on the GPU, or set device to "cpu".'
            ) from error


def empty(*shape: int, dtype: type = np.float32) -> Any:
    with _driver():
        return cuda.device_array(tuple(map(int, shape)), dtype)


def upload(array: Array, dtype: type = np.float32) -> Any:
    plain = np.require(array, dtype, ["C", "W"])
    with _driver():
        return cuda.to_device(plain)


def upload_rows(*arrays: Array) -> Any:
    """Their columns as float32 rows, so that neighbouring threads read neighbouring numbers."""
    return upload(np.column_stack(arrays).T)


def download(array: Any, index: int | None = None) -> Array:
    """The array or one entry of its first axis, in float64."""
    with _driver():
        found = (array if index is None else array[index]).copy_to_host()
    return np.asarray(found, np.float64)


def tiles(count: int) -> int:
    """The blocks that give each of so many items a thread."""
    return -(-count // TILE)


def split(count: int, others: int) -> tuple[int, int]:
    """Blocks for a sum over all pairs. Where items are few, several blocks share their others."""
    return tiles(count), min(tiles(others), -(-_BUSY_BLOCKS // tiles(count)))


def gpu_name() -> str:
    if SIMULATED:
        return "the CUDA simulator"
    with _driver():
        name = cuda.get_current_device().name
    return name.decode() if isinstance(name, bytes) else str(name)
