"""Keeps Numba's disk cache from serving a kernel that an update has outdated.

Numba watches only the file that a kernel is defined in, and not the files whose functions and
constants are compiled into it. But it names its cache files after the kernel's qualified name.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any


def stamped(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Its name gains a digest of all the sources in its folder, and of the shared constants."""
    kernel.__qualname__ += f"_{_digest(Path(kernel.__code__.co_filename).parent)}"
    return kernel


@cache
def _digest(folder: Path) -> str:
    sources = [Path(__file__).with_name("backend.py"), *sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]
