"""The test of a mixture's measure: at each component, over all, and in each region's mean."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtr

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError
from shapecomplex.models.mixture import ORIENTATION
from shapecomplex.models.mixture.quality import angles_between, known_mean, mean_axes
from shapecomplex.models.progress import Report
from shapecomplex.shapes.types import Array
from shapecomplex.stats import statistics
from shapecomplex.stats.axes import mean_weights
from shapecomplex.stats.cautions import cautions
from shapecomplex.stats.compare import (
    Family,
    asked_by,
    common_fields,
    parts_of,
    stops_of,
    total_of,
    yekutieli,
)
from shapecomplex.stats.design import Design, design_for
from shapecomplex.stats.findings import ComponentMaps, MeasureContrast, MeasureFindings
from shapecomplex.stats.permutations import draw, smallest_p
from shapecomplex.stats.question import Question
from shapecomplex.stats.settings import MeasureSettings

COVERED = 0.75  # of the subjects must have a value at a component for it to be tested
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


def compare_measure(
    question: Question,
    regions: Mapping[str, Measured],
    settings: MeasureSettings,
    workers: Workers,
    report: Report,
) -> MeasureFindings:
    present = {name: own.present for name, own in regions.items()}
    parts, reasons = parts_of(question, present)
    orders, exact = draw([part.design for part in parts], settings.permutations, settings.seed)
    designs = {name: (p.design, o) for p, o in zip(parts, orders, strict=True) for name in p.names}
    designs = {name: designs[name] for name in regions if name in designs}

    report("Permuting", 0, 3)
    local = {n: _at_components(question, designs[n][0], regions[n]) for n in designs}
    tested = {name: np.isfinite(own[0][0]) for name, own in local.items()}
    fields = {n: _filled(regions[n].values[:, mask]) for n, mask in tested.items() if mask.any()}
    if not fields:
        raise InputError(
            f"No component is covered by {COVERED:.0%} of the subjects, so they do not overlap. "
            "Check that their masks are of one structure, and fit again with alignment."
        )
    report("Permuting", 1, 3)
    points = Family({n: statistics.pointwise(*designs[n], f, workers) for n, f in fields.items()})
    means = Family(
        {
            name: statistics.pointwise(*designs[name], own[:, None], workers)
            for name in designs
            if (own := regions[name].means) is not None
        }
    )
    report("Permuting", 2, 3)
    wholes = [
        (part.design, order, np.hstack([own.reshape(len(own), -1) for own in there]))
        for part, order in zip(parts, orders, strict=True)
        if (there := [fields[name] for name in part.names if name in fields])
    ]
    overall = [statistics.ridged_t2(*whole, settings.ridge, workers) for whole in wholes]
    report("Permuting", 3, 3)

    if settings.measure == ORIENTATION:
        plain = {name: test.p for name, test in points.tests.items()}
    else:
        plain = {name: local[name][1][:, tested[name]] for name in fields}
    p_fdr = dict(zip(plain, yekutieli(list(plain.values())), strict=True))

    def maps(name: str, index: int) -> ComponentMaps:
        p_values = np.ones((3, len(tested[name])))
        if name in fields:
            p_values[:, tested[name]] = [own[name][index] for own in (plain, points.p_fwe, p_fdr)]
        return ComponentMaps(local[name][0][index], *p_values)

    first, stops = parts[0].design, stops_of(question, parts)
    contrasts = tuple(
        MeasureContrast(
            tuple(question.groups[group] for group in pair),
            {name: maps(name, index) for name in designs},
            {n: total_of(n, index, regions[n].means, designs[n][0], means) for n in means.tests},
        )
        for index, pair in enumerate(first.pairs or [()])
    )
    notes = cautions(question, {name: present[name] for name in designs}, *wholes[0][::2])
    for name, mask in tested.items():
        if 1 - mask.mean() > _MANY_UNTESTED:
            notes.append(
                f'{1 - mask.mean():.0%} of the components of "{name}" are not tested, since too '
                "few subjects reach them. The regions may differ in extent."
            )
    return MeasureFindings(
        **common_fields(question, parts, len(orders[0]), exact, settings),
        asked=replace(asked_by(question), measure=settings.measure),
        p_value=smallest_p([*overall, points.largest]),
        p_overall=smallest_p(overall),
        p_pointwise=smallest_p([points.largest]),
        notes=(*notes, *reasons),
        contrasts=contrasts,
        weighed=question.subjects,
        weights={n: np.array([mean_weights(designs[n][0], s) for s in stops]) for n in designs},
        subject_space=settings.subject_space or question.subjects[int(question.values.argmin())],
    )


def _filled(values: Array) -> Array:
    """What is permuted. A gap gets everyone's mean, which knows no label.

    An axis n becomes n nᵀ m, with everyone's mean axis m: it has no sign, and keeps its side.
    """
    if values.ndim == 3:
        values = values * (values * mean_axes(values)).sum(axis=2, keepdims=True)
    return np.where(np.isfinite(values), values, known_mean(values))


def _at_components(question: Question, design: Design, region: Measured) -> tuple[Array, Array]:
    """Differences and t-tests' p-values, (contrasts, components), among those who have a value."""
    used = design.pooling.sum(axis=0) > 0
    known = region.known & used[:, None]
    differences, p = np.full((2, len(design.model.contrasts), known.shape[1]), np.nan)
    patterns, which = np.unique(known.T, axis=0, return_inverse=True)
    for index, pattern in enumerate(patterns):
        if pattern.sum() < COVERED * used.sum():
            continue
        try:
            own = design_for(question, pattern)
        except InputError:  # too few are left here
            continue
        columns = which.ravel() == index
        if region.values.ndim == 3:
            differences[:, columns] = _degrees(own, region.values[:, columns])
        else:
            differences[:, columns], p[:, columns] = t_tests(own, region.values[:, columns])
    return differences, p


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
        found.append(np.degrees(angles_between(first, second)))
    return np.array(found) / (1 if design.pairs else 2 * spread)
