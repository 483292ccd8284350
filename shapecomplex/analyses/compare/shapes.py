"""The permutation test of a difference: over the whole complex, at each point, and in volume."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from shapecomplex.analyses.compare import CompareSettings
from shapecomplex.analyses.compare.shape_finding import Axes, Contrast, Density, Maps, ShapeTest
from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError, listed
from shapecomplex.plugins.interface import Momenta, Structure
from shapecomplex.progress import Job, Report
from shapecomplex.shapes.types import Array
from shapecomplex.stats import statistics
from shapecomplex.stats.classify import features_of
from shapecomplex.stats.design import Design, discriminant_weights, mean_weights
from shapecomplex.stats.parts import Parts
from shapecomplex.stats.question import Question, asked_by
from shapecomplex.stats.statistics import Family, corrected_together, smallest_p

_FAINT = 0.02  # of a bundle's peak density; where it is lower, a difference is not tested


class ShapeStatistics:
    """The tests behind the headline, and the paper's. Lists have a statistic for each part."""

    def __init__(
        self,
        question: Question,
        structures: Mapping[str, Structure],
        settings: CompareSettings,
        workers: Workers,
    ) -> None:
        self.parts = Parts(question, {n: s.present for n, s in structures.items()}, settings)
        self.features = [
            features_of([structures[name].velocities for name in part.names])
            for part in self.parts.all
        ]
        self.moves = self.parts.family(lambda name: structures[name].displacements, workers)
        self._workers = workers
        templates = {
            name: statistics.plain_norm(part.design, part.orders, currents, workers)
            for name, part in self.parts.of.items()
            if (currents := structures[name].currents) is not None
        }
        self.p_fwe_templates, self._strongest = corrected_together(templates)

    def overall(self, ridge: float) -> list[Array]:
        return [
            statistics.ridged_t2(part.design, part.orders, features, ridge, self._workers)
            for part, features in zip(self.parts.all, self.features, strict=True)
        ]

    def papers(self, modes: int | None) -> list[Array]:
        return [
            statistics.papers_t2(part.design, part.orders, features, modes, self._workers)
            for part, features in zip(self.parts.all, self.features, strict=True)
        ]

    def headline(self, overall: Sequence[Array]) -> float:
        return smallest_p([*overall, self.moves.largest, *self._strongest])


def compare_shapes(
    measure: Momenta, question: Question, settings: CompareSettings, job: Job
) -> ShapeTest:
    def test(structures: Mapping[str, Structure]) -> ShapeTest:
        if not structures:
            raise InputError(
                f"None of these subjects has {listed(measure.names)}. Test another deformation."
            )
        found = compare(question, structures, settings, job.workers, job.report)
        count = len(measure.model.measures)
        return replace(found, asked=measure.asked(question), deformations=count)

    return measure.tested(question.subjects, job.workers, test)


def compare(
    question: Question,
    structures: Mapping[str, Structure],
    settings: CompareSettings,
    workers: Workers,
    report: Report,
) -> ShapeTest:
    report("Permuting", 0, 3)
    tests = ShapeStatistics(question, structures, settings, workers)
    report("Permuting", 1, 3)
    contrasts = _contrasts(tests.parts, structures, tests.moves, workers)
    report("Permuting", 2, 3)
    overall, papers = tests.overall(settings.ridge), tests.papers(settings.modes)
    report("Permuting", 3, 3)
    parts = tests.parts
    axes = [
        Axes(
            tuple(part.names),
            question.subjects,
            np.array([mean_weights(part.design, stop) for stop in parts.stops]),
            discriminant_weights(part.design, features, settings.ridge),
        )
        for part, features in zip(parts.all, tests.features, strict=True)
    ]
    return ShapeTest(
        **parts.outcome_fields(),
        asked=asked_by(question),
        p_value=tests.headline(overall),
        p_templates=min(tests.p_fwe_templates.values(), default=None),
        p_fwe_templates=tests.p_fwe_templates,
        p_overall=smallest_p(overall),
        p_pointwise=smallest_p([tests.moves.largest]),
        hotelling_t2=float(papers[0][0]),
        hotelling_p=smallest_p(papers),
        contrasts=tuple(contrasts),
        axes=tuple(axes),
        modes=settings.modes,
        notes=(*parts.cautions(parts.all[0], tests.features[0]), *parts.untested),
    )


def _contrasts(
    parts: Parts, structures: Mapping[str, Structure], moves: Family, workers: Workers
) -> list[Contrast]:
    """Areas, volumes and densities are each a family of their own, outside the headline."""
    areas = parts.family(lambda name: structures[name].log_areas, workers)
    volumes = parts.totals(lambda name: structures[name].volumes, workers)
    reached = {name: _reached(structures[name]) for name in parts.of if structures[name].densities}
    ends = parts.family(
        lambda name: _joined(structures[name])[:, reached[name]] if name in reached else None,
        workers,
    )
    designs = {name: part.design for name, part in parts.of.items()}
    return [
        Contrast(
            tuple(parts.question.groups[group] for group in pair),
            {n: _maps(n, index, structures[n], d, moves, areas) for n, d in designs.items()},
            volumes[index],
            {
                n: _densities(index, pair or parts.stops, structures[n], designs[n], reached[n], p)
                for n, p in ends.p_fwe.items()
            },
        )
        for index, pair in enumerate(parts.pairs)
    ]


def _maps(
    name: str, index: int, structure: Structure, design: Design, moves: Family, areas: Family
) -> Maps:
    displacement = design.effects(structure.displacements)[index]
    normals, log_areas = structure.normals, structure.log_areas
    return Maps(
        displacement,
        None if normals is None else (displacement * normals).sum(axis=1),
        None if log_areas is None else design.effects(log_areas)[index],
        moves.p_fwe[name][index],
        moves.p_fdr[name][index],
        None if log_areas is None else areas.p_fwe[name][index],
    )


def _joined(bundle: Structure) -> Array:
    """The densities of its ends on all surfaces, as (subjects, points)."""
    return np.hstack(list(bundle.densities.values()))


def _reached(bundle: Structure) -> Array:
    """Which points of all surfaces its ends come near, whatever the groups."""
    mean = _joined(bundle)[bundle.present].mean(axis=0)
    return mean > _FAINT * mean.max()


def _densities(
    index: int,
    stops: Sequence[float],
    bundle: Structure,
    design: Design,
    reached: Array,
    p_fwe: Array,
) -> dict[str, Density]:
    p = np.ones(len(reached))
    p[reached] = p_fwe[index]
    by_surface = np.split(p, np.cumsum([ends.shape[1] for ends in bundle.densities.values()])[:-1])
    first, second = (mean_weights(design, stop) for stop in stops)
    return {
        name: Density(first @ ends, second @ ends, design.effects(ends)[index], p_there)
        for (name, ends), p_there in zip(bundle.densities.items(), by_surface, strict=True)
    }
