"""Removes from the subjects' shapes what is an accident of how they were made."""

from collections.abc import Mapping

from shapecomplex.metrics.orientation import oriented_like
from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import with_unit_weight
from shapecomplex.shapes.types import Bundle, Complex, Shape, Surface


def prepared(shapes: Complex) -> Complex:
    """Surfaces face outward, and each bundle's weights sum to one. No point moves."""
    return {name: _prepared(shape) for name, shape in shapes.items()}


def _prepared(shape: Shape) -> Shape:
    if isinstance(shape, Surface):
        return topology.outward(shape)
    return with_unit_weight(shape) if isinstance(shape, Bundle) else shape


def needs_orienting(shape: Shape, metric: str) -> bool:
    """Currents see direction, and so does the mean of single curves."""
    if isinstance(shape, Surface):
        return metric == "current" and not topology.is_closed(shape)
    single = isinstance(shape, Bundle) and len(shape.weights) == 1
    return metric == "current" or (single and metric == "varifold")


def oriented(shapes: Complex, guides: Complex, metrics: Mapping[str, str]) -> Complex:
    """Aligned shapes, running the way that the guides do where it matters."""
    return {
        name: oriented_like(shape, guides[name]) if needs_orienting(shape, metrics[name]) else shape
        for name, shape in shapes.items()
    }
