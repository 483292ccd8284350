"""Change over time: each person's rate, or one geodesic regression through all the rows."""

from dataclasses import dataclass
from typing import Any

from shapecomplex.errors import InputError
from shapecomplex.methods.atlas.settings import CONVERGENCE, AtlasSettings
from shapecomplex.plugins.registry import MOMENTA, Demo, Method
from shapecomplex.settings import COLUMN, setting


def _words(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{value!r} will not do. Give a name, as text.")
    return value.strip()


@dataclass(frozen=True, kw_only=True)
class LongitudinalSettings(AtlasSettings):
    time: str | None = setting(
        None, "Time", "The column with each scan's age, other time or date.", _words, COLUMN
    )
    person: str | None = setting(
        None,
        "Person",
        "The column that says whose scan it is. Without one, a single course runs through all "
        "the rows.",
        _words,
        COLUMN,
    )
    time_unit: str | None = setting(
        None,
        "Unit of the time",
        "What rates are said to be per, such as year. It converts nothing. Default: year for "
        "dates, and else any unit in the column's name.",
        _words,
        "WORD",
    )
    convergence: float = setting(0.002, *CONVERGENCE)  # changes are smaller than differences
    withheld = ("finer_width",)


METHOD = Method(
    name="longitudinal",
    title="a model of change over time",
    purpose="find each person's rate of change from repeated scans",
    settings=LongitudinalSettings,
    model=f"{__name__}.model:LongitudinalModel",
    measures=MOMENTA,
    attributes=("people", "rate", "at"),
    entries=("modes", "course", "rates", "people.csv"),
    demo=Demo(
        f"{__name__}.demo:demo_visits",
        "the patients' hippocampus loses 2% a year, most on its outer side, and the controls' 0.5%",
        settings={"time": "years", "person": "person"},
    ),
    choice="change over time",
    node="Change over time",
    rank=4,
)
