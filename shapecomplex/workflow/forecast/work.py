"""Work in seconds of one core of the reference machine, and what it comes to here."""

from typing import NamedTuple

from shapecomplex.compute.cluster import LOCAL
from shapecomplex.compute.workers import available_cores
from shapecomplex.settings import FitSettings
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import HybridPoints, Surface
from shapecomplex.workflow.forecast.machine import slowness

IDLE_BYTES = 310e6  # Python with its libraries and kernels, while it writes a report
_WORKER_BYTES, _SCHEDULER_BYTES = 300e6, 100e6  # of a local cluster
_BYTES_PER_POINT: dict[type, int] = {Surface: 48, HybridPoints: 80}
_USEFUL_THREADS = 1.5  # for Python's own share of the work, which mostly takes turns


class Work(NamedTuple):
    kernels: float  # shared out by subject
    python: float  # shared out by subject too, but in many small calls
    serial: float

    def seconds(self, threads: int) -> float:
        rest = self.python / min(threads, _USEFUL_THREADS) + self.serial
        # Wide vectors speed up the kernels, which the probe times, far more than the rest.
        return float(slowness() * self.kernels / threads + slowness() ** 0.5 * rest)


def busy_threads(study: Study, threads: int | None) -> int:
    return min(threads or available_cores(), available_cores(), len(study))


def bytes_here(study: Study, settings: FitSettings, prepared: float, each_process: float) -> float:
    """Of the subjects' ``prepared`` data, and of any workers, as far as this machine holds them."""
    if settings.scheduler != LOCAL:
        return 0.0 if settings.scheduler else prepared
    processes = (settings.threads or available_cores()) * (_WORKER_BYTES + each_process)
    return prepared + held_bytes(study) + _SCHEDULER_BYTES + processes


def held_bytes(study: Study) -> int:
    """Of the shapes themselves."""
    return sum(
        len(own.points) * _BYTES_PER_POINT.get(type(own), 32)
        for shapes in study.values()
        for own in shapes.values()
    )
