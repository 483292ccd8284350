"""Where streamlines meet surfaces, as a density."""

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.shapes.geometry import point_masses, rows_of, stacked
from shapecomplex.shapes.streamlines import ends
from shapecomplex.shapes.types import Array, Bundle, Complex, Shape

_FAR = 2.0  # in widths; an end that is farther than this from every surface fades out
_REACH = 3.5  # in widths
_PERCENT_PER_CM2 = 1e4  # in a share per mm²


class EndDensity:
    """Each end spreads its streamline's share over the surfaces near it, by a Gaussian."""

    def __init__(self, surfaces: Mapping[str, Shape]) -> None:
        shapes: Complex = dict(surfaces)
        self._rows, self._tree = rows_of(shapes), KDTree(stacked(shapes))
        self._areas = np.concatenate([point_masses(shape) for shape in shapes.values()])

    def __call__(self, bundle: Bundle, width: float) -> dict[str, Array]:
        """By surface, at its points: the percentage of the streamlines that end per cm²."""
        tips = ends(bundle).reshape(-1, 3)
        shares = np.repeat(bundle.weights / bundle.weights.sum(), 2)
        pairs = KDTree(tips).sparse_distance_matrix(
            self._tree, _REACH * width, output_type="ndarray"
        )
        tip, point, kernel = pairs["i"], pairs["j"], np.exp(-((pairs["v"] / width) ** 2))
        covered = np.bincount(tip, kernel * self._areas[point], len(tips))
        heights = shares / np.maximum(covered, np.pi * width**2 * np.exp(-(_FAR**2)))
        density = _PERCENT_PER_CM2 * np.bincount(point, kernel * heights[tip], len(self._areas))
        return {name: density[rows] for name, rows in self._rows.items()}
