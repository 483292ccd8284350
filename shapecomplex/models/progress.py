"""How a model says how far it is."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import TypeAlias, TypeVar

from shapecomplex.compute.workers import Workers
from shapecomplex.shapes.types import Complex

Report: TypeAlias = Callable[[str, int, int], None]  # the stage, the steps done, and in all
Preview: TypeAlias = Callable[[Complex], None]  # is shown the template so far
Item = TypeVar("Item")
Out = TypeVar("Out")


def silent(stage: str, done: int, total: int) -> None:
    """Report to nobody."""


def map_reporting(
    function: Callable[[Item], Out],
    items: Sequence[Item],
    stage: str,
    workers: Workers,
    report: Report,
) -> list[Out]:
    """``workers.map``, with a report from the caller's thread after each item."""
    report(stage, 0, len(items))
    results = []
    for done, result in zip(count(1), workers.each(function, items)):
        results.append(result)
        report(stage, done, len(items))
    return results
