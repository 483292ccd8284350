"""How much memory this process may use, and how fast its cores are."""

import ctypes
import os
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from shapecomplex.compute.devices import cpu_backend

_PROBE_SECONDS = 0.0036  # on the machine on which the forecasts' rates were measured


def memory() -> float:
    """In bytes: the computer's, or less where a cluster or a container sets a limit."""
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return 1024.0 * kilobytes.value or np.inf
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([installed, *group_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))])


def group_limits(membership: Path, root: Path) -> list[int]:
    """Of this process's control group and all above it, in either version of Linux's layout."""
    limits = []
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                own = Path(group.lstrip("/"))
                for folder in (own, *own.parents):
                    with suppress(OSError, ValueError):  # it is absent, or says "max"
                        limits.append(int((root / controllers / folder / name).read_text()))
    return limits


@cache
def slowness() -> float:
    """The time of a small flow and its adjoint here, over that on the reference machine."""
    random, kernels = np.random.default_rng(0), cpu_backend()
    points, control_points = random.uniform(0, 6, (2000, 3)), random.uniform(0, 6, (200, 3))
    seconds = []
    for _ in range(25):
        started = time.perf_counter()
        path = kernels.shoot(control_points, control_points / 1000, 3, "gaussian")
        kernels.pull_back(path, kernels.flow(path, points)[1], points)
        seconds.append(time.perf_counter() - started)
    return min(seconds) / _PROBE_SECONDS
