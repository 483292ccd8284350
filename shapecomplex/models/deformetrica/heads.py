"""How a project's template may move. Unlike the head of our own atlas, neither costs anything."""

from collections.abc import Mapping

import numpy as np

from shapecomplex.deformation.cascade import Cascade, Stage
from shapecomplex.deformation.geodesic import Deformation
from shapecomplex.models.atlas.objective import Head
from shapecomplex.models.atlas.scaling import Scaling
from shapecomplex.shapes.geometry import farthest_points, rows_of, stacked
from shapecomplex.shapes.types import Array, Complex

_MOST_CENTRES = 2000
_SPACING = 0.5  # in widths; Gaussians this close span all that a smoothed gradient can hold


class SmoothHead(Head):
    """By a sum of Gaussians, as a Sobolev gradient moves it. One Euler step is such a sum."""

    def __init__(self, points: Array, width: float, weights: Array) -> None:
        deformation = Deformation(width, steps=1, scheme="euler")
        self.rows, self._weight = slice(None), 1.0
        self._stage, self._points = Stage(deformation), points
        self.control_points = farthest_points(points, _MOST_CENTRES, _SPACING * width)
        self.scaling = Scaling(deformation, self.control_points, points, weights, False)

    def pull_back(self, cascade: Cascade, by_points: Array) -> tuple[float, Array]:
        return 0.0, self.scaling.gradient(cascade.pull_back(by_points)[1][0].momenta)


class FreeHead(Head):
    """Each point of the files on its own. ``control_points`` only tells how many there are."""

    def __init__(self, template: Complex, file_points: Mapping[str, Array]) -> None:
        self.rows, self._points = slice(None), stacked(template)
        self._owners, count = np.empty(len(self._points), int), 0
        for name, rows in rows_of(template).items():
            self._owners[rows] = count + file_points[name]
            count += file_points[name].max() + 1
        self.control_points = np.zeros((count, 3))

    def cascade(self, z: Array) -> Cascade:
        return Cascade([], [], self._points + z[self._owners])

    def pull_back(self, cascade: Cascade, by_points: Array) -> tuple[float, Array]:
        gradient = np.zeros_like(self.control_points)
        np.add.at(gradient, self._owners, by_points)
        return 0.0, gradient
