"""Every subject's own shape and its fit, made small enough to travel in the page.

subjects.js reads what is packed here, and gallery.js draws it.
"""

import base64
import zlib
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from shapecomplex.shapes.diracs import drawn
from shapecomplex.shapes.geometry import stacked
from shapecomplex.shapes.types import Array, Bundle, Complex, Shape, Surface

_MOST_POINTS, _FEWEST_POINTS = 6000, 24  # of a subject, and of one structure
_STEPS = 1024  # to which coordinates are rounded, across the template
_BYTES_PER_POINT = 14.0  # a first guess, for the own shape and the fit together
_WORST, _WORST_SHARE = 12, 6  # so many subjects get so many times the others' room
_LINE_POINTS = 24


class Sketch(NamedTuple):
    """A shape with fewer points. Each is the mean of some of the shape's own."""

    rows: Array  # the shape's points that count
    owners: Array  # for each of those, the sketch's point
    cells: Array  # (cells, 3, 2 or 1): triangles, segments or points

    def points(self, shape: Shape) -> Array:
        chosen, counts = shape.points[self.rows], np.bincount(self.owners)
        return np.column_stack([np.bincount(self.owners, axis) / counts for axis in chosen.T])


def gallery(
    errors: Mapping[str, float],
    shapes_of: Callable[[str], tuple[Complex, Complex]],
    template: Complex,
    origin: Array,
    room: float,
) -> dict[str, Any]:
    """The subjects, the worst fit first, in about ``room`` characters of JSON.

    ``shapes_of`` gives a subject's own shapes and its fit, in template space. All fits share the
    template's cells, which are stored once for each level of detail.
    """
    names, shown = list(template), drawn(template)
    step = (float(np.ptp(stacked(shown), axis=0).max()) or 1.0) / _STEPS
    shared: list[str] = []

    @cache
    def fit_sketch(name: str, most: int) -> tuple[Sketch, int]:
        found = sketch(shown[name], most)
        shared.append(_packed([_cell_steps(found.cells)]))
        return found, len(shared) - 1

    def entry(own: Complex, fit: Complex, most: int) -> dict[str, Any]:
        parts, numbers, is_coarse = [], [], False
        for name, share in _shares(shown).items():
            if name in own and name in fit:
                count = max(int(most * share), _FEWEST_POINTS)
                mine, (fitted, cells) = sketch(own[name], count), fit_sketch(name, count)
                points = [mine.points(own[name]), fitted.points(fit[name])]
                numbers += [_point_steps((each - origin) / step) for each in points]
                numbers.append(_cell_steps(mine.cells))
                sizes = [len(points[0]), *mine.cells.shape], [len(points[1]), *fitted.cells.shape]
                parts.append([names.index(name), *sizes, cells])
                is_coarse |= len(points[0]) < len(own[name].points)
        return {"parts": parts, "numbers": _packed(numbers), "coarse": is_coarse}

    order = sorted(errors, key=lambda subject: -np.nan_to_num(errors[subject], nan=np.inf))
    weights = np.where(np.arange(len(order)) < _WORST, _WORST_SHARE, 1)
    subjects, cost = [], _BYTES_PER_POINT
    for subject, weight, left in zip(order, weights, weights[::-1].cumsum()[::-1], strict=True):
        own, fit = shapes_of(subject)
        most = _level(room * weight / left / cost)
        found = entry(drawn(own), drawn(fit, template), most)
        subjects.append(found | {"id": subject, "error": f"{errors[subject]:#.3g} mm"})
        # What one subject takes beyond its share is saved on the later ones.
        room -= (size := len(repr(subjects[-1])))
        cost = size / most if found["coarse"] else cost
    return {"step": step, "cells": shared, "subjects": subjects}


def _level(points: float) -> int:
    """The most detail that needs no more points. Few levels keep the shared cells few."""
    below = np.ceil(np.log(_MOST_POINTS / max(points, _FEWEST_POINTS)) / np.log(1.25))
    return int(_MOST_POINTS / 1.25 ** max(below, 0))


def _shares(template: Complex) -> dict[str, float]:
    total = sum(len(shape.points) for shape in template.values())
    return {name: len(shape.points) / total for name, shape in template.items()}


def sketch(shape: Shape, most: int) -> Sketch:
    """With about ``most`` points, or all of them if there are no more."""
    count, cells = len(shape.points), shape.cells
    if count <= most:
        return Sketch(np.arange(count), np.arange(count), cells)
    if isinstance(shape, Surface) and cells.size > count:
        return _clustered(shape, most)
    if isinstance(shape, Bundle):
        cells = _fewer_segments(shape, most)
    else:  # points, or triangles that share no corner
        cells = cells[_evenly(len(cells), most // cells.shape[1])]
    rows, renumbered = np.unique(cells, return_inverse=True)
    return Sketch(rows, np.arange(len(rows)), renumbered.reshape(cells.shape))


def _evenly(count: int, most: int) -> Array:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _fewer_segments(bundle: Bundle, most: int) -> Array:
    lengths = np.diff(bundle.offsets)
    each = int(min(lengths.max(), max(most // len(lengths), _LINE_POINTS)))
    lines = _evenly(len(lengths), most // each)
    along = np.outer(lengths[lines] - 1, np.linspace(0, 1, each)).round().astype(int)
    rows = bundle.offsets[lines, None] + along
    segments = np.column_stack([rows[:, :-1].ravel(), rows[:, 1:].ravel()])
    return np.asarray(segments[segments[:, 0] != segments[:, 1]])


def _clustered(surface: Surface, most: int) -> Sketch:
    """Merges the points in each cell of a lattice. A surface meets 1.4 cells for each edge²."""
    points, triangles = surface.points, surface.triangles
    a, b, c = points[triangles[_evenly(len(triangles), 300)]].transpose(1, 0, 2)
    area = np.linalg.norm(np.cross(b - a, c - a), axis=1).mean() / 2 * len(triangles)
    edge = float(np.sqrt(1.4 * area / most)) or 1.0
    while True:
        x, y, z = (((axis - axis.min()) / edge).astype(np.int64) for axis in points.T)
        keys, owners = np.unique((x * (y.max() + 1) + y) * (z.max() + 1) + z, return_inverse=True)
        if len(keys) < 2 * most:  # it may be in many scattered pieces
            break
        edge *= 1.5
    i, j, k = (corners := owners[triangles]).T
    kept = corners[(i != j) & (j != k) & (k != i)]
    return Sketch(np.arange(len(points)), owners, kept[np.argsort(kept[:, 0], kind="stable")])


def _point_steps(points: Array) -> Array:
    """All x, then y, then z, each as the step from the one before. Small numbers pack well."""
    whole = np.nan_to_num(points).clip(-32000, 32000).round().astype(np.int32)
    return np.diff(whole.T, prepend=0).ravel()


def _cell_steps(cells: Array) -> Array:
    """The first corners as steps, and then each further corner from its cell's first."""
    return np.concatenate([np.diff(cells[:, 0], prepend=0), (cells[:, 1:].T - cells[:, 0]).ravel()])


def _packed(numbers: list[Array]) -> str:
    """As 16 bits that wrap around, with the sign in the lowest. All low bytes come first."""
    signed = np.concatenate([np.empty(0, int), *numbers]).astype(np.int16)
    folded = ((signed << 1) ^ (signed >> 15)).astype("<i2")
    packer = zlib.compressobj(1, strategy=zlib.Z_RLE)
    packed = packer.compress(folded.view(np.uint8).reshape(-1, 2).T.tobytes()) + packer.flush()
    return base64.b64encode(packed).decode()
