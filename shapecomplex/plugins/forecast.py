"""What a fit will take in time and memory, known before it starts."""

import ctypes
import os
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from shapecomplex.compute.cluster import LOCAL
from shapecomplex.compute.devices import cpu_backend
from shapecomplex.compute.workers import Workers, available_cores
from shapecomplex.errors import Problems
from shapecomplex.report.words import counted, duration
from shapecomplex.settings import FitSettings
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import HybridPoints, Surface

_PROBE_SECONDS = 0.0036  # on the machine on which the forecasts' rates were measured
IDLE_BYTES = 310e6  # Python with its libraries and kernels, while it writes a report
_WORKER_BYTES, _SCHEDULER_BYTES = 300e6, 100e6  # of a local cluster
_BYTES_PER_POINT: dict[type, int] = {Surface: 48, HybridPoints: 80}
_USEFUL_THREADS = 1.5  # for Python's own share of the work, which mostly takes turns
SURELY = 1.5  # a forecast may be this much too high, and must not refuse a job that would do
_TIGHT = 0.7  # of the memory


class Work(NamedTuple):
    """In seconds of one core of the reference machine."""

    kernels: float  # shared out by subject
    python: float  # shared out by subject too, but in many small calls
    serial: float

    def seconds(self, threads: int) -> float:
        rest = self.python / min(threads, _USEFUL_THREADS) + self.serial
        # Wide vectors speed up the kernels, which the probe times, far more than the rest.
        return float(slowness() * self.kernels / threads + slowness() ** 0.5 * rest)


class Forecast(ABC):
    """A method's estimate of time and memory, for inputs that have passed their checks."""

    remedy: str  # for too little memory
    columns: Mapping[str, Mapping[str, str]] = {}  # for the study's table: by title, by structure

    def __init__(self, study: Study, settings: Any) -> None:
        self.threads = min(settings.threads or available_cores(), available_cores(), len(study))
        self.scheduler = settings.scheduler
        self._study, self._settings = study, settings

    @abstractmethod
    def bytes(self) -> float: ...

    @abstractmethod
    def work(self) -> Work: ...

    def lines(self) -> list[str]:
        """The main settings, with the defaults filled in."""
        limit = counted(self._settings.iterations, "iteration")
        return [f"Alignment: {self._settings.align}. At most {limit}."]

    @abstractmethod
    def placeholders(self) -> dict[str, Any]:
        """What a panel's empty fields stand for, by setting."""

    def check(self, problems: Problems) -> None:
        """Refuses a job that surely cannot fit."""
        if (needed := self.bytes()) > SURELY * (room := memory()):
            problems.add(
                f"This fit needs about {_gigabytes(needed)} of memory, and there is "
                f"{_gigabytes(room)}. {self._remedy()}"
            )

    def expectation(self) -> str:
        with Workers(1):
            seconds, needed = self.work().seconds(self.threads), self.bytes()
        time = f"about {duration(float(f'{seconds:.2g}'))} on {counted(self.threads, 'core')}"
        told = f"The fit and its report should take {time}, and {_gigabytes(needed)} of memory."
        if self.scheduler:
            besides = "" if self.scheduler == LOCAL else ", besides the workers' own"
            told = (
                f"Without the cluster, the fit and its report would take {time}. With it, the time "
                f"is not forecast, and this machine needs {_gigabytes(needed)} of memory{besides}."
            )
        if needed > _TIGHT * (room := memory()):
            told += f" There is only {_gigabytes(room)}, so it may run out. {self._remedy()}"
        return told

    def _remedy(self) -> str:
        if self.scheduler == LOCAL:
            return f"Each local worker needs some of its own, so give fewer threads. {self.remedy}"
        return self.remedy


def _gigabytes(count: float) -> str:
    return f"{count / 1e9:.2g} GB" if count < 99e9 else f"{count / 1e9:.0f} GB"


def bytes_here(study: Study, settings: FitSettings, prepared: float, each_process: float) -> float:
    """The memory on this machine for the subjects' ``prepared`` data, and for any workers."""
    if settings.scheduler != LOCAL:
        return 0.0 if settings.scheduler else prepared
    processes = (settings.threads or available_cores()) * (_WORKER_BYTES + each_process)
    return prepared + held_bytes(study) + _SCHEDULER_BYTES + processes


def held_bytes(study: Study) -> int:
    """The memory that the study's shapes take."""
    shapes = (shape for subject in study.values() for shape in subject.values())
    return sum(len(shape.points) * _BYTES_PER_POINT.get(type(shape), 32) for shape in shapes)


def memory() -> float:
    """In bytes: the computer's, or less where a cluster or a container sets a limit."""
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return 1024.0 * kilobytes.value or np.inf
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([installed, *group_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))])


def group_limits(membership: Path, root: Path) -> list[int]:
    """The memory limits of this process's control group and all above it, in cgroup v1 or v2."""
    limits = []
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                innermost = Path(group.lstrip("/"))
                for folder in (innermost, *innermost.parents):
                    with suppress(OSError, ValueError):  # it is absent, or says "max"
                        limits.append(int((root / controllers / folder / name).read_text()))
    return limits


def may_run_out(forecast: Forecast | None) -> bool:
    """Whether its expectation warns of too little memory."""
    with Workers(1):
        return forecast is not None and forecast.bytes() > _TIGHT * memory()


@cache
def slowness() -> float:
    """The time of a small flow and its adjoint here, over that on the reference machine."""
    random, kernels = np.random.default_rng(0), cpu_backend()
    points, control_points = random.uniform(0, 6, (2000, 3)), random.uniform(0, 6, (200, 3))
    seconds = []
    for _ in range(4):
        started = time.perf_counter()
        path = kernels.shoot(control_points, control_points / 1000, 3, "gaussian")
        kernels.pull_back(path, kernels.flow(path, points)[1], points)
        seconds.append(time.perf_counter() - started)
    return min(seconds) / _PROBE_SECONDS
