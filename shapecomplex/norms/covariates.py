"""The covariates that norms allow for, encoded alike for the controls and for anyone later."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from shapecomplex.errors import InputError, Note, Problems, listed, suggestion
from shapecomplex.shapes.study import Covariate, Study
from shapecomplex.shapes.types import Array
from shapecomplex.stats import terms
from shapecomplex.stats.terms import Factor, Term, is_number, label_of, matching

_FEWEST_IN_A_CATEGORY = 3
_SITE = re.compile("site|scanner|cent(er|re)|hospital|protocol", re.I)

Values = dict[str, str | float]  # of one person, by column


class Column(NamedTuple):
    """A category has labels. A number has the controls' range, and a curve also knots."""

    name: str
    labels: tuple[str, ...] = ()
    low: float = 0.0
    high: float = 0.0
    knots: tuple[float, ...] = ()
    site: str = ""  # the one label that is left, after a calibration to a new site

    def encoded(self, values: Sequence[Any]) -> Array:
        if self.labels:
            return np.array(
                [[value == label for label in self.labels[1:]] for value in values], float
            )
        numbers = np.array(values, float)
        if self.knots:
            return terms.curve_basis(numbers, self.knots)
        return (numbers - (self.low + self.high) / 2)[:, None]

    def checked(self, value: str | float) -> str | float:
        label = label_of(value)
        if not self.labels:
            if not is_number(label):
                raise InputError(f'"{self.name}" is "{label}", and the norms need a number.')
            return float(label)
        known = (self.site,) if self.site else self.labels
        as_number = label_of(float(label)) if is_number(label) else label
        if found := matching(label, known) or matching(as_number, known):
            return found
        raise InputError(
            f'no control has "{label}" as {self.name}. {suggestion(label, known)} For a new site, '
            "first calibrate the norms with a few of its controls, by shapecomplex calibrate."
        )


@dataclass(frozen=True)
class Adjustment:
    terms: tuple[tuple[Column, ...], ...]  # each of one column, or the two of an interaction

    @property
    def columns(self) -> dict[str, Column]:
        return {column.name: column for term in self.terms for column in term}

    def matrix(self, people: Sequence[Values]) -> Array:
        """An interaction comes with its lower terms, each of them once."""
        each = {c: c.encoded([own[c.name] for own in people]) for term in self.terms for c in term}
        pairs = (map(each.__getitem__, term) for term in self.terms if len(term) == 2)
        products = [(a[:, :, None] * b[:, None]).reshape(len(people), -1) for a, b in pairs]
        return np.hstack([np.empty((len(people), 0)), *each.values(), *products])

    def values_in(self, study: Study, problems: Problems) -> dict[str, Values]:
        """By subject. What is missing or unknown goes to the problems."""
        found: dict[str, Values] = {subject: {} for subject in study}
        for name, column in self.columns.items():
            if (own := matching(name, study.covariates)) is None:
                problems.add(
                    f'The norms allow for "{name}", which the study lacks. Add that column.'
                )
                continue
            if lacking := [subject for subject in study if subject not in study.covariates[own]]:
                problems.add(
                    f'"{name}" is missing in {listed(lacking)}, and the norms allow for it. '
                    "Fill it in, or remove those rows."
                )
            failed: dict[str, list[str]] = {}
            for subject, value in study.covariates[own].items():
                try:
                    found[subject][name] = column.checked(value)
                except InputError as error:
                    failed.setdefault(str(error), []).append(subject)
            problems.found += [f"In {listed(who)}, {cause}" for cause, who in failed.items()]
        return found

    def at_new_site(self, study: Study) -> "Adjustment":
        """For controls who are all of one site, or have a new label. No other is known then."""
        sites: dict[str, str] = {}
        for name, column in self.columns.items():
            given = study.covariates.get(matching(name, study.covariates) or "", {})
            labels = {label_of(value) for value in given.values()}
            if column.labels and len(labels) == 1:
                known = matching(label := labels.pop(), column.labels)
                sites |= {name: known or label} if not known or _SITE.search(name) else {}
        changed = (
            [c._replace(site=sites.get(c.name, c.site)) for c in term] for term in self.terms
        )
        return replace(self, terms=tuple(map(tuple, changed)))

    def range_notes(self, subject: str, values: Values) -> list[Note]:
        text = (
            "{column} is {value:.4g}, outside the controls' range of {low:.4g} to {high:.4g}, so "
            "what is expected there is a guess."
        )
        return [
            Note("out-of-range", text, [subject], column=name, value=value, low=c.low, high=c.high)
            for name, c in self.columns.items()
            if not c.labels and not c.low <= (value := float(values[name])) <= c.high
        ]


def adjustment_for(
    asked: Sequence[Term], covariates: Mapping[str, Covariate], controls: Sequence[str]
) -> Adjustment:
    def column(factor: Factor) -> Column:
        values = [covariates[factor.column][subject] for subject in controls]
        terms.refuse_numbers_as_text(factor, values)
        if factor.form != terms.SPLINE and terms.is_category(factor, values):
            labels, counts = np.unique([*map(label_of, values)], return_counts=True)
            if rare := labels[counts < _FEWEST_IN_A_CATEGORY].tolist():
                raise InputError(
                    f"Fewer than {_FEWEST_IN_A_CATEGORY} controls have {listed(rare)} as "
                    f"{factor.column}, so what is usual for them is unknown. Merge those with "
                    "another value, or leave them out with --only."
                )
            return Column(factor.column, tuple(labels.tolist()))
        knots = terms.knots_of(factor, values, terms.KNOTS).tolist() if factor.form else ()
        return Column(factor.column, (), float(min(values)), float(max(values)), tuple(knots))

    return Adjustment(tuple(tuple(map(column, term)) for term in asked))
