"""Slopes through a person's values, and how much each person's slope should weigh.

A slope's variance is proportional to θ + 1/S. S = Σ (t - t̄)² is the reach of the person's visits,
and θ is the variance of the true rates over that of one scan's noise. θ is estimated without any
label, so that permutations stay valid.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from shapecomplex.shapes.types import Array

# θ, times the median reach. At the least, nobody weighs over eleven times the usual person.
_RATIOS = np.geomspace(0.1, 100, 61)


class Lines(NamedTuple):
    """Each is (people, ...). The slope is NaN for one who has values at fewer than two times."""

    slopes: Array
    residuals: Array  # their sum of squares
    freedom: Array
    reaches: Array  # of the visits that have a value; NaN with the slope

    @property
    def least_reaches(self) -> Array:
        """(people,). One weight serves all of a person's slopes, so the noisiest one sets it."""
        least = np.fmin.reduce(self.reaches, axis=1)
        return np.nan_to_num(least, nan=np.fmin.reduce(least, initial=1.0))


def lines_through(values: Array, times: Array, people: Iterable[list[int]]) -> Lines:
    """Least squares for each person's rows of (scans, k), which may hold NaN."""
    found = []
    for rows in people:
        known, own = np.isfinite(values[rows]), np.nan_to_num(values[rows])
        count, offsets = known.sum(axis=0), (times[rows] - times[rows].mean())[:, None]
        least = 1e-12 * (offsets**2).sum()
        offsets, own = (
            (each - (each * known).sum(axis=0) / np.maximum(count, 1)) * known
            for each in (offsets, own)
        )
        reach = (offsets**2).sum(axis=0)
        reach = np.where(reach > least, reach, np.nan)
        slope = (offsets * own).sum(axis=0) / reach
        found.append((slope, ((own - slope * offsets) ** 2).sum(axis=0), count - 2, reach))
    return Lines(*map(np.array, zip(*found, strict=True)))


def _variances(reaches: Array) -> Array:
    """(ratios, people)."""
    return _RATIOS[::-1, None] / np.median(reaches) + 1 / reaches


def precisions_of_fields(rates: Array, reaches: Array) -> Array:
    """Of (people, points, ...): by how far each lies from the rest. A wild one has little say."""
    rates, variances = rates.reshape(len(rates), -1), _variances(reaches)
    known = np.isfinite(rates)
    mean = (reaches @ np.nan_to_num(rates)) / np.maximum(reaches @ known, 1e-300)
    squares = np.nansum((rates - mean) ** 2, axis=1) / np.maximum(known.sum(axis=1), 1)
    if not (some := squares > 0).any():
        return np.ones(len(rates))
    gaps = np.log(squares[some]) - np.log(variances[:, some])
    misfits = np.abs(gaps - np.median(gaps, axis=1, keepdims=True)).sum(axis=1)
    return 1 / variances[misfits.round(9).argmin()]


def precisions_of_totals(lines: Lines) -> Array:
    """Of a few numbers, such as log volumes: by the likelihood of a mixed model with slopes."""
    variances = _variances(lines.least_reaches)
    misfits = np.zeros(len(variances))
    for slopes, residuals, freedom, _ in zip(*(part.T for part in lines), strict=True):
        if (known := np.isfinite(slopes)).sum() > 1:
            weights, slopes = 1 / variances[:, known], slopes[known]
            means = weights @ slopes / weights.sum(axis=1)
            squares = (weights * (slopes - means[:, None]) ** 2).sum(axis=1)
            count = known.sum() - 1 + freedom[known].sum()
            misfits += count * np.log(squares + residuals[known].sum() + 1e-300)
            misfits += np.log(weights.sum(axis=1)) - np.log(weights).sum(axis=1)
    return 1 / variances[misfits.round(9).argmin()]
