"""A bundle as a few of its own streamlines, with weights: Gori's weighted prototypes."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from shapecomplex.metrics.weighted_currents import Space, Widths
from shapecomplex.shapes.streamlines import gathered, selected
from shapecomplex.shapes.types import Array, Bundle

_LEAST_PIVOT = 2e-5  # of a squared norm; below it, float32's rounding of the products would rule
_MOST_TRIES = 3  # a candidate whose weight keeps turning negative is given up
_ORTHOGONAL = 0.02  # an outlier's cosine with every other streamline is lower
_MOST_OUTLYING = 0.1  # of the weight, for in a sparse bundle it is normal to be alone
_OUTLIERS_ROOM = 0.8  # of the tolerance
_MOST_CANDIDATES = 5000
_MOST_AT_ONCE = 1500  # prototypes from one factor
_MOST_EXACT = 7000  # streamlines; beyond, the error is estimated from a sample
_FEWEST_PROBES, _MOST_PROBES = 1500, 3000
_PROBED_PAIRS = 36_000_000  # each probe meets every streamline, so a larger bundle gets fewer
_DRAWN = 2000  # of those that it meets, for a product whose noise is far below the probes' spread
_CANDIDATES_EACH = 3  # with fewer for each prototype, the choice would be a poor one
_BLOCK = 128
_LEAF = 16
_MARGIN = 2.0  # standard errors by which an estimated error must be within the tolerance
_ROUNDING = 3e-7  # of a squared norm


class Reduction(NamedTuple):
    bundle: Bundle  # real streamlines, with positive weights on the input's scale
    error: float  # the relative norm of the difference from the bundle less its outliers
    outliers: float  # the share of the weight that was set aside


class Choice(NamedTuple):
    which: Array  # indices into the bundle, ascending
    weights: Array
    error: float
    outliers: float


def reduce(
    bundle: Bundle,
    widths: Widths,
    tolerance: float,
    most: int | None = None,
    drop_outliers: bool = True,
) -> Reduction:
    """At most ``most`` weighted streamlines, within ``tolerance`` of the norm if they suffice.

    The streamlines must run alike. The error of a large bundle is an unbiased estimate.
    """
    which, weights, error, outliers = choose(bundle, widths, tolerance, most, drop_outliers)
    return Reduction(selected(bundle, which, weights), error, outliers)


def choose(
    bundle: Bundle,
    widths: Widths,
    tolerance: float,
    most: int | None = None,
    drop_outliers: bool = True,
) -> Choice:
    """``reduce``, as indices."""
    target = _Target(bundle, Space(bundle, widths), np.arange(len(bundle.weights)))
    outliers = target.outliers(tolerance) if drop_outliers else np.empty(0, int)
    which, weights = _approximation(target, outliers, tolerance, most)
    order, total = np.argsort(which), bundle.weights.sum()
    error = target.error(which, weights, outliers)
    share = float(bundle.weights[outliers].sum() / total)
    return Choice(which[order], total * weights[order], error, share)


class Pursuit:
    """Greedy selection by largest gain, on a pivoted Cholesky factor of the Gram matrix.

    ``row(i)`` gives candidate i's products with all candidates, ``squares`` their squared norms,
    and ``products`` their products with the vector to approximate.
    """

    def __init__(
        self, row: Callable[[int], Array], squares: Array, products: Array, most: int
    ) -> None:
        self._row, self._squares, self._products, self._most = row, squares, products, most
        # Each row is a vector of an orthonormal basis of those chosen: its products with all.
        self._factor, self._coordinates = np.empty((most, len(squares))), np.empty(most)
        self._pivots, self._residuals = squares.copy(), products.copy()
        self._tries = np.zeros(len(squares), int)
        self.chosen: list[int] = []
        self.weights: Array = np.empty(0)
        self.explained = 0.0  # the approximation's squared norm, and what it takes off the error

    def explain(self, goal: float) -> bool:
        """Go on until this much is explained. False if the candidates or the count ran out."""
        while True:
            while self.explained < goal and len(self.chosen) < self._most and self._add():
                pass
            if not self._drop_negative():
                return self.explained >= goal

    def _add(self) -> bool:
        usable = (self._pivots > _LEAST_PIVOT * self._squares) & (self._residuals > 0)
        usable &= self._tries < _MOST_TRIES
        if not usable.any():
            return False
        gains = np.divide(self._residuals**2, self._pivots, np.zeros(len(usable)), where=usable)
        best, count = int(gains.argmax()), len(self.chosen)
        earlier, root = self._factor[:count], np.sqrt(self._pivots[best])
        new = self._factor[count] = (self._row(best) - earlier[:, best] @ earlier) / root
        coordinate = self._coordinates[count] = self._residuals[best] / root
        self._residuals -= coordinate * new
        self._pivots -= new * new
        self._tries[best] += 1
        self.explained += coordinate**2
        self.chosen.append(best)
        return True

    def _drop_negative(self) -> bool:
        """Solve for the weights, without those that would not be positive. True if any were."""
        count = len(self.chosen)
        basis, coordinates = self._factor[:count, self.chosen], self._coordinates[:count]
        gram, products, kept = basis.T @ basis, coordinates @ basis, np.arange(count)
        while True:
            self.weights = np.linalg.solve(gram[np.ix_(kept, kept)], products[kept])
            if (self.weights > 0).all():
                break
            kept = kept[self.weights > 0]
        if len(kept) == count:
            return False
        # The basis is unchanged up to the first that is dropped.
        same = int((kept == np.arange(len(kept))).sum())
        turn = np.linalg.qr(basis[same:, kept[same:]])[0].T
        self._factor[same : len(kept)] = turn @ self._factor[same:count]
        self._coordinates[same : len(kept)] = turn @ coordinates[same:]
        factor, coordinates = self._factor[: len(kept)], self._coordinates[: len(kept)]
        self._pivots = self._squares - np.einsum("ij,ij->j", factor, factor)
        self._residuals = self._products - coordinates @ factor
        self.explained = float(coordinates @ coordinates)
        self.chosen = [self.chosen[i] for i in kept]
        return True


class _Target:
    """Some of a bundle's streamlines, as the sum to approximate. Indices are the bundle's."""

    def __init__(self, bundle: Bundle, space: Space, members: Array) -> None:
        self._bundle, self._space, self.kernels = bundle, space, space.kernels
        self.shares = bundle.weights / bundle.weights.sum()
        # With neighbours side by side, an evenly spaced sample covers the bundle evenly.
        tips = space.ends(bundle.points, bundle.offsets)[members]
        self.members = members[_neighbourly_order(tips)]
        self._all = self.packed(self.members), self.shares[self.members]
        self._probes: tuple[Any, Array] | None = None
        self._known = np.full(len(self.shares), np.nan)  # products with the sum
        if len(members) <= _MOST_EXACT:
            self._known[self.members] = self._member_products()
            self.norm = float(self._all[1] @ self._known[self.members])
        else:
            count = np.clip(_PROBED_PAIRS // len(members), _FEWEST_PROBES, _MOST_PROBES)
            # One at random from each stratum, so that they owe nothing to the choice of prototypes.
            probes = self._drawn(np.random.default_rng(0).random(count))
            packed = self.packed(probes)
            self._probes = packed, self.kernels.streamline_sums(packed, *self._all, _DRAWN)
            self.norm = float(self._probes[1].mean() * self._all[1].sum())

    def packed(self, which: Array) -> Any:
        return self._space.packed(*gathered(self._bundle, which))

    def products(self, which: Array) -> Array:
        """These streamlines' products with the sum. They are cached, as they take most time."""
        new = np.unique(which[np.isnan(self._known[which])])
        if len(new):
            self._known[new] = self.kernels.streamline_sums(self.packed(new), *self._all)
        return self._known[which]

    def part(self, members: Array) -> "_Target":
        return _Target(self._bundle, self._space, members)

    def candidates(self, most: int) -> Iterator[tuple[Array, int]]:
        """Sets to try in turn, each with the most prototypes to take from it."""
        if len(self.members) <= _MOST_CANDIDATES:
            yield self.members, most
            return
        drawn = self._drawn(np.full(_MOST_CANDIDATES, 1 / np.e))
        if self._probes is not None:  # each then costs a pass over the bundle, and fewer often do
            yield np.unique(drawn[::8]), min(most, len(drawn) // 8 // _CANDIDATES_EACH)
            yield np.unique(drawn[::2]), min(most, len(drawn) // 2 // _CANDIDATES_EACH)
        yield np.unique(drawn), most

    def outliers(self, tolerance: float) -> Array:
        """The indices of the most isolated streamlines, as many as the tolerance can spare."""
        packed, shares = self._all
        likeness = self.kernels.streamline_likeness(packed, _ORTHOGONAL)
        squares = shares**2 * self.kernels.streamline_squares(packed)
        room = (_OUTLIERS_ROOM * tolerance) ** 2 * self.norm
        alone = np.flatnonzero((likeness < _ORTHOGONAL) & (squares < room))
        alone = alone[np.argsort(likeness[alone], kind="stable")]
        spared = (np.cumsum(squares[alone]) < room) & (np.cumsum(shares[alone]) < _MOST_OUTLYING)
        return self.members[alone[spared]]

    def missing(
        self, which: Array, weights: Array, explained: float | None = None
    ) -> tuple[float, float]:
        """|B - P|², and its standard error. For a least-squares P, ``explained`` is |P|²."""
        if explained is not None and self._probes is None:
            return self.norm - explained, 0.0
        chosen = self.packed(which)
        inner = cross = explained or 0.0
        if explained is None:
            inner = self.kernels.streamline_norm(chosen, weights)
            cross = float(weights @ self.products(which))
        if self._probes is None:
            return self.norm - 2 * cross + inner, 0.0
        # |B - P|² = <B - P, B> - <B - P, P>, and the first is a mean over the streamlines of B.
        probes, products = self._probes
        fitted = self.kernels.streamline_sums(probes, chosen, weights)
        terms = (products - fitted) * self._all[1].sum()
        variance = np.mean(np.diff(terms) ** 2) / 2 / len(terms)  # within strata
        return float(terms.mean()) - (cross - inner), float(np.sqrt(variance))

    def error(self, which: Array, weights: Array, outliers: Array) -> float:
        missing, norm = self.missing(which, weights)[0], self.norm
        if len(outliers):
            aside, shares = self.packed(outliers), self.shares[outliers]
            inner = self.kernels.streamline_norm(aside, shares)
            cross = shares @ self.products(outliers)
            fitted = shares @ self.kernels.streamline_sums(aside, self.packed(which), weights)
            missing, norm = missing - 2 * (cross - fitted) + inner, norm - 2 * cross + inner
        return float(np.sqrt(max(missing, 0.0) / norm)) if norm > 0 else 0.0

    def _member_products(self) -> Array:
        """Every member's product with the sum, taking each pair once."""
        shares, out = self._all[1], np.zeros(len(self.members))
        for low in range(0, len(out), _BLOCK):
            rest = self.packed(self.members[low:])
            for i in range(low, min(low + _BLOCK, len(out))):
                row = self.kernels.streamline_row(rest, i - low)
                out[i] += row @ shares[low:]
                out[low + _BLOCK :] += shares[i] * row[_BLOCK:]
        return out

    def _drawn(self, places: Array) -> Array:
        """A streamline from each of as many strata of equal weight, at these places in them."""
        running = np.cumsum(self._all[1])
        marks = (np.arange(len(places)) + places) / len(places) * running[-1]
        return self.members[np.searchsorted(running, marks)]


def _approximation(
    target: _Target, outliers: Array, tolerance: float, most: int | None
) -> tuple[Array, Array]:
    """Indices and weights. The outliers count towards the error, but cannot be chosen."""
    kept = target.members[~np.isin(target.members, outliers)]
    allowed = (tolerance**2 - _ROUNDING) * target.norm
    if allowed > 0 or (most is not None and most < len(kept) and target.norm > 0):
        for candidates, count in target.candidates(most or _MOST_AT_ONCE):
            usable = candidates[~np.isin(candidates, outliers)]
            which, weights, reached = _pursued(target, usable, allowed, count)
            if reached:
                return which, weights
        if most is not None and most < len(kept):
            return which, weights
    # One factor cannot hold that many prototypes, so each half of the bundle gets its own.
    if allowed > 0 and most is None and len(kept) > _MOST_AT_ONCE:
        halves = [target.part(half) for half in np.array_split(kept, 2)]
        for tighter in (tolerance, tolerance / 2):
            parts = [_approximation(half, outliers[:0], tighter, None) for half in halves]
            which, weights = map(np.concatenate, zip(*parts, strict=True))
            missing, doubt = target.missing(which, weights)
            if missing + _MARGIN * doubt <= allowed:
                return which, weights
    return kept[:most], target.shares[kept[:most]]


def _pursued(
    target: _Target, candidates: Array, allowed: float, most: int
) -> tuple[Array, Array, bool]:
    """Indices and weights, and whether the squared error came within what is allowed."""
    packed = target.packed(candidates)
    pursuit = Pursuit(
        partial(target.kernels.streamline_row, packed),
        target.kernels.streamline_squares(packed),
        target.products(candidates),
        min(most, len(candidates)),
    )
    missing, excess = target.norm, target.norm - allowed
    while True:
        # An estimate of the error gets sharper as the error falls, so halve it and look again.
        going = pursuit.explain(pursuit.explained + max(min(excess, missing / 2), missing / 200))
        which = candidates[pursuit.chosen]
        missing, doubt = target.missing(which, pursuit.weights, pursuit.explained)
        excess = missing + _MARGIN * doubt - allowed
        if excess <= 0 or missing <= 0 or not going:
            return which, pursuit.weights, excess <= 0


def _neighbourly_order(tips: Array) -> Array:
    """An order of ends (n, 6) that keeps neighbours together, by halving on principal axes."""
    pending, done = [np.arange(len(tips))], []
    while pending:
        group = pending.pop()
        if len(group) <= _LEAF:
            done.append(group)
            continue
        centred = tips[group] - tips[group].mean(axis=0)
        along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
        along *= np.sign((along * along) @ along)  # an axis has no sign of its own
        group = group[np.argsort(along, kind="stable")]
        pending += [group[len(group) // 2 :], group[: len(group) // 2]]
    return np.concatenate(done)
