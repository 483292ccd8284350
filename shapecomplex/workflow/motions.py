"""The paths along which a slider moves the template, as frames."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from shapecomplex.report import colourings
from shapecomplex.report.content import Motion
from shapecomplex.report.words import aspect_of, title_of
from shapecomplex.shapes.diracs import drawn
from shapecomplex.shapes.geometry import stacked
from shapecomplex.stats.findings import Analysis, Findings
from shapecomplex.workflow.currents import departures_of, outliers_of
from shapecomplex.workflow.population import Population, Populations, Posture

MODES_SHOWN = 5
_MODES_OF_A_GROUP, _OUTLIERS_SHOWN = 2, 3
_MANY_POINTS = 20_000  # beyond, a motion has fewer frames, or the report would be huge


def motions(
    populations: Populations, analyses: Sequence[Analysis], modes: int = MODES_SHOWN
) -> list[Motion]:
    """Those of each test, the latest first, and then the modes of each deformation."""
    tests, maps = [own for own in analyses if isinstance(own, Findings)], 0
    found: list[Motion] = []
    for test in tests:
        alike = sum(own.asked.deformation == test.asked.deformation for own in tests)
        which = f" ({title_of(test.asked)})" * (alike > 1)
        found += _of_test(populations.of(test), test, which, maps)
        maps += len(test.contrasts)
    for population in populations.values():
        found += _of_modes(population, modes, "")
        latest = next(
            (own for own in tests if own.asked.deformation == population.deformation), None
        )
        for group, subjects in latest.members.items() if latest else ():
            found += _of_modes(population.among(subjects), _MODES_OF_A_GROUP, f" within {group}")
    return found


def onto_subjects(population: Population) -> list[Motion]:
    return [_onto(population, subject) for subject in population.record.study]


def onto_outliers(population: Population) -> list[Motion]:
    """None unless the template is of currents."""
    found = outliers_of(population.record)
    ranked = sorted(found, key=lambda subject: -found[subject].score)
    return [_onto(population, subject) for subject in ranked[:_OUTLIERS_SHOWN]]


def _onto(population: Population, subject: str) -> Motion:
    posture = partial(population.towards, subject)
    motion = _motion(population, f"Onto {subject}", "subject", posture, 0, 1, 3, (subject,))
    if not population.atlas.of_currents:
        return motion
    values = departures_of(population.record, subject, on_template=True)
    return replace(motion, shadings=[colourings.departure(population.atlas.template, values)])


def _of_test(population: Population, test: Findings, which: str, maps: int) -> Iterator[Motion]:
    names = test.mean_names
    for index, contrast in enumerate(test.contrasts):
        ends = contrast.groups or names
        posture = partial(population.between, test, *map(names.index, ends))
        title = f"From {ends[0]} to {ends[1]}{which}"
        yield _motion(population, title, "means", posture, -1, 2, 7, ends, maps + index)
    title = f"Discriminant axis of {names[0]} and {names[1]}{which}"
    posture = partial(population.discriminant, test)
    yield _motion(population, title, "discriminant", posture, -1, 1, 5, names[:2], maps)


def _of_modes(population: Population, count: int, whose: str) -> Iterator[Motion]:
    variances = population.modes.variances
    for index, variance in enumerate(variances[:count]):
        title = f"Mode {index + 1}{whose} ({variance / variances.sum():.0%} of the variance)"
        yield _motion(population, title, "mode", partial(population.mode, index), -3, 3, 7)


def _motion(
    population: Population,
    title: str,
    kind: Any,
    posture: Callable[[float], Posture],
    low: float,
    high: float,
    stops: int,
    ends: tuple[str, ...] = (),
    maps: int | None = None,
) -> Motion:
    atlas, deformation = population.atlas, population.deformation
    stage = atlas.stages[deformation]
    if len(stacked(atlas.template)[stage.rows]) > _MANY_POINTS:
        stops = (stops + 1) // 2
    postures = [posture(stop) for stop in np.linspace(low, high, stops)]
    frames = np.array(
        [stacked(drawn(own.shapes, atlas.template))[stage.rows] for own in postures], np.float32
    )
    momenta = np.array([postures[0].momenta, postures[-1].momenta], np.float32)
    shadings = []
    if atlas.white:
        title = f"{aspect_of(deformation, True)}: {title[0].lower()}{title[1:]}"
    if stage.moves is not None:
        densities = [population.densities(own.shapes) for own in postures]
        shadings = colourings.densities_along(atlas.template, densities)
    elif atlas.white and kind in ("mode", "discriminant"):
        shadings = [colourings.travel_along(frames, high - low if kind == "mode" else None)]
    return Motion(
        title, kind, low, high, frames, momenta, ends, maps, deformation, stage.moves, shadings
    )
