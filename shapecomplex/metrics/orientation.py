"""Turns streamlines and open surfaces to run the same way, as currents need."""

import numpy as np

from shapecomplex.compute.backend import Diracs
from shapecomplex.compute.devices import backend
from shapecomplex.metrics.weighted_currents import end_spreads
from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import cell_centres, cell_masses, cell_vectors, radius
from shapecomplex.shapes.streamlines import even_points, lengths, reversed_where
from shapecomplex.shapes.types import Array, Bundle, Shape, Surface

_POINTS = 8  # whole paths are compared, since the ends of a U say little
_MOST_VOTERS = 400
_AT_ONCE = 32
_SAY_OF_AN_END = 0.3  # with more, or with more reach, the close ends of a U would mislead
_REACH_OF_AN_END = 0.25 / _POINTS  # of the softening, which is a sum over all points
_MOST_GUIDES = 2000  # cells of the reference that are consulted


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


def oriented_like(shape: Shape, reference: Shape) -> Shape:
    """Reverse each streamline or piece whose current runs against the reference's."""
    against = _agreement(shape, reference, np.ones(len(reference.cells), bool)) < 0
    return pieces_reversed(shape, against)


def self_oriented(shape: Shape) -> Shape:
    """Grow one orientation outward from the largest streamline or piece."""
    piece = pieces_of(shape)
    masses = np.bincount(piece, cell_masses(shape))
    settled = np.arange(len(masses)) == masses.argmax()
    while not settled.all():
        agreement = _agreement(shape, shape, settled[piece])
        certainty = np.where(settled, -1.0, np.abs(agreement) / np.maximum(masses, 1e-300))
        surest = np.argsort(-certainty, kind="stable")[: min(settled.sum(), (~settled).sum())]
        joining = np.isin(np.arange(len(masses)), surest)
        shape, settled = pieces_reversed(shape, joining & (agreement < 0)), settled | joining
    return shape


def pieces_of(shape: Shape) -> Array:
    if isinstance(shape, Surface):
        return topology.pieces(shape)
    assert isinstance(shape, Bundle)
    return np.repeat(np.arange(len(shape.weights)), np.diff(shape.offsets) - 1)


def _agreement(shape: Shape, reference: Shape, consulted: Array) -> Array:
    """Each piece's inner product with some of the reference's cells, under a wide kernel."""
    guides = np.flatnonzero(consulted)
    if len(guides) > _MOST_GUIDES:
        guides = np.random.default_rng(0).choice(guides, _MOST_GUIDES, replace=False)
    origin, width = reference.points.mean(axis=0), radius(reference) / 2

    def diracs(of: Shape, cells: Array | slice) -> Diracs:
        vectors = cell_vectors(of) * of.cell_weights[:, None] / cell_masses(of).mean()
        return Diracs((cell_centres(of)[cells] - origin) / width, vectors[cells])

    products, _ = backend().products(diracs(shape, slice(None)), diracs(reference, guides), False)
    return np.bincount(pieces_of(shape), products)


def pieces_reversed(shape: Shape, which: Array) -> Shape:
    if isinstance(shape, Surface):
        return topology.flipped(shape, which[topology.pieces(shape)])
    assert isinstance(shape, Bundle)
    lines = zip(shape.streamlines, which, strict=True)
    return Bundle([line[::-1] if reverse else line for line, reverse in lines], shape.weights)
