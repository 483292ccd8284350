"""The permutations of a test, and p-values from them. The first is always the data as they are."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product

import numpy as np

from shapecomplex.shapes.types import Array
from shapecomplex.stats.design import Design, labellings

# Labellings that mirror each other give one statistic, but for float32's rounding.
TIE = 1 - 1e-4
_POSITIVE = 10.0  # standard deviations, since a tie is judged by a ratio


def draw(designs: Sequence[Design], count: int, seed: int) -> tuple[list[Array], bool]:
    """For each design, (permutations, rows); and whether those are all that there are.

    Designs that differ in a few subjects sort the same random keys, so that they stay in step.
    """
    if len(designs) == 1 and labellings(designs[0].labels, designs[0].strata) <= count:
        return [_every_order(designs[0])], True
    keys = np.random.default_rng(seed).random((count, max(d.units.max() for d in designs) + 1))
    orders = []
    for design in designs:  # its rows are sorted by stratum
        shuffled = np.argsort(design.strata + keys[:, design.units], axis=1)
        orders.append(np.vstack([np.arange(len(design.units)), shuffled]))
    return orders, False


def _every_order(design: Design) -> Array:
    strata = [np.flatnonzero(design.strata == stratum) for stratum in np.unique(design.strata)]
    dealt = []
    for rows in strata:
        by_label = rows[np.argsort(design.labels[rows], kind="stable")]
        sizes = list(np.unique(design.labels[rows], return_counts=True)[1])
        dealt.append(np.array(list(_deals(tuple(by_label), sizes)))[:, np.argsort(by_label)])
    return np.array([np.concatenate(parts) for parts in product(*dealt)])


def _deals(rows: tuple[int, ...], sizes: Sequence[int]) -> Iterator[tuple[int, ...]]:
    if len(sizes) == 1:
        yield rows
        return
    for hand in combinations(rows, sizes[0]):
        for rest in _deals(tuple(row for row in rows if row not in hand), sizes[1:]):
            yield hand + rest


def share_reaching(null: Array, values: Array) -> Array:
    """The share of the permutations' statistics that is at least each value."""
    return (len(null) - np.searchsorted(np.sort(null), values * TIE)) / len(null)


def corrected_together(tests: Mapping[str, Array]) -> tuple[dict[str, float], list[Array]]:
    """Family-wise p-values by the largest standardised statistic, and that statistic if any."""
    scaled = {
        name: (own - own.mean()) / (own.std() or 1.0) + _POSITIVE for name, own in tests.items()
    }
    largest = [np.max(list(scaled.values()), axis=0)] if scaled else []
    return {n: float(share_reaching(largest[0], own[0])) for n, own in scaled.items()}, largest


def smallest_p(statistics: Sequence[Array]) -> float:
    """The smallest of several tests' p-values, calibrated within the same permutations.

    Ties, which the coarse steps of p-values make common, are broken by the product of all.
    """
    each = np.array([share_reaching(own, own) for own in statistics])
    smallest, rest = each.min(axis=0), np.log(each).sum(axis=0)
    return float(
        np.mean((smallest < smallest[0]) | ((smallest == smallest[0]) & (rest <= rest[0] + 1e-9)))
    )
