"""From scans and visits to an atlas of the people, and to each one's course on it."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from shapecomplex.deformation import GLOBAL
from shapecomplex.deformation.geodesic import Parameters
from shapecomplex.errors import InputError
from shapecomplex.methods.atlas import defaults
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlas.first_atlas import reduced
from shapecomplex.methods.atlas.fit import align_by_grey, fit_atlas, register
from shapecomplex.methods.atlas.prepare import oriented
from shapecomplex.methods.longitudinal import LongitudinalSettings
from shapecomplex.methods.longitudinal.clock import Clock
from shapecomplex.methods.longitudinal.person import (
    Person,
    Scalings,
    enough_steps,
    fit_person,
    parabola,
)
from shapecomplex.methods.longitudinal.precision import precisions_of_fields
from shapecomplex.methods.longitudinal.visits import Visits
from shapecomplex.progress import Job
from shapecomplex.report.words import capital
from shapecomplex.shapes.geometry import stacked, transformed_complex, unstacked
from shapecomplex.shapes.types import Array, Complex

BASE, RATE, BEYOND = "base", "rate", "beyond"  # among a fit's momenta, beside GLOBAL
_FEWEST_PEOPLE = 4  # with fewer, one scan of each would leave its mark on the template


@dataclass(frozen=True)
class Course:
    """At time t it is φ(offset) ∘ φ(base + (t - centre) rate) (template). These are momenta."""

    centre: float
    first: float  # of the scans behind it
    last: float
    base: Array
    rate: Array
    offset: Array
    beyond: Array | None = None  # the rate before the first time and after the last, if another
    bend: Array | None = None  # what is added for each unit of the parabola
    parabola: Array | None = None  # in t - centre

    def trend(self, time: float) -> Array:
        within = time if self.beyond is None else np.clip(time, self.first, self.last)
        further = 0 if self.beyond is None else (time - within) * self.beyond
        if self.bend is not None and self.parabola is not None:
            span = self.last - self.first  # farther out, a parabola would run away
            near = np.clip(time, self.first - span / 2, self.last + span / 2)
            further += np.polyval(self.parabola, near - self.centre) * self.bend
        return self.base + (within - self.centre) * self.rate + further

    def moved(self, atlas: Atlas, time: float, points: Array) -> Array:
        control_points, trend = atlas.control_points[GLOBAL], self.trend(time)
        points = enough_steps(atlas, trend).apply(points, Parameters(control_points, trend))
        return atlas.deformation.apply(points, Parameters(control_points, self.offset))

    def at(self, atlas: Atlas, time: float) -> Complex:
        """In template space."""
        return unstacked(atlas.template, self.moved(atlas, time, stacked(atlas.template)))

    def warn_beyond(self, clock: Clock, time: float, person: str | None = None) -> None:
        """Warns the caller's caller of a time outside the scans behind the course."""
        slack = 1e-9 * max(abs(self.first), abs(self.last))
        if not self.first - slack <= time <= self.last + slack:
            whose = f"the scans of {person}" if person else "the data"
            ends = " to ".join(dict.fromkeys(map(clock.text, (self.first, self.last))))
            borrowed = " It follows the mean rate." * bool(self.first == self.last)
            text = f"{clock.text(time)} is beyond {whose} ({ends}), so this is an extrapolation."
            warnings.warn(capital(text) + borrowed, stacklevel=3)


class Ageing(NamedTuple):
    """How people differ by when they were seen. It gives each trend its base."""

    origin: float  # the template's own time
    slope: Array  # momenta per unit of time


@dataclass(frozen=True, kw_only=True)
class CourseFit(Fit):
    """Of people, each row has its person's α, base and β. Without any, it is an atlas's fit,
    and a row's base is its momenta without the penalty's loss."""

    visits: Visits
    course: Course  # the mean one, of those who made the template
    ageing: Ageing | None = None
    bend: Array | None = None  # momenta per squared unit of time, if the people's courses share one

    def fitted(self, subject: int) -> Complex:
        if not self.visits.owners:
            return super().fitted(subject)
        course = self.course_of_person(self.visits.owners[subject])
        shapes = course.at(self.atlas, self.visits.times[subject])
        return transformed_complex(self.alignments[subject], shapes)

    def course_of_person(self, person: str) -> Course:
        """One who has no rate is given the mean one."""
        rows = self.visits.rows[person]
        times, (base, rate, offset) = self.visits.times[rows], self._of(rows[0])
        beyond = self.momenta[BEYOND][rows[0]] if BEYOND in self.momenta else None
        if person not in self.visits.followed:
            rate, beyond = self.course.rate, None
        bent = beyond, self.bend, parabola(self.visits.offsets(rows))
        return Course(times.mean(), times.min(), times.max(), base, rate, offset, *bent)

    def _of(self, rows: int | list[int]) -> list[Array]:
        return [self.momenta[name][rows] for name in (BASE, RATE, GLOBAL)]

    def precisions(self, people: Sequence[str], reaches: Array) -> Array:
        """Of these people's rates, at a point."""
        rows = [self.visits.rows[person] for person in people]
        velocities = self.atlas.kernel(GLOBAL) @ self.momenta[RATE][[own[0] for own in rows]]
        return precisions_of_fields(velocities, reaches)

    def course_among(self, members: Sequence[str]) -> Course:
        """The mean course of these people or, where there are none, of these subjects."""
        visits = self.visits
        if not visits.owners:
            rows = [visits.subjects.index(subject) for subject in sorted(members)]
            return _regression(self.momenta[BASE][rows], visits.times[rows])
        times = [visits.times[visits.rows[person]] for person in members]
        base, rates, offset = self._of([visits.rows[person][0] for person in members])
        precisions = self.precisions([*visits.followed], visits.reaches())
        weights = dict(zip(visits.followed, precisions, strict=True))
        rate = np.average(rates, 0, [weights.get(person, 0) for person in members])
        span = min(map(np.min, times)), max(map(np.max, times))
        return Course(np.mean([*map(np.mean, times)]), *span, base.mean(0), rate, offset.mean(0))


def _regression(momenta: Array, times: Array) -> Course:
    """Least squares among the geodesics from the mean shape. Shapes along one give just that."""
    offsets, mean = times - times.mean(), momenta.mean(axis=0)
    slope = np.tensordot(offsets, momenta, 1) / (offsets @ offsets or np.inf)
    return Course(times.mean(), times.min(), times.max(), mean, slope, 0 * mean)


def _ageing(fit: Fit, times: Array, scalings: Scalings) -> Ageing:
    """The slope is shrunk by the share of it that chance would give."""
    momenta, line = fit.momenta[GLOBAL], _regression(fit.momenta[GLOBAL], times)
    explained = np.array([line.trend(time) for time in times]) - line.base
    rest, kernel = momenta - line.base - explained, fit.atlas.kernel(GLOBAL)
    chance = np.vdot(rest, kernel @ rest) / max(len(times) - 2, 1)
    share = max(1 - chance / (np.vdot(explained, kernel @ explained) or np.inf), 0)
    return Ageing(line.centre, share * scalings.restored(line.rate))


def fit_courses(
    scans: Sequence[Complex],
    visits: Visits,
    settings: LongitudinalSettings,
    job: Job,
    known: CourseFit | None = None,
) -> CourseFit:
    """The scans are prepared, and in their own spaces. They are registered to a ``known`` fit."""
    if not visits.is_like(job.journal.once("visits", lambda: visits)):
        raise InputError(
            "The times or the people are not those that this fit was begun with. Put them back, "
            "or start again, with --overwrite in place of --resume."
        )

    def on_template(subjects: Sequence[Complex]) -> Fit:
        if known:
            return register(known.atlas, subjects, settings, job)
        return fit_atlas(subjects, settings, job)

    if visits.owners:
        return _of_people(scans, visits, settings, job, on_template, known)
    ordered, back = [scans[row] for row in visits.order], np.argsort(visits.order)
    fit = on_template(ordered)
    momenta, poses, scalings = (
        fit.momenta[GLOBAL],
        np.linalg.inv(fit.alignments),
        Scalings(fit.atlas),
    )
    alone = zip(ordered, poses, momenta, strict=True)
    tasks = [_Task([scan], pose[None], np.zeros(1), 0 * own, own) for scan, pose, own in alone]
    found = _each_fitted(tasks, scalings, settings, job, "Fitting each subject")
    whole = np.array([subject.offset for subject in found])
    return CourseFit(
        fit.atlas,
        fit.alignments[back],
        {GLOBAL: momenta[back], BASE: whole[back]},
        fit.costs,
        fit.settled,
        tuple(fit.reductions[row] for row in back) if fit.reductions else (),
        visits=visits,
        course=known.course if known else _regression(whole, visits.times[visits.order]),
    )


class _Task(NamedTuple):
    """One person's."""

    scans: list[Complex]
    poses: Array  # into template space
    offsets: Array  # from the mean time
    base: Array
    start: Array  # of α


def _each_fitted(
    tasks: Sequence[_Task], scalings: Scalings, settings: LongitudinalSettings, job: Job, stage: str
) -> list[Person]:
    atlas = scalings.atlas
    widths = {n: t.width for n, t in atlas.terms.items() if isinstance(t.width, tuple)}

    def fit_one(task: _Task) -> Person:
        posed = map(transformed_complex, task.poses, task.scans)
        aligned = (oriented(shapes, atlas.template, atlas.metrics) for shapes in posed)
        ready = [reduced(shapes, widths, settings.tolerance)[0] for shapes in aligned]
        return fit_person(ready, task.offsets, task.base, task.start, scalings, settings.iterations)

    return job.map(fit_one, tasks, stage, "people", job.workers.anywhere)


def template_rows(scans: Sequence[Complex], visits: Visits) -> list[int]:
    """Each person's middle scan, and then the others if people are few."""
    middles = [middle_of(scans, visits, rows) for rows in visits.rows.values()]
    if len(middles) >= _FEWEST_PEOPLE:
        return middles
    return middles + [row for row in visits.order if row not in middles]


def _of_people(
    scans: Sequence[Complex],
    visits: Visits,
    settings: LongitudinalSettings,
    job: Job,
    on_template: Callable[[Sequence[Complex]], Fit],
    known: CourseFit | None,
) -> CourseFit:
    """One scan of each person finds the template and that person's place. Then all count alike."""
    people = list(visits.rows.values())
    metrics = known.atlas.metrics if known else defaults.metrics_of(scans, settings)
    within = _aligned_within(scans, visits, settings.align, metrics, job)
    middles = (chosen := template_rows(scans, visits))[: len(people)]
    chosen = middles if known else chosen
    first = on_template([_completed(scans, visits, row, within) for row in chosen])
    atlas, scalings = first.atlas, Scalings(first.atlas)
    ageing = known.ageing if known else _ageing(first, visits.times[chosen], scalings)
    assert ageing
    poses, tasks = np.empty((len(scans), 4, 4)), []
    for index, (rows, middle) in enumerate(zip(people, middles, strict=True)):
        to_template = np.linalg.inv(within[middle] @ first.alignments[index])
        poses[rows] = [to_template @ within[row] for row in rows]
        base = (visits.times[rows].mean() - ageing.origin) * ageing.slope
        start = first.momenta[GLOBAL][index] - (visits.times[middle] - ageing.origin) * ageing.slope
        own = [scans[row] for row in rows]
        tasks.append(_Task(own, poses[rows], visits.offsets(rows), base, start))
    found = _each_fitted(tasks, scalings, settings, job, "Fitting each person")
    alignments = np.linalg.inv(poses)
    momenta = {n: np.empty((len(scans), *ageing.slope.shape)) for n in (GLOBAL, BASE, RATE)}
    for rows, person, task in zip(people, found, tasks, strict=True):
        alignments[rows] = alignments[rows] @ np.array([*map(scalings.pose_matrix, person.poses)])
        momenta[GLOBAL][rows], momenta[BASE][rows] = person.offset, task.base
        momenta[RATE][rows] = person.rate
    blank = _regression(first.momenta[GLOBAL], visits.times[chosen])
    fit = CourseFit(
        atlas,
        alignments,
        momenta,
        first.costs,
        first.settled,
        visits=visits,
        course=known.course if known else blank,
        ageing=ageing,
        bend=known.bend if known else _bend(found, visits, scalings),
    )
    return fit if known else replace(fit, course=fit.course_among([*visits.rows]))


def _bend(people: Sequence[Person], visits: Visits, scalings: Scalings) -> Array | None:
    """The curvature that the people share, by one step of Gauss and Newton; or none, if chance
    could give half as much. It leaves each person's line, and so the rate, as it is."""
    offsets = [visits.offsets(rows) for rows in visits.rows.values()]
    weights = np.array([np.sum(np.polyval(parabola(own), own) ** 2) for own in offsets])
    if np.count_nonzero(weights) < _FEWEST_PEOPLE:
        return None
    pulls = scalings.offset.gradient(np.array([person.pull for person in people]))
    mean = pulls.sum(axis=0) / weights.sum()
    chance = np.sum((pulls - np.multiply.outer(weights, mean)) ** 2) / weights.sum() ** 2
    if (size := np.sum(mean**2)) <= 4 * chance or weights.max() > weights.sum() / 2:
        return None
    return (1 - chance / size) * scalings.offset.momenta(mean)


def middle_of(scans: Sequence[Complex], visits: Visits, rows: list[int]) -> int:
    """Of a person's fullest scans, the one nearest to their mean time."""
    offsets = visits.offsets(rows)
    gaps = np.round(np.abs(offsets) / (np.ptp(offsets) or 1), 6)  # rounding must break no tie
    return rows[min(range(len(rows)), key=lambda i: (-len(scans[rows[i]]), gaps[i]))]


def _completed(
    scans: Sequence[Complex], visits: Visits, row: int, within: Mapping[int, Array]
) -> Complex:
    """The scan, with any structure that only the person's other scans have."""
    shapes = dict(scans[row])
    for other in visits.rows[visits.owners[row]]:
        lacking = {name: shape for name, shape in scans[other].items() if name not in shapes}
        shapes |= transformed_complex(np.linalg.inv(within[row]) @ within[other], lacking)
    return shapes


def _aligned_within(
    scans: Sequence[Complex], visits: Visits, align: str, metrics: Mapping[str, str], job: Job
) -> dict[int, Array]:
    """Each row's pose onto its person's mean. It is rigid, since any scaling would hide atrophy."""

    def poses_of(task: tuple[str, list[Complex]]) -> Array:
        person, own = task
        if align == "none" or len(own) == 1:
            return np.tile(np.eye(4), (len(own), 1, 1))
        try:
            return np.array(align_by_grey(own, "rigid", metrics, (), Job())[1])
        except InputError:
            raise InputError(
                f"The scans of {person} share no structure, so they cannot be aligned. Add what "
                "they lack, or remove those rows."
            ) from None

    tasks = [(person, [scans[row] for row in rows]) for person, rows in visits.rows.items()]
    found = job.map(poses_of, tasks, "Aligning each person", "within", job.workers.anywhere)
    pairs = zip(visits.rows.values(), found, strict=True)
    return {row: pose for rows, poses in pairs for row, pose in zip(rows, poses, strict=True)}
