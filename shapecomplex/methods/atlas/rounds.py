"""Rounds of descent, and what may change between two of them."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence, Set
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.compute.held import Held
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.deformation.geodesic import Cascade, steps_for, undone
from shapecomplex.methods.atlas.atlas import Atlas, moved_by, restaged
from shapecomplex.methods.atlas.bayes import NoisePrior
from shapecomplex.methods.atlas.cost import Evaluation, SubjectCost, Term
from shapecomplex.methods.atlas.defaults import residual_dimensions
from shapecomplex.methods.atlas.first_atlas import pooled_template
from shapecomplex.methods.atlas.lbfgs import Replay
from shapecomplex.methods.atlas.objective import (
    Objective,
    State,
    TemplateShift,
    descend,
    evaluations,
    momenta_scalings,
    point_stiffness,
)
from shapecomplex.shapes.crossings import crossings
from shapecomplex.shapes.geometry import stacked, unstacked
from shapecomplex.shapes.remeshing import remeshed
from shapecomplex.shapes.types import Array, Bundle, Complex

_FLOW_ERROR = 0.005  # of the deformation width
_FEWEST_STEPS = 2
_HEAD_WIDTH = 0.7  # of the deformation's; at half, the template wrinkles to gain area


def untangled(before: Complex, after: Array, width: float, allowed: Set[tuple[str, str]]) -> Array:
    """Take the move back, smoothly and only where triangles have come to cut each other.

    The move is a diffeomorphism, but flat triangles only follow it at their corners.
    ``allowed`` are the pairs of structures that crossed from the start.
    """
    start = stacked(before)
    kept = np.ones(len(start))
    for attempt in range(16):
        points = after if attempt == 0 else start + kept[:, None] * (after - start)
        found = [
            rows
            for pair, rows in crossings(unstacked(before, points)).items()
            if pair not in allowed
        ]
        if not found:
            return points
        gaps = KDTree(points[np.concatenate(found)]).query(points)[0]
        kept *= 1 - min(0.15 * (attempt + 1), 1.0) * np.exp(
            -((gaps / width / (1 + attempt / 4)) ** 2)
        )
    return start


class Estimates(NamedTuple):
    """All that one round hands to the next."""

    template: Complex
    state: State
    terms: dict[str, Term]


class Rounds:
    def __init__(
        self, subjects: Sequence[Complex], atlas: Atlas, noises: Collection[str], workers: Workers
    ) -> None:
        self.template, self.state = atlas.template, at_rest(atlas, len(subjects))
        self.terms, self._priors = atlas.terms, atlas.priors
        self._subjects, self._workers = subjects, workers
        self._held = workers.hold(subjects)
        self._allowed = crossings(atlas.template).keys()
        self.head_width = _HEAD_WIDTH * min(s.deformation.width for s in atlas.stages.values())
        self._noises = {
            name: NoisePrior(
                atlas.terms[name].noise,
                sum(name in own for own in subjects)
                * residual_dimensions(atlas.template[name], atlas.terms[name].width),
                atlas.priors[GLOBAL].variance,
            )
            for name in noises
        }
        self._level: Mapping[str, Term] = {}
        self._costs: Held[SubjectCost] = workers.hold([])
        self.compared = atlas.template  # the template for which the costs were set up

    @property
    def estimates(self) -> Estimates:
        return Estimates(self.template, self.state, self.terms)

    def go_on_from(self, estimates: Estimates) -> None:
        self.template, self.state, self.terms = estimates

    def compare_by(self, coarse: Mapping[str, Term] | None, like: Complex | None = None) -> None:
        """By a coarse level, or else by the atlas's own terms. ``like`` is an earlier template."""
        self._costs = self._workers.hold([])  # frees the old grids first
        self._level, self.compared = coarse or self.terms, like or self.template
        self._costs = self._held.prepared(
            partial(SubjectCost, template=self.compared, terms=self._level)
        )

    def update_noise(self) -> float:
        """To its closed form. Returns the largest relative change."""
        if not self._noises:
            return 0.0
        found, before = [own.squared for own in self._evaluations()], self.terms
        self.terms = before | {
            name: replace(before[name], noise=prior.best(sum(own.get(name, 0) for own in found)))
            for name, prior in self._noises.items()
        }
        self.compare_by(None)
        return max(abs(self.terms[name].noise / before[name].noise - 1) for name in before)

    def remesh(self, edges: Mapping[str, float]) -> None:
        """A start that lacked a thin tail has drawn it out of a few triangles."""
        for name, edge in edges.items():
            trial = self.template | {name: remeshed(self.template[name], edge)}  # type: ignore[arg-type]
            if crossings(trial).keys() <= self._allowed:
                self._adopt(trial)

    def pool_again(self, names: Collection[str], tolerance: float) -> None:
        """From the subjects pulled back: as they came, they make a template that is too wide."""
        for name in names:
            widths = self.terms[name].width
            assert isinstance(widths, tuple)
            found = self._workers.map(partial(self._pulled_back, name), range(len(self._subjects)))
            pooled = pooled_template([own for own in found if own], widths, tolerance)
            self._adopt(self.template | {name: pooled})

    def _pulled_back(self, name: str, subject: int) -> Bundle | None:
        if not isinstance(bundle := self._subjects[subject].get(name), Bundle):
            return None
        cascade = zip(self.state.stages.values(), self.state.parameters(subject), strict=True)
        moving = [pair for pair in cascade if name in moved_by(pair[0], self.template)]
        stages, parameters = zip(*moving, strict=True)
        return bundle.with_points(undone(stages, parameters, bundle.points))

    def _adopt(self, template: Complex) -> None:
        stages = restaged(self.state.stages, self.template, template)
        self.template = template
        self.state = replace(self.state, points=stacked(template), stages=stages)

    def run(
        self,
        iterations: int,
        advance: Callable[[State], None],
        reshape: bool = True,
        replay: Replay | None = None,
    ) -> tuple[list[float], bool]:
        weights = point_stiffness(self.template, self._level)
        objective = Objective(
            self._costs,
            self.state,
            momenta_scalings(self.state, weights),
            self._workers,
            heads=self._heads(weights) if reshape else (),
            penalties=self._priors,
            # A control point without momentum has no gradient, and no scale.
            move_control_points=any(m.any() for m in self.state.momenta.values()),
            centred=True,
        )
        self.state, costs, settled = descend(objective, iterations, advance, replay)
        if reshape:
            points = untangled(self.template, self.state.points, self.head_width, self._allowed)
            self.template = unstacked(self.template, points)
            self.state = with_enough_steps(replace(self.state, points=points))
        return [cost + self._cost_of_noise() for cost in costs], settled

    def _heads(self, weights: Array) -> list[TemplateShift]:
        """One for the grey matter, and one for what each white deformation moves."""
        points = self.state.points
        sliding = [own.moves for own in self.state.stages.values() if own.moves is not None]
        rest = np.setdiff1d(np.arange(len(points)), np.concatenate([[], *sliding]))
        return [
            TemplateShift(points, self.head_width, weights, len(self._costs), rows)
            for rows in (rest, *sliding)
        ]

    def cost(self) -> float:
        state = self.state
        penalty = sum(
            prior(state.stages[n].deformation, state.control_points[n], state.momenta[n])[0]
            for n, prior in self._priors.items()
        )
        return sum(own.cost for own in self._evaluations()) + penalty + self._cost_of_noise()

    def _cost_of_noise(self) -> float:
        return sum(prior.cost(self.terms[name].noise) for name, prior in self._noises.items())

    def _evaluations(self) -> Iterator[Evaluation]:
        return evaluations(self._costs, self.state, not self._priors)


def next_round(left: int, longest: int) -> int:
    """The first of the fewest rounds, all about as long, that take the iterations that are left."""
    return -(-left // -(-left // longest))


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
