"""Numba's disk cache: never a kernel that an update has outdated, and never a reason to fail.

Numba watches only the file that a kernel is defined in, and not the files whose functions and
constants are compiled into it. But it names its cache files after the kernel's qualified name.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any


def cached(jit: Callable[..., Any], kernel: Callable[..., Any], **options: Any) -> Any:
    """The kernel under Numba's decorator ``jit``, with a disk cache if a folder can be written.

    Its name gains a digest of all the sources in its folder, and of the shared constants.
    """
    kernel.__qualname__ += f"_{_digest(Path(kernel.__code__.co_filename).parent)}"
    try:
        dispatcher = jit(cache=True, **options)(kernel)
    except RuntimeError:
        # No temporary folder instead: the cache holds pickles, which others could plant in one
        # with a known name, and one with a random name would never be found again.
        return jit(cache=False, **options)(kernel)
    if store := getattr(dispatcher, "_cache", None):  # CUDA's simulator has none
        # Numba tries a folder with an empty file, which a full disk or quota still allows.
        store.save_overload = _if_possible(store.save_overload)
    return dispatcher


def _if_possible(save: Callable[..., None]) -> Callable[..., None]:
    def tried(*arguments: Any) -> None:
        with suppress(OSError):
            save(*arguments)

    return tried


@cache
def _digest(folder: Path) -> str:
    sources = [Path(__file__).with_name("backend.py"), *sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]
