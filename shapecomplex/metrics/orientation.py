"""Turns streamlines and open surfaces to run the same way, as currents need."""

import numpy as np

from shapecomplex.compute.backend import Diracs, backend
from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import cell_centres, cell_masses, cell_vectors, radius
from shapecomplex.shapes.types import Array, Bundle, Shape, Surface

_MOST_GUIDES = 2000  # cells of the reference that are consulted


def oriented_like(shape: Shape, reference: Shape) -> Shape:
    """Reverse each streamline or piece whose current runs against the reference's."""
    against = _agreement(shape, reference, np.ones(len(reference.cells), bool)) < 0
    return reversed_where(shape, against)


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
        shape, settled = reversed_where(shape, joining & (agreement < 0)), settled | joining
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


def reversed_where(shape: Shape, which: Array) -> Shape:
    if isinstance(shape, Surface):
        return topology.flipped(shape, which[topology.pieces(shape)])
    assert isinstance(shape, Bundle)
    lines = zip(shape.streamlines, which, strict=True)
    return Bundle([line[::-1] if reverse else line for line, reverse in lines], shape.weights)
