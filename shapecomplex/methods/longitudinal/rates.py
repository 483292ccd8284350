"""What is analysed of people: the rate of change of their shapes, or of any further measure."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.errors import Note
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlas.model import AtlasModel
from shapecomplex.methods.atlas.population import Population, velocities_by_structure
from shapecomplex.methods.longitudinal.fit import RATE, CourseFit, fit_courses, middle_of
from shapecomplex.methods.longitudinal.precision import (
    Lines,
    lines_through,
    precisions_of_fields,
    precisions_of_totals,
)
from shapecomplex.methods.longitudinal.questions import averaged_notes, columns_by_person
from shapecomplex.methods.longitudinal.visits import Visits
from shapecomplex.plugins.interface import Measure, Posture, Structure
from shapecomplex.progress import Job
from shapecomplex.report.view import Motion
from shapecomplex.shapes.geometry import point_masses
from shapecomplex.shapes.study import Provenance, Study
from shapecomplex.shapes.types import Array, Complex
from shapecomplex.stats.parts import MEAN_CHANGE
from shapecomplex.stats.question import Question

_WEIGHED = "Each person has one rate, and those with a longer follow-up weigh more."
_SMALL_STEP = 1e-3  # of a follow-up


def usual_follow_up(visits: Visits) -> float:
    return float(f"{np.median(visits.follow_ups):.2g}")


def over_a_follow_up(fit: CourseFit) -> Fit:
    """A row for each person with a rate, whose deformation is the change in a usual follow-up."""
    rows = [own[0] for own in fit.visits.followed.values()]
    change = fit.momenta[RATE][rows] * usual_follow_up(fit.visits)
    return Fit(fit.atlas, fit.alignments[rows], {GLOBAL: change}, fit.costs, fit.settled)


def by_people(scans: Any) -> AtlasModel:
    """Of a LongitudinalModel, a model whose subjects are the people who have a rate."""
    visits, shapes, study = scans.fit.visits, list(scans.study.values()), scans.study
    people = {}
    for person, rows in visits.followed.items():
        fullest = shapes[middle_of(shapes, visits, rows)]
        every = {name: shape for row in rows for name, shape in shapes[row].items()} | fullest
        people[person] = {n: every[n] for n in scans.changing_in(person)} or fullest
    columns = columns_by_person(visits, study.covariates)[0]
    columns = {n: {p: v for p, v in by.items() if p in people} for n, by in columns.items()}
    theirs = Study(people, columns)
    theirs.provenance = Provenance(study.provenance.sources)  # for the frame of written files
    kept = {name: getattr(scans, name) for name in ("settings", "registered", "run", "seconds")}
    kept["anatomy"] = scans.anatomy
    return AtlasModel(study=theirs, fit=over_a_follow_up(scans.fit), errors={}, **kept)


def _first_scan(scans: Any, subject: str) -> tuple[Any, str]:
    """Of a person. A scan's own id stands for itself."""
    visits = scans.fit.visits
    if subject not in visits.rows:
        return scans, subject
    return scans, visits.subjects[min(visits.rows[subject], key=visits.times.__getitem__)]


def _lines(visits: Visits, values: Array, people: Sequence[str]) -> Lines:
    return lines_through(values, visits.times, (visits.rows[person] for person in people))


class Rates(Population):
    """Each person's velocity at the template, per unit of time. ``scans`` is the whole model."""

    def __init__(self, scans: Any, among: Collection[str] | None = None) -> None:
        super().__init__(scans.by_people, GLOBAL, among)
        self._scans, self._visits = scans, scans.fit.visits
        self.align = "none" if self.align == "none" else "rigid"

    def scan_of(self, subject: str) -> tuple[Any, str]:
        return _first_scan(self._scans, subject)

    def among(self, subjects: Collection[str]) -> Self:
        return type(self)(self._scans, subjects)

    @cached_property
    def _span(self) -> float:
        return usual_follow_up(self._visits)

    def scope(self) -> list[str]:
        moved = "Scans were not aligned, so a change of position counts."
        return [_WEIGHED] + [moved] * (self.align == "none")

    def cautions(self, question: Question) -> list[Note]:
        return averaged_notes(self._visits, self._scans.study.covariates, question)

    def weighted(self, question: Question) -> Question:
        people, sizes = question.subjects, np.column_stack([*self._scans.log_sizes.values()])
        lines = _lines(self._visits, sizes, people)
        both = self._scans.fit.precisions(people, lines.least_reaches), precisions_of_totals(lines)
        return replace(question, precisions=np.column_stack(both))

    def movements(self, subjects: Sequence[str]) -> dict[str, Structure]:
        rows, found = self.rows(subjects), {}
        for name, velocities in self.velocities().items():
            present = np.array([name in self._scans.changing_in(person) for person in subjects])
            if present.any():
                shape, logs = self.atlas.template[name], self._scans.log_sizes[name][:, None]
                reach = self.atlas.deformation.matrix(
                    shape.points, self.atlas.control_points[GLOBAL]
                )
                sizes = _lines(self._visits, logs, subjects).slopes[:, 0]
                found[name] = Structure(
                    present,
                    velocities[rows],
                    reach @ self._momenta[rows] / self._span,
                    shape=shape,
                    corresponds=self.atlas.terms[name].metric == "landmark",
                    sizes=sizes if np.isfinite(sizes[present]).all() else None,
                    span=self._span,
                )
        return found

    def structures(self, subjects: Sequence[str]) -> dict[str, Structure]:
        found = self.movements(subjects)
        for name, moved in found.items():
            if (normals := self._normals(name)) is not None:
                shape, step = self.atlas.template[name], _SMALL_STEP * self._span
                ahead, behind = (
                    [point_masses(shape.with_points(shape.points + time * v)) for v in velocities]
                    for time, velocities in ((s, moved.displacements) for s in (step, -step))
                )
                logs = np.log(np.maximum([ahead, behind], 1e-300))
                moved = replace(moved, normals=normals, log_areas=(logs[0] - logs[1]) / (2 * step))
            if usual := self._scans.usual_volumes.get(name):
                shares = np.full(len(subjects), np.nan) if moved.sizes is None else moved.sizes
                moved = replace(moved, volumes=usual * shares, usual_volume=usual)
            found[name] = moved
        return found

    def motion(self, still: Motion, posture: Callable[[float], Posture], stops: int) -> Motion:
        """A rate is shown as what it does over a usual follow-up."""
        clock = self._visits.clock
        if still.ends == MEAN_CHANGE and still.kind == "means":
            times = np.linspace(still.low, still.high, 61) * self._span
            labels = [f"{clock.duration(abs(t))} {'later' if t > 0 else 'earlier'}" for t in times]
            labels[20] = "The template"
            title = still.title.replace("From {} to {}".format(*MEAN_CHANGE), "The mean change")
            still = replace(still, title=title, kind="time", labels=tuple(labels))
        else:
            still = replace(still, title=f"{still.title}, after {clock.duration(self._span)}")
        return super().motion(still, posture, stops)

    def start_for(self, *_: Any) -> None:
        return None

    def refitted(
        self, training: Mapping[str, Complex], unseen: Mapping[str, Complex], workers: Workers
    ) -> tuple[Atlas, dict[str, Array], dict[str, Array]]:
        """The mappings say who, and which structures. All of a person's scans go together."""
        visits, scans, job = self._visits, self._scans, Job(workers)

        def fitted(people: Mapping[str, Complex], known: CourseFit | None = None) -> CourseFit:
            pairs = ((p, row, visits.subjects[row]) for p in people for row in visits.rows[p])
            shapes = {
                row: own
                for person, row, subject in pairs
                if (own := {n: s for n, s in scans.study[subject].items() if n in people[person]})
            }
            theirs = visits.of_rows(list(shapes))
            return fit_courses(list(shapes.values()), theirs, scans.settings, job, known)

        def velocities(fit: CourseFit, people: Collection[str]) -> dict[str, Array]:
            rows = [fit.visits.rows[person][0] for person in people]
            change = replace(fit, momenta={GLOBAL: self._span * fit.momenta[RATE][rows]})
            return velocities_by_structure(change, GLOBAL)

        learnt = fitted(training)
        return (
            learnt.atlas,
            velocities(learnt, training),
            velocities(fitted(unseen, learnt), unseen),
        )


class RatesOfValues(Measure):
    """Each person's slope through the values that their scans have, such as thickness."""

    is_usual = False

    def __init__(self, scans: Any, measure: Measure) -> None:
        super().__init__(scans.by_people, measure.name, measure.title, measure.unit, {})
        self._scans, self._of_scans, self._visits = scans, measure, scans.fit.visits
        self.factor, self.mean_over = measure.factor, measure.mean_over

    def scan_of(self, subject: str) -> tuple[Any, str]:
        return _first_scan(self._scans, subject)

    @cached_property
    def values(self) -> dict[str, Array]:
        people, each = self.model.study.subjects, self._of_scans.values.items()
        return {name: _lines(self._visits, own.astype(float), people).slopes for name, own in each}

    def _means(self, structure: str) -> Array:
        return np.asarray(self._of_scans.means(structure, self._visits.subjects), float)[:, None]

    def means(self, structure: str, subjects: Sequence[str]) -> Array:
        return _lines(self._visits, self._means(structure), subjects).slopes[:, 0]

    def weighted(self, question: Question) -> Question:
        people = question.subjects
        at_points = np.hstack([own[self.rows(people)] for own in self.values.values()])
        means = _lines(self._visits, np.hstack([*map(self._means, self.values)]), people)
        both = precisions_of_fields(at_points, means.least_reaches), precisions_of_totals(means)
        return replace(question, precisions=np.column_stack(both))

    def cautions(self, question: Question) -> list[Note]:
        scans = replace(question, subjects=self._visits.scans_of(question.subjects))
        averaged = averaged_notes(self._visits, self._scans.study.covariates, question)
        return self._of_scans.cautions(scans) + averaged

    def scope(self) -> list[str]:
        return [*self._of_scans.scope(), _WEIGHED]

    def between_means(self, test: Any, title: str, ends: tuple[str, ...]) -> Motion:
        still = self.model.measure_named(None).between_means(test, title, ends)
        title = title.replace("From {} to {}".format(*MEAN_CHANGE), "The mean change")
        return replace(still, title=title, kind="still")
