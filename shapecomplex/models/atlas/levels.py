"""Wider metrics to go through first, where shapes start too far apart for the metric."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.compute.workers import Workers
from shapecomplex.metrics.distances import Width
from shapecomplex.models.atlas.cost import Term, path_width, times
from shapecomplex.models.atlas.defaults import stiffness
from shapecomplex.shapes.streamlines import ends
from shapecomplex.shapes.types import Array, Bundle, Complex, Shape

COARSE_ITERATIONS = 10

Stiffnesses = dict[tuple[str, Width], float]  # by structure and width


def coarse_levels(
    subjects: Sequence[Complex],
    template: Complex,
    terms: Mapping[str, Term],
    workers: Workers,
    known: Stiffnesses | None = None,
) -> list[dict[str, Term]]:
    """The widest first. ``known`` is filled, for the next call with this template."""
    known = {} if known is None else known
    doublings = {}
    for name, term in terms.items():
        if term.width is not None:
            pairs = [(template[name], own[name], term.width) for own in subjects if name in own]
            gap = max(workers.each(lambda pair: _widths_apart(*pair), pairs), default=0.0)
            doublings[name] = int(np.clip(np.ceil(np.log2(max(gap, 1e-9))), 0, 4))
    return [
        {
            name: _widened(template, name, term, min(level, doublings.get(name, 0)), known)
            for name, term in terms.items()
        }
        for level in range(max(doublings.values(), default=0), 0, -1)
    ]


def _widths_apart(first: Shape, second: Shape, width: Width) -> float:
    gap = _gap(first.points, second.points) / path_width(width)
    if isinstance(width, tuple) and isinstance(first, Bundle) and isinstance(second, Bundle):
        # The kernels multiply, so that the gaps at both ends and along the path add up.
        scaled = ((ends(own) / np.array(width)[1:, None]).reshape(-1, 6) for own in (first, second))
        return max(float(np.hypot(gap, _gap(*scaled))), 2.0)
    return gap


def _gap(first: Array, second: Array) -> float:
    """How far apart the worse tenth of two shapes is."""
    first, second = (points[:: len(points) // 2000 + 1] for points in (first, second))
    gaps = KDTree(first).query(second)[0], KDTree(second).query(first)[0]
    return float(max(np.quantile(one_way, 0.9) for one_way in gaps))


def _widened(template: Complex, name: str, term: Term, doublings: int, known: Stiffnesses) -> Term:
    """The noise follows, so that a shift of 1 mm costs the same."""
    if term.width is None or doublings == 0:
        return term
    width = times(2**doublings, term.width)
    for own in (width, term.width):
        if (name, own) not in known:
            known[name, own] = stiffness(template[name], term.metric, own)
    ratio = known[name, width] / known[name, term.width]
    return replace(term, width=width, noise=term.noise * float(np.sqrt(ratio)))
