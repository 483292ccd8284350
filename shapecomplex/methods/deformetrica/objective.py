"""A project's cost, how its template may move, and the L-BFGS that minimises it."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from shapecomplex.compute.held import Holdable
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.deformation.geodesic import Cascade, Deformation, Stage
from shapecomplex.methods.atlas.atlas import Atlas
from shapecomplex.methods.atlas.bayes import Penalty
from shapecomplex.methods.atlas.cost import SubjectCost, Term
from shapecomplex.methods.atlas.lbfgs import Replay, minimised
from shapecomplex.methods.atlas.objective import Objective, Scaling, State, TemplateShift
from shapecomplex.metrics.distances import Distance, distance_to, exact_distance
from shapecomplex.shapes.geometry import farthest_points, rows_of, stacked
from shapecomplex.shapes.types import Array, Complex

_MOST_CENTRES = 2000
_SPACING = 0.5  # in widths; Gaussians this close span all that a smoothed gradient can hold


class CostAsGiven(SubjectCost):
    def __init__(
        self, subject: Complex, template: Complex, terms: Mapping[str, Term], dimension: int
    ) -> None:
        rows, self._parts = rows_of(template), []
        for name, term in terms.items():
            if name in subject:
                distance = distance_to(subject[name], template[name], term.metric, term.width)
                distance = _in_plane(distance) if dimension == 2 else distance
                self._parts.append((name, rows[name], distance, 1 / (2 * term.noise**2)))


def _in_plane(distance: Distance) -> Distance:
    """A curve could gain length by leaving its plane, and rounding would start it off."""

    def flat(points: Array) -> tuple[float, Array]:
        value, gradient = distance(points)
        return value, gradient * np.array([1, 1, 0])

    return flat


def residuals(atlas: Atlas, momenta: Array, subjects: Holdable[Complex], workers: Workers) -> Array:
    """d² as (subjects, structures)."""

    def of(subject: Complex, own: Array) -> list[float]:
        shapes = atlas.deformed({GLOBAL: own})
        return [
            exact_distance(shapes[name], subject[name], term.metric, term.width)
            for name, term in atlas.terms.items()
        ]

    return np.array(workers.hold(subjects).map(of, momenta))


class SmoothShift(TemplateShift):
    """By a sum of Gaussians, as a Sobolev gradient moves it. One Euler step is such a sum."""

    def __init__(self, points: Array, width: float, weights: Array) -> None:
        deformation = Deformation(width, steps=1, scheme="euler")
        self.rows, self._weight = slice(None), 1.0
        self._stage, self._points = Stage(deformation), points
        self.control_points = farthest_points(points, _MOST_CENTRES, _SPACING * width)
        self.scaling = Scaling(deformation, self.control_points, points, weights, False)

    def pull_back(self, cascade: Cascade, by_points: Array) -> tuple[float, Array]:
        return 0.0, self.scaling.gradient(cascade.pull_back(by_points)[1][0].momenta)


class FreeShift(TemplateShift):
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


class PlainObjective(Objective):
    """In the momenta and positions themselves, so that the descent takes Deformetrica's path.

    The path decides the result: projects seldom run until they settle, and where the template's
    points are each free, the cost goes on falling as the template crumples.
    """

    def __init__(
        self,
        subjects: Holdable[SubjectCost],
        start: State,
        workers: Workers,
        heads: Sequence[TemplateShift],
        penalties: Mapping[str, Penalty],
        move_control_points: bool,
    ) -> None:
        super().__init__(
            subjects,
            start,
            {name: _Unscaled(len(own)) for name, own in start.control_points.items()},
            workers,
            heads=heads,
            penalties=penalties,
            move_control_points=move_control_points,
        )
        self._strides = {name: np.ones_like(own) for name, own in self._strides.items()}


class _Unscaled(Scaling):
    def __init__(self, count: int) -> None:
        self.diagonal = np.ones(count)

    def momenta(self, z: Array) -> Array:
        return z

    def gradient(self, by_momenta: Array) -> Array:
        return by_momenta


def descend_to(
    objective: Objective,
    iterations: int,
    tolerance: float,
    advance: Callable[[], None] = lambda: None,
    replay: Replay | None = None,
) -> tuple[State, list[float], bool]:
    """Until an iteration gains less than the share ``tolerance`` of the cost.

    Returns the state, the cost after each iteration, and whether it settled.
    """
    costs: list[float] = []

    def is_still() -> bool:
        return len(costs) > 1 and costs[-2] - costs[-1] <= tolerance * costs[-2]

    def stops_at(cost: float) -> bool:
        costs.append(cost)
        advance()
        return is_still()

    step = 1.0 if isinstance(objective, PlainObjective) else None
    found, first = minimised(
        replay.along(objective) if replay else objective,
        objective.size,
        iterations,
        stops_at,
        memory=10,
        trials=20,
        first_step=step,
    )
    settled = not costs or is_still() or len(costs) < iterations
    return objective.state(found), costs or [first], settled
