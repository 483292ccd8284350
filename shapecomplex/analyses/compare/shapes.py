"""The permutation test of a difference: over the whole complex, at each point, and in volume."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from shapecomplex.analyses.compare import CompareSettings, ShapeTestSettings
from shapecomplex.analyses.compare.anchoring import Anchoring
from shapecomplex.analyses.compare.patches import Evidence, MarkedMap, Patch, patches_in, sized
from shapecomplex.analyses.compare.shape_finding import Axes, ShapeTest, in_mm
from shapecomplex.analyses.compare.shape_maps import Contrast, Density, Maps, shift_weights
from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError, Note, listed
from shapecomplex.plugins.interface import Momenta, Structure
from shapecomplex.progress import Job, Report
from shapecomplex.report.words import number
from shapecomplex.shapes.geometry import point_masses, radius
from shapecomplex.shapes.types import Array, Complex
from shapecomplex.stats import cautions, intervals, is_significant, statistics
from shapecomplex.stats.classify import features_of
from shapecomplex.stats.design import Design, discriminant_weights, mean_weights
from shapecomplex.stats.intervals import Picked, estimate
from shapecomplex.stats.parts import Parts, Slopes, family_of
from shapecomplex.stats.question import Question, asked_by
from shapecomplex.stats.statistics import Family, by_harmonic_p, corrected_together, smallest_p

_MANY_ROWS = 60
_FAINT = 0.02  # of a bundle's peak density; where it is lower, a difference is not tested
# In the headline. The other tests see something of each other's effects, but little of size's.
_WHOLE, _POINT, _LOCAL, _SIZE, _TEMPLATES = 1.0, 0.5, 0.5, 2.0, 1.0
_SURROUNDINGS, _MOST_PLACES = 0.65, 400  # in a structure's radii; and in each structure


class ShapeStatistics:
    """The tests behind the headline, and the paper's. Lists have a statistic for each part."""

    def __init__(
        self,
        question: Question,
        structures: Mapping[str, Structure],
        settings: ShapeTestSettings,
        workers: Workers,
        margins_of: Callable[[str, Design], Array | None] = lambda *_: None,
    ) -> None:
        self.parts = parts = Parts(
            question, {n: s.present for n, s in structures.items()}, settings
        )
        self.features = [
            features_of([structures[name].velocities for name in part.names]) for part in parts.all
        ]
        margins = {name: margins_of(name, part.design) for name, part in parts.of.items()}
        self.margins = {name: own for name, own in margins.items() if own is not None}
        self.fields = parts.fields(lambda name: structures[name].displacements, self.margins)
        self.moves, self._workers = family_of(self.fields, workers), workers
        local = parts.fields(lambda name: _against_surroundings(structures[name]))
        for name, field in local.items():
            field.discount(self.fields[name].beyond)
        self.local = [family_of(local, workers).largest] if local else []
        self.sizes = [_sizes([structures[name] for name in part.names]) for part in parts.all]
        sizes = [
            statistics.pointwise(part.of_totals, part.orders, own, workers).largest
            for part, own in zip(parts.all, self.sizes, strict=True)
            if own.size
        ]
        self.size = [np.max(sizes, axis=0)] if sizes else []
        templates = {
            name: statistics.plain_norm(part.design, part.orders, currents, workers)
            for name, part in parts.of.items()
            if (currents := structures[name].currents) is not None
        }
        self.p_fwe_templates, self._strongest = corrected_together(templates)

    def overall(self, ridge: float) -> list[Array]:
        found = []
        for part, features in zip(self.parts.all, self.features, strict=True):
            found.append(
                statistics.ridged_t2(part.design, part.orders, features, ridge, self._workers)
            )
            found[-1][0] *= max(self.fields[name].beyond for name in part.names)
        return found

    @property
    def papers_count(self) -> int:
        """Its time grows as the cube of the rows, so in a large study it has fewer orders."""
        part = self.parts.all[0]
        count, is_large = len(part.orders), len(part.design.values) > _MANY_ROWS
        return min(count, max(count // 10, 1000) + 1) if is_large else count

    def papers(self, modes: int | None) -> tuple[float, float]:
        """T² and its p-value, or NaN if nothing varies within the groups."""
        found = [
            statistics.papers_t2(
                part.design, part.orders[: self.papers_count], features, modes, self._workers
            )
            for part, features in zip(self.parts.all, self.features, strict=True)
            if statistics.has_spread(part.design, features)
        ]
        return (float(found[0][0]), smallest_p(found)) if found else (np.nan, np.nan)

    def headline(self, overall: Sequence[Array]) -> float:
        return float(self.headlines(overall)[0])

    def headlines(self, overall: Sequence[Array]) -> Array:
        """Under each permutation."""
        kinds = overall, [self.moves.largest], self.local, self.size, self._strongest
        weighted = zip(kinds, (_WHOLE, _POINT, _LOCAL, _SIZE, _TEMPLATES), strict=True)
        weights = [weight / len(kind) for kind, weight in weighted for _ in kind]
        return by_harmonic_p([null for kind in kinds for null in kind], weights)


def _against_surroundings(structure: Structure) -> Array | None:
    """Displacements less the mean of those around: broad variation would hide a dent."""
    if (shape := structure.shape) is None or not (width := _SURROUNDINGS * radius(shape)):
        return None
    some = slice(None, None, len(shape.points) // _MOST_PLACES + 1)
    points, moves = shape.points[some], structure.displacements[:, some]
    weights = np.exp(-cdist(points, points, "sqeuclidean") / width**2) * point_masses(shape)[some]
    return moves - weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300) @ moves


def _sizes(structures: Sequence[Structure]) -> Array:
    """(subjects, k): the size of each, and their mean."""
    each = [structure.sizes for structure in structures if structure.sizes is not None]
    if not each:
        return np.empty((len(structures[0].present), 0))
    return np.column_stack(each + [np.mean(each, axis=0)] * (len(each) > 1))


def compare_shapes(
    measure: Momenta, question: Question, settings: CompareSettings, job: Job
) -> ShapeTest:
    question = measure.weighted(question)

    def margins(name: str, design: Design) -> Array | None:
        return measure.margins(name, question.subjects, design)

    def test(structures: Mapping[str, Structure]) -> ShapeTest:
        if not structures:
            raise InputError(
                f"None of these subjects has {listed(measure.names)}. Test another deformation."
            )
        more = measure.align, margins, measure.model.template
        found = compare(question, structures, settings, job.workers, job.report, *more)
        notes, count = (*found.notes, *measure.cautions(question)), len(measure.model.measures)
        return replace(found, asked=measure.asked(question), notes=notes, deformations=count)

    return measure.tested(question.subjects, job.workers, test)


def compare(
    question: Question,
    structures: Mapping[str, Structure],
    settings: CompareSettings,
    workers: Workers,
    report: Report,
    align: str | None = None,
    margins_of: Callable[[str, Design], Array | None] = lambda *_: None,
    template: Complex | None = None,
) -> ShapeTest:
    """``align`` is what the alignment removed. ``template`` has the densities' surfaces."""
    anchoring = Anchoring(settings.anchor, structures, question.subjects, align, template or {})
    report("Permuting", 0, 3)
    tests = ShapeStatistics(question, structures, settings, workers, margins_of)
    report("Permuting", 1, 3)
    parts, overall = tests.parts, tests.overall(settings.ridge)
    null, (hotelling_t2, hotelling_p) = tests.headlines(overall), tests.papers(settings.modes)
    p_value = float(null[0])
    report("Permuting", 2, 3)
    anchor, anchored = anchoring.applied(parts, is_significant(p_value))
    mapping = _Mapping(tests, anchored, anchored is not structures, settings.seed, workers)
    contrasts = [mapping.contrast(index, template or {}) for index in range(len(parts.pairs))]

    def retest(without: Array) -> float:
        fewer = replace(settings, permutations=min(settings.permutations, cautions.RETESTS))
        rest = {name: replace(s, present=s.present & ~without) for name, s in structures.items()}
        again = ShapeStatistics(question, rest, fewer, workers, margins_of)
        return again.headline(again.overall(settings.ridge))

    part, moves = parts.all[0], {name: own.displacements for name, own in structures.items()}
    strongest = parts.strongest(tests.moves, moves, tests.features[0], part)
    strongest = np.hstack([strongest, tests.sizes[0][:, -1:]])
    notes = parts.cautions(part, tests.features[0]) + anchoring.notes
    notes += cautions.deciding_a_test(question, part.design, p_value, strongest, retest)
    notes += [note for pair in enumerate(contrasts) for note in mapping.deciding(*pair)]
    report("Permuting", 3, 3)
    axes = [
        Axes(
            tuple(part.names),
            question.subjects,
            np.array([mean_weights(part.design, stop) for stop in parts.stops]),
            discriminant_weights(part.design, features, settings.ridge),
        )
        for part, features in zip(parts.all, tests.features, strict=True)
    ]
    test = ShapeTest(
        **parts.outcome_fields(),
        asked=asked_by(question),
        p_value=p_value,
        null=null,
        p_templates=min(tests.p_fwe_templates.values(), default=None),
        p_fwe_templates=tests.p_fwe_templates,
        p_overall=smallest_p(overall),
        p_pointwise=smallest_p([tests.moves.largest]),
        p_local=smallest_p(tests.local) if tests.local else None,
        p_size=smallest_p(tests.size) if tests.size else None,
        hotelling_t2=hotelling_t2,
        hotelling_p=hotelling_p,
        hotelling_permutations=(tests.papers_count - 1) * (tests.papers_count < len(part.orders)),
        contrasts=tuple(contrasts),
        axes=tuple(axes),
        modes=settings.modes,
        anchor=anchor,
        slopes=tuple(mapping.slopes(contrasts)),
        notes=(*notes, *parts.untested),
        subject_space=settings.subject_space,
        axis_words=settings.axis_words,
        totals=parts.scatters(
            lambda n: structures[n].volumes if n in contrasts[0].volumes else None
        ),
    )
    shapes = {name: own.shape for name, own in structures.items() if own.shape is not None}
    return replace(
        test,
        regions=patches_in(
            test.marked_maps((template or {}) | shapes), partial(mapping.sized, contrasts)
        ),
    )


class _Mapping:
    """Areas, volumes and densities are each a family of their own, outside the headline."""

    def __init__(
        self,
        tests: ShapeStatistics,
        structures: Mapping[str, Structure],
        anchored: bool,
        seed: int,
        workers: Workers,
    ) -> None:
        self._parts, self._structures, self._seed = tests.parts, structures, seed
        self._margins, parts = tests.margins, tests.parts
        fields, self._moves = tests.fields, tests.moves
        if anchored:
            fields = parts.fields(lambda name: _as_anchored(structures[name]))
            self._moves = family_of(fields, workers)
        self._enhanced = Family(
            {
                name: field.enhanced(statistics.neighbourhood_of(shape), workers)
                for name, field in fields.items()
                if (shape := structures[name].shape) is not None
            }
        )
        self._volumes = parts.totals(lambda name: structures[name].volumes, workers)
        self._reached = {n: _reached(structures[n]) for n in parts.of if structures[n].densities}
        areas = parts.fields(lambda name: structures[name].log_areas)
        ends = parts.fields(
            lambda n: _joined(structures[n])[:, self._reached[n]] if n in self._reached else None
        )
        for name, field in (*areas.items(), *ends.items()):
            field.discount(fields[name].beyond)
        self._areas, self._ends = family_of(areas, workers), family_of(ends, workers)

    def contrast(self, index: int, template: Complex) -> Contrast:
        parts, shares = self._parts, {}
        for name, part in parts.of.items():
            if (currents := self._structures[name].currents) is not None:
                shares[name] = _true_share(part.design, index, currents, self._seed)
        return Contrast(
            parts.names_of(index),
            {name: self._maps(name, index) for name in parts.of},
            {
                name: replace(own, reference=self._structures[name].usual_volume or own.reference)
                for name, own in self._volumes[index].items()
            },
            {name: self._densities(name, index, template) for name in self._ends.tests},
            true_shares=shares,
        )

    def _maps(self, name: str, index: int) -> Maps:
        structure, design = self._structures[name], self._parts.of[name].design
        moves, normals, log_areas = structure.displacements, structure.normals, structure.log_areas
        margin = self._margins[name][index] if name in self._margins else None
        wider = np.zeros(moves.shape[1]) if margin is None else margin
        vectors = estimate(design, moves)
        across = None if normals is None else estimate(design, (moves * normals).sum(axis=2))
        sized = across or intervals.lengthwise(design, index, moves)
        areas = None if log_areas is None else estimate(design, log_areas)
        lengths = np.linalg.norm(vectors.effect[index], axis=1)
        statistic, p_fwe = self._moves.tests[name].observed[index], self._moves.p_fwe[name][index]
        thresholds = intervals.thresholds_of(lengths, statistic, self._moves.critical)
        pick, wide = intervals.peak(thresholds), wider[:, None] * [-1, 1]
        return Maps(
            vectors.effect[index],
            across.effect[index] if across else None,
            areas.effect[index] if areas else None,
            p_fwe,
            self._moves.p_fdr[name][index],
            self._areas.p_fwe[name][index] if areas else None,
            p_tfce=self._enhanced.p_fwe[name][index] if name in self._enhanced.tests else None,
            displacement_interval=vectors.interval[index] + wide[:, None],
            normal_interval=across.interval[index] + wide if across else None,
            log_area_interval=areas.interval[index] if areas else None,
            standardised=sized.standardised[index],
            log_area_standardised=areas.standardised[index] if areas else None,
            margin=margin,
            peak=intervals.picked(design, index, moves, pick, self._seed, wider, thresholds),
            ruled_out=float((intervals.longest_possible(design, index, moves) + wider).max()),
        )

    def _densities(self, name: str, index: int, template: Complex) -> dict[str, Density]:
        bundle, design = self._structures[name], self._parts.of[name].design
        p, found = np.ones(len(self._reached[name])), {}
        p[self._reached[name]] = self._ends.p_fwe[name][index]
        stops = self._parts.pairs[index] or self._parts.stops
        for surface, p_fwe in _by_surface(bundle, p).items():
            ends = bundle.densities[surface]
            first, second = (mean_weights(design, stop) @ ends for stop in stops)
            own, some = estimate(design, ends), ends[bundle.present].any(axis=0)
            pick = intervals.summed(shift_weights(first + second, template[surface])[some])
            shift = intervals.picked(design, index, ends[:, some, None], pick, self._seed)
            sizes = own.interval[index], own.standardised[index], shift
            found[surface] = Density(first, second, own.effect[index], p_fwe, *sizes)
        return found

    def sized(
        self, contrasts: Sequence[Contrast], found: MarkedMap, patches: list[Patch]
    ) -> Iterator[Patch]:
        name, index = found.bundle or found.structure, found.contrast
        structure, design = self._structures[name], self._parts.of[name].design
        if found.bundle:
            statistic = np.zeros(len(self._reached[name]))
            statistic[self._reached[name]] = self._ends.tests[name].observed[index]
            own = _by_surface(structure, statistic)[found.structure]
            ends = structure.densities[found.structure]
            evidence = Evidence(design, ends[..., None], own, self._ends.critical)
        else:
            margins = self._margins[name][index] if name in self._margins else None
            statistic, critical = self._moves.tests[name].observed[index], self._moves.critical
            moves, normals = structure.displacements, structure.normals
            peak = contrasts[index].maps[name].peak
            evidence = Evidence(design, moves, statistic, critical, margins, normals, peak=peak)
        return sized(found, patches, evidence, self._parts.question, self._seed)

    def slopes(self, contrasts: Sequence[Contrast]) -> list[Slopes]:
        """Of the volumes, and for a structure without one at its marked peak."""
        found = []
        for name, structure in ((name, self._structures[name]) for name in self._parts.of):
            maps = min((contrast.maps[name] for contrast in contrasts), key=lambda m: m.p_fwe.min())
            if name in contrasts[0].volumes and structure.volumes is not None:
                values = np.where(structure.present, structure.volumes, np.nan)
                usual = structure.usual_volume
                unit, factor = ("%", 100 / usual) if usual else (" mm³", 1.0)
                found += self._parts.slopes(f"the volume of {name}", unit, values, factor)
            elif is_significant(maps.p_fwe).any():
                what = f"the place of the peak in {name}, along the difference and uncorrected,"
                found += self._parts.slopes(what, " mm", _at_the_peak(structure, maps), total=False)
        return found

    def deciding(self, index: int, contrast: Contrast) -> list[Note]:
        """Notes on the volumes and the marked peaks of which one subject makes much."""
        notes, parts = [], self._parts
        for name, volume in contrast.volumes.items():
            values, what = self._structures[name].volumes, f"the difference in the volume of {name}"
            assert values is not None
            values = np.where(self._structures[name].present, values, np.nan)
            usual = self._structures[name].usual_volume
            in_words = partial(_as_share, usual) if usual else None
            notes += parts.deciding(index, values, what, in_words, is_significant(volume.p_fwe))
        for name, maps in contrast.maps.items():
            if is_significant(maps.p_fwe).any():
                moves = _at_the_peak(self._structures[name], maps)
                notes += parts.deciding(index, moves, f"the peak in {name}", in_mm, True, False)
        return notes


def _as_share(volume: float, change: float) -> str:
    return f"{number(100 * change / volume, '+', 2)}%"


def _as_anchored(structure: Structure) -> Array:
    """What is left of a surface without corresponding points is one number, which is quicker."""
    moves, normals = structure.displacements, structure.normals
    return moves if structure.corresponds or normals is None else (moves * normals).sum(axis=2)


def _at_the_peak(structure: Structure, maps: Maps) -> Array:
    """Each subject's displacement in the direction of the largest marked one."""
    point = (maps.magnitude * is_significant(maps.p_fwe)).argmax()
    moves = structure.displacements[:, point] @ maps.displacement[point] / maps.magnitude[point]
    return np.where(structure.present, moves, np.nan)


def _true_share(design: Design, index: int, currents: Array, seed: int) -> Picked:
    """Noise lengthens a norm. This is what is left without it, as a share of what was seen."""
    size = np.linalg.norm(design.effects(currents)[index]) or 1.0
    pick = intervals.summed(np.ones(1))
    found = intervals.picked(design, index, currents[:, None] / size, pick, seed)
    spread = np.linalg.norm(design.unexplained(design.rows(currents))) / np.sqrt(design.spare)
    return replace(
        found, standardised=float(found.effect * design.step * size / (spread or np.nan))
    )


def _joined(bundle: Structure) -> Array:
    """The densities of its ends on all surfaces, as (subjects, points)."""
    return np.hstack(list(bundle.densities.values()))


def _by_surface(bundle: Structure, values: Array) -> dict[str, Array]:
    """Of a value for each point of all surfaces."""
    cuts = np.cumsum([ends.shape[1] for ends in bundle.densities.values()])[:-1]
    return dict(zip(bundle.densities, np.split(values, cuts), strict=True))


def _reached(bundle: Structure) -> Array:
    """Which points of all surfaces its ends come near, whatever the groups."""
    mean = _joined(bundle)[bundle.present].mean(axis=0)
    return mean > _FAINT * mean.max()
