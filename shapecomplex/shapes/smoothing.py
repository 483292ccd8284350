"""Takes the zigzag of pixels and voxels out of a shape."""

import numpy as np
from scipy.sparse import csr_array, diags_array

from shapecomplex.shapes.topology import neighbours
from shapecomplex.shapes.types import Bundle, Shape

_SHRINK, _SWELL = 0.5, -0.52  # Taubin's two steps, which together keep the size


def smoothed(shape: Shape, passes: int) -> Shape:
    """The ends of curves stay where they are."""
    if passes == 0:
        return shape
    laplacian, points = _laplacian(shape), shape.points
    for _ in range(passes):
        points = points + _SHRINK * (laplacian @ points)
        points = points + _SWELL * (laplacian @ points)
    return shape.with_points(points)


def _laplacian(shape: Shape) -> csr_array:
    """From each point to the mean of its neighbours."""
    links = neighbours(shape)
    degree = links.sum(axis=1)
    moves = degree > (1 if isinstance(shape, Bundle) else 0)
    return diags_array(moves / np.maximum(degree, 1)) @ links - diags_array(moves * 1.0)
