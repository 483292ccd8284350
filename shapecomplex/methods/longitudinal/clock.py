"""A study's axis of time: numbers as they are, or dates as years."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any

from shapecomplex.errors import InputError, listed
from shapecomplex.settings import finite
from shapecomplex.stats.terms import is_number, label_of

_YEAR = timedelta(days=365.25)
_EPOCH = datetime(2000, 1, 1)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_UNIT = re.compile(r"(?<![a-z])(year|yr|month|week|day|hour)s?(?![a-z])")
_NOT_LINEAR = re.compile(r"(?<![a-z])(log\d*|ln|sqrt|z|scaled)(?![a-z])")
_CLOCK = r"(?:[T ,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)? ?(?:z|[+-]\d\d:?\d\d)?)?"
_DATE = re.compile(r"(\w+)[-/., ]+(\w+)[-/., ]+(\d+)\.?" + _CLOCK, re.I)
_PACKED = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_DAY_FIRST, _MONTH_FIRST = "day first", "month first"
_ISO = "Write dates as year-month-day, as in 2024-03-15."


@dataclass(frozen=True)
class Clock:
    column: str
    unit: str  # as in "per year"
    dated: bool  # times are then years, such as 2024.2

    def time_of(self, value: Any) -> float:
        """Of a number or, if the study has dates, of a date or its text."""
        if isinstance(value, date) or (isinstance(value, str) and not is_number(value)):
            if not self.dated:
                raise InputError(f'"{self.column}" holds numbers, and {value} is none. Give one.')
            return _years_of({"the time": str(value)})["the time"]
        packed = self.dated and _PACKED.fullmatch(label_of(value))
        return self.time_of("-".join(packed.groups())) if packed else finite(value)

    def text(self, time: float, span: float | None = None) -> str:
        """A date, or the column and a number that is fine enough for a course of this length."""
        if self.dated and 1 < time < 9999:
            return (_EPOCH + (time - 2000) * _YEAR + timedelta(seconds=1)).date().isoformat()
        digits = max(0, 2 - int(f"{span:e}".partition("e")[2])) if span else None
        amount = f"{time:g}" if digits is None else f"{time:.{digits}f}"
        is_unit = self.column.lower().removesuffix("s") == self.unit
        return f"{amount} {self.unit}s" if is_unit else f"{self.column} {amount}"

    def duration(self, length: float) -> str:
        noun, of, column = self.unit.partition(" of ")
        amount = f"{float(f'{length:.2g}'):g}"
        return f"{amount} {noun}{'s' * (amount != '1')}{of}{column}"


def read_times(
    column: str, values: Mapping[str, str | float], unit: str | None
) -> tuple[Clock, dict[str, float]]:
    """The clock, and each subject's time. ``unit`` is the user's word for it, if any."""
    texts = {subject: label_of(value) for subject, value in values.items()}
    unit = unit and unit.removeprefix("per ").removesuffix("s" * (len(unit) > 2))
    numbers = [subject for subject, text in texts.items() if is_number(text)]
    if all(_PACKED.fullmatch(text) and _readings(text) for text in texts.values()):
        numbers = []
    if len(numbers) == len(texts):
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column).lower()
        named = None if _NOT_LINEAR.search(words) else _UNIT.search(words)
        unit = unit or (named[1].replace("yr", "year") if named else f"unit of {column}")
        return Clock(column, unit, False), {s: float(value) for s, value in values.items()}
    if 2 * len(numbers) >= len(texts):
        odd = [f'"{text}" in {s}' for s, text in texts.items() if not is_number(text)]
        raise InputError(f'"{column}" holds numbers, but also {listed(odd)}. Make those numbers.')
    if unit not in (None, "year"):
        raise InputError(f'"{column}" holds dates, so rates are per year. Leave --time-unit out.')
    try:
        return Clock(column, "year", True), _years_of(texts)
    except InputError as error:
        raise InputError(f'The column "{column}": {error}') from None


def _years_of(texts: Mapping[str, str]) -> dict[str, float]:
    """All are read in one order of day and month, and only if just one is possible."""
    found = {subject: _readings(text) for subject, text in texts.items()}
    if unread := [f'"{texts[s]}" in {s}' for s, own in found.items() if not own]:
        raise InputError(
            f"{listed(unread, 3)} is neither a number nor a date with a year of four digits. {_ISO}"
        )
    against = {
        order: next((s for s, own in found.items() if order not in own), None)
        for order in (_DAY_FIRST, _MONTH_FIRST)
    }
    if not (orders := [order for order, subject in against.items() if subject is None]):
        month, day = (f'"{texts[s]}" in {s}' for s in against.values() if s)
        raise InputError(f"{day} has the day first, but {month} the month. {_ISO}")
    for subject, own in found.items():
        if len({own[order] for order in orders}) > 1:
            first, second = (own[order].date() for order in orders)
            raise InputError(f'"{texts[subject]}" in {subject} may be {first} or {second}. {_ISO}')
    return {s: 2000 + (own[orders[0]] - _EPOCH) / _YEAR for s, own in found.items()}


def _readings(text: str) -> dict[str, datetime]:
    """What the text means, by each order under which it is a date."""
    packed = _PACKED.fullmatch(text)
    if not (match := _DATE.fullmatch("-".join(packed.groups()) if packed else text.strip())):
        return {}
    first, second, third, *clock, half = (part and part.lower() for part in match.groups())
    if re.fullmatch(r"\d{4}", first):
        year, ways = first, [(second, third)] * 2
    else:
        year, ways = third, [(second, first), (first, second)]
        ways = [way for way in ways if not way[0].isdecimal()][:1] * 2 or ways
    hour, minute, seconds = (int(part or 0) for part in clock)
    hour = hour % 12 + 12 * (half == "pm") if half else hour
    found = {}
    for order, (month, day) in zip((_DAY_FIRST, _MONTH_FIRST), ways, strict=True):
        with suppress(ValueError):
            number = int(month) if month.isdecimal() else _MONTHS.index(month[:3]) + 1
            if len(year) == 4:
                found[order] = datetime(int(year), number, int(day), hour, minute, seconds)
    return found
