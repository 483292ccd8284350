"""Turns the pieces of curves and open surfaces to run one way, since opposite ones would cancel.

Directions that the subjects mostly agree on are kept as they are.
"""

from collections.abc import Sequence

import numpy as np

from shapecomplex.metrics.currents import field_of
from shapecomplex.metrics.orientation import oriented_like, pieces_of, reversed_where, self_oriented
from shapecomplex.shapes import topology
from shapecomplex.shapes.diracs import current_of, summed
from shapecomplex.shapes.types import Array, Current, Shape

_AGREED = 0.8  # of the agreement's size: with this much in favour, directions were given with care
# Then a piece is only turned if it lies right along the others, and runs against them.
_AGAINST, _CLOSE = -0.7, 0.5
_MOST_CONSULTED, _SWEEPS = 24, 3


def running_together(shapes: Sequence[Shape], width: float) -> list[Shape]:
    """One structure of all subjects, in template space."""
    if len(shapes) < 2 or all(map(_is_settled, shapes)):
        return list(shapes)

    def others(index: int, among: Sequence[Shape]) -> Current:
        rest = [own for k, own in enumerate(among) if k != index]
        rest = rest[:: len(rest) // _MOST_CONSULTED + 1]
        return summed(list(map(current_of, rest)), np.ones(len(rest)))

    products = [_agreement(own, others(i, shapes), width)[0] for i, own in enumerate(shapes)]
    if _is_agreed(np.concatenate(products)):
        return [_turned(own, others(i, shapes), width, True) for i, own in enumerate(shapes)]
    free = [own for own in shapes if not _is_settled(own)]
    guide = self_oriented(min(free, key=lambda own: pieces_of(own).max()))
    turned = [own if _is_settled(own) else oriented_like(own, guide) for own in shapes]
    for index in list(range(len(shapes))) * _SWEEPS:
        turned[index] = _turned(turned[index], others(index, turned), width, False)
    return turned


def running_like(shape: Shape, template: Current, width: float) -> Shape:
    if _is_settled(shape):
        return shape
    return _turned(shape, template, width, _is_agreed(_agreement(shape, template, width)[0]))


def _is_settled(shape: Shape) -> bool:
    return isinstance(shape, Current) or topology.is_solid(shape)


def _is_agreed(products: Array) -> bool:
    return bool(products[products > 0].sum() >= _AGREED * np.abs(products).sum())


def _turned(shape: Shape, guide: Current, width: float, trusted: bool) -> Shape:
    if _is_settled(shape):
        return shape
    products, most, strengths = _agreement(shape, guide, width)
    clear = (products < _AGAINST * most) & (strengths >= _CLOSE * np.median(strengths))
    return reversed_where(shape, clear if trusted else products < 0)


def _agreement(shape: Shape, guide: Current, width: float) -> tuple[Array, Array, Array]:
    """For each piece: its product with the guide, the most that could be, and the field there."""
    own = current_of(shape)
    field, masses = field_of(guide, own.points, width), np.linalg.norm(own.vectors, axis=1)
    piece = np.zeros(len(masses), int) if isinstance(shape, Current) else pieces_of(shape)
    most = np.bincount(piece, masses * np.linalg.norm(field, axis=1))
    products = np.bincount(piece, (field * own.vectors).sum(axis=1))
    return products, most, most / np.maximum(np.bincount(piece, masses), 1e-300)
