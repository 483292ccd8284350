"""SciPy's L-BFGS, from the origin, with a chosen first step and a rule of the caller's to stop."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from shapecomplex.shapes.types import Array

Evaluate = Callable[[Array], tuple[float, Array]]


def minimised(
    evaluate: Evaluate,
    size: int,
    iterations: int,
    stops_at: Callable[[float], bool],
    *,
    memory: int,
    trials: int,
    first_step: float | None = None,
) -> tuple[Array, float]:
    """The variables, and the cost at the origin. ``stops_at`` hears each iteration's cost.

    The first step is half of Newton's in scaled variables, unless its length is given.
    ``trials`` limits a line search.
    """
    origin = np.zeros(size)
    first, slope = evaluate(origin)
    length = float(np.linalg.norm(slope)) / 2
    if first <= 0 or length**2 < 1e-12 * first:
        return origin, first
    length = first_step or length  # SciPy's first step has length one

    def scaled(x: Array) -> tuple[float, Array]:
        cost, gradient = evaluate(x * length) if x.any() else (first, slope)
        if not (np.isfinite(cost) and np.isfinite(gradient).all()):
            return 1e3, origin  # a wild trial step: the line search draws back
        return cost / first, gradient * (length / first)

    def record(intermediate_result: OptimizeResult) -> None:
        if stops_at(float(intermediate_result.fun * first)):
            raise StopIteration

    options = {"maxiter": iterations, "maxcor": memory, "maxls": trials, "ftol": 0, "gtol": 0}
    found = minimize(scaled, origin, jac=True, method="L-BFGS-B", callback=record, options=options)
    return found.x * length, first
