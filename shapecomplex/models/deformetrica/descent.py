"""L-BFGS that stops by a project's tolerance, as Deformetrica's does."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from shapecomplex.compute.held import Holdable
from shapecomplex.compute.workers import Workers
from shapecomplex.models.atlas.bayes import Penalty
from shapecomplex.models.atlas.cost import SubjectCost
from shapecomplex.models.atlas.lbfgs import minimised
from shapecomplex.models.atlas.objective import Head, Objective, State
from shapecomplex.models.atlas.scaling import Scaling
from shapecomplex.shapes.types import Array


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
        heads: Sequence[Head],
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
        objective, objective.size, iterations, stops_at, memory=10, trials=20, first_step=step
    )
    settled = not costs or is_still() or len(costs) < iterations
    return objective.state(found), costs or [first], settled
