"""What is usual at each point, given covariates, and how far one person lies from it.

Values are (subjects, points, components), with NaN where a subject has none. Covariates are
(subjects, k). Nothing that is kept here has a row for a subject.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, ndtr, ndtri, stdtr, stdtrit

from shapecomplex.shapes.types import Array

_MOST_FOLDS, _MOST_MODES = 40, 40
_COVERED = 0.8  # of the controls, who must have a value at a point
_PLAIN_SHARE = 0.7  # of |z|, which counts whatever the surroundings do
_LEAST_P = 1e-300


@dataclass(frozen=True)
class Trend:
    """Least squares, about the covariates of those who gave the mean."""

    mean: Array  # (points, components)
    count: int
    centre: Array  # (k,)
    slopes: Array  # (k, points, components)
    inverse: Array  # (k, k), of the covariates' sums of squares
    unseen: Array  # (directions, k), in which the controls' covariates did not vary

    def expected(self, covariates: Array) -> Array:
        return self.mean + np.tensordot(covariates - self.centre, self.slopes, 1)

    def errors(self, covariates: Array) -> Array:
        """(subjects,): the standard error of a prediction, over the controls' spread."""
        offsets = covariates - self.centre
        return np.sqrt(1 + 1 / self.count + (offsets @ self.inverse * offsets).sum(axis=1))

    def residuals(self, covariates: Array, values: Array) -> Array:
        """Scaled so that all have the spread of a control. NaN where no control was comparable."""
        is_seen = (np.abs((covariates - self.centre) @ self.unseen.T) < 1e-6).all(axis=1)
        errors = np.where(is_seen, self.errors(covariates), np.nan)
        return (values - self.expected(covariates)) / errors[:, None, None]

    def recentred(self, covariates: Array, values: Array, people: int) -> "Trend":
        """With the same slopes, through the mean of other controls."""
        centre = covariates.mean(axis=0)
        mean = self.expected(centre) + _known_mean(values - self.expected(covariates))
        return replace(self, mean=mean.astype(np.float32), count=people, centre=centre)


def _known_mean(values: Array) -> Array:
    counts = np.isfinite(values).sum(axis=0)
    return np.nansum(values, axis=0) / np.where(counts, counts, np.nan)


def trend_of(covariates: Array, values: Array) -> Trend:
    centre, known = covariates.mean(axis=0), np.isfinite(values)
    sizes = np.where(np.ptp(covariates, axis=0) > 0, covariates.std(axis=0), 1.0)
    standard = (covariates - centre) / sizes * (np.ptp(covariates, axis=0) > 0)
    solver = np.linalg.pinv(standard, 1e-8) / sizes[:, None]
    powers, directions = np.linalg.eigh(standard.T @ standard)
    expected = np.nan_to_num(_known_mean(values))
    for _ in range(1 if known.all() else 8):  # a gap takes the value that the rest predict
        mean = (filled := np.where(known, values, expected)).mean(axis=0)
        slopes = np.tensordot(solver, filled - mean, 1)
        expected = mean + np.tensordot(covariates - centre, slopes, 1)
    stored = mean.astype(np.float32), len(values), centre, slopes.astype(np.float32)
    return Trend(*stored, solver @ solver.T, directions.T[powers < 1e-10 * len(values)] / sizes)


def as_z(t: Array, freedom: Array | float) -> Array:
    """The normal score with the tail of Student's t."""
    return -np.sign(t) * ndtri(np.maximum(stdtr(freedom, -np.abs(t)), _LEAST_P))


class Scores(NamedTuple):
    z: Array  # (subjects, points). Of a vector, it is positive where that is unusually long.
    evidence: Array  # (subjects, points), of which the largest is calibrated
    distance: Array  # (subjects,): the ridge Mahalanobis distance, up to a factor


@dataclass(frozen=True)
class Norm:
    """Of one measure on one structure."""

    trend: Trend
    whitening: Array  # (points, components, components); NaN where too few have a value
    freedom: Array  # (points,)
    modes: Array  # (modes, points × components), each scaled by how much of it is usual
    scale: float = 1.0  # the spread of z among controls who were held out
    local_spread: Array | None = None  # (points,), of what the modes leave, once it is smoothed

    def _z(self, residuals: Array) -> Array:
        t, freedom = np.einsum("spa,pab->spb", residuals, self.whitening), self.freedom
        if t.shape[2] == 1:
            return as_z(t[..., 0], freedom) / self.scale
        rank = np.maximum((np.abs(self.whitening).sum(axis=1) > 0).sum(axis=1), 1)
        spare = freedom - rank + 1  # Hotelling's T²
        p = fdtrc(rank, spare, (t**2).sum(axis=2) * spare / (rank * freedom))
        return -ndtri(np.clip(p, _LEAST_P, 1 - 1e-9)) / self.scale

    def _beyond_modes(self, residuals: Array) -> tuple[Array, Array]:
        """What the controls' modes do not explain, and the distance."""
        flat = np.nan_to_num(residuals * self._tested).reshape(len(residuals), -1)
        rest = flat - flat @ self.modes.T @ self.modes
        counts = np.isfinite(residuals * self._tested).sum(axis=(1, 2))
        squares = (flat * rest).sum(axis=1) / np.where(counts, counts, np.nan)
        return rest, np.sqrt(np.maximum(squares, 1e-300))

    @property
    def _tested(self) -> Array:
        return np.where(np.isfinite(self.whitening[:, :1, 0]), 1.0, np.nan)

    def scores(self, covariates: Array, values: Array, smoother: "Smoother | None") -> Scores:
        residuals = self.trend.residuals(covariates, values)
        z, (rest, distance), local = self._z(residuals), self._beyond_modes(residuals), None
        if smoother and self.local_spread is not None:
            local = as_z(smoother(rest) / self.local_spread, self.freedom)
        return Scores(z, _evidence(z, local, values.shape[2]), distance)

    def quantiles(self, covariates: Array, shares: Array) -> Array:
        """(shares, subjects), of a measure with one value."""
        t = stdtrit(self.freedom[0], ndtr(self.scale * ndtri(shares))) / self.whitening[0, 0, 0]
        return self.trend.expected(covariates)[:, 0, 0] + np.outer(t, self.trend.errors(covariates))


class Smoother(NamedTuple):
    """A weighted mean over each point's surroundings."""

    sources: Array  # the indices of the points that are read
    weights: Array  # (points, sources)

    def __call__(self, values: Array) -> Array:
        return values[..., self.sources] @ self.weights.T


def _evidence(z: Array, local: Array | None, components: int) -> Array:
    """A deviation counts for more where the rest of the structure does not predict it."""
    if components > 1:
        return np.maximum(z, 0)
    if local is None:
        return np.abs(z)
    size = np.abs(z)
    return np.maximum(_PLAIN_SHARE * size, np.minimum(local * np.sign(z), 2 * size))


def _norm_of(covariates: Array, values: Array, with_modes: bool, smoother: Smoother | None) -> Norm:
    trend, known = trend_of(covariates, values), np.isfinite(values).all(axis=2)
    residuals = np.nan_to_num(values - trend.expected(covariates))
    freedom = np.maximum(known.sum(axis=0) - 1 - len(trend.centre) + len(trend.unseen), 1)
    covariances = np.einsum("spa,spb->pab", residuals, residuals) / freedom[:, None, None]
    variances, axes = np.linalg.eigh(covariances)
    varies = variances > 1e-8 * variances[:, -1:] + 1e-11 * np.abs(trend.mean).max() ** 2
    whitening = axes * np.where(varies, np.maximum(variances, 1e-300) ** -0.5, 0)[:, None]
    tested = varies.any(axis=1) & (known.mean(axis=0) >= _COVERED) & (freedom > values.shape[2] + 1)
    whitening[~tested] = np.nan
    flat = (residuals * tested[:, None]).reshape(len(values), -1)
    modes = np.empty((0, flat.shape[1]))
    if with_modes and flat.any():
        # At most half as many as there are controls, so that they cannot span anyone's shape.
        is_tall = len(flat) > flat.shape[1]
        powers, axes = np.linalg.eigh(flat.T @ flat if is_tall else flat @ flat.T)
        kept = slice(-min(len(values) // 2, _MOST_MODES), None)
        modes = axes[:, kept].T
        modes = modes * np.sqrt(np.abs(powers[kept, None])) if is_tall else modes @ flat
        modes /= np.sqrt(powers[kept] + powers.sum() / len(flat))[:, None]
    norm = Norm(trend, whitening.astype(np.float32), freedom, modes.astype(np.float32))
    if not smoother:
        return norm
    variances = smoother((smoother(flat - flat @ modes.T @ modes) ** 2).mean(axis=0))
    return replace(norm, local_spread=np.sqrt(np.maximum(variances, 1e-60)))


def fit_norm(
    covariates: Array,
    values: Array,
    blocks: Array,
    with_modes: bool = False,
    smoother: Smoother | None = None,
) -> tuple[Norm, Scores]:
    """The norm, and each control's scores against the others. A block is held out together.

    A ``smoother`` is for values of one component.
    """
    folds = np.unique(blocks, return_inverse=True)[1] % _MOST_FOLDS
    z, local, distance = (
        np.empty(values.shape[:2]),
        np.zeros(values.shape[:2]),
        np.empty(len(values)),
    )
    for out in (folds == fold for fold in np.unique(folds)):
        others = _norm_of(covariates[~out], values[~out], with_modes, smoother)
        residuals = others.trend.residuals(covariates[out], values[out])
        z[out], (rest, distance[out]) = others._z(residuals), others._beyond_modes(residuals)
        if smoother:
            local[out] = smoother(rest) / others.local_spread
    # It makes up for rows of one person, which count as more degrees of freedom than they are.
    scale = max(float(np.sqrt(np.nanmean(z**2))), 1.0) if np.isfinite(z).any() else 1.0
    norm, z = replace(_norm_of(covariates, values, with_modes, smoother), scale=scale), z / scale
    if norm.local_spread is None:
        return norm, Scores(z, _evidence(z, None, values.shape[2]), distance)
    beyond = float(np.sqrt(np.mean(local**2))) or 1.0  # modes explain more of those who gave them
    evidence = _evidence(z, as_z(local / beyond, norm.freedom), 1)
    return replace(norm, local_spread=beyond * norm.local_spread), Scores(z, evidence, distance)


class Tail(NamedTuple):
    """How a positive statistic is spread among held-out controls: its logarithm, as Student's t.

    A rank among n controls could not go below 1 / (n + 1), and would need each one's score.
    """

    mean: float
    spread: float
    controls: int

    @classmethod
    def of(cls, statistics: Array) -> "Tail":
        logs = np.log(np.maximum(statistics[np.isfinite(statistics)], 1e-3))
        spread = logs.std(ddof=1) * np.sqrt(1 + 1 / len(logs))
        return cls(float(logs.mean()), max(float(spread), 1e-9), len(logs))

    def z(self, statistics: Array) -> Array:
        t = (np.log(np.maximum(statistics, 1e-3)) - self.mean) / self.spread
        return as_z(t, self.controls - 1)


def p_of_largest(z: Array, count: int, correlation: float) -> Array:
    """The chance that the largest of so many equally correlated normal scores exceeds z."""
    shared, weights = np.polynomial.hermite_e.hermegauss(100)
    each = (z[..., None] - np.sqrt(correlation) * shared) / np.sqrt(1 - correlation)
    found = -np.expm1(count * np.log(np.maximum(ndtr(each), _LEAST_P))) @ weights / weights.sum()
    return np.clip(found, ndtr(-z), np.minimum(count * ndtr(-z), 1))
