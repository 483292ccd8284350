"""The whole cost as a function of one preconditioned vector, and its descent by L-BFGS.

Near a fit, moving each point by u costs about ½ Σ uᵀWu, where W is stiff across the shape and
soft along it. With J = K(points, control points), the Hessian in the momenta is then JᵀWJ + 2K.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.blas import strmm
from scipy.linalg.lapack import strtri
from scipy.optimize import OptimizeResult, minimize

from shapecomplex.compute.held import Held, Holdable
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation.geodesic import Cascade, Deformation, Parameters, Stage
from shapecomplex.methods.atlas.bayes import Penalty
from shapecomplex.methods.atlas.cost import Evaluation, SubjectCost, Term
from shapecomplex.methods.atlas.defaults import stiffness
from shapecomplex.progress import Journal
from shapecomplex.shapes import geometry
from shapecomplex.shapes.geometry import boxes_of, farthest_points, sums_by
from shapecomplex.shapes.types import Array, Bundle, Complex, Shape, Surface

Evaluate = Callable[[Array], tuple[float, Array]]
Pace = Sequence[Deformation]  # one subject's, with the time steps that it needs, by stage
_MOST_BYTES = 2**30  # what a descent does beyond this is done again after an interruption
# Another processor rounds in its own way: the kernels in float32, and L-BFGS in float64.
_SAME_COST, _SAME_GRADIENT, _SAME_PLACE = 1e-4, 1e-2, 1e-6
_SOFT = 0.05  # the stiffness along a shape, against that across it
_RIDGE = 0.01  # of the mean diagonal; holds back momenta that only cancel each other
_MOST_DIRECTED = 1200  # control points; beyond, one matrix serves all three coordinates
_ROWS_AT_ONCE, _MOST_POINTS = 2048, 600
_TEMPLATE_STEPS = 2  # any smooth invertible map will do, so this one need not be accurate
_MOST_TEMPLATE_CONTROL_POINTS = 2000
# Within a round, reshaping the template costs this share of what the same deformation would cost
# every subject. That keeps its points from drifting along it, and it from wrinkling.
_RELUCTANCE = 0.1
SETTLED = 2e-4  # the relative gain per iteration, over the last few, at which a descent stops
_PATIENCE = 4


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
    """L-BFGS from zero. Returns the minimiser and the first cost. ``stops_at`` gets each cost.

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
    """Records one descent in the journal's "trail", which the caller empties before the next.

    SciPy's L-BFGS cannot be stored, and starting it anew would lose its curvature and change the
    result. But told the same costs and gradients again, it takes the same steps, in no time.
    """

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
        # The first is always worked out, to see that the recorded steps are of this function.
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


def point_stiffness(template: Complex, terms: Mapping[str, Term]) -> Array:
    """W, as (points, 3, 3)."""
    parts = []
    for name, shape in template.items():
        term = terms[name]
        weight = stiffness(shape, term.metric, term.width) / term.noise**2
        parts.append(_directions(shape, term) * weight)
    return np.concatenate(parts)


def _directions(shape: Shape, term: Term) -> Array:
    """Matrices whose traces sum to one."""
    if term.metric == "landmark":
        return np.tile(np.eye(3) / (3 * len(shape.points)), (len(shape.points), 1, 1))
    axes, masses = geometry.unit(geometry.cell_vectors(shape)), geometry.cell_masses(shape)
    outer = axes[:, :, None] * axes[:, None, :]
    across = outer if isinstance(shape, Surface) else (np.eye(3) - outer) / 2
    blend = (across + _SOFT * np.eye(3)) / (1 + 3 * _SOFT)
    found = geometry.to_points(shape, blend * (masses / masses.sum())[:, None, None])
    if isinstance(shape, Bundle) and isinstance(term.width, tuple):
        # A path resists in two directions, and each end in three.
        shares = np.array([2, 3, 3]) / np.square(term.width)
        path, *ends = shares / shares.sum()
        found *= path
        for share, rows in zip(ends, (shape.offsets[:-1], shape.offsets[1:] - 1), strict=True):
            at_end = share * shape.weights / shape.weights.sum() / 3
            found[rows] += at_end[:, None, None] * np.eye(3)
    return found


def _merged(points: Array, weights: Array, size: float) -> tuple[Array, Array]:
    """Points much closer than the width move as one, so those of a fine mesh are pooled."""
    if len(points) <= _MOST_POINTS:
        return points, weights
    owner = boxes_of(points, size)
    return sums_by(owner, points) / np.bincount(owner)[:, None], sums_by(owner, weights)


class Scaling:
    """momenta = L⁻ᵀ z, where L Lᵀ is the Hessian. It acts on arrays (..., control points, 3)."""

    def __init__(
        self,
        deformation: Deformation,
        control_points: Array,
        points: Array,
        weights: Array,
        directed: bool = True,
    ) -> None:
        count = len(control_points)
        points, weights = _merged(points, weights, deformation.finest / 2.5)
        axes = 3 if directed and count <= _MOST_DIRECTED else 1
        if axes == 1:
            weights = np.trace(weights, axis1=1, axis2=2)[:, None, None] / 2
        # The ridge is far above float32's rounding, in which all this takes half the time.
        hessian: Array = np.zeros((axes, count, axes, count), np.float32)
        unit = max(np.abs(weights).max(initial=0.0), 1.0)
        weights = np.where(np.abs(weights) > 1e-12 * unit, weights / unit, 0).astype(np.float32)
        for start in range(0, len(points), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            reach = _flushed(deformation.matrix(points[rows], control_points))
            for a, b in zip(*np.tril_indices(axes), strict=True):
                hessian[a, :, b] += reach.T @ (reach * weights[rows, a, b, None])
        kernel = _flushed(deformation.matrix(control_points, control_points))
        for axis in range(axes):
            hessian[axis, :, axis] += np.float32(2 / unit) * kernel
            # Without this floor, the factor's products would be denormal, and slow.
            hessian[axis, :, axis] += 1e-9 * hessian[axis, :, axis].max()
        hessian = hessian.reshape(count * axes, -1)
        self.diagonal = unit * hessian.diagonal().reshape(axes, count).mean(axis=0, dtype=float)
        hessian *= np.float32(unit / self.diagonal.mean())
        hessian[np.diag_indices(len(hessian))] += _RIDGE
        factor = cholesky(hessian.T, overwrite_a=True, check_finite=False)
        self._inverse, self._unit = (
            strtri(factor, overwrite_c=True)[0],
            self.diagonal.mean() ** -0.5,
        )

    def momenta(self, z: Array) -> Array:
        return self._times(z, transposed=True)

    def gradient(self, by_momenta: Array) -> Array:
        return self._times(by_momenta, transposed=False)

    def _times(self, array: Array, transposed: bool) -> Array:
        rows, scale = array.swapaxes(-1, -2), np.abs(array).max(initial=0.0) or 1.0
        columns = (rows / scale).astype(np.float32, order="C").reshape(-1, len(self._inverse)).T
        product = strmm(1.0, self._inverse, columns, trans_a=not transposed, overwrite_b=True)
        found = product.T.reshape(rows.shape).swapaxes(-1, -2)
        return np.multiply(found, scale * self._unit, dtype=np.float64, order="C")


def _flushed(kernel: Array) -> Array:
    """In float32, without the entries whose products would be denormal, which is slow."""
    kernel = kernel.astype(np.float32)
    return kernel * (kernel > 1e-9)


@dataclass(frozen=True)
class State:
    """All that is estimated. The dicts are by the name of the deformation."""

    points: Array  # the template's, stacked
    stages: dict[str, Stage]
    control_points: dict[str, Array]
    momenta: dict[str, Array]  # (subjects, control points, 3)

    def parameters(self, subject: int) -> list[Parameters]:
        return [Parameters(self.control_points[n], self.momenta[n][subject]) for n in self.stages]


def evaluations(
    costs: Held[SubjectCost], state: State, energy: bool, paces: Sequence[Pace] = ()
) -> Iterator[Evaluation]:
    stages, points = list(state.stages.values()), state.points

    def evaluate(cost: SubjectCost, parameters: list[Parameters], pace: Pace) -> Evaluation:
        own = [Stage(each, stage.moves) for each, stage in zip(pace, stages, strict=False)]
        return cost(own or stages, parameters, points, energy)

    parameters = [state.parameters(subject) for subject in range(len(costs))]
    return costs.each(evaluate, parameters, paces or [()] * len(costs))


def scaling_of(state: State, weights: Array, name: str) -> Scaling:
    stage, control_points = state.stages[name], state.control_points[name]
    return Scaling(stage.deformation, control_points, state.points[stage.rows], weights[stage.rows])


def momenta_scalings(state: State, weights: Array) -> dict[str, Scaling]:
    return {name: scaling_of(state, weights, name) for name in state.stages}


class TemplateShift:
    """The template's own shape: one more deformation, of a finer width, shared by all.

    It acts on ``rows`` of the points. What slides in the subjects needs a shift of its own.
    """

    def __init__(
        self,
        points: Array,
        width: float,
        weights: Array,
        subjects: int,
        rows: Array | slice = slice(None),
    ) -> None:
        self.rows, self._weight = rows, _RELUCTANCE * subjects
        points, weights = points[rows], weights[rows]
        self._stage, self._points = Stage(Deformation(width, steps=_TEMPLATE_STEPS)), points
        self.control_points = farthest_points(points, _MOST_TEMPLATE_CONTROL_POINTS, 0.75 * width)
        # Undirected, or sliding along the shape would be cheap, and would spoil the triangles.
        self.scaling = Scaling(
            self._stage.deformation, self.control_points, points, weights / _RELUCTANCE, False
        )

    def cascade(self, z: Array) -> Cascade:
        self._latest = Parameters(self.control_points, self.scaling.momenta(z) / self._weight**0.5)
        return Cascade([self._stage], [self._latest], self._points)

    def carried(self, points: Array) -> Array:
        """Other points, moved as the latest cascade moved its own."""
        return self._stage.deformation.apply(points, self._latest)

    def pull_back(self, cascade: Cascade, by_points: Array) -> tuple[float, Array]:
        """The shift's own cost, and the whole gradient in its variables."""
        ((energy, by_energy),) = cascade.energies()
        by_momenta = cascade.pull_back(by_points[self.rows])[1][0].momenta
        by_momenta += self._weight * by_energy.momenta
        return self._weight * energy, self.scaling.gradient(by_momenta) / self._weight**0.5


class Objective:
    """The cost around a state, in scaled variables that start at zero.

    With ``centred``, the subjects' momenta keep their sum, so a template that starts at their
    centre stays there. ``heads`` are the TemplateShifts: without any, the template is fixed.
    ``penalties``, by deformation, take the place of αᵀKα, and ``paces`` that of the stages' steps.
    """

    def __init__(
        self,
        subjects: Holdable[SubjectCost],
        start: State,
        scalings: Mapping[str, Scaling],
        workers: Workers,
        *,
        heads: Sequence[TemplateShift] = (),
        penalties: Mapping[str, Penalty] | None = None,
        move_control_points: bool = False,
        centred: bool = False,
        paces: Sequence[Pace] = (),
    ) -> None:
        self._subjects, self._start, self._scalings = workers.hold(subjects), start, scalings
        self._shifts, self._centred, self._paces = heads, centred, paces
        self._penalties = penalties or {}
        self._shapes: dict[tuple[str, str | int], tuple[int, ...]] = {
            ("momenta", name): m.shape for name, m in start.momenta.items()
        }
        self._strides: dict[str, Array] = {}
        if move_control_points:
            for name, points in start.control_points.items():
                self._shapes["control points", name] = points.shape
                self._strides[name] = _strides(start, name, scalings[name])
        for index, shift in enumerate(heads):
            self._shapes["template", index] = shift.control_points.shape
        self._ends = np.cumsum([np.prod(shape) for shape in self._shapes.values()])
        self.size = int(self._ends[-1])
        self.latest = start  # the state that was last evaluated

    def state(self, x: Array) -> State:
        return self._unpack(x)[0]

    def __call__(self, x: Array) -> tuple[float, Array]:
        state, shaping = self._unpack(x)
        self.latest = state
        cost, by_points = 0.0, np.zeros_like(state.points)
        by = {key: np.zeros(shape) for key, shape in self._shapes.items()}
        found = evaluations(self._subjects, state, not self._penalties, self._paces)
        for i, evaluation in enumerate(found):
            cost += evaluation.cost
            by_points += evaluation.by_points
            for name, gradient in zip(state.stages, evaluation.by_stage, strict=True):
                by["momenta", name][i] = gradient.momenta
                if name in self._strides:
                    by["control points", name] += gradient.control_points * self._strides[name]
        for name, penalty in self._penalties.items():
            deformation = state.stages[name].deformation
            value, gradient = penalty(deformation, state.control_points[name], state.momenta[name])
            cost += value
            by["momenta", name] += gradient.momenta
            if name in self._strides:
                by["control points", name] += gradient.control_points * self._strides[name]
        for name, scaling in self._scalings.items():
            by["momenta", name] = scaling.gradient(self._centre(by["momenta", name]))
        for index, shift in enumerate(self._shifts):
            reluctance, by["template", index] = shift.pull_back(shaping[index], by_points)
            cost += reluctance
        return cost, np.concatenate([part.ravel() for part in by.values()])

    def _centre(self, by_subject: Array) -> Array:
        return by_subject - by_subject.mean(axis=0) if self._centred else by_subject

    def _unpack(self, x: Array) -> tuple[State, list[Cascade]]:
        parts = zip(self._shapes.items(), np.split(x, self._ends[:-1]), strict=True)
        z = {key: part.reshape(shape) for (key, shape), part in parts}
        start = self._start
        momenta = {
            name: start.momenta[name] + self._centre(scaling.momenta(z["momenta", name]))
            for name, scaling in self._scalings.items()
        }
        control_points = start.control_points | {
            name: start.control_points[name] + strides * z["control points", name]
            for name, strides in self._strides.items()
        }
        shaping = [shift.cascade(z["template", index]) for index, shift in enumerate(self._shifts)]
        points = start.points.copy() if shaping else start.points
        for shift, cascade in zip(self._shifts, shaping, strict=True):
            points[shift.rows] = cascade.points
        state = replace(start, points=points, control_points=control_points, momenta=momenta)
        return state, shaping


def _strides(state: State, name: str, scaling: Scaling) -> Array:
    """Moving a control point by one width acts like changing its momentum by its own size."""
    width = state.stages[name].deformation.finest
    strength = (state.momenta[name] ** 2).sum(axis=(0, 2)) / width**2
    curvature = (strength + strength.mean() + 1e-4) * (scaling.diagonal + scaling.diagonal.mean())
    return 1 / np.sqrt(curvature)[:, None]


def descend(
    objective: Objective,
    iterations: int,
    on_iteration: Callable[[State], None] | None = None,
    replay: Replay | None = None,
    convergence: float = SETTLED,
) -> tuple[State, list[float], bool]:
    """L-BFGS. Returns the state, the cost after each iteration, and whether it settled."""
    costs: list[float] = []

    def stops_at(cost: float) -> bool:
        costs.append(cost)
        if on_iteration:
            on_iteration(objective.latest)
        return _settled(costs, convergence)

    evaluate = replay.along(objective) if replay else objective
    found = minimised(evaluate, objective.size, iterations, stops_at, memory=20, trials=8)[0]
    settled = not costs or _settled(costs, convergence) or len(costs) < iterations
    return objective.state(found), costs, settled


def _settled(costs: Sequence[float], convergence: float) -> bool:
    gain = costs[-1 - _PATIENCE] - costs[-1] if len(costs) > _PATIENCE else None
    return gain is not None and gain < _PATIENCE * convergence * costs[-1]
