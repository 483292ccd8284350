"""SciPy's L-BFGS with a chosen first step, and the replay by which it resumes.

SciPy's L-BFGS cannot be stored, and starting it anew would lose its curvature and change the
result. But told the same costs and gradients again, it takes the same steps, in no time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from shapecomplex.progress import Journal
from shapecomplex.shapes.types import Array

Evaluate = Callable[[Array], tuple[float, Array]]
_MOST_BYTES = 2**30  # what a descent does beyond this is done again after an interruption
# Another processor rounds in its own way: the kernels in float32, and L-BFGS in float64.
_SAME_COST, _SAME_GRADIENT, _SAME_PLACE = 1e-4, 1e-2, 1e-6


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


class RecordedStep(NamedTuple):
    place: tuple[float, float]  # the length of the variables, and one projection of them
    cost: float
    gradient: Array


class Replay:
    """Of one descent. Whoever moves on to the next one empties the entry "trail"."""

    def __init__(self, journal: Journal) -> None:
        self._journal, self._count = journal, 0
        self._known: tuple[RecordedStep, ...] = journal.get("trail", ())
        self.retracing = bool(self._known)

    def along(self, evaluate: Evaluate) -> Evaluate:
        if not self._journal.is_kept:
            return evaluate
        return lambda x: self._step(evaluate, x)

    def _step(self, evaluate: Evaluate, x: Array) -> tuple[float, Array]:
        index, place = self._count, (float(np.linalg.norm(x)), float(x @ np.cos(np.arange(len(x)))))
        self._count += 1
        known = self._known[index] if index < len(self._known) else None
        if index and known and np.allclose(place, known.place, 0, _SAME_PLACE * place[0]):
            return known.cost, known.gradient
        cost, gradient = evaluate(x)
        # The first is always worked out, to see that the footprints are of this function.
        if not index and known and _agrees(known, cost, gradient):
            return known.cost, known.gradient
        self.retracing, self._known = False, self._known[:index]
        if self._count * gradient.nbytes <= _MOST_BYTES:
            self._known += (RecordedStep(place, float(cost), gradient),)
            self._journal.keep(trail=self._known)
        return cost, gradient


def _agrees(known: RecordedStep, cost: float, gradient: Array) -> bool:
    return bool(
        known.gradient.shape == gradient.shape
        and abs(known.cost - cost) <= _SAME_COST * abs(cost)
        and np.linalg.norm(known.gradient - gradient) <= _SAME_GRADIENT * np.linalg.norm(gradient)
    )
