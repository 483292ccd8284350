"""Turns streamlines to run the same way. Tractography traces them from either end."""

import numpy as np

from shapecomplex.metrics.weighted_currents import end_spreads
from shapecomplex.shapes.streamlines import even_points, lengths, reversed_where
from shapecomplex.shapes.types import Array, Bundle

_POINTS = 8  # whole paths are compared, since the ends of a U say little
_MOST_VOTERS = 400
_AT_ONCE = 32
_SAY_OF_AN_END = 0.3  # with more, or with more reach, the close ends of a U would mislead
_REACH_OF_AN_END = 0.25 / _POINTS  # of the softening, which is a sum over all points


def running_alike(bundle: Bundle) -> Bundle:
    """All streamlines run one way, starting from the end at which they fan out more."""
    against = against_the_rest(bundle)
    tips = even_points(bundle, 2)
    tips[against] = tips[against, ::-1]
    start, end = end_spreads(tips, bundle.weights)
    return reversed_where(bundle, against if start >= end else ~against)


def running_like(bundle: Bundle, guide: Bundle) -> Bundle:
    """Each streamline runs as the nearby ones of the guide do, which must run alike."""
    which, shares = _voters(guide)
    voters = even_points(guide, _POINTS)[which]
    return reversed_where(bundle, _votes(even_points(bundle, _POINTS), voters, shares) < 0)


def against_the_rest(bundle: Bundle) -> Array:
    """Which streamlines to reverse so that all run as most of the weight already does."""
    paths = even_points(bundle, _POINTS)
    which, shares = _voters(bundle)
    voters = paths[which]
    # The signs that agree best with all pairs at once, so a wide fan is followed all the way round.
    pairs = _Agreement(voters)(voters)
    np.fill_diagonal(pairs, 0.0)
    scale = np.sqrt(shares / np.maximum(np.abs(pairs) @ shares, 1e-100))
    backward = np.linalg.eigh(scale[:, None] * pairs * scale)[1][:, -1] < 0
    voters[backward] = voters[backward, ::-1]
    against = _votes(paths, voters, shares) < 0
    return against if np.average(against, weights=bundle.weights) <= 0.5 else ~against


def _voters(bundle: Bundle) -> tuple[Array, Array]:
    """A sample by weight, and each one's share. In order of length, it ignores order and pose."""
    order = np.argsort(lengths(bundle), kind="stable")
    shares = bundle.weights[order] / bundle.weights.sum()
    if len(order) <= _MOST_VOTERS:
        return order, shares
    marks = (np.arange(_MOST_VOTERS) + 1 / np.e) / _MOST_VOTERS  # never on a round boundary
    picked, counts = np.unique(np.searchsorted(np.cumsum(shares), marks), return_counts=True)
    return order[picked], counts / _MOST_VOTERS


def _votes(paths: Array, voters: Array, shares: Array) -> Array:
    agreement = _Agreement(voters)
    batches = (paths[first : first + _AT_ONCE] for first in range(0, len(paths), _AT_ONCE))
    return np.concatenate([agreement(batch) @ shares for batch in batches])


class _Agreement:
    """Positive where a pair is closer as it runs than with one reversed, and large if close."""

    def __init__(self, voters: Array) -> None:
        self._origin, softening = voters.mean(axis=(0, 1)), _softening(voters)
        voters, near = voters - self._origin, _REACH_OF_AN_END * softening
        self._whole = _softened(voters, softening), _softened(voters[:, ::-1], softening)
        self._ends = _softened(voters[:, :1], near), _softened(voters[:, -1:], near)

    def __call__(self, paths: Array) -> Array:
        paths = paths - self._origin
        # Branches that leave one nucleus in opposite directions have only that end in common.
        start, end = (_closer(paths[:, [side]], *self._ends) for side in (0, -1))
        return _closer(paths, *self._whole) + _SAY_OF_AN_END * (start - end)


def _softened(paths: Array, softening: float) -> Array:
    """Columns whose product with (x, |x|², 1) is 1 + the squared gap to x over the softening."""
    flat = paths.reshape(len(paths), -1).T
    squares = (flat * flat).sum(axis=0)
    return np.vstack([-2 * flat, np.ones(len(paths)), squares + softening]) / softening


def _closer(paths: Array, these: Array, those: Array) -> Array:
    flat = paths.reshape(len(paths), -1)
    rows = np.column_stack([flat, (flat * flat).sum(axis=1), np.ones(len(flat))])
    return 1 / np.square(rows @ these) - 1 / np.square(rows @ those)


def _softening(voters: Array) -> float:
    """The usual squared gap to the tenth neighbour: within it, all have the same say."""
    gaps = np.minimum(_squared_gaps(voters, voters), _squared_gaps(voters, voters[:, ::-1]))
    usual = np.median(np.sort(gaps, axis=1)[:, min(10, len(voters) // 2)])
    return float(max(usual, 1e-3 * voters.var(axis=1).mean() * _POINTS)) or 1.0


def _squared_gaps(first: Array, second: Array) -> Array:
    origin = second.mean(axis=(0, 1))
    a, b = ((paths - origin).reshape(len(paths), -1) for paths in (first, second))
    return (a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T
