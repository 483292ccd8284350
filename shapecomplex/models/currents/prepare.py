"""The subjects' shapes as the forward model takes them."""

import numpy as np

from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import cell_vectors
from shapecomplex.shapes.types import Complex, Shape, Surface


def prepared_currents(shapes: Complex) -> Complex:
    """Curves keep their weights, since the number of pieces says nothing. No point moves."""
    return {name: _consistent(own) for name, own in shapes.items()}


def _consistent(shape: Shape) -> Shape:
    """A closed surface faces outward, and an open one the way that most of it did."""
    if not isinstance(shape, Surface):
        return shape
    facing = topology.outward(shape)
    if topology.is_closed(shape) or np.vdot(cell_vectors(facing), cell_vectors(shape)) >= 0:
        return facing
    return topology.flipped(facing, np.ones(len(facing.triangles), bool))
