"""Corrections over all points, structures and pairs of groups."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from shapecomplex.shapes.types import Array
from shapecomplex.stats.permutations import share_reaching
from shapecomplex.stats.statistics import Pointwise


class Family:
    """Point-wise tests that are corrected together. P-values are (contrasts, points)."""

    def __init__(self, tests: dict[str, Pointwise]) -> None:
        self.tests = tests

    @cached_property
    def largest(self) -> Array:
        """The largest statistic of each permutation."""
        return np.max([test.largest for test in self.tests.values()], axis=0)

    @cached_property
    def p_fwe(self) -> dict[str, Array]:
        return {n: share_reaching(self.largest, test.observed) for n, test in self.tests.items()}

    @cached_property
    def p_fdr(self) -> dict[str, Array]:
        return yekutieli({name: test.p for name, test in self.tests.items()})


def yekutieli(p_values: Mapping[str, Array]) -> dict[str, Array]:
    """Of m p-values, the i-th smallest becomes the least p_j m (1 + ½ + … + 1/m) / j over j ≥ i.

    SciPy has this, but importing its statistics takes longer than most tests.
    """
    joined = np.concatenate(list(p_values.values()), axis=1)
    order, ranks = np.argsort(joined, axis=None), np.arange(1, joined.size + 1)
    scaled = joined.ravel()[order] * (joined.size / ranks) * (1 / ranks).sum()
    corrected = np.empty(joined.size)
    corrected[order] = np.minimum.accumulate(np.minimum(scaled, 1)[::-1])[::-1]
    cuts = np.cumsum([own.shape[1] for own in p_values.values()])[:-1]
    return dict(zip(p_values, np.split(corrected.reshape(joined.shape), cuts, axis=1), strict=True))
