"""The paths along which a slider moves the template, as frames."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from shapecomplex.report.content import Motion
from shapecomplex.report.words import title_of
from shapecomplex.shapes.geometry import stacked
from shapecomplex.stats.findings import Analysis, Findings
from shapecomplex.workflow.population import Population, Posture

MODES_SHOWN = 5


def motions(
    population: Population, analyses: Sequence[Analysis], modes: int = MODES_SHOWN
) -> list[Motion]:
    """Those of each test, the latest first, and then the modes."""
    tests, found, maps = [own for own in analyses if isinstance(own, Findings)], [], 0
    for test in tests:
        names, which = test.mean_names, f" ({title_of(test.asked)})" * (len(tests) > 1)
        for index, contrast in enumerate(test.contrasts):
            ends = contrast.groups or names
            posture = partial(population.between, test, *map(names.index, ends))
            title = f"From {ends[0]} to {ends[1]}{which}"
            found.append(_motion(title, "means", posture, -1, 2, 7, ends, maps + index))
        title = f"Discriminant axis of {names[0]} and {names[1]}{which}"
        posture = partial(population.discriminant, test)
        found.append(_motion(title, "discriminant", posture, -1, 1, 5, names[:2], maps))
        maps += len(test.contrasts)
    variances = population.modes.variances
    for index, variance in enumerate(variances[:modes]):
        title = f"Mode {index + 1} ({variance / variances.sum():.0%} of the variance)"
        found.append(_motion(title, "mode", partial(population.mode, index), -3, 3, 7))
    return found


def onto_subjects(population: Population) -> list[Motion]:
    return [
        _motion(
            f"Onto {subject}", "subject", partial(population.towards, subject), 0, 1, 3, (subject,)
        )
        for subject in population.record.study
    ]


def _motion(
    title: str,
    kind: Any,
    posture: Callable[[float], Posture],
    low: float,
    high: float,
    stops: int,
    ends: tuple[str, ...] = (),
    maps: int | None = None,
) -> Motion:
    postures = [posture(stop) for stop in np.linspace(low, high, stops)]
    frames = np.array([stacked(own.shapes) for own in postures], np.float32)
    momenta = np.array([postures[0].momenta, postures[-1].momenta], np.float32)
    return Motion(title, kind, low, high, frames, momenta, ends, maps)
