"""Permutations, the statistics under each and their p-values; and means of values and axes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from shapecomplex.compute.backend import LinearModel
from shapecomplex.compute.devices import backend
from shapecomplex.compute.workers import Workers
from shapecomplex.shapes.geometry import point_masses
from shapecomplex.shapes.topology import neighbours
from shapecomplex.shapes.types import Array, Shape, Surface
from shapecomplex.stats import LEVEL
from shapecomplex.stats.design import Design, labellings
from shapecomplex.stats.modes import MOST_COMPONENTS

# Labellings that mirror each other give one statistic, but for float32's rounding.
TIE = 1 - 1e-4
_POSITIVE = 10.0  # standard deviations, since a tie is judged by a ratio
EXPLAINED = 0.95  # of the variance within groups, by the modes of the paper's T²
# Of the trace. With much less, a small group's noisy covariance makes heavy tails, which cost
# power and let unequal spreads pass for a difference.
_SHRINKAGE = 0.5
_NUMBERS_AT_ONCE = 1_000_000
_ENHANCED = 2001  # permutations for TFCE, or a fifth of all: each takes ten times as long
_NEAREST = 6


def draw(designs: Sequence[Design], count: int, seed: int) -> tuple[list[Array], bool]:
    """For each design, (permutations, rows); and whether those are all that there are.

    Designs that differ in a few subjects sort the same random keys, so that they stay in step.
    """
    if len(designs) == 1 and labellings(designs[0].labels, designs[0].strata) <= count:
        every = _every_order(designs[0])
        np.random.default_rng(seed).shuffle(every[1:])  # TFCE takes only the first ones
        return [every], True
    random, units = np.random.default_rng(seed), max(d.units.max() for d in designs) + 1
    sizes = [len(design.units) for design in designs]
    orders = [np.tile(np.arange(n, dtype=np.min_scalar_type(-n)), (count + 1, 1)) for n in sizes]
    for start in range(1, count + 1, step := _NUMBERS_AT_ONCE // units + 1):
        keys = random.random((min(step, count + 1 - start), units))
        for design, own in zip(designs, orders, strict=True):  # its rows are sorted by stratum
            own[start : start + step] = np.argsort(design.strata + keys[:, design.units], axis=1)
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
        name: (null - null.mean()) / (null.std() or 1.0) + _POSITIVE for name, null in tests.items()
    }
    largest = [np.max(list(scaled.values()), axis=0)] if scaled else []
    return {n: float(share_reaching(largest[0], null[0])) for n, null in scaled.items()}, largest


def by_smallest_p(statistics: Sequence[Array]) -> Array:
    """Each permutation's p-value by the smallest of several tests'.

    Ties, which the coarse steps of p-values make common, are broken by the product of all.
    """
    each = np.array([share_reaching(null, null) for null in statistics])
    keys = np.column_stack([each.min(axis=0), np.log(each).sum(axis=0).round(9)])
    _, ranks, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    return np.cumsum(counts)[ranks.ravel()] / len(keys)


def smallest_p(statistics: Sequence[Array]) -> float:
    """The smallest of several tests' p-values, calibrated within the same permutations."""
    return float(by_smallest_p(statistics)[0])


def by_harmonic_p(statistics: Sequence[Array], weights: Sequence[float]) -> Array:
    """Each permutation's p-value by the weighted harmonic mean of several tests'."""
    total = np.array(weights) @ [1 / _extrapolated(null) for null in statistics]
    return share_reaching(total, total)


def _extrapolated(null: Array) -> Array:
    """Each permutation's p-value, with an exponential tail for the largest.

    Or a test that leaves all permutations far behind would count as one that just does. No
    permutation is singled out, so what is made of these stays exact.
    """
    p, top = share_reaching(null, null), null >= null.max() * TIE
    tail = np.sort(null[~top])[-max(len(null) // 10, 4) :]
    if len(tail) and (scale := tail.mean() - tail[0]) > 1e-4 * tail[-1]:
        p[top] *= np.exp(-min((null.max() - tail[-1]) / scale, 30))
    return p


class Pointwise(NamedTuple):
    observed: Array  # (contrasts, points)
    p: Array  # the same, uncorrected, against the null of all these points
    largest: Array  # for each permutation


class Neighbourhood(NamedTuple):
    """What makes a cluster of points."""

    neighbours: csr_array
    extents: Array  # of each point
    power: float  # of a cluster's extent


class Field:
    """Hotelling's T² with each group's own variance, for (subjects, points, 3) or scalars.

    With ``margins`` (contrasts, points), only that length of an effect counts which exceeds them.
    The permutations have none, so p-values err on the safe side.
    """

    def __init__(
        self, design: Design, orders: Array, values: Array, margins: Array | None = None
    ) -> None:
        (self._model, residuals), self._orders = design.exchangeable(values), orders
        if residuals.ndim == 2:
            residuals = residuals[..., None]
        squares = np.einsum("spk,spk->p", residuals, residuals)[None, :, None]
        spread, rows = np.sqrt(squares / residuals[:, 0].size), design.rows(values)
        self._varies = spread > 1e-9 * max(rows.max(), -rows.min())
        del rows
        self._kernels = backend()  # the permutations run on other threads
        scaled = np.zeros(residuals.shape, np.float32)
        np.divide(residuals, spread, scaled, where=self._varies, casting="same_kind")
        self._data = self._kernels.vector_fields(scaled)
        self.observed = self._under(orders[:1])[0]
        self.beyond = 1.0  # the share of the statistics that margins leave
        if margins is not None:
            lengths = np.linalg.norm(np.tensordot(self._model.contrasts, residuals, 1), axis=2)
            whole = np.maximum(self.observed.sum(axis=1), 1e-30)
            self.discount(np.maximum(1 - margins / np.maximum(lengths, 1e-30), 0) ** 2)
            self.beyond = float((self.observed.sum(axis=1) / whole).max())

    def discount(self, share: Array | float) -> None:
        self.observed = (self.observed * share).astype(np.float32)

    def _under(self, orders: Array) -> Array:
        return self._kernels.hotelling(self._data, orders, self._model, _SHRINKAGE)

    def _each(self, tally: Callable[[Array], Any], count: int, workers: Workers) -> Iterator[Any]:
        """The tallies of the first ``count`` permutations' statistics, batch by batch."""
        yield tally(self.observed[None])
        batches = _batches(self._orders[1:count], max(self.observed.size, self._orders.shape[1]))
        yield from workers.each(lambda batch: tally(self._under(batch)), batches)

    def pointwise(self, workers: Workers) -> Pointwise:
        """The statistic is studentised, so all points pool their null. That gives fine p-values."""
        limits = self.observed * np.float32(TIE)

        def tally(values: Array) -> tuple[Array, Array]:
            pools = np.sort(values.transpose(1, 0, 2).reshape(len(limits), -1), axis=1)
            under = np.array(list(map(np.searchsorted, pools, limits)))
            return pools.shape[1] - under, values.max(axis=(1, 2))

        reached, largest = np.zeros(limits.shape), []
        for count, most in self._each(tally, len(self._orders), workers):
            reached += count
            largest.append(most)
        p = np.minimum(reached / (len(self._orders) * max(self._varies.sum(), 1)), 1)
        return Pointwise(self.observed, p, np.concatenate(largest))

    def enhanced(self, around: Neighbourhood, workers: Workers) -> Pointwise:
        """TFCE of √T², over its usual maximum, so that any two structures can be compared."""

        def scores(values: Array) -> Array:
            heights = np.sqrt(np.abs(values)).reshape(-1, values.shape[-1])
            return self._kernels.tfce(heights, *around).reshape(values.shape)

        count = max(_ENHANCED, len(self._orders) // 5)
        each = self._each(lambda values: scores(values).max(axis=(1, 2)), count, workers)
        largest = np.concatenate(list(each))
        usual = np.median(largest) or 1.0
        observed, largest = scores(self.observed) / usual, largest / usual
        return Pointwise(observed, share_reaching(largest, observed), largest)


def pointwise(design: Design, orders: Array, values: Array, workers: Workers) -> Pointwise:
    return Field(design, orders, values).pointwise(workers)


def neighbourhood_of(shape: Shape, among: Array | slice = slice(None)) -> Neighbourhood:
    """A mesh has its edges and areas. Anything else is a cloud, as the voxels of an image are."""
    if isinstance(shape, Surface):
        return Neighbourhood(neighbours(shape)[among][:, among], point_masses(shape)[among], 1.0)
    points = shape.points[among]
    nearest = KDTree(points).query(points, range(1, min(len(points), _NEAREST + 1) + 1))[1]
    own = np.repeat(np.arange(len(points)), nearest.shape[1])
    links = csr_array((np.ones(nearest.size), (own, nearest.ravel())), shape=(len(points),) * 2)
    links += neighbours(shape)[among][:, among]
    return Neighbourhood(csr_array(links + links.T), np.ones(len(points)), 0.5)


def ridged_t2(
    design: Design, orders: Array, features: Array, ridge: float, workers: Workers
) -> Array:
    """bᵀ(V + εI)⁻¹b, with each group's own variance in V, and ε a share of its mean eigenvalue."""
    model, evened = design.exchangeable(features)
    scores, _ = _scores(evened, design.rows(features))
    identity, ridge = np.eye(scores.shape[1]), ridge + added_ridge(design)

    def statistic(batch: Array) -> Array:
        effects, residuals = _fitted(model, scores[batch])
        found = []
        for effect, weights in zip(effects, model.weights, strict=True):
            variance = residuals.transpose(0, 2, 1) @ (residuals * weights[:, None])
            shift = ridge * np.trace(variance, axis1=1, axis2=2) / len(identity) + 1e-12
            solved = np.linalg.solve(variance + shift[:, None, None] * identity, effect[..., None])
            found.append((solved[..., 0] * effect).sum(axis=1))
        return np.max(found, axis=0)

    return np.concatenate(workers.map(statistic, _batches(orders, scores.size)))


def plain_norm(design: Design, orders: Array, features: Array, workers: Workers) -> Array:
    """|b|² over its own expectation, which is what a huge ridge leaves of T²."""
    return ridged_t2(design, orders, features, 1e6, workers)


def added_ridge(design: Design) -> float:
    """With unequal sizes, a small ridge takes a difference in spread for one in means.

    This depends on the design alone, so the permutation test stays exact.
    """
    if design.groups is None:
        return 1.0
    # Weights even out the whole spread, but not that in each direction.
    sizes, least = np.bincount(design.groups), design.slope is not None or design.is_weighted
    return float(np.clip(3.0 * (sizes.max() / sizes.min() - 1), least, 10.0))


def papers_t2(
    design: Design, orders: Array, features: Array, modes: int | None, workers: Workers
) -> Array:
    """Durrleman's T², on the leading modes within groups, found again in each permutation."""
    model, residuals = design.turned(design.model, design.residuals(features))
    scores, beyond = _scores(residuals, design.rows(features))

    def statistic(batch: Array) -> Array:
        effects, residuals = _fitted(model, scores[batch])
        sums, axes = np.linalg.eigh(residuals.transpose(0, 2, 1) @ residuals)
        sums, axes = sums[:, ::-1], axes[:, :, ::-1]
        before = np.cumsum(sums, axis=1) - sums
        wanted = before < EXPLAINED * (sums.sum(axis=1, keepdims=True) + beyond)
        kept = (np.arange(sums.shape[1]) < modes if modes else wanted) & (sums > 1e-10)
        inverse = np.divide(design.spare, sums, np.zeros_like(sums), where=kept)
        along = np.einsum("cpf,pfm->cpm", effects, axes, optimize=True)
        scale = (design.model.contrasts**2).sum(axis=1, keepdims=True)
        return ((along**2 * inverse).sum(axis=2) / scale).max(axis=0)

    return np.concatenate(workers.map(statistic, _batches(orders, scores.size)))


def has_spread(design: Design, features: Array) -> bool:
    """Whether anything varies within the groups. If not, the paper's T² divides by zero."""
    scores, _ = _scores(design.residuals(features), design.rows(features))
    return bool(np.linalg.norm(design.unexplained(scores), 2) ** 2 > 1e-10)


def _scores(residuals: Array, rows: Array) -> tuple[Array, float]:
    """What is permuted, with a sum of squares of one; and the part of that which is left out."""
    left, lengths, _ = np.linalg.svd(residuals.reshape(len(residuals), -1), full_matrices=False)
    kept = lengths > max(1e-7 * lengths[0], 1e-12 * np.linalg.norm(rows))  # the rest is rounding
    if not kept.any():
        return np.zeros((len(rows), 1)), 0.0
    scores = left[:, kept] * lengths[kept] / np.linalg.norm(lengths[kept])
    return scores[:, :MOST_COMPONENTS], float((scores[:, MOST_COMPONENTS:] ** 2).sum())


def _fitted(model: LinearModel, permuted: Array) -> tuple[Array, Array]:
    """Effects (contrasts, permutations, features), and the residuals of the whole model."""
    basis, contrasts, _ = model
    return (contrasts @ permuted).transpose(1, 0, 2), permuted - basis.T @ (basis @ permuted)


def _batches(orders: Array, size: int) -> Sequence[Array]:
    step = max(1, _NUMBERS_AT_ONCE // size)
    return [orders[start : start + step] for start in range(0, len(orders), step)]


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
    def critical(self) -> float:
        """The statistic that a point must exceed to be significant."""
        return float(np.sort(self.largest)[-1 - int(LEVEL * len(self.largest))] / TIE)

    @cached_property
    def p_fdr(self) -> dict[str, Array]:
        return yekutieli({name: test.p for name, test in self.tests.items()})


def yekutieli(p_values: Mapping[str, Array]) -> dict[str, Array]:
    """Benjamini and Yekutieli's correction over all of these (contrasts, points) together."""
    from scipy.stats import false_discovery_control  # slow to import

    joined = np.concatenate(list(p_values.values()), axis=1)
    corrected = false_discovery_control(joined, axis=None, method="by").reshape(joined.shape)
    cuts = np.cumsum([p.shape[1] for p in p_values.values()])[:-1]
    return dict(zip(p_values, np.split(corrected, cuts, axis=1), strict=True))


def known_mean(values: Array, weights: Array | None = None) -> Array:
    """Over the first axis, of what is not NaN."""
    weights = np.ones(len(values)) if weights is None else weights
    total = np.tensordot(weights, np.isfinite(values), 1)
    return np.tensordot(weights, np.nan_to_num(values), 1) / np.where(total > 1e-9, total, np.nan)


def mean_axes(axes: Array, weights: Array | None = None) -> Array:
    """Of (subjects, components, 3), whatever their signs."""
    known, weights = np.nan_to_num(axes), np.ones(len(axes)) if weights is None else weights
    found, size = leading_axes(np.einsum("kja,kjb->jab", known * weights[:, None, None], known))
    return np.where(size[:, None] > 1e-9, found, np.nan)


def angles_between(first: Array, second: Array) -> Array:
    """Of unit axes, in radians."""
    return np.arccos(np.minimum(np.abs((first * second).sum(axis=-1)), 1))


def leading_axes(scatters: Array) -> tuple[Array, Array]:
    """Of (..., 3, 3): the leading eigenvectors, their largest entry positive, and eigenvalues."""
    values, vectors = np.linalg.eigh(scatters)
    axes = vectors[..., -1]
    largest = np.take_along_axis(axes, np.abs(axes).argmax(axis=-1)[..., None], -1)
    return axes * np.sign(largest), values[..., -1]
