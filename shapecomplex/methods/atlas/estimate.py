"""Estimates the template, the control points and the momenta, in rounds of descent.

Short warm-up rounds bring the template close, each starting from the mesh that the one before
left. One long round then does the fit, or several if the noise is estimated between them.
"""

from collections.abc import Callable, Collection, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.compute.held import Held
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL, TWO_WIDTH
from shapecomplex.deformation.geodesic import Cascade, quickest, steps_for, undone
from shapecomplex.errors import InputError
from shapecomplex.methods.atlas import defaults, objective
from shapecomplex.methods.atlas.atlas import Atlas, Fit, moved_by, restaged
from shapecomplex.methods.atlas.bayes import NoisePrior, Penalty
from shapecomplex.methods.atlas.cost import SubjectCost, Term
from shapecomplex.methods.atlas.defaults import COARSE_ITERATIONS
from shapecomplex.methods.atlas.first_atlas import pooled_template
from shapecomplex.methods.atlas.objective import (
    Objective,
    Pace,
    Replay,
    Scaling,
    State,
    TemplateShift,
)
from shapecomplex.methods.atlas.pooling import Pooling
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.metrics.surface_distance import mean_distance
from shapecomplex.progress import Job
from shapecomplex.shapes.crossings import crossings
from shapecomplex.shapes.geometry import stacked, sums_by, unstacked
from shapecomplex.shapes.remeshing import remeshed
from shapecomplex.shapes.types import Array, Bundle, Complex

_FLOW_ERROR = 0.005  # of the deformation width
_FEWEST_STEPS = 2
_PROBES, _MOST_PROBES = (
    300,
    5000,
)  # points at which the error is found: of a descent, and of a result
_SHIFT_WIDTH = 0.7  # of the deformation's; at half, the template wrinkles to gain area
_WARM_UP, _LAST_ROUND = 8, 3  # iterations
_MOST_WARM_UPS = 4
_STILL = 0.1  # of the template shift's width: a warm-up that moves the template less is the last
_BETWEEN_UPDATES = 20  # iterations between two updates of the noise
_SAME_NOISE = 0.01
_SAME_COST = 0.02  # of a finished fit, as it was stored and as it is worked out again


def untangled(before: Complex, after: Array, width: float, allowed: Set[tuple[str, str]]) -> Array:
    """Take the move back, smoothly and only where triangles have come to cut each other.

    The move is a diffeomorphism, but flat triangles only follow it at their corners.
    ``allowed`` are the pairs of structures that crossed from the start.
    """
    start = stacked(before)
    kept = np.ones(len(start))
    for attempt in range(16):
        points = after if attempt == 0 else start + kept[:, None] * (after - start)
        crossed = crossings(unstacked(before, points))
        found = [rows for pair, rows in crossed.items() if pair not in allowed]
        if not found:
            return points
        gaps = KDTree(points[np.concatenate(found)]).query(points)[0]
        nearness = np.exp(-((gaps / width / (1 + attempt / 4)) ** 2))
        kept *= 1 - min(0.15 * (attempt + 1), 1.0) * nearness
    return start


class Estimates(NamedTuple):
    """All that one round hands to the next."""

    template: Complex
    state: State
    terms: dict[str, Term]


class Rounds:
    def __init__(
        self,
        subjects: Sequence[Complex],
        atlas: Atlas,
        noises: Collection[str],
        workers: Workers,
        convergence: float = objective.SETTLED,
    ) -> None:
        self.template, self.state = atlas.template, at_rest(atlas, len(subjects))
        self.terms, self._priors = atlas.terms, atlas.priors
        self._subjects, self._workers = subjects, workers
        self._held = workers.hold(subjects)
        self._allowed = crossings(atlas.template).keys()
        self._finest = min(stage.deformation.finest for stage in atlas.stages.values())
        self.shift_width, self._convergence = _SHIFT_WIDTH * self._finest, convergence
        self._noises: dict[str, NoisePrior] = {}
        for name in noises:
            term, count = atlas.terms[name], sum(name in subject for subject in subjects)
            dimensions = count * defaults.residual_dimensions(atlas.template[name], term.width)
            self._noises[name] = NoisePrior(term.noise, dimensions, atlas.priors[GLOBAL].variance)
        self._level: Mapping[str, Term] = {}
        self._costs: Held[SubjectCost] = workers.hold([])
        self._valued: tuple[Any, Any, list[tuple[float, dict[str, float]]]] = None, None, []
        self.compared = atlas.template  # the template for which the costs were set up

    @property
    def estimates(self) -> Estimates:
        return Estimates(self.template, self.state, self.terms)

    def compare_by(self, coarse: Mapping[str, Term] | None, like: Complex | None = None) -> None:
        """Sets up the costs, by ``coarse`` terms or the final. ``like`` is an earlier template."""
        self._costs = self._workers.hold([])  # frees the old grids first
        self._valued = None, None, []
        self._level, self.compared = coarse or self.terms, like or self.template
        cost_of = partial(SubjectCost, template=self.compared, terms=self._level)
        self._costs = self._held.prepared(cost_of)

    def update_noise(self) -> float:
        """Sets each free noise to its closed form. Returns the largest relative change."""
        if not self._noises:
            return 0.0
        found, before = [squared for _, squared in self._values()], self.terms
        self.terms = before | {
            name: replace(before[name], noise=prior.best(sum(d2.get(name, 0) for d2 in found)))
            for name, prior in self._noises.items()
        }
        self.compare_by(None)
        return max(abs(self.terms[name].noise / before[name].noise - 1) for name in before)

    def remesh(self, edges: Mapping[str, float]) -> None:
        """Evens out triangles, since a start that lacked a thin tail draws it out of a few."""
        for name, edge in edges.items():
            trial = self.template | {name: remeshed(self.template[name], edge)}  # type: ignore[arg-type]
            if crossings(trial).keys() <= self._allowed:
                self._adopt(trial)

    def pool_again(self, names: Collection[str], tolerance: float) -> None:
        """Pools bundles from the subjects pulled back: as they came, the template is too wide."""
        for name in names:
            widths = self.terms[name].width
            assert isinstance(widths, tuple)
            found = self._workers.map(partial(self._pulled_back, name), range(len(self._subjects)))
            pooled = pooled_template([bundle for bundle in found if bundle], widths, tolerance)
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
        advance: Callable[[Array], None],
        reshape: bool = True,
        replay: Replay | None = None,
        first: bool = False,
        exact: bool = False,
    ) -> tuple[list[float], bool]:
        """``advance`` gets the template's points after each iteration.

        An ``exact`` round takes the stored time steps, as one that leaves the template alone does.
        """
        whole, costs = self.state, self._costs
        start, weights = whole, self._stiffness(self._level)
        pooling = Pooling.of(self.template, self._level, self._finest) if reshape else None
        if pooling:
            start, weights = pooling.state(whole, self.template), sums_by(pooling.owner, weights)
            costs = costs.prepared(pooling.cost)
        set_up = [partial(objective.scaling_of, start, weights, name) for name in start.stages] + [
            partial(TemplateShift, start.points, self.shift_width, weights, len(costs), rows)
            for rows in _rows_to_shift(start) * reshape
        ]
        made: list[Any] = self._workers.map(lambda make: make(), set_up)
        shifts = made[len(start.stages) :]
        cost_function = Objective(
            costs,
            start,
            dict(zip(start.stages, made, strict=False)),
            self._workers,
            heads=shifts,
            penalties=self._priors,
            # A control point without momentum has no gradient, and no scale.
            move_control_points=not first and any(m.any() for m in whole.momenta.values()),
            centred=True,
            paces=self._workers.map(
                partial(pace_of, start, exact or not reshape), range(len(costs))
            ),
        )

        def on_iteration(state: State) -> None:
            moves = state.points - start.points
            advance(whole.points + moves.take(pooling.owner, axis=0) if pooling else state.points)

        convergence = self._convergence if reshape else objective.SETTLED
        self.state, found, settled = objective.descend(
            cost_function, iterations, on_iteration, replay, convergence
        )
        if pooling:
            points = whole.points.copy()
            for shift, rows in zip(shifts, _rows_to_shift(whole), strict=True):
                points[rows] = shift.carried(points[rows])
            self.state = replace(self.state, points=points, stages=whole.stages)
        if reshape:
            points = untangled(self.template, self.state.points, self.shift_width, self._allowed)
            self.template = unstacked(self.template, points)
            self.state = with_enough_steps(replace(self.state, points=points), self._workers)
        # Pooled points leave out a part of the cost, which hardly changes in a round.
        rest = self.cost() - found[-1] if pooling and found else self._cost_of_noise()
        return [cost + rest for cost in found], settled

    def _stiffness(self, terms: Mapping[str, Term]) -> Array:
        def of_one(name: str) -> Array:
            return objective.point_stiffness({name: self.template[name]}, terms)

        return np.concatenate(self._workers.map(of_one, self.template))

    def bring_near(self, levels: Mapping[int, Sequence[Mapping[str, Term]]]) -> None:
        """Takes the few subjects who lie far off through coarse levels of their own."""
        if not levels:
            return
        scalings = objective.momenta_scalings(self.state, self._stiffness(self.terms))
        rest = replace(self.state, momenta={n: m[:1] for n, m in self.state.momenta.items()})

        def near(subject: int) -> State:
            return through(levels[subject], self._subjects[subject], self.template, rest, scalings)

        momenta = {name: own.copy() for name, own in self.state.momenta.items()}
        for subject, state in zip(levels, self._workers.map(near, levels), strict=True):
            for name, own in momenta.items():
                own[subject] = state.momenta[name][0]
        centred = {name: own - own.mean(axis=0) for name, own in momenta.items()}
        self.state = replace(self.state, momenta=centred)

    def cost(self) -> float:
        state = self.state
        penalty = sum(
            prior(state.stages[n].deformation, state.control_points[n], state.momenta[n])[0]
            for n, prior in self._priors.items()
        )
        of_subjects = sum(cost for cost, _ in self._values())
        return of_subjects + penalty + self._cost_of_noise()

    def _cost_of_noise(self) -> float:
        return sum(prior.cost(self.terms[name].noise) for name, prior in self._noises.items())

    def _values(self) -> list[tuple[float, dict[str, float]]]:
        """Each subject's cost and d², under the stored steps."""
        state, energy = self.state, not self._priors
        if self._valued[0] is not state or self._valued[1] is not self._costs:
            stages, points = list(state.stages.values()), state.points
            found = self._costs.map(
                lambda cost, parameters: cost.value(stages, parameters, points, energy),
                [state.parameters(subject) for subject in range(len(self._costs))],
            )
            self._valued = state, self._costs, found
        return self._valued[2]


def _rows_to_shift(state: State) -> list[Array]:
    """The template has one shift for the grey matter, and one for each white deformation."""
    sliding = [stage.moves for stage in state.stages.values() if stage.moves is not None]
    return [np.setdiff1d(np.arange(len(state.points)), np.concatenate([[], *sliding])), *sliding]


def through(
    levels: Sequence[Mapping[str, Term]],
    subject: Complex,
    template: Complex,
    state: State,
    scalings: Mapping[str, Scaling],
    penalties: Mapping[str, Penalty] | None = None,
) -> State:
    """One subject's state after a short descent under each level's terms."""
    for terms in levels:
        cost, paces = SubjectCost(subject, template, terms), [pace_of(state, False, 0)]
        around = Objective([cost], state, scalings, Workers(1), penalties=penalties, paces=paces)
        state = objective.descend(around, COARSE_ITERATIONS)[0]
    return state


def next_round(left: int, longest: int) -> int:
    """The next round's length, if ``left`` iterations are split evenly, up to ``longest`` each."""
    return -(-left // -(-left // longest))


def at_rest(atlas: Atlas, subjects: int) -> State:
    momenta = {n: np.zeros((subjects, *points.shape)) for n, points in atlas.control_points.items()}
    return State(stacked(atlas.template), atlas.stages, atlas.control_points, momenta)


def pace_of(state: State, exact: bool, subject: int) -> Pace:
    """The time steps of one subject's descent, so that a wild one does not set those of all.

    An ``exact`` descent takes the stored steps where they cost little more.
    """
    pace = []
    for stage, parameters in zip(state.stages.values(), state.parameters(subject), strict=True):
        stored, points = stage.deformation, state.points[stage.rows]
        own = replace(stored, scheme="ralston", steps=1)
        if parameters.momenta.any():
            some = points[:: len(points) // _PROBES + 1]
            own = quickest(stored, some, parameters, _FLOW_ERROR * stored.finest)
        pace.append(stored if exact and stored.velocities <= 2 * own.velocities else own)
    return pace


def with_enough_steps(state: State, workers: Workers | None = None) -> State:
    """Choose each deformation's Heun steps from the error on the most deformed subjects."""
    stages, order = dict(state.stages), list(state.stages.values())

    def needed(index: int, subject: int) -> int:
        stage, parameters = order[index], state.parameters(subject)
        points = Cascade(order[:index], parameters[:index], state.points).points[stage.rows]
        some, tolerance = (
            points[:: len(points) // _MOST_PROBES + 1],
            _FLOW_ERROR * stage.deformation.finest,
        )
        return steps_for(stage.deformation, some, parameters[index], tolerance)

    for index, (name, stage) in enumerate(state.stages.items()):
        momenta, control_points = state.momenta[name], state.control_points[name]
        kernel = stage.deformation.matrix(control_points, control_points)
        speeds = np.linalg.norm(kernel @ momenta, axis=2)
        fastest = np.argsort(speeds.max(axis=1))[-4:]
        steps = max(_FEWEST_STEPS, *(workers or Workers(1)).map(partial(needed, index), fastest))
        stages[name] = replace(stage, deformation=replace(stage.deformation, steps=steps))
    return replace(state, stages=stages)


class FreeParameters(NamedTuple):
    """What a fit may change, besides positions and momenta."""

    edges: Mapping[str, float]  # of the meshes that may be remeshed
    pooled: Collection[str]  # the bundles whose template may be pooled again
    noises: Collection[str]  # the structures whose noise is estimated


@dataclass(frozen=True)
class Position:
    """Where a fit stands between two rounds."""

    estimates: Estimates
    warm_ups: int = 0  # that are done, the coarse ones included
    warm: bool = False
    compared: Complex | None = None  # Rounds.compared, after a long round
    inherited: int = 0  # the iterations of the finished fit that this one extends
    spent: int = 0  # the iterations that long rounds were allowed, with the inherited ones
    costs: tuple[float, ...] = ()
    settled: bool = False
    calm: bool = False  # the noise has settled too
    steps: int = 0  # as the progress counts them

    @classmethod
    def from_momenta(cls, atlas: Atlas, momenta: dict[str, Array]) -> "Position":
        """Past the warm-ups."""
        state = State(stacked(atlas.template), atlas.stages, atlas.control_points, momenta)
        return cls(Estimates(atlas.template, state, atlas.terms), warm=True)

    @classmethod
    def after(cls, fit: Fit, allowed: int) -> "Position":
        """Where to go on from a finished fit that was ``allowed`` so many iterations."""
        at, costs = cls.from_momenta(fit.atlas, fit.momenta), tuple(fit.costs.tolist())
        return replace(at, inherited=allowed, spent=allowed, costs=costs, steps=allowed)


def estimate(
    subjects: Sequence[Complex],
    atlas: Atlas,
    free: FreeParameters,
    settings: AtlasSettings,
    poses: Array,
    job: Job,
    start: Position | None = None,
) -> Fit:
    """Fits aligned subjects from a first atlas, or goes on from the journal or from ``start``."""
    iterations, is_finer = settings.iterations, atlas.deformation.kernel == TWO_WIDTH
    stage = "Fitting at the finer width" if is_finer else "Fitting"
    rounds = Rounds(subjects, atlas, free.noises, job.workers, settings.convergence)
    at: Position = job.journal.get("position") or start or Position(rounds.estimates)
    rounds.template, rounds.state, rounds.terms = at.estimates
    done, total = at.steps, iterations + max(_WARM_UP * at.warm_ups, at.steps - at.spent)

    def run(count: int, reshape: bool = True) -> tuple[list[float], bool]:
        replay = Replay(job.journal)

        def advance(points: Array) -> None:
            nonlocal done
            done += 1
            if not replay.retracing:  # which is so quick that the time left would be wrong
                job.report(stage, min(done, total), total)
                if job.preview:
                    job.preview(unstacked(rounds.template, points))

        return rounds.run(
            count, advance, reshape, replay, not (at.warm or at.warm_ups), at.inherited > 0
        )

    def reach(**changes: Any) -> None:
        nonlocal at
        at = replace(at, estimates=rounds.estimates, steps=done, **changes)
        job.journal.keep(position=at, trail=())

    levels: Sequence[Mapping[str, Term]] = ()
    if not at.warm:
        known: defaults.Stiffnesses = {}
        needs = job.workers.map(partial(defaults.doublings, atlas.template, atlas.terms), subjects)
        levels_for = partial(
            defaults.levels_of, template=atlas.template, terms=atlas.terms, known=known
        )
        levels = job.journal.once("levels", lambda: levels_for(defaults.usual_doublings(needs)))
        if not at.warm_ups:
            far = (i for i, own in enumerate(needs) if max(own.values(), default=0) > len(levels))
            rounds.bring_near({i: levels_for(needs[i])[: -len(levels) or None] for i in far})
    if done or job.journal.get("trail"):
        job.report("Resuming", 0, 1)
    else:
        job.report(stage, 0, total + _WARM_UP * (len(levels) + 1))
    while not at.warm:
        attempt = at.warm_ups - len(levels)
        total = iterations + _WARM_UP * (len(levels) + 1 + max(attempt, 0))
        before = rounds.template
        rounds.compare_by(levels[attempt] if attempt < 0 else None)
        run(_WARM_UP)
        pairs = [(before[name], shape) for name, shape in rounds.template.items()]
        moved = max(job.workers.map(lambda pair: mean_distance(*pair), pairs))
        if attempt >= 0:
            rounds.update_noise()
        rounds.remesh(free.edges)
        if attempt <= 0:
            rounds.pool_again(free.pooled, settings.tolerance)
        still = attempt >= bool(free.pooled) and moved < _STILL * rounds.shift_width
        reach(warm_ups=at.warm_ups + 1, warm=still or attempt + 1 >= _MOST_WARM_UPS)

    rounds.compare_by(None, at.compared)
    if at is start and at.costs:
        _check_same_cost(rounds.cost(), at.costs[-1])
    last = min(_LAST_ROUND, (iterations - at.inherited) // 4)
    while not at.calm and (left := iterations - last - at.spent) > 0:
        count = next_round(left, _BETWEEN_UPDATES) if free.noises or is_finer else left
        found, settled = run(count)
        calm = rounds.update_noise() < _SAME_NOISE and settled
        spent, history = at.spent + count, (*at.costs, *found)
        reach(compared=rounds.compared, spent=spent, costs=history, settled=settled, calm=calm)
    costs = list(at.costs)
    # The last round leaves the template alone, so that the fit is that of the untangled mesh.
    if last:
        costs += run(last, reshape=False)[0]
    costs[-1:] = [rounds.cost()]
    job.report(stage, total, total)
    state = rounds.state
    atlas = replace(
        atlas,
        template=rounds.template,
        terms=rounds.terms,
        stages=state.stages,
        control_points=state.control_points,
        learnt={name: state.momenta[name] for name in atlas.priors},
    )
    return Fit(atlas, np.linalg.inv(poses), state.momenta, np.array(costs), at.settled)


def _check_same_cost(now: float, stored: float) -> None:
    """Raises if they differ: the costs of two different models would pass for one descent."""
    if abs(now - stored) > _SAME_COST * abs(stored) + 1e-6:
        raise InputError(
            f"The finished fit cannot be extended: it ended at a cost of {stored:.4g}, but its "
            f"cost here is {now:.4g}, so it was made in another way. Fit it again from the start."
        )
