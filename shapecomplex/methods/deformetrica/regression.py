"""Deformetrica's geodesic regression: one path from t0, and Σ_visits d²/σ² + αᵀKα.

The path has evenly spaced nodes to each side of t0, and a visit lies on the line between two.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from math import floor

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.deformation.geodesic import Cascade, Deformation, Geodesic, Parameters, Stage
from shapecomplex.methods.atlas import objective
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlas.cost import Evaluation, SubjectCost
from shapecomplex.methods.atlas.objective import Objective, Replay, State
from shapecomplex.methods.deformetrica import fit as atlases
from shapecomplex.methods.deformetrica.settings import ProjectSettings
from shapecomplex.methods.deformetrica.start import CostAsGiven
from shapecomplex.metrics.distances import exact_distance
from shapecomplex.progress import Job
from shapecomplex.shapes.geometry import stacked, unstacked
from shapecomplex.shapes.types import Array, Complex


@dataclass(frozen=True)
class Nodes:
    """The times at which the path is worked out."""

    t0: float
    first: float
    last: float
    concentration: int  # steps per unit of time

    @classmethod
    def of(cls, settings: ProjectSettings) -> "Nodes":
        ages = settings.ages.values()
        t0 = float(np.mean([*ages])) if settings.t0 is None else settings.t0
        return cls(t0, min(ages), max(ages), settings.concentration)

    def steps_to(self, end: float) -> int:
        return int(abs(end - self.t0) * self.concentration + 0.5)

    @property
    def times(self) -> Array:
        back, on = (np.linspace(self.t0, e, self.steps_to(e) + 1) for e in (self.first, self.last))
        return np.r_[back[::-1], on[1:]]

    def around(self, time: float, path: Deformation) -> Iterator[tuple[float, list[Stage], float]]:
        """For the nodes beside a time: the weight, the stage to there if any, and its duration."""
        ends = (self.first, self.last) if time < self.t0 else (self.last, self.first)
        if (end := next(filter(self.steps_to, ends), None)) is None:
            yield 1.0, [], 0.0
            return
        step = (end - self.t0) / self.steps_to(end)
        low = max(floor(place := round((time - self.t0) / step, 9)), 0)
        for node, weight in ((low, low + 1 - place), (low + 1, place - low)):
            # Only the path's very last step is of rk2's own kind.
            inside = path.scheme == "rk2" and node != self.steps_to(end)
            part = replace(path, steps=node, scheme="heun" if inside else path.scheme)
            if weight:
                yield weight, [Stage(part)] * bool(node), node * step


def _parts(
    nodes: Nodes, time: float, path: Deformation, parameters: Parameters, points: Array
) -> list[tuple[float, float, Cascade]]:
    found = []
    for weight, stages, length in nodes.around(time, path):
        scaled = [Parameters(parameters.control_points, length * parameters.momenta)] * len(stages)
        found.append((weight, length, Cascade(stages, scaled, points)))
    return found


@dataclass(frozen=True, kw_only=True)
class Regression(Fit):
    """Each visit's momenta are the rate times its time from t0."""

    nodes: Nodes
    times: Array  # of the visits
    rate: Array

    def moved(self, time: float, points: Array) -> Array:
        parameters = Parameters(self.atlas.control_points[GLOBAL], self.rate)
        parts = _parts(self.nodes, time, self.atlas.deformation, parameters, points)
        return np.sum([weight * cascade.points for weight, _, cascade in parts], axis=0)

    def at(self, time: float) -> Complex:
        return unstacked(self.atlas.template, self.moved(time, stacked(self.atlas.template)))

    def fitted(self, subject: int) -> Complex:
        return self.at(self.times[subject])

    def terms(self, visits: Sequence[Complex]) -> tuple[float, float]:
        """The misfit by exact sums, and αᵀKα."""
        misfit = 0.0
        for given, fitted in zip(visits, map(self.at, self.times), strict=True):
            for name, term in self.atlas.terms.items():
                squared = exact_distance(fitted[name], given[name], term.metric, term.width)
                misfit += squared / (2 * term.noise**2)
        return misfit, float(np.vdot(self.rate, self.atlas.kernel(GLOBAL) @ self.rate))


class VisitsCost(SubjectCost):
    """All the visits, as the one subject of an objective."""

    def __init__(self, visits: Sequence[Complex], atlas: Atlas, settings: ProjectSettings) -> None:
        each = (CostAsGiven(v, atlas.template, atlas.terms, settings.dimension) for v in visits)
        self._visits = list(zip(settings.ages.values(), each, strict=True))
        self._nodes = Nodes.of(settings)

    def __call__(
        self,
        stages: Sequence[Stage],
        parameters: Sequence[Parameters],
        points: Array,
        energy: bool = True,
    ) -> Evaluation:
        path, (given,) = stages[0].deformation, parameters
        cost, (by_control_points, by_momenta) = Geodesic(replace(path, steps=1), given).energy()
        by_points = np.zeros_like(points)
        for time, visit in self._visits:
            parts = _parts(self._nodes, time, path, given, points)
            moved = np.sum([weight * cascade.points for weight, _, cascade in parts], axis=0)
            misfit, by_moved, _ = visit.misfit(moved)
            cost += misfit
            for weight, length, cascade in parts:
                by_start, by_stage = cascade.pull_back(weight * by_moved)
                by_points += by_start
                for gradient in by_stage:
                    by_control_points = by_control_points + gradient.control_points
                    by_momenta = by_momenta + length * gradient.momenta
        return Evaluation(cost, by_points, [Parameters(by_control_points, by_momenta)], {})


def fit_regression(
    visits: Sequence[Complex], atlas: Atlas, rate: Array, settings: ProjectSettings, job: Job
) -> Regression:
    nodes, times, total = (
        Nodes.of(settings),
        np.array([*settings.ages.values()]),
        settings.iterations,
    )
    done, cost = count(1), VisitsCost(visits, atlas, settings)
    state = State(stacked(atlas.template), atlas.stages, atlas.control_points, {GLOBAL: rate[None]})

    def descended(
        state: State, most: int, replay: Replay | None
    ) -> tuple[State, list[float], bool]:
        def advance() -> None:
            job.report("Fitting", min(next(done), total), total)

        around = _objective(cost, state, atlas, times - nodes.t0, settings)
        return atlases.descend_to(around, most, settings.convergence_tolerance, advance, replay)

    job.report("Fitting", 0, total)
    costs: list[float] = []
    # A control point without momentum has no gradient, and no scale.
    if not (settings.freeze_control_points or rate.any() or atlases.is_plain(settings)):
        state, costs, _ = descended(state, min(atlases.SHORT_ROUND, total), None)
    settled = False
    if len(costs) < total:
        state, more, settled = descended(state, total - len(costs), Replay(job.journal))
        costs += more
    job.report("Fitting", total, total)
    template, rate = unstacked(atlas.template, state.points), state.momenta[GLOBAL][0]
    fit = Regression(
        replace(atlas, template=template, control_points=state.control_points),
        np.tile(np.eye(4), (len(times), 1, 1)),
        {GLOBAL: np.multiply.outer(times - nodes.t0, rate)},
        np.array(costs),
        settled,
        nodes=nodes,
        times=times,
        rate=rate,
    )
    return replace(fit, costs=np.array([*costs[:-1], sum(fit.terms(visits))]))


def _objective(
    cost: VisitsCost, state: State, atlas: Atlas, offsets: Array, settings: ProjectSettings
) -> Objective:
    moving, alone = not settings.freeze_control_points, Workers(1)
    if atlases.is_plain(settings):
        free = [atlases.FreeShift(atlas.template, settings.file_points)]
        return atlases.PlainObjective(
            [cost], state, alone, free * (not settings.freeze_template), {}, moving
        )
    assert settings.sobolev_width
    weights = objective.point_stiffness(atlas.template, atlas.terms)
    return Objective(
        [cost],
        state,
        objective.momenta_scalings(state, offsets @ offsets * weights),
        alone,
        heads=[atlases.SmoothShift(state.points, settings.sobolev_width, len(offsets) * weights)],
        move_control_points=moving and bool(state.momenta[GLOBAL].any()),
    )
