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
_RUN_TOGETHER = re.compile(  # 201503, with any day and hour; or 21032015
    r"(19|20)\d\d(0[1-9]|1[0-2])(\d{6}|\d{8})?|[0-3]?\d[0-3]\d(19|20)\d\d"
)
_SAYS_DATE = re.compile(r"(?<!up)(?<!candi)(dates?|datum|datetime|timestamp)(?![a-z])")
_EARLIEST, _LATEST = 1800, 2200  # a number between them may be a year of the calendar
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
        if self.dated and (packed := _PACKED.fullmatch(label_of(value))):
            return self.time_of("-".join(packed.groups()))
        if self.dated and not _EARLIEST < finite(value) < _LATEST:
            raise InputError(
                f'"{self.column}" holds dates, and {label_of(value)} is none. Give a date, as in '
                "2024-03-15."
            )
        return finite(value)

    def text(self, time: float, span: float | None = None) -> str:
        """A date, or the column and a number that is fine enough for a course of this length."""
        if self.dated and 1 < time < 9999:
            return (_EPOCH + (time - 2000) * _YEAR + timedelta(seconds=1)).date().isoformat()
        digits = max(0, 2 - int(f"{span:e}".partition("e")[2])) if span else None
        amount = f"{time:g}" if digits is None else f"{time:.{digits}f}"
        is_unit = self.column.lower().removesuffix("s") == self.unit
        return self._counted(amount) if is_unit else f"{self.column} {amount}"

    def duration(self, length: float) -> str:
        return self._counted(f"{length:.0f}" if length >= 100 else f"{length:.3g}")

    def _counted(self, amount: str) -> str:
        noun, of, column = self.unit.partition(" of ")
        return f"{amount} {noun}{'s' * (amount != '1')}{of}{column}"


def read_times(
    column: str, values: Mapping[str, str | float], unit: str | None
) -> tuple[Clock, dict[str, float]]:
    """The clock, and each subject's time. ``unit`` is the user's word for it, if any."""
    texts = {subject: label_of(value) for subject, value in values.items()}
    unit = unit and unit.removeprefix("per ").removesuffix("s" * (len(unit) > 2))
    numbers = [subject for subject, text in texts.items() if is_number(text)]
    packed = [s for s in numbers if _PACKED.fullmatch(texts[s]) and _readings(texts[s])]
    if 2 * len(packed) > len(numbers):  # the others are mistyped, and are refused as dates
        numbers = []
    if len(numbers) == len(texts):
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column).lower()
        named = None if _NOT_LINEAR.search(words) else _UNIT.search(words)
        unit = unit or (named and named[1].replace("yr", "year"))
        _refuse_dates_as_numbers(column, texts, not unit and bool(_SAYS_DATE.search(words)))
        clock = Clock(column, unit or f"unit of {column}", False)
        return clock, {s: float(value) for s, value in values.items()}
    if 2 * len(numbers) >= len(texts):
        odd = [f'"{text}" in {s}' for s, text in texts.items() if not is_number(text)]
        raise InputError(f'"{column}" holds numbers, but also {listed(odd)}. Make those numbers.')
    if unit not in (None, "year"):
        raise InputError(f'"{column}" holds dates, so rates are per year. Leave --time-unit out.')
    try:
        return Clock(column, "year", True), _years_of(texts)
    except InputError as error:
        raise InputError(f'The column "{column}": {error}') from None


def _refuse_dates_as_numbers(column: str, texts: Mapping[str, str], says_date: bool) -> None:
    """From 201512 to 201601 is a month and not 89, and a spreadsheet's 42444 is a day."""
    joined = [text for text in texts.values() if _RUN_TOGETHER.fullmatch(text)]
    if 2 * len(joined) > len(texts):
        raise InputError(
            f'"{column}" holds dates that are run together, such as {joined[0]}, whose differences '
            f"are no lengths of time. {_ISO} If the day is unknown, take the 15th."
        )
    if says_date and (odd := [t for t in texts.values() if not _EARLIEST < float(t) < _LATEST]):
        raise InputError(
            f'"{column}" holds numbers such as {odd[0]}, and no dates. {_ISO} If they count days, '
            "as a spreadsheet's dates do, you can give --time-unit day instead."
        )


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
