"""Minimises a project's cost, by steps like Deformetrica's, and registers new subjects to it.

Nothing is aligned, smoothed, remeshed, reweighted or centred.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from shapecomplex.compute.held import Held, Holdable
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.deformation.geodesic import Cascade, Deformation, Stage
from shapecomplex.errors import InputError
from shapecomplex.methods.atlas import objective
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlas.bayes import Covariance, Penalty
from shapecomplex.methods.atlas.cost import SubjectCost
from shapecomplex.methods.atlas.objective import Objective, Replay, State, TemplateShift
from shapecomplex.methods.deformetrica.settings import ProjectSettings
from shapecomplex.methods.deformetrica.start import (
    CostAsGiven,
    Posterior,
    Start,
    residuals,
    variances_of,
    with_variances,
)
from shapecomplex.progress import Job, side_by_side
from shapecomplex.shapes.geometry import farthest_points, rows_of, stacked, unstacked
from shapecomplex.shapes.types import Array, Complex

_MOST_CENTRES = 2000
_SPACING = 0.5  # in widths; Gaussians this close span all that a smoothed gradient can hold
_IN_PLANE = 1e-4  # of the deformation's width
_WARM_UPS = (5, 5, 5)  # iterations
SHORT_ROUND = 10  # iterations between updates of the noise, and before control points move
_MEMORY, _LONG_MEMORY = 10, 30  # steps that L-BFGS remembers; the first is Deformetrica's
_MOST_FOR_LONG_MEMORY = 500_000  # variables; a remembered step takes 16 bytes for each


class SmoothShift(TemplateShift):
    """Moves the template by a sum of Gaussians (one Euler step), as a Sobolev gradient does."""

    def __init__(self, points: Array, width: float, weights: Array) -> None:
        deformation = Deformation(width, steps=1, scheme="euler")
        self.rows, self._weight = slice(None), 1.0
        self._stage, self._points = Stage(deformation), points
        self.control_points = farthest_points(points, _MOST_CENTRES, _SPACING * width)
        self.scaling = objective.Scaling(deformation, self.control_points, points, weights, False)

    def pull_back(self, cascade: Cascade, by_points: Array) -> tuple[float, Array]:
        return 0.0, self.scaling.gradient(cascade.pull_back(by_points)[1][0].momenta)


class FreeShift(TemplateShift):
    """Moves each point of the files freely. ``control_points`` only tells how many there are."""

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
        shifts: Sequence[TemplateShift],
        penalties: Mapping[str, Penalty],
        move_control_points: bool,
    ) -> None:
        unscaled = {name: _Unscaled(len(points)) for name, points in start.control_points.items()}
        super().__init__(
            subjects,
            start,
            unscaled,
            workers,
            heads=shifts,
            penalties=penalties,
            move_control_points=move_control_points,
        )
        self._strides = {name: np.ones_like(strides) for name, strides in self._strides.items()}

    @property
    def memory(self) -> int:
        """How many steps L-BFGS remembers.

        Unscaled momenta are ill-conditioned, so a longer memory gets further in as many
        iterations. A free template would only crumple sooner, and keeps Deformetrica's.
        """
        return _MEMORY if self._shifts or self.size > _MOST_FOR_LONG_MEMORY else _LONG_MEMORY


class _Unscaled(objective.Scaling):
    def __init__(self, count: int) -> None:
        self.diagonal = np.ones(count)

    def momenta(self, z: Array) -> Array:
        return z

    def gradient(self, by_momenta: Array) -> Array:
        return by_momenta


def descend_to(
    cost_function: Objective,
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

    step, memory = None, _MEMORY
    if isinstance(cost_function, PlainObjective):
        step, memory = 1.0, cost_function.memory
    evaluate = replay.along(cost_function) if replay else cost_function
    found, first = objective.minimised(
        evaluate,
        cost_function.size,
        iterations,
        stops_at,
        memory=memory,
        trials=20,
        first_step=step,
    )
    settled = not costs or is_still() or len(costs) < iterations
    return cost_function.state(found), costs or [first], settled


class Estimate(NamedTuple):
    fit: Fit
    squared: Array  # d², as (subjects, structures)
    # The two terms of the log-likelihood, as Deformetrica prints them.
    attachment: float
    regularity: float
    posterior: Posterior | None


def fit_project(
    given: Sequence[Complex], start: Start, settings: ProjectSettings, job: Job
) -> Estimate:
    (atlas, momenta, posterior), subjects = start, job.workers.hold(given)
    total = settings.iterations or settings.max_iterations
    if kept := job.journal.get("project"):
        atlas, momenta, costs, settled = kept
    else:
        job.report("Fitting", 0, total)
        if posterior and not momenta.any():
            atlas, momenta, _ = _off_rest(subjects, start, settings, job.workers)
        costs, settled = (), False
        job.journal.keep(project=(atlas, momenta, costs, settled))
    # A control point without momentum has no gradient, and no scale.
    waits = not (costs or settings.freeze_control_points or momenta.any() or is_plain(settings))
    done = count(len(costs) + 1)

    def advance() -> None:
        step = next(done)
        if not replay.retracing:  # which is so quick that the time left would be wrong
            job.report("Fitting", step, total)

    while len(costs) < total and not settled:
        most = min(total - len(costs), SHORT_ROUND if posterior or waits else total)
        replay = Replay(job.journal)
        state, found, settled = descend_to(
            _objective(subjects, Start(atlas, momenta, posterior), settings, job.workers),
            most,
            settings.convergence_tolerance,
            advance,
            replay,
        )
        template, momenta = unstacked(atlas.template, state.points), state.momenta[GLOBAL]
        atlas = replace(atlas, template=template, control_points=state.control_points)
        if posterior:
            found = [cost + posterior.cost_of_noise(variances_of(atlas)) for cost in found]
            squared = residuals(atlas, momenta, subjects, job.workers).sum(axis=0)
            atlas = with_variances(atlas, posterior.variances(squared))
            gain = costs[-1] - found[-1] if costs else np.inf
            settled &= bool(gain <= len(found) * settings.convergence_tolerance * found[-1])
        settled, waits = settled and not waits, False
        costs = (*costs, *found)
        job.journal.keep(project=(atlas, momenta, costs, settled), trail=())
    job.report("Fitting", total, total)
    end = Start(atlas, momenta, posterior)
    return assessed(subjects, end, settings, job.workers, costs, settled)


def _off_rest(
    subjects: Held[Complex], start: Start, settings: ProjectSettings, workers: Workers
) -> Start:
    """Where a Bayesian atlas begins. At rest, its weak prior has a narrow false minimum.

    So momenta are first fitted under αᵀKα, at the weight that it has once points move by a width.
    """
    atlas, momenta, posterior = start
    assert posterior
    weight = len(subjects) / posterior.deformation.width**2
    held = replace(settings, freeze_template=True, freeze_control_points=True)
    for iterations in _WARM_UPS:
        plain = Start(with_variances(atlas, weight * variances_of(atlas)), momenta, None)
        state = descend_to(_objective(subjects, plain, held, workers), iterations, 0.0)[0]
        momenta = state.momenta[GLOBAL]
        squared = residuals(atlas, momenta, subjects, workers).sum(axis=0)
        atlas = with_variances(atlas, posterior.variances(squared))
    return Start(atlas, momenta, posterior)


def assessed(
    subjects: Holdable[Complex],
    end: Start,
    settings: ProjectSettings,
    workers: Workers,
    costs: Sequence[float] = (),
    settled: bool = True,
) -> Estimate:
    """What an atlas and its momenta cost, by exact sums. That replaces the last of ``costs``."""
    atlas, momenta, posterior = end
    squared = residuals(atlas, momenta, subjects, workers)
    variances = posterior.variances(squared.sum(axis=0)) if posterior else variances_of(atlas)
    misfit = float((squared / variances).sum())
    if posterior:
        atlas = with_variances(atlas, variances)
        atlas = replace(atlas, priors={GLOBAL: posterior.prior}, learnt={GLOBAL: momenta})
        penalty = posterior(posterior.deformation, posterior.control_points, momenta)[0]
        penalty += posterior.cost_of_noise(variances)
        terms = -misfit / 2, posterior.regularity(momenta, variances, settings.dimension)
    else:
        penalty = float(np.vdot(momenta, atlas.kernel(GLOBAL) @ momenta))
        terms = -misfit, -penalty
    history = np.array([*costs[:-1], misfit + penalty])
    return Estimate(_unaligned(atlas, momenta, history, settled), squared, *terms, posterior)


def register_to_project(
    atlas: Atlas, subjects: Sequence[Complex], settings: ProjectSettings, job: Job
) -> Fit:
    """Registers each subject alone and as given, like the project's own subjects."""
    if settings.dimension == 2:
        _check_flat(subjects, _IN_PLANE * atlas.deformation.width)
    start, penalties = _state(atlas, np.zeros((1, *atlas.control_points[GLOBAL].shape))), {}
    if atlas.learnt:
        first = np.asarray(settings.control_points)
        kernel = atlas.deformation.matrix(first, first)
        penalties[GLOBAL] = Covariance(atlas.priors[GLOBAL], kernel, atlas.learnt[GLOBAL])
    scalings = objective.momenta_scalings(
        start, objective.point_stiffness(atlas.template, atlas.terms)
    )
    iterations = settings.iterations or settings.max_iterations

    def fit_one(shapes: Complex) -> tuple[State, list[float], bool]:
        cost = CostAsGiven(shapes, atlas.template, atlas.terms, settings.dimension)
        if is_plain(settings):
            cost_function: Objective = PlainObjective(
                [cost], start, Workers(1), [], penalties, False
            )
        else:
            cost_function = Objective([cost], start, scalings, Workers(1), penalties=penalties)
        return descend_to(cost_function, iterations, settings.convergence_tolerance)

    fits = job.map(fit_one, subjects, "Registering", "registered", workers=job.workers.anywhere)
    states, histories, settled = zip(*fits, strict=True)
    costs = side_by_side(histories).sum(axis=0)
    momenta = np.concatenate([state.momenta[GLOBAL] for state in states])
    return _unaligned(atlas, momenta, costs, all(settled))


def _check_flat(subjects: Sequence[Complex], limit: float) -> None:
    """The project's own shapes lost their z. Another's would count as a misfit that cannot fall."""
    for name, shape in (item for shapes in subjects for item in shapes.items()):
        if (height := np.abs(shape.points[:, 2]).max()) > limit:
            raise InputError(
                f'The project is 2-D and lies at z = 0, but a subject\'s "{name}" is up to '
                f"{height:.3g} mm off that plane. Set z to 0 in the new subjects' files."
            )


def _objective(
    subjects: Held[Complex], now: Start, settings: ProjectSettings, workers: Workers
) -> Objective:
    atlas, momenta, posterior = now
    template, state = atlas.template, _state(atlas, momenta)
    terms, moving = atlas.terms, not settings.freeze_control_points
    costs: Held[SubjectCost] = subjects.prepared(
        partial(CostAsGiven, template=template, terms=terms, dimension=settings.dimension)
    )
    penalties = {GLOBAL: posterior} if posterior else {}
    if is_plain(settings):
        shifts = [] if settings.freeze_template else [FreeShift(template, settings.file_points)]
        return PlainObjective(costs, state, workers, shifts, penalties, moving)
    weights = objective.point_stiffness(template, terms)
    width = None if settings.freeze_template else settings.sobolev_width
    return Objective(
        costs,
        state,
        objective.momenta_scalings(
            state, weights / (posterior.stiffening(momenta) if posterior else 1)
        ),
        workers,
        heads=[SmoothShift(state.points, width, len(subjects) * weights)] if width else [],
        penalties=penalties,
        move_control_points=moving and bool(momenta.any()),
    )


def is_plain(settings: ProjectSettings) -> bool:
    """Scaled variables serve where Deformetrica's own path is none to follow.

    It feeds L-BFGS a Sobolev gradient that is not the cost's, and judges a Bayesian step by a
    log-likelihood that lacks a term of its gradient.
    """
    return not settings.bayesian if settings.freeze_template else not settings.sobolev_width


def _state(atlas: Atlas, momenta: Array) -> State:
    return State(stacked(atlas.template), atlas.stages, atlas.control_points, {GLOBAL: momenta})


def _unaligned(atlas: Atlas, momenta: Array, costs: Array, settled: bool) -> Fit:
    return Fit(atlas, np.tile(np.eye(4), (len(momenta), 1, 1)), {GLOBAL: momenta}, costs, settled)
