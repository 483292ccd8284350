"""A place on a structure in words, and the side of the body that the structure is on."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from shapecomplex.errors import Note
from shapecomplex.report.directions import Directions
from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import moments, point_masses, principal_axes
from shapecomplex.shapes.sides import known_name, mirrored_rows
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Array, Shape

_ELONGATED = 1.4  # the longest axis over the next. A rounder shape is divided along an axis of RAS.
_MOST, _NEARLY_ALL = 0.6, 0.85  # of a region, in one third and in two
_SLABS, _THINNEST = 12, 0.04  # across a structure; in its lengths
_ASIDE = 0.5  # standard deviations of a slab. The half of a ring lies at 0.9.
_SIDE_IN_A_NAME = {1: {"right", "rh", "r", "rt"}, -1: {"left", "lh", "l", "lt"}}
_OFF_THE_MIDLINE, _HALF_A_HEAD = 5.0, 80.0  # mm
# The signs of all coordinates in a frame whose origin is a corner of the image.
_CORNERS = ((1, 1, 1), (-1, -1, 1), (-1, 1, 1), (1, -1, 1))


class Place(NamedTuple):
    along: str  # as in "anterior third"; empty for the whole length
    side: str  # as in "lateral"; empty for all around
    is_inner: bool = False  # it faces a hollow, as the inside of a heart's wall does

    def __str__(self) -> str:
        inner = "inner wall" * self.is_inner
        return ", ".join(filter(None, [self.along or "whole length", self.side, inner]))

    def on(self, structure: str) -> str:
        """As in "in the anterior third of putamen, on its lateral side"."""
        where = f"in the {self.along} of" if self.along else "all along"
        side = (
            f"{self.side} inner wall".strip()
            if self.is_inner
            else self.side and f"{self.side} side"
        )
        return f"{where} {structure}" + f", on its {side}" * bool(side)


def place_of(shape: Shape, points: Array, directions: Directions, side: int = 0) -> Place:
    """Where the points with these indices lie: in which third of the length, and on which side."""
    masses = point_masses(shape) + 1e-12
    centre, covariance = moments(shape.points, masses)
    spreads = np.sqrt(np.maximum(np.linalg.eigvalsh(covariance), 0))
    along = np.eye(3)[covariance.diagonal().argmax()]
    if spreads[2] > _ELONGATED * spreads[1]:
        along = principal_axes(covariance)[:, 0]
    axis = int(np.abs(along).argmax())
    positions = (shape.points - centre) @ along * np.sign(along[axis])
    if not (length := float(np.ptp(positions))):
        return Place("middle", "")
    positions = (positions - positions.min()) / length
    thirds = np.bincount(np.minimum(3 * positions[points], 2).astype(int), masses[points], 3)
    names = directions.word(axis, -1, side), "middle", directions.word(axis, 1, side)
    across = shape.points - np.outer(shape.points @ along, along)
    offsets = _offsets(across / length, positions, masses, points)
    aside, is_inner = np.average(offsets, 0, masses[points]) * (np.arange(3) != axis), False
    if topology.is_solid(shape):
        facing = (topology.point_normals(topology.outward(shape))[points] * offsets).sum(axis=1)
        is_inner = bool(np.average(facing, weights=masses[points]) < -_ASIDE)
    words = directions.nearest(aside, side) if np.linalg.norm(aside) > _ASIDE else []
    return Place(_thirds(thirds / thirds.sum(), names), " and ".join(words), is_inner)


def _thirds(shares: Array, names: Sequence[str]) -> str:
    if shares.max() >= _MOST:
        return f"{names[int(shares.argmax())]} third"
    if shares.min() <= 1 - _NEARLY_ALL:
        first, second = (index for index in (0, 2, 1) if index != shares.argmin())
        return f"{names[first]} and {names[second]} thirds"
    return ""


def _offsets(across: Array, positions: Array, masses: Array, points: Array) -> Array:
    """The points' offsets from the middle of their own slabs, so that a bend does not count."""
    slabs = (np.arange(_SLABS) + 0.5) / _SLABS
    near = np.exp(-(((positions - slabs[:, None]) * _SLABS) ** 2)) * masses + 1e-300
    near /= near.sum(axis=1, keepdims=True)
    middles = near @ across
    spreads = np.sqrt(np.maximum(near @ across**2 - middles**2, _THINNEST**2))
    own = np.minimum(positions[points] * _SLABS, _SLABS - 1).astype(int)
    return (across[points] - middles[own]) / spreads[own]


class Side(NamedTuple):
    sign: int = 0  # 1 for the right, -1 for the left, 0 if unknown
    told_by: str = ""


def side_of(name: str, study: Study, notes: Iterable[Note]) -> Side:
    """On which side of the body a structure lies. It is unknown where the signs disagree."""
    mirrored = mirrored_rows(notes)
    shapes = [own for own in study.values() if name in own]
    found = {
        "its name": 0 if mirrored else _named_side(name),
        'the column "side"': _stated_side(study, mirrored),
        "where it lies in the files": _seen_side(name, shapes[:: len(shapes) // 30 + 1]),
    }
    told = [Side(sign, how) for how, sign in found.items() if sign]
    return told[0] if len({side.sign for side in told}) == 1 else Side()


def _named_side(name: str) -> int:
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}
    return sum(sign for sign, signs in _SIDE_IN_A_NAME.items() if words & signs)


def _stated_side(study: Study, mirrored: set[str]) -> int:
    column = study.covariates.get(known_name("side", study.covariates) or "", {})
    signs = {_named_side(str(v)) * (-1 if row in mirrored else 1) for row, v in column.items()}
    return signs.pop() if len(signs) == 1 and mirrored else 0


def _seen_side(name: str, subjects: Sequence[Mapping[str, Shape]]) -> int:
    """A scanner's frame and a standard space have their origin near the midline."""
    signs = []
    for shapes in subjects:
        every, x = np.vstack([s.points for s in shapes.values()]), shapes[name].points[:, 0]
        low, high, middle = every.min(axis=0), every.max(axis=0), (x.min() + x.max()) / 2
        in_a_corner = tuple(np.sign(low) * (low * high > 0)) in _CORNERS
        is_aside = max(_OFF_THE_MIDLINE, 0.4 * np.ptp(x)) < abs(middle) < _HALF_A_HEAD
        signs.append(np.sign(middle) * (is_aside and not in_a_corner))
    return int(np.sign(mean)) if signs and abs(mean := np.mean(signs)) >= 0.8 else 0
