"""Removes from the subjects' shapes what is an accident of how they were made."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from shapecomplex.metrics import WEIGHTED_CURRENT, orientation
from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import cell_masses, radius, with_unit_weight
from shapecomplex.shapes.mending import mended
from shapecomplex.shapes.streamlines import canonical, chained
from shapecomplex.shapes.types import Bundle, Complex, Shape, Surface

_LOOSE = 0.5  # of the radius: two-point lines shorter than this are no whole streamlines


def prepared(
    shapes: Complex,
    metrics: Mapping[str, str],
    white: Collection[str] = (),
    loose: Collection[str] = (),
) -> Complex:
    """Surfaces are mended and face outward, and a bundle's weights sum to one. No point moves.

    Segments are chained, except those of the structures in ``loose``.
    """
    return {
        name: _prepared(shape, metrics[name], name in white, name in loose)
        for name, shape in shapes.items()
    }


def left_loose(subjects: Iterable[Complex]) -> set[str]:
    """An atlas of format 1 weighs each segment as a streamline, and its new subjects must too."""
    return {
        name
        for shapes in subjects
        for name, shape in shapes.items()
        if isinstance(shape, Bundle) and len(chained(shape).weights) < len(shape.weights)
    }


def _prepared(shape: Shape, metric: str, white: bool, loose: bool) -> Shape:
    if isinstance(shape, Surface):
        surface = mended(shape).surface  # one that was read is so already
        if metric != "landmark":  # points that no triangle uses would sway centres and grids
            surface = topology.kept(surface, np.ones(len(surface.triangles), bool))
        return topology.outward(surface)
    if not isinstance(shape, Bundle):
        return shape
    if metric == "landmark" or (loose and not white and metric != WEIGHTED_CURRENT):
        return with_unit_weight(shape)
    return (canonical if white or metric == WEIGHTED_CURRENT else with_unit_weight)(chained(shape))


def is_loose(shape: Shape) -> bool:
    """Whether it is short segments, of which nobody can tell how many streamlines they are."""
    if not isinstance(shape, Bundle) or len(shape.points) > 3 * len(shape.weights):
        return False
    return bool(cell_masses(shape).sum() / shape.weights.sum() < _LOOSE * radius(shape))


def needs_orienting(shape: Shape, metric: str) -> bool:
    """Currents see direction, and so does the mean of single curves."""
    if isinstance(shape, Surface):
        return metric == "current" and not topology.is_closed(shape)
    single = isinstance(shape, Bundle) and len(shape.weights) == 1
    return metric in ("current", WEIGHTED_CURRENT) or (single and metric == "varifold")


def guide_from(shape: Shape, metric: str) -> Shape:
    """A shape that runs one way, where that matters."""
    if isinstance(shape, Bundle) and metric == WEIGHTED_CURRENT:
        return orientation.running_alike(shape)
    return orientation.self_oriented(shape) if needs_orienting(shape, metric) else shape


def oriented(shapes: Complex, guides: Complex, metrics: Mapping[str, str]) -> Complex:
    """Aligned shapes, running the way that the guides do where it matters."""
    return {name: _oriented(shape, guides[name], metrics[name]) for name, shape in shapes.items()}


def _oriented(shape: Shape, guide: Shape, metric: str) -> Shape:
    if isinstance(shape, Bundle) and isinstance(guide, Bundle) and metric == WEIGHTED_CURRENT:
        return orientation.running_like(shape, guide)
    return orientation.oriented_like(shape, guide) if needs_orienting(shape, metric) else shape
