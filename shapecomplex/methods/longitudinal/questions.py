"""A question on the scans' columns, as one on the people's rates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from shapecomplex.errors import InputError, Note, Problems, listed
from shapecomplex.methods.longitudinal.visits import Visits, by_person
from shapecomplex.shapes.study import Covariate
from shapecomplex.stats import terms
from shapecomplex.stats.question import Question, as_list, ask, asked_by, only_pairs
from shapecomplex.stats.terms import Factor, label_of, matching

_MOST_CODES = 5  # a column of numbers with no more values than this names groups
_ONE_VISIT = "scanned at one time only"


def mean_time(visits: Visits) -> str:
    """The name of the column with each person's mean time."""
    return f"mean {visits.clock.column}"


def columns_by_person(
    visits: Visits, covariates: Mapping[str, Covariate]
) -> tuple[dict[str, Covariate], dict[str, InputError | None]]:
    """Each column by person; and those that change within one, with an error if no mean does."""
    columns: dict[str, Covariate] = {}
    changing: dict[str, InputError | None] = {}
    times = dict(zip(visits.subjects, visits.times.tolist(), strict=True))
    for name, column in {
        **covariates,
        visits.clock.column: times,
        mean_time(visits): times,
    }.items():
        try:
            columns[name] = by_person(visits, name, column)
        except InputError as error:
            numbers = {s: value for s, value in column.items() if not isinstance(value, str)}
            is_measured = column is times or len(set(numbers.values())) > _MOST_CODES
            columns[name], changing[name] = {}, None if is_measured else error
            for person, rows in visits.rows.items():
                if own := [numbers[s] for row in rows if (s := visits.subjects[row]) in numbers]:
                    columns[name][person] = float(np.mean(own))
    return columns, changing


def ask_of_people(
    visits: Visits,
    covariates: Mapping[str, Covariate],
    person: str | None,
    by: Any,
    groups: Any,
    adjust: Any,
    blocks: Any,
    exclude: Any,
    only: Any,
) -> Question:
    """The time alone asks for the mean change. A rate is a change with time already, so
    "group:time" asks what "group" does."""
    (columns, changing), problems = columns_by_person(visits, covariates), Problems()
    time, tested = Factor(visits.clock.column), terms.term_of(by, columns, problems)
    adjusted = [f for term in as_list(adjust) for f in terms.term_of(term, columns, problems)]
    problems.raise_any()
    mean_change = tested == (time,)
    tested = tuple(factor for factor in tested if factor != time) or (time,)
    named = [factor.column for factor in (*tested, *adjusted)] + [str(blocks)]
    for name in (matching(str(name).strip(), changing) for name in named):
        if name and (error := changing[name]):
            raise error
    for name in (matching(str(name).strip(), changing) for name, _ in only_pairs(only)):
        if name and name != mean_time(visits):
            raise InputError(
                f'--only picks whole people, and "{name}" changes within them. A rate rests on '
                "all of a person's scans, so for some visits alone, fit again with just those rows."
            )
    if mean_change and (groups or adjust):
        raise InputError(
            f"--by {time} tests everyone's mean change, which takes no --groups and no --adjust. "
            f"For one group, use --only. To test whether the rate depends on {time}, give --by "
            f'"{mean_time(visits)}".'
        )
    if mean_change:  # any values will do, so long as they make no groups
        columns[time.column] = {person: float(i) for i, person in enumerate(visits.rows)}
    excluded = _people_among(visits, exclude)
    alone = dict.fromkeys((p for p in visits.rows if p not in visits.followed), _ONE_VISIT)
    if len(visits.followed) < 3:
        raise InputError(
            f"A test of rates needs several people with two visits, and there are only "
            f"{len(visits.followed)}. Add people."
        )
    asked = list(visits.followed), columns, terms.written(tested), groups, adjust
    picked = [p for p in excluded if p not in alone], only, (time.column, mean_time(visits))
    question, persons = ask(*asked, blocks, *picked), matching(person or "", columns)
    if persons and not blocks and not question.blocks:
        names = [columns[persons][owner] for owner in question.subjects]
        if len(set(names)) < len(names):  # two sides, whatever the column is called
            question = replace(ask(*asked, persons, *picked), guessed_blocks=True)
    if mean_change:
        question = replace(question, groups=(), mean_change=True)
    return replace(question, per_time=visits.clock.unit, left_out=question.left_out | alone)


def _people_among(visits: Visits, exclude: Any) -> list[str]:
    """A scan's id stands for its person only together with all that person's other scans."""
    names, people = [label_of(name) for name in as_list(exclude)], []
    scans = {s for n in names if not visits.person_named(n) and (s := matching(n, visits.subjects))}
    for person, rows in visits.rows.items():
        own = {visits.subjects[row] for row in rows}
        if own & scans and own - scans:
            raise InputError(
                f"{listed(sorted(own & scans))} cannot be excluded alone, since the rate of "
                f"{person} was fitted to all their scans. Exclude {person}, or fit again without "
                "those rows."
            )
        people += [person] * bool(own & scans)
    return people + [visits.person_named(n) or n for n in names if not matching(n, scans)]


def averaged_notes(
    visits: Visits, covariates: Mapping[str, Covariate], question: Question
) -> list[Note]:
    changing, used = columns_by_person(visits, covariates)[1], asked_by(question).columns
    plain = (mean_time(visits), *[visits.clock.column] * question.mean_change)
    averaged = [name for name in changing if name in used and name not in plain]
    text = "Each person's mean was taken of what changes between visits: {columns:all}."
    return [Note("averaged", text, severity="info", columns=averaged)] * bool(averaged)
