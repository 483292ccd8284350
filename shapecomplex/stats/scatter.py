"""The subjects' own values against what was tested, with the model's means or lines."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from shapecomplex.errors import InputError
from shapecomplex.shapes.types import Array
from shapecomplex.stats import LEVEL
from shapecomplex.stats.design import Design, design_for
from shapecomplex.stats.intervals import Estimate, estimate
from shapecomplex.stats.question import Question
from shapecomplex.stats.terms import curve_basis

_STOPS = 13  # along a line


@dataclass(frozen=True)
class Predictor:
    """What values are plotted against. Arrays have a row for each of the ``subjects``."""

    subjects: tuple[str, ...]
    column: str
    x: Array  # in the column's own unit, or an index among the ``categories``
    categories: tuple[str, ...]
    series: Array  # an index among the ``series_names``
    series_names: tuple[str, ...]
    blocks: Array | None = None  # if each was compared within itself


@dataclass(frozen=True)
class Scatter:
    values: Array  # of the predictor's subjects; NaN where one has none
    # By series, rows of x, the fitted mean, and its 95% interval. A group's mean is one row.
    lines: dict[str, Array]


def predictor_of(question: Question, design: Design) -> Predictor:
    groups, values, none = question.groups, question.values, np.zeros(len(question.values), int)
    series, names = (values.astype(int), groups) if groups else (none, ("",))
    if question.mean_change:
        return Predictor(question.subjects, "", none, ("everyone",), none, ("",))
    if (modifier := question.modifier) is None:
        blocks = question.block if design.paired else None
        return Predictor(question.subjects, question.factor, values, groups, series, names, blocks)
    if not groups:
        middle = float(np.median(np.unique(values)))
        series = (values > middle).astype(int)
        names = tuple(f"{question.factor} {how} {middle:.4g}" for how in ("up to", "over"))
    blocks = question.block if modifier.within else None
    return Predictor(
        question.subjects, modifier.name, modifier.values, modifier.groups, series, names, blocks
    )


def scatter_of(question: Question, design: Design, values: Array, total: bool = False) -> Scatter:
    """``values`` may be NaN. ``total`` is as in ``design_for``, which made ``design``."""
    values = np.where(design.used, values, np.nan)
    if not np.isfinite(values[design.used]).all():
        try:
            design = design_for(question, np.isfinite(values), total)
        except InputError:  # too few are left for a line
            return Scatter(values, {})
    return Scatter(np.where(design.used, values, np.nan), _lines(question, design, values))


def _lines(question: Question, design: Design, values: Array) -> dict[str, Array]:
    groups = question.groups
    if question.mean_change:
        return {"": _rows(np.zeros(1), estimate(design, values))}
    if groups:
        each = estimate(design.at_stops(range(len(groups))), values)
        rows = _rows(np.arange(len(groups)), each)
        if question.modifier is None:
            return {name: row[None] for name, row in zip(groups, rows, strict=True)}
        values = values - _of_the_covariates(question, design.used, values)
        return {
            name: _through_the_middle(question, design.used & (question.values == i), values, row)
            for i, (name, row) in enumerate(zip(groups, rows, strict=True))
        }
    if question.modifier:  # of two numbers, whose model is a surface
        return {}
    known = question.values[design.used]
    x = np.linspace(known.min(), known.max(), _STOPS)
    stops = curve_basis(x, question.knots) if question.knots else x
    return {"": _rows(x, estimate(design.at_stops(list(stops)), values))}


def _of_the_covariates(question: Question, used: Array, values: Array) -> Array:
    """What they add to each value, beside a line for each group."""
    assert question.modifier
    members = np.eye(len(question.groups))[question.values.astype(int)]
    nuisance = question.nuisance - question.nuisance[used].mean(axis=0)
    columns = np.hstack([nuisance, members, members * question.modifier.values[:, None]])
    return nuisance @ np.linalg.lstsq(columns[used], values[used])[0][: nuisance.shape[1]]


def _rows(x: Array, found: Estimate) -> Array:
    return np.column_stack([x, found.effect, found.interval])


def _through_the_middle(question: Question, members: Array, values: Array, slope: Array) -> Array:
    """A group's line has the slope that was tested. ``slope`` is a row of ``_rows``."""
    assert question.modifier
    blocks = np.unique(question.block[members], return_inverse=True)[1]
    along = question.modifier.values[members]
    x, y = (np.bincount(blocks, own) / np.bincount(blocks) for own in (along, values[members]))
    spare = max(len(x) - (1 if question.modifier.within else 2), 1)
    residuals = y - y.mean() - slope[1] * (x - x.mean())
    level = stdtrit(spare, 1 - LEVEL / 2) * np.sqrt(residuals @ residuals / spare / len(x))
    stops = np.linspace(along.min(), along.max(), _STOPS)
    fitted = y.mean() + slope[1] * (stops - x.mean())
    reach = np.hypot(level, (slope[3] - slope[1]) * (stops - x.mean()))
    return np.column_stack([stops, fitted, fitted - reach, fitted + reach])
