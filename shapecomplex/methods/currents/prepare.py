"""The subjects' shapes as the forward model takes them, with all pieces running one way.

Directions that the subjects mostly agree on are kept as they are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.metrics.currents import field_of
from shapecomplex.metrics.orientation import pieces_of, pieces_reversed
from shapecomplex.shapes import topology
from shapecomplex.shapes.diracs import current_of, summed
from shapecomplex.shapes.geometry import cell_vectors, unit
from shapecomplex.shapes.streamlines import ends
from shapecomplex.shapes.types import Array, Bundle, Complex, Current, Shape, Surface

_AGREED = 0.8  # of the agreement's size: with this much in favour, directions were given with care
# Then a piece is only turned if all that lies around it runs the other way: so many widths around,
# and by this mean cosine. One that is merely displaced onto an opposite neighbour stays.
_AROUND, _AGAINST = 2.0, -0.5
_MOST_CONSULTED, _SWEEPS = 24, 3


def prepared_currents(shapes: Complex) -> Complex:
    """Curves keep their weights, since the number of pieces says nothing. No point moves."""
    return {name: _consistent(shape) for name, shape in shapes.items()}


def _consistent(shape: Shape) -> Shape:
    """A closed surface faces outward, and an open one the way that most of it did."""
    if not isinstance(shape, Surface):
        return shape
    facing = topology.outward(shape)
    if topology.is_closed(shape) or np.vdot(cell_vectors(facing), cell_vectors(shape)) >= 0:
        return facing
    return topology.flipped(facing, np.ones(len(facing.triangles), bool))


class _Chained(NamedTuple):
    shape: Shape
    chain: Array  # of each piece. Those of one chain run one way, and are turned together.


def running_together(shapes: Sequence[Shape], width: float) -> list[Shape]:
    """Turns the pieces of one structure to run alike in all subjects, who are aligned."""
    if len(shapes) < 2 or all(map(topology.is_solid, shapes)):
        return list(shapes)
    others = [_sum_of([*shapes[:k], *shapes[k + 1 :]]) for k in range(len(shapes))]
    pairs = list(zip(shapes, others, strict=True))
    if _is_agreed(np.concatenate([_products(shape, rest, width) for shape, rest in pairs])):
        return [_mended(shape, rest, width) for shape, rest in pairs]
    turned = [_chained(shape, width) for shape in shapes]
    order = sorted(range(len(turned)), key=lambda k: len(set(turned[k].chain)))
    for done, index in list(enumerate(order))[1:] + [(len(order), k) for k in order] * _SWEEPS:
        guide = _sum_of([turned[k].shape for k in order[:done] if k != index])
        turned[index] = _following(turned[index], guide, width)
    return [chains.shape for chains in turned]


def running_like(shape: Shape, template: Current, width: float) -> Shape:
    if _is_agreed(_products(shape, template, width)):
        return _mended(shape, template, width)
    return _following(_chained(shape, width), template, width).shape


def _sum_of(shapes: Sequence[Shape]) -> Current:
    some = shapes[:: len(shapes) // _MOST_CONSULTED + 1]
    return summed(list(map(current_of, some)), np.ones(len(some)))


def _is_agreed(products: Array) -> bool:
    return bool(products[products > 0].sum() >= _AGREED * np.abs(products).sum())


def _products(shape: Shape, guide: Current, width: float) -> Array:
    """The inner product of each piece with the guide."""
    current = current_of(shape)
    each = (field_of(guide, current.points, width) * current.vectors).sum(axis=1)
    return np.bincount(pieces_of(shape), each)


def _mended(shape: Shape, guide: Current, width: float) -> Shape:
    if topology.is_solid(shape):
        return shape
    current, wide = current_of(shape), _AROUND * width
    masses = np.outer(np.linalg.norm(guide.vectors, axis=1), (1, 0, 0))
    density = field_of(Current(guide.points, masses, guide.kind), current.points, wide)[:, 0]
    most = np.bincount(pieces_of(shape), density * np.linalg.norm(current.vectors, axis=1))
    return pieces_reversed(shape, _products(shape, guide, wide) < _AGAINST * np.abs(most))


def _following(chains: _Chained, guide: Current, width: float) -> _Chained:
    if topology.is_solid(chains.shape):
        return chains
    against = np.bincount(chains.chain, _products(chains.shape, guide, width)) < 0
    return chains._replace(shape=pieces_reversed(chains.shape, against[chains.chain]))


def _chained(shape: Shape, width: float) -> _Chained:
    """Two curves are one if their ends are each other's nearest, and face each other."""
    chain = np.arange(pieces_of(shape).max() + 1)
    if not isinstance(shape, Bundle) or len(chain) < 2:
        return _Chained(shape, chain)
    tips, lines = ends(shape).reshape(-1, 3), shape.streamlines
    inner = [line[min(4, len(line) - 1) * side - (side < 0)] for line in lines for side in (1, -1)]
    outward, each = unit(tips - inner), np.arange(len(tips))
    gaps, near = KDTree(tips).query(tips, 3)
    first = (near // 2 != each[:, None] // 2).argmax(axis=1)
    gaps, partner = gaps[each, first], near[each, first]
    linked = (partner[partner] == each) & (gaps < width) & ((outward * outward[partner]).sum(1) < 0)
    seen, flips = np.zeros((2, len(chain)), bool)
    for start in range(len(chain)):
        waiting, seen[start] = [] if seen[start] else [start], True
        while waiting:
            line = waiting.pop()
            for tip in (2 * line, 2 * line + 1):
                if linked[tip] and not seen[other := partner[tip] // 2]:
                    seen[other], chain[other] = True, start
                    flips[other] = flips[line] ^ (tip % 2 == partner[tip] % 2)
                    waiting.append(other)
    return _Chained(pieces_reversed(shape, flips), chain)
