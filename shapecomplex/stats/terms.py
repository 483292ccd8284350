"""Columns as a linear model takes them: numbers, categories, curves, and their products."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from shapecomplex.errors import InputError, Problems, listed, suggestion
from shapecomplex.shapes.study import Covariate
from shapecomplex.shapes.types import Array

CATEGORY, SPLINE = "category", "spline"
_CALL = re.compile(r"(\w+)\s*\(\s*(.+?)\s*\)")
_ADD_A_COVARIATE = "It has none at all. Add a column of groups or ages, with --covariates."
KNOTS = np.linspace(0, 1, 4)  # the quantiles of a curve that is adjusted for


class Factor(NamedTuple):
    column: str
    form: str = ""  # CATEGORY, SPLINE, or as the column's values have it

    def __str__(self) -> str:
        return f"{self.form}({self.column})" if self.form else self.column


Term = tuple[Factor, ...]  # one, or the two of an interaction


def label_of(value: object) -> str:
    """A group coded 1 is "1", whether it came as text or as a number."""
    return f"{value:.15g}" if isinstance(value, float) else str(value).strip()


def matching(name: str, known: Collection[str]) -> str | None:
    folded = [other for other in known if other.casefold() == name.casefold()]
    return name if name in known else folded[0] if len(folded) == 1 else None


def column_named(name: Any, covariates: Collection[str], problems: Problems) -> str:
    found = matching(str(name).strip(), covariates)
    if found is None:
        remedy = suggestion(str(name), covariates) if covariates else _ADD_A_COVARIATE
        problems.add(f'The study has no covariate "{name}". {remedy}')
    return found or str(name)


def term_of(text: Any, covariates: Collection[str], problems: Problems) -> Term:
    """As in "age", "spline(age)" or "group:age". A column of that very name comes first."""
    text = str(text).strip()
    if whole := matching(text, covariates):
        return (Factor(whole),)
    factors = []
    for part in map(str.strip, re.split(r"[:*]", text)):
        call = None if matching(part, covariates) else _CALL.fullmatch(part)
        if call and call[1].lower() not in (CATEGORY, SPLINE):
            problems.add(
                f'"{part}" is not known. Write {SPLINE}({call[2]}) or {CATEGORY}({call[2]}).'
            )
        column = column_named(call[2] if call else part, covariates, problems)
        factors.append(Factor(column, call[1].lower() if call else ""))
    if len(factors) > 2:
        problems.add(
            f'"{text}" joins {len(factors)} columns. Join two, and fix the rest with --only.'
        )
    return tuple(factors)


def written(term: Term) -> str:
    return ":".join(map(str, term))


def columns_in(text: str) -> list[str]:
    """Every name that a term may mean, for one who lacks the study."""
    parts = [call[2] if (call := _CALL.fullmatch(part)) else part for part in text.split(":")]
    return list(dict.fromkeys([text, *parts]))


def is_category(factor: Factor, values: Collection[str | float]) -> bool:
    return factor.form == CATEGORY or any(isinstance(value, str) for value in values)


def is_number(value: object) -> bool:
    return bool(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", label_of(value)))


def refuse_numbers_as_text(factor: Factor, values: Collection[object]) -> None:
    """One ">90" among ages would otherwise make every age a category of its own."""
    labels = {label_of(value) for value in values}
    words = sorted(label for label in labels if not is_number(label))
    if factor.form != CATEGORY and words and len(labels) - len(words) > max(len(words), 3):
        raise InputError(
            f'"{factor.column}" holds numbers, but also {listed(words)}. Make those numbers or '
            "leave them empty in the study table, and fit again; or correct them with --covariates."
        )


def knots_of(factor: Factor, values: Sequence[str | float], shares: Array) -> Array:
    """At these quantiles, or at those of the distinct values if some would coincide."""
    if is_category(factor, values):
        raise InputError(
            f'"{factor}" needs numbers, and "{factor.column}" has words. Drop the {SPLINE}.'
        )
    if len(distinct := np.unique(np.array(values, float))) < len(shares):
        raise InputError(
            f'"{factor}" cannot be estimated: a curve takes {len(shares)} different values, and '
            f"there are {len(distinct)}. Use {factor.column} or {CATEGORY}({factor.column})."
        )
    knots = np.quantile(np.array(values, float), shares)
    return knots if (np.diff(knots) > 0).all() else np.quantile(distinct, shares)


def curve_basis(values: Array, knots: Array | Sequence[float]) -> Array:
    """Of a natural cubic spline. Each column is 1 at one knot but the first, and 0 at the rest."""
    places = (np.r_[knots, values] - knots[0]) / (knots[-1] - knots[0])
    *inner, last = (np.maximum(places - knot, 0) ** 3 for knot in places[: len(knots)])
    bends = [(cubed - last) / (1 - knot) for cubed, knot in zip(inner, places, strict=False)]
    powers = np.column_stack([places**0, places, *(bend - bends[-1] for bend in bends[:-1])])
    return (powers[len(knots) :] @ np.linalg.inv(powers[: len(knots)]))[:, 1:]


def encoded(term: Term, covariates: Mapping[str, Covariate], subjects: Sequence[str]) -> Array:
    """(subjects, k). An interaction comes with its lower terms."""
    each = [_encoded(f, [covariates[f.column][subject] for subject in subjects]) for f in term]
    if len(each) == 2:
        first, second = (own - own.mean(axis=0) for own in each)
        each.append((first[:, :, None] * second[:, None]).reshape(len(subjects), -1))
    return np.hstack(each)


def _encoded(factor: Factor, values: Sequence[str | float]) -> Array:
    """A number as it is, and a category as one indicator per label but the first."""
    refuse_numbers_as_text(factor, values)
    if factor.form == SPLINE:
        knots = knots_of(factor, values, KNOTS)
        return curve_basis(np.array(values), knots)
    if not is_category(factor, values):
        return np.array(values, dtype=float)[:, None]
    labels, index = np.unique([label_of(value) for value in values], return_inverse=True)
    return np.eye(len(labels))[index, 1:]
