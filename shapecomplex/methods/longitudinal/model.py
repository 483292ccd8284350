"""A fitted change over time as the pipeline sees it."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from shapecomplex.errors import InputError, Note, Problems, listed, suggestion
from shapecomplex.io.names import file_names
from shapecomplex.io.store.arrays import pin_tags
from shapecomplex.io.store.folder import write_rows
from shapecomplex.methods.atlas.model import AtlasModel
from shapecomplex.methods.atlas.population import Population
from shapecomplex.methods.longitudinal import report
from shapecomplex.methods.longitudinal.clock import Clock
from shapecomplex.methods.longitudinal.fit import (
    Ageing,
    Course,
    CourseFit,
    fit_courses,
    template_rows,
)
from shapecomplex.methods.longitudinal.forecast import LongitudinalForecast
from shapecomplex.methods.longitudinal.person import Person
from shapecomplex.methods.longitudinal.precision import Lines, lines_through, precisions_of_totals
from shapecomplex.methods.longitudinal.questions import ask_of_people, columns_by_person, mean_time
from shapecomplex.methods.longitudinal.rates import Rates, RatesOfValues, by_people
from shapecomplex.methods.longitudinal.residuals import (
    ODD_VISIT,
    odd_visit_notes,
    residuals_of,
    with_forecasts,
)
from shapecomplex.methods.longitudinal.visits import (
    GROUP,
    Visits,
    by_person,
    check_visits,
    visit_notes,
    visits_of,
)
from shapecomplex.plugins.checks import size_of
from shapecomplex.plugins.forecast import Forecast
from shapecomplex.plugins.interface import Finding, Measure
from shapecomplex.progress import Job
from shapecomplex.report.content import Section
from shapecomplex.report.view import View
from shapecomplex.report.words import counted
from shapecomplex.shapes.geometry import stacked, transformed_complex
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Array, Complex
from shapecomplex.stats.cautions import check_handedness
from shapecomplex.stats.question import Question, members_of
from shapecomplex.stats.terms import label_of, matching

_STORED = ("visits", "course", "ageing", "bend")  # of the fit, beyond an atlas's
_MOST_GROUPS, _PEOPLE_ON_THE_PAGE = 8, 40

pin_tags({"Clock": Clock, "Visits": Visits, "Course": Course, "Ageing": Ageing, "Person": Person})


@dataclass(frozen=True, kw_only=True, eq=False)
class LongitudinalModel(AtlasModel):
    fit: CourseFit

    extends = False
    caption = "Significant means a corrected p of 0.05 or less."
    cost_remark = "It is that of the template."

    # Fitting

    @classmethod
    def check(cls, study: Study, settings: Any, problems: Problems) -> None:
        with problems.collect():
            check_visits(study, visits_of(study, settings))
        super().check(study, settings, problems)

    @classmethod
    def forecast(cls, study: Study, settings: Any) -> Forecast:
        return LongitudinalForecast(study, settings)

    @classmethod
    def notes_ahead(cls, study: Study, settings: Any, job: Job | None = None) -> list[Note]:
        ahead = super().notes_ahead(study, settings, job)
        return ahead + visit_notes(study, visits_of(study, settings))

    @classmethod
    def fitted_to(cls, study: Study, settings: Any, job: Job) -> Self:
        return cls._fitted(cls.prepared(study, settings, job.workers), settings, job)

    def candidates(self) -> list[Complex]:
        scans = super().candidates()
        return [scans[row] for row in template_rows(scans, self.fit.visits)]

    def check_new(self, study: Study, problems: Problems) -> None:
        with problems.collect():
            visits, clock = visits_of(study, self.settings), self.fit.visits.clock
            if visits.clock.dated != clock.dated:
                kind = "dates" if clock.dated else "numbers"
                raise InputError(f'In the result, "{clock.column}" holds {kind}. Give {kind} too.')
            check_visits(study, visits, new=True)
        super().check_new(study, problems)

    def with_new(self, study: Study, settings: Any, job: Job) -> Self:
        study = self.prepared(self.with_frame_note(study), settings, job.workers, self)
        return self._fitted(study, settings, job, self.fit)

    @classmethod
    def _fitted(cls, study: Study, settings: Any, job: Job, known: CourseFit | None = None) -> Self:
        visits = visits_of(study, settings)
        fit = fit_courses(list(study.values()), visits, settings, job, known)
        notes = visit_notes(study, visits)
        if visits.owners:
            found = residuals_of(study, fit, job.workers)
            fit, notes = with_forecasts(fit, found), notes + odd_visit_notes(visits, found)
        model = cls._of(study, settings, fit, job)
        return replace(model, notes=(*model.notes, *notes, *report.cohort_notes(model)))

    # What was fitted

    @property
    def people(self) -> list[str]:
        """The ids, in the table's order. One course through all the rows has none."""
        return list(dict.fromkeys(self.fit.visits.owners))

    def rate(
        self, person: str | None = None, *, by: str | None = None, group: Any = None
    ) -> dict[str, Array]:
        """By structure, each template point's velocity (points, 3), in mm per unit of time.

        It is a person's, the mean of the ``group`` that the column ``by`` names, or everyone's.
        """
        course, person = self._course(person, by, group)
        if person and person not in self.fit.visits.followed:
            raise InputError(f"{person} was scanned at one time only, and so has no rate.")
        maps = report.rate_maps(self.fit.atlas, course.rate)
        return {name: maps[name]["rate"] for name in (self.changing_in(person) if person else maps)}

    def at(
        self, time: Any, person: str | None = None, *, by: str | None = None, group: Any = None
    ) -> Complex:
        """The shapes at a time or date: a person's, in the space of their first scan; or else on
        the mean course of a ``group`` or of all, in template space. Beyond the data it warns."""
        (course, person), visits = self._course(person, by, group), self.fit.visits
        time = visits.clock.time_of(time)
        course.warn_beyond(visits.clock, time, person)
        try:
            shapes = course.at(self.fit.atlas, time)
        except ValueError:  # the points have run away to NaN
            start, end, asked = map(visits.clock.text, (course.first, course.last, time))
            raise InputError(
                f"The course cannot be followed as far as {asked}. Give a time nearer to the "
                f"scans, which are from {start} to {end}."
            ) from None
        if not person:
            return shapes
        unseen = [name for name in shapes if name not in self.changing_in(person)]
        if unseen and person in visits.followed:
            warnings.warn(
                f"{person} has {listed(unseen)} at fewer than two times, so no change of it was "
                "measured. It only moves along with the other structures.",
                stacklevel=2,
            )
        first = min(visits.rows[person], key=visits.times.__getitem__)
        return transformed_complex(self.fit.alignments[first], shapes)

    def _course(self, person: Any, by: str | None, group: Any) -> tuple[Course, str | None]:
        visits = self.fit.visits
        if (by is None) != (group is None) or (by is not None and person is not None):
            raise InputError(
                "Give a person, or both a column and a group, as in --by group --group control. In "
                'Python that is by="group", group="control".'
            )
        if by is not None:
            columns = self.study.covariates
            if visits.owners and (name := matching(by.strip(), columns)):
                columns = {name: by_person(visits, name, columns[name])}
            members = members_of([*visits.rows] or visits.subjects, columns, by, group)
            if not self._has_course(members):
                raise InputError(f'Nobody with "{group}" as {by} has two times, so it has no rate.')
            return self.fit.course_among(members), None
        if person is None:
            return self.fit.course, None
        if not visits.owners:
            raise InputError("This is one course through all the rows. Leave the person out.")
        if (found := visits.person_named(person)) is None:
            raise InputError(
                f"There is no person {person!r}. {suggestion(str(person), visits.rows)}"
            )
        return self.fit.course_of_person(found), found

    def _has_course(self, members: Sequence[str]) -> bool:
        if (visits := self.fit.visits).owners:
            return any(member in visits.followed for member in members)
        return bool(np.ptp(visits.times[[*map(self.row_of, members)]]))

    def changing_in(self, person: str) -> list[str]:
        """The structures that the person has at two times or more."""
        visits = self.fit.visits
        scans = [(visits.times[r], self.study[visits.subjects[r]]) for r in visits.rows[person]]
        return [n for n in self.template if len({time for time, own in scans if n in own}) > 1]

    @cached_property
    def usual_volumes(self) -> dict[str, float]:
        """In mm³, of the structures that have one."""
        found = {name: self.volumes(name, self.study.subjects) for name in self.template}
        known = {n: own for n, own in found.items() if own is not None and (own > 0).any()}
        return {name: float(np.nanmean(own)) for name, own in known.items()}

    @cached_property
    def log_sizes(self) -> dict[str, Array]:
        """By structure and scan: of its volume, or else of its cubed radius. NaN if it has none."""
        found = {}
        for name in self.template:
            shapes = [shapes.get(name) for shapes in self.study.values()]
            sizes = self.volumes(name, self.study.subjects) if name in self.usual_volumes else None
            if sizes is None:
                sizes = np.array([size_of(shape) ** 3 if shape else 0 for shape in shapes])
            known = np.array([shape is not None for shape in shapes]) & (sizes > 0)
            found[name] = np.log(np.where(known, sizes, np.nan))
        return found

    @cached_property
    def _size_lines(self) -> Lines:
        visits, logs = self.fit.visits, np.column_stack([*self.log_sizes.values()])
        return lines_through(logs, visits.times, visits.followed.values())

    @property
    def size_rates(self) -> dict[str, Array]:
        """By structure, the slope of ``log_sizes`` in each person who was followed."""
        return dict(zip(self.template, self._size_lines.slopes.T, strict=True))

    @cached_property
    def size_precisions(self) -> Array:
        return precisions_of_totals(self._size_lines)

    @property
    def used(self) -> dict[str, Any]:
        clock = self.fit.visits.clock
        named = {"time": clock.column, "person": self.settings.person, "time_unit": clock.unit}
        return named | super().used

    def warp(self, row: int) -> tuple[Callable[[Array], Array], Array, float]:
        (plain, reach, width), visits = super().warp(row), self.fit.visits
        if not visits.owners:
            return plain, reach, width
        course = self.fit.course_of_person(visits.owners[row])
        moved = partial(course.moved, self.fit.atlas, visits.times[row])
        return moved, np.vstack([reach, moved(stacked(self.template))]), width

    # Analysing

    @cached_property
    def by_people(self) -> AtlasModel:
        return by_people(self)

    @cached_property
    def measures(self) -> dict[str, Population]:
        if not self.fit.visits.followed:
            return super().measures
        return {(rates := Rates(self)).name: rates}

    def as_tested(self, measure: Measure) -> Measure:
        return RatesOfValues(self, measure) if self.fit.visits.followed else measure

    def ask(self, *asked: Any) -> Question:
        if not (visits := self.fit.visits).owners:
            return super().ask(*asked)
        if not visits.is_like(visits_of(self.study, self.settings)):
            raise InputError(
                "The times or the people were changed after the fit, and the rates rest on the old "
                "ones. Put them back, or fit again."
            )
        question = ask_of_people(visits, self.study.covariates, self.settings.person, *asked)
        owners = dict(zip(visits.subjects, visits.owners, strict=True))
        of_people = (
            Note.restored(n, n.code, n.severity, {owners.get(s, s) for s in n.subjects}, n.values)
            for n in self.notes
        )
        check_handedness(question, of_people)
        return question

    def doubts(self, subjects: Collection[str]) -> list[Note]:
        return super().doubts(self.fit.visits.scans_of(subjects))

    # Storing

    def arrays(self) -> dict[str, Any]:
        return super().arrays() | {name: getattr(self.fit, name) for name in _STORED}

    @classmethod
    def fields_from(cls, arrays: dict[str, Any]) -> dict[str, Any]:
        fields = super().fields_from(arrays)
        more = {name: arrays[name] for name in _STORED}
        return fields | {"fit": CourseFit(**vars(fields["fit"]), **more)}

    def _volume_rates(self) -> dict[str, dict[str, float]]:
        """In percent, by the title of their column and by person."""
        visits = self.fit.visits
        return {
            f"{name} volume, % per {visits.clock.unit}": {
                person: float(100 * slope)
                for person, slope in zip(visits.followed, self.size_rates[name], strict=True)
                if np.isfinite(slope)
            }
            for name in (self.usual_volumes if visits.followed else ())
        }

    def columns(self) -> dict[str, list[Any]]:
        if not (owners := self.fit.visits.owners):
            return super().columns()
        return {title: list(map(by.get, owners)) for title, by in self._volume_rates().items()}

    def write(self, folder: Path, sd: Sequence[float]) -> None:
        visits, atlas, course = self.fit.visits, self.fit.atlas, self.fit.course
        maps = report.rate_maps(atlas, course.rate)
        self.write_shapes(self.template, folder / "course" / "rate", point_data=maps)
        for name in ("first", "centre", "last"):
            self.write_shapes(course.at(atlas, getattr(course, name)), folder / "course" / name)
        if not visits.owners:
            return super().write(folder, sd)
        for person, name in file_names(visits.followed).items():
            maps = report.rate_maps(atlas, self.fit.course_of_person(person).rate)
            shapes = {n: atlas.template[n] for n in self.changing_in(person)}
            self.write_shapes(shapes, folder / "rates" / name, point_data=maps)
        write_rows(folder / "people.csv", self._people_table())

    def _people_table(self) -> list[dict[str, Any]]:
        visits, rates = self.fit.visits, self._volume_rates()
        columns, changing = columns_by_person(visits, self.study.covariates)
        columns = {
            n: by for n, by in columns.items() if n not in changing or n == mean_time(visits)
        }
        return [
            {"person": person, "visits": len(rows), "follow-up": float(np.ptp(visits.times[rows]))}
            | {name: by.get(person) for name, by in (columns | rates).items() if name != "person"}
            for person, rows in ((person, visits.rows[person]) for person in self.people)
        ]

    # Showing

    @property
    def scans_by_person(self) -> dict[str, tuple[str, ...]]:
        return {person: self.fit.visits.scans_of([person]) for person in self.people}

    @property
    def who(self) -> str:
        if not (count := len(self.fit.visits.rows)):
            return super().who
        return (
            f"{counted(len(self.study), 'scan')} of {count:,} {'people' if count > 1 else 'person'}"
        )

    def summary(self) -> Section:
        section, lines = super().summary(), report.mean_lines(self)
        change, remarks = report.change_table(self, lines), report.change_remarks(self, lines)
        sentences = [report.schedule(self.fit.visits), *section.sentences, *remarks]
        tables = [*section.tables, *[change] * bool(change.rows)]
        return replace(section, sentences=sentences, tables=tables)

    def overview(self, findings: Sequence[Finding]) -> Section:
        return report.overview(self, self._groups(findings))

    def _groups(self, findings: Sequence[Finding]) -> Mapping[str, Sequence[str]]:
        """The people, or else subjects, in the groups that were last compared or of that column."""
        if tested := next(filter(None, (getattr(f, "members", None) for f in findings)), None):
            return tested
        visits, columns, groups = self.fit.visits, self.study.covariates, dict[str, list[str]]()
        with suppress(InputError):  # it was added after the fit, and changes within people
            column = columns.get(matching(GROUP, columns) or "", {})
            for who, value in (
                by_person(visits, GROUP, column) if visits.owners else column
            ).items():
                groups.setdefault(label_of(value), []).append(who)
        return dict(sorted(groups.items())) if len(groups) <= _MOST_GROUPS else {}

    def quality_section(self, findings: Sequence[Finding]) -> Section:
        if not self.fit.visits.owners:
            return replace(super().quality_section(findings), title="Change")
        paragraph, papers = self.methods_paragraph()
        plots, papers = self.convergence_plots(), self.papers(papers)
        return Section("Change", "", plots=plots, methods=[paragraph], references=papers)

    def methods_paragraph(self, *more: str) -> tuple[str, list[str]]:
        return super().methods_paragraph(*filter(None, report.methods_sentences(self)), *more)

    def view(self, findings: Sequence[Finding], in_panel: bool) -> View:
        """The mean course, each group's, and the people's. A page has room for only so many."""
        fit, visits = self.fit, self.fit.visits

        def motion(title: str, course: Course) -> Any:
            return report.course_motion(title, fit.atlas, course, visits.clock)

        means = [motion("The mean course", fit.course)] + [
            motion(f"The course of {group}", fit.course_among(members))
            for group, members in self._groups(findings).items()
            if self._has_course(members)
        ]
        odd = [note.values["person"] for note in self.notes if note.code == ODD_VISIT]
        people = [person for person in self.people if person in visits.followed]
        if not in_panel and len(people) > _PEOPLE_ON_THE_PAGE:
            people = [person for person in people if person in odd][:_PEOPLE_ON_THE_PAGE]
        own = [motion(f"Person {person}", fit.course_of_person(person)) for person in people]
        view = View([*report.on_one_scale(means), *own])
        return view if visits.owners else view + super().view(findings, in_panel)

    def for_panel(self, findings: Sequence[Finding], view: View) -> dict[str, Any]:
        if not (visits := self.fit.visits).owners:
            return super().for_panel(findings, view)
        means = [visits.times[visits.rows[person]].mean() for person in visits.owners]
        column = {mean_time(visits): dict(zip(visits.subjects, map(float, means), strict=True))}
        return {"control_points": self.control_points, "covariates": self.study.covariates | column}
