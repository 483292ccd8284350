"""Times as people type them, and what stops a fit."""

from datetime import date

import numpy as np
import pytest
from support.visits import TIMES, growing_marks, growth_of, people, rows_of, with_columns

import shapecomplex as sc
from shapecomplex.methods.longitudinal import LongitudinalSettings
from shapecomplex.methods.longitudinal.clock import read_times
from shapecomplex.methods.longitudinal.visits import FAR_TIME, visit_notes, visits_of

STUDY = people(growing_marks(), 4, (2,))


def read(*values, column="scanned", unit=None):
    return read_times(column, {f"s{i}": value for i, value in enumerate(values)}, unit)


@pytest.mark.parametrize(
    "dates",
    [
        ("2020-03-04", "2021-11-25"),
        ("2020/3/4", "2021/11/25"),
        ("04/03/2020", "25/11/2021"),
        ("3/4/2020", "11/25/2021"),
        ("4.3.2020", "25.11.2021"),
        ("4-Mar-2020", "25 November 2021"),
        ("Mar 4, 2020", "November 25, 2021"),
        ("2020-03-04T13:45:30", "2021-11-25 13:45:30.5Z"),
        ("3/4/2020 1:45 PM", "11/25/2021 13:45"),
        (20200304.0, 20211125.0),
    ],
)
def test_dates_of_any_usual_spelling_become_years(dates):
    clock, times = read(*dates)
    days = (date(2021, 11, 25) - date(2020, 3, 4)).days
    assert clock.unit == "year" and times["s1"] - times["s0"] == pytest.approx(days / 365.25)
    assert clock.text(times["s0"]) == "2020-03-04"


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (("04/03/2020", "05/11/2021"), '"04/03/2020" in s0 may be 2020-03-04 or 2020-04-03'),
        (("25/03/2020", "11/25/2021"), '"25/03/2020" in s0 has the day first, but "11/25/2021"'),
        (("25/03/20", "25/11/21"), "year of four digits"),
        (("2020-02-30", "2021-01-01"), '"2020-02-30" in s0 is neither'),
        (("71", "72.5", ">90"), 'holds numbers, but also ">90" in s2'),
        (("baseline", "m06"), '"baseline" in s0, "m06" in s1 is neither'),
        ((201503.0, 201601.0), "run together, such as 201503"),
        ((21032015.0, 4112016.0), "run together"),
        ((20150321134500.0, 20160321134500.0), "run together"),
        ((20150321.0, 20160321.0, 20170231.0), '"20170231" in s2 is neither'),
    ],
)
def test_times_that_cannot_be_told_are_refused_by_name(values, message):
    with pytest.raises(sc.InputError, match=message):
        read(*values)


@pytest.mark.parametrize(
    ("column", "unit"),
    [
        ("age", "unit of age"),  # of a rat it is in days
        ("Years_bl", "year"),
        ("ageMonths", "month"),
        ("log_days", "unit of log_days"),
        ("birthday", "unit of birthday"),
    ],
)
def test_a_unit_is_named_only_where_the_column_says_it(column, unit):
    assert read(1.0, 2.0, column=column)[0].unit == unit


@pytest.mark.parametrize("column", ["date", "EXAMDATE", "scanDate"])
def test_a_spreadsheets_serial_dates_need_their_unit(column):
    with pytest.raises(sc.InputError, match=r"such as 42444, and no dates.*--time-unit day"):
        read(42444.0, 42846.0, column=column)
    assert read(42444.0, 42846.0, column=column, unit="day")[0].unit == "day"
    assert read(2015.2, 2016.3, column=column)[1]["s1"] == 2016.3
    assert read(0.0, 400.0, column=f"days_since_{column}")[0].unit == "day"


def test_times_and_lengths_of_time_are_told_as_they_are():
    clock = read(1.0, 2.0, column="years")[0]
    assert [clock.text(1), clock.text(2)] == ["1 year", "2 years"]
    assert [*map(clock.duration, (1, 143, 1234.4))] == ["1 year", "143 years", "1234 years"]


def test_a_study_of_dates_has_rates_per_year_and_takes_dates():
    ages = STUDY.covariates["age"]
    days = {s: date.fromordinal(round(710_000 + 365.25 * age)) for s, age in ages.items()}
    result = sc.fit_longitudinal(with_columns(STUDY, age=days), **TIMES)
    assert growth_of(result, result.rate("p01")) == pytest.approx(0.03, abs=0.002)
    for given in (days["p01_v0"], str(days["p01_v0"])):
        found = result.at(given, "p01")["marks"].points
        np.testing.assert_allclose(found, STUDY["p01_v0"]["marks"].points, atol=0.2)
    with pytest.raises(sc.InputError, match=r"1\.5 is none\. Give a date"):
        result.at(1.5, "p01")
    with pytest.raises(sc.InputError, match="Give dates too"):
        sc.register(result, STUDY)


def changed(column, **values):
    return with_columns(STUDY, **{column: STUDY.covariates[column] | values})


@pytest.mark.parametrize(
    ("study", "settings", "message"),
    [
        (STUDY, {}, "Name the column that has each scan's time"),
        (STUDY, {"time": "aeg"}, 'no covariate "aeg"'),
        (changed("age", p01_v1=None), TIMES, '"age" is missing in p01_v1'),
        (changed("person", p02_v0=None), TIMES, '"person" is missing in p02_v0'),
        (changed("group", p01_v1="a"), TIMES, r'"group" changes within p01 \(b in p01_v0, a in'),
        (rows_of(STUDY, STUDY.subjects[::2]), TIMES, "Nobody has two visits"),
        (changed("age", **{s: int(s[2]) for s in STUDY}), TIMES, 'the same "age" in all their'),
        (changed("age", **dict.fromkeys(STUDY, 70)), {"time": "age"}, "the same in every row"),
    ],
)
def test_bad_input_stops_the_fit_before_it_begins(study, settings, message):
    steps = []
    with pytest.raises(sc.InputError, match=message):
        sc.fit_longitudinal(study, **settings, progress=steps.append)
    assert steps == []


@pytest.mark.parametrize(
    ("visits", "person", "named"),
    [(3, "person", ["p01_v1"]), (2, "person", ["p01_v0", "p01_v1"]), (3, None, ["p01_v1"])],
)
def test_a_mistyped_time_is_named_before_the_fit(visits, person, named):
    def far(study):
        found = visit_notes(
            study, visits_of(study, LongitudinalSettings(time="age", person=person))
        )
        return [note for note in found if note.code == FAR_TIME]

    study = people(growing_marks(), 6, (visits,))
    assert not far(study)
    (note,) = far(with_columns(study, age=study.covariates["age"] | {"p01_v1": 710}))
    assert list(note.subjects) == named and "p01_v1 (age 710)" in note


def test_a_group_typed_at_one_visit_holds_for_the_person():
    study = changed("group", **dict.fromkeys(STUDY.subjects[1::2]))
    result = sc.fit_longitudinal(study, **TIMES)
    assert growth_of(result, result.rate(by="group", group="b")) == pytest.approx(0.03, abs=0.002)
