"""Progress with the time left, as a bar on standard error or for a caller's function."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple, TypeAlias

from shapecomplex.compute.backend import Backend
from shapecomplex.compute.devices import backend
from shapecomplex.errors import InputError
from shapecomplex.progress import Report, silent
from shapecomplex.report.words import duration

_SECONDS_BETWEEN_LINES = 10  # in a log file, where a bar cannot be redrawn
_loaded: set[Backend] = set()


class Progress(NamedTuple):
    stage: str
    done: int
    total: int
    seconds_left: float | None  # in this stage; None until a step is done


ProgressOption: TypeAlias = bool | Callable[[Progress], object] | None


@contextmanager
def reporting(progress: ProgressOption) -> Iterator[Report]:
    if callable(progress):
        yield _timed(progress)
    elif progress not in (True, False, None):
        raise InputError(f'Setting "progress": {progress!r} will not do. Give True or a function.')
    elif not progress:
        yield silent
    elif sys.stderr.isatty():
        with _bar() as show:
            yield _timed(show)
    else:
        yield _timed(_lines())


def load_kernels(report: Report) -> float:
    """A stage of its own, or compiling would count towards the time left. Returns when it ended."""
    if (kernels := backend()) not in _loaded:
        kernels.load(partial(report, "Loading or compiling kernels"))
        _loaded.add(kernels)
    return time.monotonic()


def _timed(show: Callable[[Progress], object]) -> Report:
    current, started, first = "", 0.0, 0

    def report(stage: str, done: int, total: int) -> None:
        nonlocal current, started, first
        if stage != current or done == 0:
            current, started, first = stage, time.monotonic(), done
        pace = (time.monotonic() - started) / (done - first) if done > first else None
        left = None if pace is None else pace * (total - done)
        show(Progress(stage, done, total, left))

    return report


def _time_left(progress: Progress) -> str:
    if progress.done == progress.total:
        return "done"
    return "" if progress.seconds_left is None else f"about {duration(progress.seconds_left)} left"


@contextmanager
def _bar() -> Iterator[Callable[[Progress], None]]:
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TextColumn("{task.fields[left]}"),
    )
    with bars.Progress(*columns, console=Console(stderr=True)) as display:
        tasks: dict[str, bars.TaskID] = {}

        def show(now: Progress) -> None:
            if now.stage not in tasks:
                tasks[now.stage] = display.add_task(now.stage, left="")
            task = tasks[now.stage]
            display.update(task, completed=now.done, total=now.total, left=_time_left(now))

        yield show


def _lines() -> Callable[[Progress], None]:
    stage, printed = "", 0.0

    def show(now: Progress) -> None:
        nonlocal stage, printed
        if now.stage != stage:
            stage, printed = now.stage, time.monotonic() - _SECONDS_BETWEEN_LINES + 2
            print(f"{now.stage} ...", file=sys.stderr, flush=True)
        elif now.done < now.total and time.monotonic() - printed >= _SECONDS_BETWEEN_LINES:
            printed = time.monotonic()
            line = f"{now.stage}: {now.done / now.total:.0%}, {_time_left(now)}"
            print(line, file=sys.stderr, flush=True)

    return show
