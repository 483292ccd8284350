"""How a model says how far it is."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from shapecomplex.compute.held import Item, Mapper, Out
from shapecomplex.shapes.types import Complex

Report: TypeAlias = Callable[[str, int, int], None]  # the stage, the steps done, and in all
Preview: TypeAlias = Callable[[Complex], None]  # is shown the template so far
Warn: TypeAlias = Callable[[Sequence[str]], None]  # hears of notes that cannot wait for the end


def silent(stage: str, done: int, total: int) -> None:
    """Report to nobody."""


def map_reporting(
    function: Callable[[Item], Out],
    items: Sequence[Item],
    stage: str,
    workers: Mapper,
    report: Report,
) -> list[Out]:
    """``workers.map``, with a report from the caller's thread after each item."""
    report(stage, 0, len(items))
    results = []
    for done, result in enumerate(workers.each(function, items), 1):
        results.append(result)
        report(stage, done, len(items))
    return results


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 300:
        return f"{round(seconds / 30) / 2:g} min"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
