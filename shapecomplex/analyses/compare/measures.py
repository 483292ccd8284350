"""The test of a measure such as FA: at each point, over all, and in each region's mean."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from shapecomplex.analyses.compare import MeasureSettings
from shapecomplex.analyses.compare.measure_finding import (
    COVERED,
    MeasureContrast,
    MeasureMaps,
    MeasureTest,
    Profile,
    amount,
    marks,
)
from shapecomplex.analyses.compare.patches import Evidence, MarkedMap, Patch, patches_in, sized
from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError, Note
from shapecomplex.plugins.interface import Measure
from shapecomplex.plugins.sampling import positions_along
from shapecomplex.progress import Job, Report
from shapecomplex.shapes.geometry import point_masses, unit
from shapecomplex.shapes.types import Array, Bundle, Shape
from shapecomplex.stats import cautions, intervals, is_significant, statistics
from shapecomplex.stats.design import Design, design_for, mean_weights
from shapecomplex.stats.parts import Parts, family_of
from shapecomplex.stats.question import Question, asked_by
from shapecomplex.stats.statistics import Family, mean_axes, smallest_p

_STRETCHES = 40  # of a bundle's profile
_MANY_UNTESTED = 0.05
_ANY_WAY = 1.3  # noise can turn an axis in two ways: Hotelling's radius for those, over t


@dataclass(frozen=True)
class Measured:
    """One region. Arrays have one row per subject, in the question's order."""

    values: Array  # (subjects, components), or axes; NaN where a subject has none
    means: Array | None  # of each subject's own voxels; none for axes
    shape: Shape | None = None  # in the template
    margins: Callable[[Design], Array | None] = lambda _: None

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
    below: Array  # how far the interval reaches
    above: Array
    standardised: Array
    error: Array  # of t-tests
    freedom: Array

    def p_beyond(self, margins: Array | None) -> Array:
        if margins is None:
            return self.p
        excess = np.maximum(np.abs(self.differences) - margins, 0)
        return 2 * stdtr(self.freedom, -excess / self.error)


def compare_measure(
    measure: Measure, question: Question, settings: MeasureSettings, job: Job
) -> MeasureTest:
    question, rows = measure.weighted(question), measure.rows(question.subjects)
    regions = {
        name: Measured(
            values[rows].astype(float),
            measure.means(name, question.subjects),
            measure.model.template[name],
            partial(measure.margins, name, question.subjects),
        )
        for name, values in measure.values.items()
    }
    if not (regions := {name: found for name, found in regions.items() if found.present.any()}):
        raise InputError(
            f"None of these subjects has a value of {measure.name}. Test other groups."
        )
    test = compare_values(question, regions, settings, job.workers, job.report, measure)
    notes = (*test.notes, *measure.cautions(question))
    return replace(test, asked=measure.asked(question), notes=notes)


class _Statistics:
    """The tests behind the headline, of the components that enough subjects have."""

    def __init__(
        self,
        parts: Parts,
        values: Mapping[str, Array],
        margins: Mapping[str, Array],
        ridge: float,
        workers: Workers,
    ) -> None:
        self.fields = parts.fields(values.get, margins)
        self.points, self.overall, self.wholes = family_of(self.fields, workers), [], []
        for part in parts.all:
            if names := [name for name in part.names if name in values]:
                features = np.hstack([values[n].reshape(len(values[n]), -1) for n in names])
                null = statistics.ridged_t2(part.design, part.orders, features, ridge, workers)
                null[0] *= max(self.fields[name].beyond for name in names)
                self.overall.append(null)
                self.wholes.append((part, features))
        self.null = statistics.by_smallest_p([*self.overall, self.points.largest])
        self.headline = float(self.null[0])


def compare_values(
    question: Question,
    regions: Mapping[str, Measured],
    settings: MeasureSettings,
    workers: Workers,
    report: Report,
    measure: Measure | None = None,
) -> MeasureTest:
    """``measure`` gives the words and units."""
    in_words = partial(amount, measure, sign="+") if measure else "{:+.2g}".format
    parts = Parts(question, {name: region.present for name, region in regions.items()}, settings)
    designs = {name: part.design for name, part in parts.of.items()}

    report("Permuting", 0, 3)
    local = {n: _at_components(question, design, regions[n]) for n, design in designs.items()}
    tested = {name: np.isfinite(found.differences[0]) for name, found in local.items()}
    values = {n: _filled(regions[n].values[:, mask]) for n, mask in tested.items() if mask.any()}
    if not values:
        raise InputError(
            f"No {measure.point if measure else 'component'} is covered by {COVERED:.0%} of the "
            "subjects, so they do not overlap. Check that their masks or images are of one "
            "structure, and fit again with alignment."
        )
    given = {name: regions[name].margins(designs[name]) for name in values}
    margins = {name: own[:, tested[name]] for name, own in given.items() if own is not None}
    report("Permuting", 1, 3)
    tests = _Statistics(parts, values, margins, settings.ridge, workers)
    means = parts.totals(lambda name: regions[name].means, workers)
    report("Permuting", 2, 3)
    enhanced = Family(
        {
            name: field.enhanced(statistics.neighbourhood_of(shape, tested[name]), workers)
            for name, field in tests.fields.items()
            if (shape := regions[name].shape) is not None
        }
    )
    if any(region.values.ndim == 3 for region in regions.values()):
        plain = {name: test.p for name, test in tests.points.tests.items()}
    else:
        plain = {name: local[name].p_beyond(given[name])[:, tested[name]] for name in values}
    corrected = [plain, tests.points.p_fwe, statistics.yekutieli(plain), enhanced.p_fwe]

    def maps(name: str, index: int) -> MeasureMaps:
        mask, p_values = tested[name], np.ones((len(corrected), len(tested[name])))
        for row, each in zip(p_values, corrected, strict=True):
            row[mask] = each[name][index] if name in each else 1
        differences, _, below, above, standardised, *_ = (each[index] for each in local[name])
        margin = None if (own := given.get(name)) is None else np.where(mask, own[index], np.nan)
        wider = 0 if margin is None else margin
        interval = np.column_stack([differences - below - wider, differences + above + wider])
        p, p_fwe, p_fdr, p_tfce = p_values
        found = MeasureMaps(differences, p, p_fwe, p_fdr, p_tfce, interval, standardised, margin)
        if name not in values:
            return found
        statistic = tests.points.tests[name].observed[index]
        marked, known = marks(p_fdr, p_fwe)[1][mask], regions[name].known[:, mask]
        least = statistic[marked].min() * statistics.TIE if marked.any() else np.inf
        critical = min(least, tests.points.critical), tests.points.critical
        vectors = _with_whole_effect(designs[name], index, values[name], known, differences[mask])
        return _with_sizes(found, designs[name], index, vectors, statistic, critical, settings.seed)

    contrasts = tuple(
        MeasureContrast(
            parts.names_of(index),
            {name: maps(name, index) for name in designs},
            means[index],
        )
        for index in range(len(parts.pairs))
    )

    def retest(without: Array) -> float:
        fewer = replace(settings, permutations=min(settings.permutations, cautions.RETESTS))
        rest = Parts(question, {n: regions[n].present & ~without for n in values}, fewer)
        return _Statistics(rest, values, margins, settings.ridge, workers).headline

    part, features = tests.wholes[0]
    strongest = parts.strongest(tests.points, values, features, part)
    notes = cautions.deciding_a_test(question, part.design, tests.headline, strongest, retest)
    for index, contrast in enumerate(contrasts):
        for name, mean in contrast.means.items():
            what, found = f"the mean of {name}", is_significant(mean.p_fwe)
            notes += parts.deciding(index, regions[name].means, what, in_words, found)
    title, symbol, factor = (
        (measure.title, measure.unit, measure.factor) if measure else ("value", "", 1)
    )
    slopes = [
        own
        for name in contrasts[0].means
        for own in parts.slopes(
            f"the mean {title} of {name}", f" {symbol}".rstrip(), regions[name].means, factor
        )
    ]
    report("Permuting", 3, 3)
    test = MeasureTest(
        **parts.outcome_fields(),
        asked=asked_by(question),
        p_value=tests.headline,
        null=tests.null,
        slopes=tuple(slopes),
        profiles={
            name: _profile(parts, design, shape, regions[name].values)
            for name, design in designs.items()
            if isinstance(shape := regions[name].shape, Bundle) and name in values
        },
        p_overall=smallest_p(tests.overall),
        p_pointwise=smallest_p([tests.points.largest]),
        notes=(
            *parts.cautions(part, features),
            *notes,
            *_coverage_notes(tested, measure.point if measure else "component"),
            *parts.untested,
        ),
        contrasts=contrasts,
        weighed=question.subjects,
        weights={
            name: np.array([mean_weights(design, stop) for stop in parts.stops])
            for name, design in designs.items()
        },
        subject_space=settings.subject_space or question.subjects[int(question.values.argmin())],
        axis_words=settings.axis_words,
        totals=parts.scatters(lambda n: regions[n].means if n in contrasts[0].means else None),
    )

    def with_sizes(found: MarkedMap, patches: list[Patch]) -> Iterator[Patch]:
        name, index = found.structure, found.contrast
        design, mask, own = designs[name], tested[name], regions[name].values
        known, differences = regions[name].known[:, mask], found.effect[mask]
        vectors = _with_whole_effect(design, index, values[name], known, differences)
        every, statistic = np.zeros((len(own), len(mask), vectors.shape[2])), np.zeros(len(mask))
        every[:, mask], statistic[mask] = vectors, tests.points.tests[name].observed[index]
        evidence = Evidence(
            design,
            every,
            statistic,
            tests.points.critical,
            contrasts[index].maps[name].margin,
            measured=own if own.ndim == 2 else None,
            peak=contrasts[index].maps[name].peak,
        )
        return sized(found, patches, evidence, question, settings.seed)

    shapes = {name: own.shape for name, own in regions.items() if own.shape is not None}
    return replace(test, regions=patches_in(test.marked_maps(shapes), with_sizes))


def _profile(parts: Parts, design: Design, bundle: Bundle, values: Array) -> Profile:
    """Each subject's mean over the points of each stretch, for those that enough subjects reach."""
    positions = positions_along(bundle)
    stretch = np.digitize(
        positions, np.linspace(positions.min(), positions.max(), _STRETCHES + 1)[1:-1]
    )
    masses = (np.unique(stretch)[:, None] == stretch) * (point_masses(bundle) + 1e-12)
    means = np.column_stack([statistics.known_mean(values.T, own / own.sum()) for own in masses])
    kept = np.isfinite(means[design.used]).mean(axis=0) >= COVERED
    at_stops = design if design.mean_change else design.at_stops(parts.stops)
    found = intervals.estimate(at_stops, _filled(means[:, kept]))
    return Profile((masses @ positions / masses.sum(axis=1))[kept], found.effect, found.interval)


def _with_whole_effect(
    design: Design, index: int, values: Array, known: Array, differences: Array
) -> Array:
    """As vectors whose effect has the map's size, which filling the gaps has lessened."""
    vectors = values if values.ndim == 3 else values[..., None]
    lengths = np.linalg.norm(design.effects(vectors)[index], axis=1)
    factors = np.divide(np.abs(differences), lengths, np.ones(len(lengths)), where=lengths > 0)
    return vectors * np.where(known.all(axis=0), 1, np.clip(factors, 0.5, 2))[:, None]


def _with_sizes(
    maps: MeasureMaps,
    design: Design,
    index: int,
    vectors: Array,
    statistic: Array,
    critical: tuple[float, float],
    seed: int,
) -> MeasureMaps:
    """``critical`` are the statistics from which a point is marked, and passes ``p_fwe``."""
    lengths = np.linalg.norm(design.effects(vectors)[index], axis=1)
    thresholds, sure = (intervals.thresholds_of(lengths, statistic, own) for own in critical)
    margin = (
        np.zeros(len(lengths)) if maps.margin is None else maps.margin[np.isfinite(maps.margin)]
    )
    picks = intervals.peak(thresholds), intervals.typical(thresholds)
    peak, typical = (intervals.picked(design, index, vectors, p, seed, margin, sure) for p in picks)
    ruled_out = float((intervals.longest_possible(design, index, vectors) + margin).max())
    return replace(maps, peak=peak, typical=typical, ruled_out=ruled_out)


def _coverage_notes(tested: Mapping[str, Array], point: str) -> list[Note]:
    text = (
        '{share:.0%} of the {point}s of "{structure}" are not tested, since too few subjects '
        "reach them. The regions may differ in extent."
    )
    return [
        Note("uncovered", text, share=1 - mask.mean(), structure=name, point=point)
        for name, mask in tested.items()
        if 1 - mask.mean() > _MANY_UNTESTED
    ]


def _filled(values: Array) -> Array:
    """What is permuted. A gap gets everyone's mean, which knows no label.

    An axis becomes the turn to it from everyone's mean axis, in degrees. That has no sign, and
    keeps its side.
    """
    values = _turns(values) if values.ndim == 3 else values
    return np.where(np.isfinite(values), values, statistics.known_mean(values))


def _turns(axes: Array) -> Array:
    mean = mean_axes(axes)
    cosines = (axes * mean).sum(axis=2, keepdims=True)
    aside = np.where(cosines < 0, -1, 1) * (axes - cosines * mean)
    angles = np.degrees(np.arctan2(np.linalg.norm(aside, axis=2, keepdims=True), np.abs(cosines)))
    return angles * unit(aside)


def _at_components(question: Question, design: Design, region: Measured) -> _Local:
    """The effects at each component, among those who have a value there."""
    used = design.used
    known = region.known & used[:, None]
    found = np.full((len(_Local._fields), len(design.model.contrasts), known.shape[1]), np.nan)
    uneven = intervals.is_uneven(design, _filled(region.values[:, known.any(axis=0)]))
    patterns, which = np.unique(known.T, axis=0, return_inverse=True)
    for index, pattern in enumerate(patterns):
        if pattern.sum() < COVERED * used.sum():
            continue
        try:
            there = design_for(question, pattern)
        except InputError:  # too few are left here
            continue
        values = region.values[:, (columns := which.ravel() == index)]
        if values.ndim == 2:
            own = intervals.estimate(there, values, uneven)
            found[..., columns] = (
                own.effect,
                own.p,
                own.reach,
                own.reach,
                own.standardised,
                own.error,
                own.freedom,
            )
            continue
        found[0][:, columns], turns = _degrees(there, values), _turns(values)
        for contrast in range(len(there.model.contrasts)):
            own = intervals.lengthwise(there, contrast, turns, uneven)
            reach, standardised = own.reach[contrast], own.standardised[contrast]
            found[2:5, contrast, columns] = _ANY_WAY * reach, reach, standardised
    return _Local(*found)


def _degrees(design: Design, axes: Array) -> Array:
    """Between the groups' mean axes, or per unit of a number."""
    middle, spread = design.values.mean(), design.values.std(ddof=1)
    found = []
    for stops in design.pairs or [(middle - spread, middle + spread)]:
        first, second = (mean_axes(axes, mean_weights(design, stop)) for stop in stops)
        found.append(np.degrees(statistics.angles_between(first, second)))
    return np.array(found) / (1 if design.pairs else 2 * spread) / design.per
