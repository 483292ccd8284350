"""L-BFGS that stops by a project's tolerance, as Deformetrica's does."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from shapecomplex.compute.held import Holdable
from shapecomplex.compute.workers import Workers
from shapecomplex.models.atlas.bayes import Penalty
from shapecomplex.models.atlas.cost import SubjectCost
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
    origin = np.zeros(objective.size)
    first, slope = objective(origin)
    length = float(np.linalg.norm(slope)) / 2
    if first <= 0 or length**2 < 1e-12 * first:
        return objective.state(origin), [first], True
    # SciPy's first step has length one. In scaled variables, make that half of Newton's step.
    length, costs = 1.0 if isinstance(objective, PlainObjective) else length, [first]

    def scaled(x: Array) -> tuple[float, Array]:
        cost, gradient = objective(x * length) if x.any() else (first, slope)
        if not (np.isfinite(cost) and np.isfinite(gradient).all()):
            return 1e3, origin  # a wild trial step: the line search draws back
        return cost / first, gradient * (length / first)

    def is_still() -> bool:
        return len(costs) > 2 and costs[-2] - costs[-1] <= tolerance * costs[-2]

    def record(intermediate_result: OptimizeResult) -> None:
        costs.append(float(intermediate_result.fun * first))
        advance()
        if is_still():
            raise StopIteration

    options = {"maxiter": iterations, "maxcor": 10, "maxls": 20, "ftol": 0, "gtol": 0}
    found = minimize(scaled, origin, jac=True, method="L-BFGS-B", callback=record, options=options)
    settled = is_still() or len(costs) <= iterations
    return objective.state(found.x * length), costs[1:] or costs, settled
