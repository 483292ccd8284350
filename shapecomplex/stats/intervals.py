"""Effects with their 95% intervals and standardised sizes, also of what was picked for its size."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaln, ndtri, stdtr, stdtrit

from shapecomplex.shapes.types import Array
from shapecomplex.stats import LEVEL
from shapecomplex.stats.design import Design

_DRAWS, _NUMBERS_AT_ONCE = 400, 2_000_000
_UNEVEN = 1.3  # a variance, over what least squares make of it
_ROUNDING = 1e-6  # of the values: a smaller spread is none
Interval = tuple[float, float]
# From the effect's lengths (draws, points), the weights of the points that are reported.
Pick = Callable[[Array], Array]


class Estimate(NamedTuple):
    """Each is (contrasts, ...): adjusted differences of means, or the slope."""

    effect: Array
    error: Array  # the standard error
    freedom: Array
    standardised: Array  # Hedges' g, per standard deviation of a number; NaN without any spread

    @property
    def p(self) -> Array:
        return 2 * stdtr(self.freedom, -np.abs(self.effect) / self.error)

    @property
    def reach(self) -> Array:
        """Half the interval's width."""
        # Interpolated, since a quantile takes microseconds and there may be millions.
        known = np.geomspace(self.freedom.min(), self.freedom.max(), 200)[::-1]
        return self.error * np.interp(1 / self.freedom, 1 / known, stdtrit(known, 1 - LEVEL / 2))

    @property
    def interval(self) -> Array:
        """(contrasts, ..., 2)."""
        return self.effect[..., None] + self.reach[..., None] * [-1, 1]


def estimate(design: Design, values: Array, uneven: bool | None = None) -> Estimate:
    """Welch's between groups, with Satterthwaite's degrees of freedom, and else least squares'.

    Along a number each row has its own variance, as in HC2 with Bell and McCaffrey's degrees of
    freedom, if the spreads are ``uneven``. By default many points tell that. A single value gets
    least squares' unless that misjudges its variance, or the groups are compared on their own.
    """
    _, contrasts, weights = design.model
    rows = design.rows(values).reshape(len(design.values), -1)
    floor = (0.1 * _ROUNDING * np.abs(rows).max(initial=0)) ** 2 + 1e-100
    effects, squares = contrasts @ rows, design.unexplained(rows)
    squares *= squares
    pooled = squares.sum(axis=0) / design.freedom.sum()
    variances = np.outer((contrasts**2).sum(axis=1), pooled) + floor
    freedom = np.full(variances.shape, float(design.spare))
    is_plain = design.groups is not None and len(design.model.basis) == len(design.coding)
    if uneven is None and rows.shape[1] == 1 and not is_plain:
        uneven = not 1 / _UNEVEN < ((weights @ squares + floor) / variances).max() < _UNEVEN
    elif design.cells is not None:
        uneven = True
    if (cells := design.cells) is not None and uneven:
        member = np.unique(cells)[:, None] == cells
        parts = (weights[:, None] * member) @ squares + floor  # (contrasts, cells, values)
        variances, each = parts.sum(axis=1), np.maximum(member @ design.freedom, 0.05)
        freedom = 1 / ((parts / variances[:, None]) ** 2 / each[:, None]).sum(axis=1)
    elif is_uneven(design, values) if uneven is None else uneven:
        # With M as what makes the residuals, it is trace(M W M)² / |M W M|².
        variances, basis = weights @ squares + floor, design.explained
        norms = weights**2 @ (2 * design.freedom - 1)
        norms += [((basis * own @ basis.T) ** 2).sum() for own in weights]
        freedom[:] = ((weights @ design.freedom) ** 2 / norms)[:, None]
    if design.paired:  # the unit is the spread between subjects, as in any other design
        basis, scale = design.model.basis, design.scale
        centred = rows - np.outer(scale, scale @ rows / len(rows))
        pooled = ((centred - basis.T @ (basis @ centred)) ** 2).sum(axis=0)
        pooled /= len(rows) - 1 - len(basis)
        pooled *= 4 if design.mean_change else 1  # each row holds half of a rate
    half = design.spare / 2
    unbiased = np.exp(gammaln(half) - gammaln(half - 0.5)) / np.sqrt(half)
    spread = np.sqrt(np.where(pooled > 100 * floor, pooled, np.nan))
    found = effects, np.sqrt(variances), freedom, unbiased * design.step * effects / spread
    return Estimate(*(part.reshape(len(effects), *values.shape[1:]) for part in found))


def is_uneven(design: Design, values: Array) -> bool:
    return design.paired or design.uneven_spreads(values) is not None


def lengthwise(
    design: Design, contrast: int, vectors: Array, uneven: bool | None = None
) -> Estimate:
    """Of (subjects, points, k), along each point's effect. Its g is less what noise adds to it."""
    found = estimate(design, along_the_effect(design, contrast, vectors), uneven)
    noise = (noise_of(design, contrast, vectors) ** 2).sum(axis=(0, 2))
    true = np.sqrt(np.maximum(1 - noise / np.maximum(found.effect[contrast] ** 2, 1e-100), 0))
    return found._replace(standardised=found.standardised * true)


def along_the_effect(design: Design, contrast: int, vectors: Array) -> Array:
    """Of (subjects, points, k), the part in the direction of each point's effect."""
    effect = design.effects(vectors)[contrast]
    lengths = np.maximum(np.linalg.norm(effect, axis=1), 1e-300)
    return np.einsum("spk,pk->sp", vectors, effect) / lengths


def noise_of(design: Design, contrast: int, vectors: Array) -> Array:
    """(rows, points, k), whose outer products add up to the effect's covariance."""
    noise = design.unexplained(design.rows(vectors))
    noise *= np.sqrt(design.model.weights[contrast])[:, None, None]
    return noise


def margins_near(
    design: Design, vectors: Array, places: Array, points: Array, width: float
) -> Array:
    """(contrasts, points): the longest effect at the places nearby, which counts half at ``width``.

    An effect within about one and a half standard errors counts as none.
    """
    squares = (design.unexplained(design.rows(vectors)) ** 2).sum(axis=2)
    excess = (design.effects(vectors) ** 2).sum(axis=2) - 2 * design.model.weights @ squares
    lengths, found = np.sqrt(np.maximum(excess, 0))[:, None], []
    for part in np.array_split(points, len(points) * lengths.size // _NUMBERS_AT_ONCE + 1):
        found.append((lengths / (1 + cdist(part, places, "sqeuclidean") / width**2)).max(axis=2))
    return np.concatenate(found, axis=1)


def longest_possible(design: Design, contrast: int, vectors: Array) -> Array:
    """By point, a length that the effect exceeds with a chance of 2.5% at most.

    The largest of these bounds the largest effect as surely, so it needs no correction.
    """
    noise = noise_of(design, contrast, vectors).transpose(1, 0, 2)
    widest = np.linalg.eigh(noise.transpose(0, 2, 1) @ noise)[1][..., -1]
    reach = estimate(design, np.einsum("spk,pk->sp", vectors, widest)).reach[contrast]
    return np.linalg.norm(design.effects(vectors)[contrast], axis=1) + reach


@dataclass(frozen=True)
class Picked:
    """An effect where, and in the direction in which, it came out large, less what that adds."""

    effect: float
    interval: Interval
    standardised: float

    def turned(self) -> "Picked":
        """For an effect whose direction is the negative one."""
        return Picked(-self.effect, (-self.interval[1], -self.interval[0]), -self.standardised)


def thresholds_of(lengths: Array, statistics: Array, critical: float) -> Array:
    """How long each point's effect would have to be for its T² to reach the critical one."""
    ratio = np.sqrt(critical / np.maximum(statistics, 1e-30))
    return np.where(statistics > 0, lengths * ratio, np.inf)


def peak(thresholds: Array) -> Pick:
    """The longest among the points that reach their threshold, or among all if none does."""

    def pick(lengths: Array) -> Array:
        marked = lengths >= thresholds
        best = (lengths * (marked | ~marked.any(axis=1, keepdims=True))).argmax(axis=1)
        return np.arange(lengths.shape[1]) == best[:, None]

    return pick


def typical(thresholds: Array, masses: Array | float = 1.0) -> Pick:
    """The mean over the points that reach their threshold, or else the longest."""

    def pick(lengths: Array) -> Array:
        marked = ((lengths >= thresholds) | peak(thresholds)(lengths)) * (masses + 1e-300)
        return marked / marked.sum(axis=1, keepdims=True)

    return pick


def summed(weights: Array) -> Pick:
    """All points count, so only their directions are picked."""
    return lambda lengths: np.broadcast_to(weights, lengths.shape)


def picked(
    design: Design,
    contrast: int,
    vectors: Array,
    pick: Pick,
    seed: int,
    margins: Array | float = 0,
    thresholds: Array | float = np.inf,
) -> Picked:
    """Of (subjects, points, k), by a bootstrap that picks anew in each draw.

    Picking adds more to a small effect than to a large one. So each end of the interval is drawn
    around a truth of its own size, which has the shape of the estimate. The points'
    ``margins`` widen it. What exceeds their family-wise ``thresholds`` is there however it was
    picked.
    """
    effect, noise = design.effects(vectors)[contrast], noise_of(design, contrast, vectors)
    lengths = np.linalg.norm(effect, axis=1)
    weights = pick(lengths[None])[0]
    along = along_the_effect(design, contrast, vectors)[:, weights > 0]
    plain = estimate(design, along @ weights[weights > 0])
    if not (seen := float(lengths @ weights)):
        return Picked(0.0, (0.0, 0.0), np.nan)
    draws = np.random.default_rng(seed).normal(size=(_DRAWS // 2, len(noise)))
    draws, squares = np.vstack([draws, -draws]).astype(np.float32), lengths.astype(np.float32) ** 2
    ahead = draws @ np.einsum("rpk,pk->rp", noise, effect).astype(np.float32)
    parts = np.array_split(draws, _DRAWS * effect.size // _NUMBERS_AT_ONCE + 1)
    noise = noise.astype(np.float32)
    own = np.vstack([(np.tensordot(part, noise, 1) ** 2).sum(axis=2) for part in parts])

    def less_the_error(quantile: float) -> float:
        found = seen
        for _ in range(2):
            share = np.float32(np.clip(found / seen, 0, 2))
            drawn = np.sqrt(np.maximum(share**2 * squares + 2 * share * ahead + own, 1e-30))
            errors = (pick(drawn) * (share * ahead + own) / drawn).sum(axis=1)
            found = seen - float(np.quantile(errors, quantile))
        return found

    low, middle, high = map(less_the_error, (1 - LEVEL / 2, 0.5, LEVEL / 2))
    wider = float(plain.reach[contrast] / plain.error[contrast] / ndtri(1 - LEVEL / 2))  # t over z
    low, high = (middle + wider * (end - middle) for end in (low, high))
    middle = max(middle, 0.0)
    # The estimate's shape is flatter than a lone peak's, of which the bootstrap takes too much.
    high = max(high, (middle + seen) / 2 + float(plain.reach[contrast]))
    # That of a point, since a mean over many has less spread than any of them.
    each, shares = estimate(design, along).standardised[contrast], (weights * lengths)[weights > 0]
    known = np.isfinite(each)
    standardised = float(each[known] @ shares[known] * middle / seen**2) if known.any() else np.nan
    margin = float((weights * margins).sum())
    sure = (lengths - thresholds) * np.clip(1 - margins / np.maximum(lengths, 1e-300), 1e-9, 1)
    low = max(low - margin, float(sure[weights > 0] @ weights[weights > 0]))
    return Picked(max(middle, low), (low, high + margin), standardised)
