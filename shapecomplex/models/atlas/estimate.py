"""Estimates the template, the control points and the momenta, in rounds of descent.

Short warm-up rounds bring the template close, each starting from the mesh that the one before
left. One long round then does the fit.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.compute.workers import Workers
from shapecomplex.deformation.cascade import Cascade
from shapecomplex.deformation.geodesic import steps_for
from shapecomplex.metrics.surface_distance import mean_distance
from shapecomplex.models.atlas.cost import SubjectCost, Term
from shapecomplex.models.atlas.defaults import stiffness
from shapecomplex.models.atlas.model import Atlas, Fit
from shapecomplex.models.atlas.objective import Head, Objective, State, descend, momenta_scalings
from shapecomplex.models.atlas.scaling import point_stiffness
from shapecomplex.models.atlas.untangle import untangled
from shapecomplex.models.progress import Preview, Report
from shapecomplex.shapes.crossings import crossings
from shapecomplex.shapes.geometry import stacked, unstacked
from shapecomplex.shapes.remeshing import remeshed
from shapecomplex.shapes.types import Array, Complex

COARSE_ITERATIONS = 10
_FLOW_ERROR = 0.005  # of the deformation width
_FEWEST_STEPS = 2
_LAST_ROUND = 4
_HEAD_WIDTH = 0.7  # of the deformation's; at half, the template wrinkles to gain area
_MOST_WARM_UPS = 4
_STILL = 0.1  # of the head's width: a warm-up that moves the template less is the last


def estimate(
    subjects: Sequence[Complex],
    atlas: Atlas,
    edges: Mapping[str, float],
    iterations: int,
    poses: Array,
    workers: Workers,
    report: Report,
    preview: Preview | None,
) -> Fit:
    """From a first atlas and aligned subjects. ``edges`` names the meshes that may be remeshed."""
    rounds = _Rounds(subjects, atlas, workers)
    levels = coarse_levels(subjects, atlas.template, atlas.terms, workers)
    total, done = iterations + COARSE_ITERATIONS * (len(levels) + 1), 0

    def advance(state: State) -> None:
        nonlocal done
        done += 1
        report("Fitting", done, total)
        if preview:
            preview(unstacked(rounds.template, state.points))

    report("Fitting", 0, total)
    for attempt, level in enumerate([*levels, *[atlas.terms] * _MOST_WARM_UPS], -len(levels)):
        total += COARSE_ITERATIONS * (attempt > 0)
        before = rounds.template
        rounds.compare_by(level)
        rounds.run(COARSE_ITERATIONS, advance)
        moved = max(mean_distance(before[name], shape) for name, shape in rounds.template.items())
        rounds.remesh(edges)
        if attempt >= 0 and moved < _STILL * rounds.head_width:
            break
    rounds.compare_by(atlas.terms)
    last = min(_LAST_ROUND, iterations // 4)
    costs, settled = rounds.run(iterations - last, advance)
    # The last round leaves the template alone, so that the fit is that of the untangled mesh.
    if last:
        costs += rounds.run(last, advance, reshape=False)[0]
    costs[-1:] = [rounds.cost()]
    report("Fitting", total, total)
    state = rounds.state
    atlas = replace(
        atlas, template=rounds.template, stages=state.stages, control_points=state.control_points
    )
    return Fit(atlas, np.linalg.inv(poses), state.momenta, np.array(costs), settled)


class _Rounds:
    def __init__(self, subjects: Sequence[Complex], atlas: Atlas, workers: Workers) -> None:
        self.template, self.state = atlas.template, at_rest(atlas, len(subjects))
        self._subjects, self._workers = subjects, workers
        self._allowed = crossings(atlas.template).keys()
        self.head_width = _HEAD_WIDTH * min(s.deformation.width for s in atlas.stages.values())
        self._terms: Mapping[str, Term] = {}
        self._costs: list[SubjectCost] = []

    def compare_by(self, terms: Mapping[str, Term]) -> None:
        self._terms, self._costs = terms, []  # frees the old grids first
        self._costs = self._workers.map(
            lambda s: SubjectCost(s, self.template, terms), self._subjects
        )

    def remesh(self, edges: Mapping[str, float]) -> None:
        """A start that lacked a thin tail has drawn it out of a few triangles."""
        for name, edge in edges.items():
            trial = self.template | {name: remeshed(self.template[name], edge)}  # type: ignore[arg-type]
            if crossings(trial).keys() <= self._allowed:
                self.template = trial
        self.state = replace(self.state, points=stacked(self.template))

    def run(
        self, iterations: int, advance: Callable[[State], None], reshape: bool = True
    ) -> tuple[list[float], bool]:
        weights = point_stiffness(self.template, self._terms)
        objective = Objective(
            self._costs,
            self.state,
            momenta_scalings(self.state, weights),
            self._workers,
            head=Head(self.state.points, self.head_width, weights, len(self._costs))
            if reshape
            else None,
            # A control point without momentum has no gradient, and no scale.
            move_control_points=any(m.any() for m in self.state.momenta.values()),
            centred=True,
        )
        self.state, costs, settled = descend(objective, iterations, advance)
        if reshape:
            points = untangled(self.template, self.state.points, self.head_width, self._allowed)
            self.template = unstacked(self.template, points)
            self.state = with_enough_steps(replace(self.state, points=points))
        return costs, settled

    def cost(self) -> float:
        state, stages = self.state, list(self.state.stages.values())
        return sum(
            self._workers.each(
                lambda i: self._costs[i](stages, state.parameters(i), state.points).cost,
                range(len(self._costs)),
            )
        )


def at_rest(atlas: Atlas, subjects: int) -> State:
    momenta = {name: np.zeros((subjects, *own.shape)) for name, own in atlas.control_points.items()}
    return State(stacked(atlas.template), atlas.stages, atlas.control_points, momenta)


def with_enough_steps(state: State) -> State:
    """Choose each deformation's Heun steps from the error on the most deformed subjects."""
    stages, order = dict(state.stages), list(state.stages.values())
    for index, (name, stage) in enumerate(state.stages.items()):
        momenta, control_points = state.momenta[name], state.control_points[name]
        speeds = np.linalg.norm(
            stage.deformation.matrix(control_points, control_points) @ momenta, axis=2
        )
        steps = _FEWEST_STEPS
        for subject in np.argsort(speeds.max(axis=1))[-4:]:
            parameters = state.parameters(subject)
            points = Cascade(order[:index], parameters[:index], state.points).points[stage.rows]
            tolerance = _FLOW_ERROR * stage.deformation.width
            steps = max(steps, steps_for(stage.deformation, points, parameters[index], tolerance))
        stages[name] = replace(stage, deformation=replace(stage.deformation, steps=steps))
    return replace(state, stages=stages)


def coarse_levels(
    subjects: Sequence[Complex], template: Complex, terms: Mapping[str, Term], workers: Workers
) -> list[dict[str, Term]]:
    """Wider metrics to go through first, where shapes start too far apart for the metric."""
    doublings = {}
    for name, term in terms.items():
        if term.width is not None:
            pairs = [(template[name].points, own[name].points) for own in subjects if name in own]
            gap = max(workers.each(lambda pair: _gap(*pair), pairs), default=0.0)
            doublings[name] = int(np.clip(np.ceil(np.log2(max(gap / term.width, 1e-9))), 0, 4))
    return [
        {
            name: _widened(template, name, term, min(level, doublings.get(name, 0)))
            for name, term in terms.items()
        }
        for level in range(max(doublings.values(), default=0), 0, -1)
    ]


def _gap(first: Array, second: Array) -> float:
    """How far apart the worse tenth of two shapes is."""
    first, second = (points[:: len(points) // 2000 + 1] for points in (first, second))
    gaps = KDTree(first).query(second)[0], KDTree(second).query(first)[0]
    return float(max(np.quantile(one_way, 0.9) for one_way in gaps))


def _widened(template: Complex, name: str, term: Term, doublings: int) -> Term:
    """The noise follows, so that a shift of 1 mm costs the same."""
    if term.width is None or doublings == 0:
        return term
    width = term.width * 2**doublings
    wide, narrow = (stiffness(template[name], term.metric, w) for w in (width, term.width))
    return replace(term, width=width, noise=term.noise * float(np.sqrt(wide / narrow)))
