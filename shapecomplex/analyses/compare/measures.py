"""The test of a measure such as FA: at each point, over all, and in each region's mean."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from shapecomplex.analyses.compare import MeasureSettings
from shapecomplex.analyses.compare.measure_finding import (
    COVERED,
    MeasureContrast,
    MeasureMaps,
    MeasureTest,
)
from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError, Note
from shapecomplex.plugins.interface import Measure
from shapecomplex.progress import Job, Report
from shapecomplex.shapes.types import Array
from shapecomplex.stats import statistics
from shapecomplex.stats.design import Design, design_for, mean_weights
from shapecomplex.stats.parts import Parts
from shapecomplex.stats.question import Question, asked_by
from shapecomplex.stats.statistics import mean_axes, smallest_p

_MANY_UNTESTED = 0.05


@dataclass(frozen=True)
class Measured:
    """One region. Arrays have one row per subject, in the question's order."""

    values: Array  # (subjects, components), or axes; NaN where a subject has none
    means: Array | None  # of each subject's own voxels; none for axes

    @property
    def known(self) -> Array:
        return np.isfinite(self.values if self.values.ndim == 2 else self.values[..., 0])

    @property
    def present(self) -> Array:
        return self.known.sum(axis=1) > 0


class _Local(NamedTuple):
    """Each is (contrasts, components), and NaN where too few have a value."""

    differences: Array
    p: Array  # of t-tests; none for axes


def compare_measure(
    measure: Measure, question: Question, settings: MeasureSettings, job: Job
) -> MeasureTest:
    rows = measure.rows(question.subjects)
    regions = {
        name: Measured(values[rows], measure.means(name, question.subjects))
        for name, values in measure.values.items()
    }
    if not (regions := {name: found for name, found in regions.items() if found.present.any()}):
        raise InputError(
            f"None of these subjects has a value of {measure.name}. Test other groups."
        )
    test = compare_values(question, regions, settings, job.workers, job.report)
    notes = (*test.notes, *measure.cautions(question))
    return replace(test, asked=measure.asked(question), notes=notes)


def compare_values(
    question: Question,
    regions: Mapping[str, Measured],
    settings: MeasureSettings,
    workers: Workers,
    report: Report,
) -> MeasureTest:
    parts = Parts(question, {name: region.present for name, region in regions.items()}, settings)
    designs = {name: part.design for name, part in parts.of.items()}

    report("Permuting", 0, 3)
    local = {n: _at_components(question, design, regions[n]) for n, design in designs.items()}
    tested = {name: np.isfinite(found.differences[0]) for name, found in local.items()}
    fields = {n: _filled(regions[n].values[:, mask]) for n, mask in tested.items() if mask.any()}
    if not fields:
        raise InputError(
            f"No component is covered by {COVERED:.0%} of the subjects, so they do not overlap. "
            "Check that their masks are of one structure, and fit again with alignment."
        )
    report("Permuting", 1, 3)
    points = parts.family(fields.get, workers)
    means = parts.totals(lambda name: regions[name].means, workers)
    report("Permuting", 2, 3)
    wholes = [
        (part, np.hstack([field.reshape(len(field), -1) for field in there]))
        for part in parts.all
        if (there := [fields[name] for name in part.names if name in fields])
    ]
    overall = [
        statistics.ridged_t2(part.design, part.orders, features, settings.ridge, workers)
        for part, features in wholes
    ]
    report("Permuting", 3, 3)

    if any(region.values.ndim == 3 for region in regions.values()):
        plain = {name: test.p for name, test in points.tests.items()}
    else:
        plain = {name: local[name].p[:, tested[name]] for name in fields}
    p_fdr = statistics.yekutieli(plain)

    def maps(name: str, index: int) -> MeasureMaps:
        p_values = np.ones((3, len(tested[name])))
        if name in fields:
            p_values[:, tested[name]] = [p[name][index] for p in (plain, points.p_fwe, p_fdr)]
        return MeasureMaps(local[name].differences[index], *p_values)

    contrasts = tuple(
        MeasureContrast(
            tuple(question.groups[group] for group in pair),
            {name: maps(name, index) for name in designs},
            means[index],
        )
        for index, pair in enumerate(parts.pairs)
    )
    return MeasureTest(
        **parts.outcome_fields(),
        asked=asked_by(question),
        p_value=smallest_p([*overall, points.largest]),
        p_overall=smallest_p(overall),
        p_pointwise=smallest_p([points.largest]),
        notes=(*parts.cautions(*wholes[0]), *_coverage_notes(tested), *parts.untested),
        contrasts=contrasts,
        weighed=question.subjects,
        weights={
            name: np.array([mean_weights(design, stop) for stop in parts.stops])
            for name, design in designs.items()
        },
        subject_space=settings.subject_space or question.subjects[int(question.values.argmin())],
    )


def _coverage_notes(tested: Mapping[str, Array]) -> list[Note]:
    text = (
        '{share:.0%} of the components of "{structure}" are not tested, since too few subjects '
        "reach them. The regions may differ in extent."
    )
    return [
        Note("uncovered", text, share=1 - mask.mean(), structure=name)
        for name, mask in tested.items()
        if 1 - mask.mean() > _MANY_UNTESTED
    ]


def _filled(values: Array) -> Array:
    """What is permuted. A gap gets everyone's mean, which knows no label.

    An axis n becomes n nᵀ m, with everyone's mean axis m: it has no sign, and keeps its side.
    """
    if values.ndim == 3:
        values = values * (values * mean_axes(values)).sum(axis=2, keepdims=True)
    return np.where(np.isfinite(values), values, statistics.known_mean(values))


def _at_components(question: Question, design: Design, region: Measured) -> _Local:
    """The differences and p-values at each component, among those who have a value there."""
    used = design.pooling.sum(axis=0) > 0
    known = region.known & used[:, None]
    differences, p = np.full((2, len(design.model.contrasts), known.shape[1]), np.nan)
    patterns, which = np.unique(known.T, axis=0, return_inverse=True)
    for index, pattern in enumerate(patterns):
        if pattern.sum() < COVERED * used.sum():
            continue
        try:
            there = design_for(question, pattern)
        except InputError:  # too few are left here
            continue
        columns = which.ravel() == index
        if region.values.ndim == 3:
            differences[:, columns] = _degrees(there, region.values[:, columns])
        else:
            differences[:, columns], p[:, columns] = t_tests(there, region.values[:, columns])
    return _Local(differences, p)


def t_tests(design: Design, values: Array) -> tuple[Array, Array]:
    """Welch's between groups, with Satterthwaite's degrees of freedom, and else least squares'."""
    basis, contrasts, weights = design.model
    within = np.eye(len(design.values)) - design.nuisance.T @ design.nuisance
    within -= basis.T @ (basis @ within)
    effects, rows = design.effects(values), design.rows(values)
    squares, floor = (within @ rows) ** 2, (1e-7 * np.abs(rows).max()) ** 2 + 1e-100
    if design.pairs:
        member = np.unique(design.values)[:, None] == design.values
        parts = (weights[:, None] * member) @ squares + floor  # (contrasts, groups, components)
        variances, freedom = parts.sum(axis=1), np.maximum(member @ within.diagonal(), 0.05)
        dof = variances**2 / (parts**2 / freedom[:, None]).sum(axis=1)
    else:
        variances = (contrasts**2).sum() * squares.sum(axis=0) / design.spare + floor
        dof = np.array(design.spare)
    return effects, 2 * stdtr(dof, -np.abs(effects) / np.sqrt(variances))


def _degrees(design: Design, axes: Array) -> Array:
    """Between the groups' mean axes, or per unit of a number."""
    middle, spread = design.values.mean(), design.values.std(ddof=1)
    found = []
    for stops in design.pairs or [(middle - spread, middle + spread)]:
        first, second = (mean_axes(axes, mean_weights(design, stop)) for stop in stops)
        found.append(np.degrees(statistics.angles_between(first, second)))
    return np.array(found) / (1 if design.pairs else 2 * spread)
