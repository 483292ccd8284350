"""Whose scan each row is, and of when; and what is wrong with that, before a fit."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shapecomplex.errors import InputError, Note, Problems, listed
from shapecomplex.methods.longitudinal import LongitudinalSettings
from shapecomplex.methods.longitudinal.clock import Clock, read_times
from shapecomplex.shapes.study import Covariate, Study
from shapecomplex.shapes.types import Array
from shapecomplex.stats import people
from shapecomplex.stats.terms import column_named, is_number, label_of, matching

GROUP, _SIDE = "group", "side"
FAR_TIME = "far-time"
_FAR, _FEW = 3.0, 0.1  # times the next longest; and the share of people that may be so far


@dataclass(frozen=True)
class Visits:
    """Each field but the clock has an entry for each row of the study."""

    clock: Clock
    subjects: tuple[str, ...]
    times: Array
    owners: tuple[str, ...]  # the person, with any side; empty for one course through all rows

    @cached_property
    def rows(self) -> dict[str, list[int]]:
        """Each person's, by id. So neither the table's order nor time's direction matters."""
        found: dict[str, list[int]] = {person: [] for person in sorted(set(self.owners))}
        for row in self.order if self.owners else ():
            found[self.owners[row]].append(row)
        return found

    @cached_property
    def order(self) -> list[int]:
        return sorted(range(len(self.subjects)), key=self.subjects.__getitem__)

    @cached_property
    def followed(self) -> dict[str, list[int]]:
        """The rows of those who were scanned at two times or more, and so have a rate."""
        return {person: rows for person, rows in self.rows.items() if np.ptp(self.times[rows])}

    def offsets(self, rows: list[int]) -> Array:
        """The times of these rows, less their mean."""
        return self.times[rows] - self.times[rows].mean()

    def reaches(self) -> Array:
        """Σ (t - t̄)² of those who were followed."""
        return np.array([np.sum(self.offsets(rows) ** 2) for rows in self.followed.values()])

    def scans_of(self, people: Collection[str]) -> tuple[str, ...]:
        """Their subjects' ids. Without people, these are ids of subjects already."""
        if not self.owners:
            return tuple(people)
        return tuple(self.subjects[row] for person in people for row in self.rows.get(person, ()))

    def of_rows(self, rows: list[int]) -> "Visits":
        subjects, owners = (tuple(each[r] for r in rows) for each in (self.subjects, self.owners))
        return Visits(self.clock, subjects, self.times[rows], owners)

    @property
    def follow_ups(self) -> Array:
        return np.array([np.ptp(self.times[rows]) for rows in self.followed.values()])

    def is_like(self, other: "Visits") -> bool:
        same_rows = (self.subjects, self.owners) == (other.subjects, other.owners)
        return same_rows and np.allclose(self.times, other.times, 0, 1e-9 * np.ptp(self.times))

    def person_named(self, person: object) -> str | None:
        """A table's 007 is the number 7."""
        name = label_of(person)
        as_number = label_of(float(name)) if is_number(name) else name
        return matching(name, self.rows) or matching(as_number, self.rows)


def visits_of(study: Study, settings: LongitudinalSettings) -> Visits:
    """Raises all that is wrong with the columns of time and person."""
    problems, covariates = Problems(), study.covariates
    if settings.time is None:
        known = f"The columns are: {', '.join(covariates)}." if covariates else "Add one."
        raise InputError(f"Name the column that has each scan's time, with --time. {known}")
    time = column_named(settings.time, covariates, problems)
    person = settings.person and column_named(settings.person, covariates, problems)
    problems.raise_any()
    if time == person:
        raise InputError(f'"{time}" cannot be both the time and the person. Name another column.')
    for column in filter(None, (time, person)):
        if lacking := [subject for subject in study if subject not in covariates[column]]:
            problems.add(
                f'"{column}" is missing in {listed(lacking)}. Fill it in, or remove those rows.'
            )
    problems.raise_any()
    clock, times = read_times(time, covariates[time], settings.time_unit)
    owners = _owners(study, covariates[person]) if person else ()
    return Visits(clock, tuple(study), np.array([times[subject] for subject in study]), owners)


def _owners(study: Study, persons: Covariate) -> tuple[str, ...]:
    """Where a person has rows of both sides, each side has a course of its own."""
    sides = study.covariates.get(matching(_SIDE, study.covariates) or "", {})
    pairs = [(label_of(persons[s]), label_of(sides.get(s, ""))) for s in study]
    if len(set(pairs)) == len(dict(pairs)) or len(sides) < len(study):
        return tuple(person for person, _ in pairs)
    return tuple(f"{person}_{side}" for person, side in pairs)


def check_visits(study: Study, visits: Visits, new: bool = False) -> None:
    """Raises what stops a fit. ``new`` people need no second visit, since a course is known."""
    column, problems = visits.clock.column, Problems()
    if not new and not np.ptp(visits.times):
        problems.add(f'"{column}" is the same in every row. Give the time of each scan.')
    elif not new and visits.owners and not visits.followed:
        why = f'the same "{column}" in all their rows'
        why = "one row" if len(visits.rows) == len(study) else why
        problems.add(
            f"Nobody has two visits: each person has {why}. Give each scan's own time, and check "
            "the column of people. For one course through all the rows, leave --person out."
        )
    if group := matching(GROUP, study.covariates):
        with problems.collect():
            by_person(visits, group, study.covariates[group])
    problems.raise_any()


def by_person(visits: Visits, name: str, column: Covariate) -> Covariate:
    """Each person's one value, which any of their rows may hold. Raises if it changes."""
    found, changing = {}, []
    for person, rows in visits.rows.items():
        known = [s for row in rows if (s := visits.subjects[row]) in column]
        first = {column[subject]: subject for subject in known[::-1]}
        if len(first) > 1:
            told = (f"{label_of(value)} in {s}" for value, s in reversed(first.items()))
            changing.append(f"{person} ({', '.join(told)})")
        elif known:
            found[person] = column[known[0]]
    if changing:
        raise InputError(
            f'"{name}" changes within {listed(changing, 4)}. A person has one rate, and so one '
            f'"{name}". Correct it, or give each person one value, such as that at the first visit.'
        )
    return found


def _usual_limit(lengths: Array) -> float:
    """The longest, without the few that are far beyond all the others."""
    ordered = np.sort(lengths)[::-1]
    for count in range(int(_FEW * len(ordered)) + 1, 0, -1) if len(ordered) > 2 else ():
        if ordered[count - 1] > _FAR * ordered[count] > 0:
            return float(ordered[count])
    return float(ordered.max(initial=0))


def _far_time_notes(visits: Visits) -> list[Note]:
    """On times that look mistyped, as 110 for 1.1 or 1917 for 2017."""
    clock, times = visits.clock, visits.times

    def note(rows: Sequence[int], lead: str) -> Note:
        scans = [visits.subjects[row] for row in rows]
        when = [f"{visits.subjects[row]} ({clock.text(times[row])})" for row in rows]
        text = "{lead}. Check the time of {when:all}: a wrong one distorts the rate."
        return Note(FAR_TIME, text, scans, lead=lead, when=when)

    if not visits.owners:
        gaps = np.abs(times - np.median(times))
        limit = _usual_limit(gaps)
        far = [row for row in visits.order if gaps[row] > limit]
        return [note(far, "Some scans lie far in time from all the others")] if far else []
    limit, notes = _usual_limit(visits.follow_ups), []
    for person, rows in visits.followed.items():
        if (length := np.ptp(times[rows])) > limit:
            gaps = np.abs(times[rows] - np.median(times[rows]))  # of two visits, they are equal
            lead = (
                f"The follow-up of {person} is {clock.duration(length)}, where the others have "
                f"{clock.duration(limit)} at most"
            )
            notes.append(note(np.array(rows)[gaps > gaps.max() / 2].tolist(), lead))
    return notes


def visit_notes(study: Study, visits: Visits) -> list[Note]:
    notes = _far_time_notes(visits)
    if alone := [person for person in visits.rows if person not in visits.followed]:
        text = "Scanned at one time only, and so without a rate: {people}."
        scans = [visits.subjects[row] for person in alone for row in visits.rows[person]]
        notes.append(Note("one-visit", text, scans, severity="info", people=alone))
    tying = (n for n, by in study.covariates.items() if len(set(by.values())) < len(by))
    if not visits.owners and (column := next(filter(people.is_person, tying), None)):
        text = (
            'Rows share a "{column}", but one course was fitted through all of them. For each '
            "person's own rate, give --person {column}."
        )
        notes.append(Note("one-course", text, severity="info", column=column))
    return notes
