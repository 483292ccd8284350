"""EM over all subjects, with its M-step, and momentum wherever that lowers the cost."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import brentq

from shapecomplex.alignment.pose import nearest_rotation
from shapecomplex.compute.held import Holdable
from shapecomplex.compute.workers import Workers
from shapecomplex.methods.mixture import expectation
from shapecomplex.methods.mixture.expectation import Evidence, Place, Prepared
from shapecomplex.methods.mixture.mixture import Field, Region, Regions, Voxels
from shapecomplex.shapes.geometry import affine, apply
from shapecomplex.shapes.types import Array
from shapecomplex.stats.statistics import leading_axes

_EMPTY = 1e-3  # voxels; a component with less stays as it is
_CALM_ITERATIONS = 3
_LEAST_ITERATIONS = 10  # ν and κ take this long, however still the subjects are
_MOST_MOMENTUM = 0.85


class Limits(NamedTuple):
    """Without them, components would collapse onto the voxels' lattice or onto single values."""

    sigma: float  # the least
    value_sigma: float  # the least
    kappa: float  # the most


class PoseStep(NamedTuple):
    """At the scale a, the subject's expected log-likelihood is −A a²/2 + B a + C log a."""

    turn: Array
    axis_turn: Array
    start: Array  # this point goes
    end: Array  # to that
    a: float
    b: float
    c: float

    def scale(self, multiplier: float = 0.0) -> float:
        root = np.sqrt(self.b**2 + 4 * self.a * (self.c - multiplier))
        return float((self.b + root) / (2 * self.a))

    def matrix(self, scale: float) -> Array:
        return affine(scale * self.turn, self.end - scale * self.turn @ self.start)


def pose_step(evidence: Mapping[str, Evidence], regions: Regions, tied: bool) -> PoseStep:
    """Unless ``tied``, the axes turn on their own, or fibres that differ would turn the anatomy.

    Watson's term is convex in the rotation, so raising its tangent raises it too.
    """
    pairs = [(seen, regions[name]) for name, seen in evidence.items()]
    weights = np.concatenate([seen.sums.pulls / region.sigma**2 for seen, region in pairs])
    targets = np.concatenate([seen.targets for seen, _ in pairs])
    centres = np.concatenate([region.centres for _, region in pairs])
    start, end = weights @ targets / weights.sum(), weights @ centres / weights.sum()
    arms = (targets - start) * weights[:, None]
    by_position = (centres - end).T @ arms
    by_axes = sum(
        (2 * r.kappas * r.axes.T) @ np.einsum("jab,jb->ja", seen.scatters, r.axes)
        for seen, r in pairs
    )
    pulls = [by_position + by_axes] * 2 if tied else [by_position, by_axes]
    turn, axis_turn = (  # in a tie, no turn
        nearest_rotation(pull + (1e-6 * np.abs(pull).max() + 1e-300) * np.eye(3)) for pull in pulls
    )
    spread = np.vdot(arms, targets - start) + sum(s.within / r.sigma**2 for s, r in pairs)
    voxels = sum(seen.voxels for seen, _ in pairs)
    pull = np.vdot(turn, by_position)
    return PoseStep(turn, axis_turn, start, end, spread + 1e-9, pull, 3.0 * voxels)


def balanced_scales(steps: Sequence[PoseStep]) -> list[float]:
    """The best scales whose product is one, by a Lagrange multiplier."""

    def log_product(multiplier: float) -> float:
        return float(sum(np.log(max(step.scale(multiplier), 1e-9)) for step in steps))

    low, high = -max(step.a + abs(step.b) for step in steps), min(step.c for step in steps)
    if log_product(high) > 0:
        return [1.0] * len(steps)
    multiplier = brentq(log_product, low, high, xtol=1e-12)
    return [step.scale(multiplier) for step in steps]


def next_coefficients(
    evidence: Mapping[str, Evidence],
    coefficients: Array,
    regions: Mapping[str, Prepared],
    flexibility: float,
) -> Array:
    """Solves for the change, so that float32's rounding cannot move the fixed point."""
    hessian, gradient = np.eye(len(coefficients)), -coefficients
    for name, seen in evidence.items():
        prepared = regions[name]
        assert prepared.basis
        roots = np.sqrt(seen.sums.pulls + 1e-6)[:, None] * (flexibility / prepared.region.sigma)
        weighted = prepared.basis.at_centres * roots.astype(np.float32)
        gaps = roots * (
            seen.targets - prepared.region.centres - expectation.moves_of(prepared, coefficients)
        )
        hessian += weighted.T @ weighted
        gradient = gradient + weighted.T @ gaps.astype(np.float32)
    hessian += 1e-6 * hessian.max() * np.eye(len(hessian))  # more than the rounding
    return coefficients + cho_solve(cho_factor(hessian, check_finite=False), gradient)


def next_region(
    region: Region, evidence: Sequence[Evidence], displacements: Sequence[Array], limits: Limits
) -> Region:
    """``displacements`` are each subject's, of the centres."""
    masses, pulls, residuals, squares, logs = (
        np.sum([getattr(seen.sums, field) for seen in evidence], axis=0)
        for field in ("masses", "pulls", "residuals", "residual_squares", "logs")
    )
    alive, count = masses > _EMPTY, masses.sum()
    mass = np.where(alive, masses, np.inf)
    moved = zip(evidence, displacements, strict=True)
    pairs = [(seen, seen.targets - move - region.centres) for seen, move in moved]
    shift = sum(seen.sums.pulls[:, None] * gap for seen, gap in pairs)
    shift = shift / np.where(alive, pulls, np.inf)[:, None]
    spread = sum(seen.within + (seen.sums.pulls @ (gap - shift) ** 2).sum() for seen, gap in pairs)
    axes, leading = leading_axes(np.sum([seen.scatters for seen in evidence], axis=0))
    value_spread = max((squares - residuals**2 / mass).sum(), 0.0)
    return Region(
        region.centres + shift,
        np.where(alive[:, None], axes, region.axes),
        region.values + residuals / mass,
        np.maximum(masses / count, 1e-12),
        np.where(alive, expectation.next_dof(region.dof, pulls / mass, logs / mass), region.dof),
        np.where(
            alive, np.minimum(expectation.kappas_for(leading / mass), limits.kappa), region.kappas
        ),
        max(float(np.sqrt(spread / (3 * count))), limits.sigma),
        max(float(np.sqrt(value_spread / count)), limits.value_sigma),
    )


class SubjectStep:
    """The E-step. With a ``flexibility``, also the subject's next coefficients."""

    def __init__(self, regions: Regions, field: Field | None, flexibility: float | None) -> None:
        self._regions, self._field, self._flexibility = regions, field, flexibility
        self.prepared = {name: Prepared.of(region, field) for name, region in regions.items()}

    def __call__(self, subject: Voxels, place: Place) -> tuple[dict[str, Evidence], Array | None]:
        evidence = {
            n: _lean(seen)
            for n, seen in expectation.evidence_of(subject, place, self.prepared).items()
        }
        if self._flexibility is None:
            return evidence, None
        found = next_coefficients(evidence, place.coefficients, self.prepared, self._flexibility)
        return evidence, found

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker makes the basis again, which is far larger than the regions and the anchors."""
        field = self._field and (self._field.anchors.tobytes(), self._field.width)
        return _received, (self._regions, field, self._flexibility)


def _lean(seen: Evidence) -> Evidence:
    """Without the sums that its other fields were made of, which are nearly half of its bytes."""
    spent = np.empty(0)
    return replace(seen, sums=seen.sums._replace(gaps=spent, squares=spent, scatters=spent))


def _received(
    regions: Regions, field: tuple[bytes, float] | None, flexibility: float | None
) -> SubjectStep:
    return SubjectStep(regions, _known_field(*field) if field else None, flexibility)


@lru_cache(maxsize=2)
def _known_field(anchors: bytes, width: float) -> Field:
    """The same object in each iteration, since it keeps its whitening."""
    return Field(np.frombuffer(anchors).reshape(-1, 3), width)


@dataclass(frozen=True)
class State:
    regions: Regions
    poses: Array  # (subjects, 4, 4), into template space
    turns: Array  # (subjects, 3, 3), of the axes into template space
    coefficients: Array  # (subjects, anchors, 3), of the field

    @classmethod
    def at(cls, regions: Regions, poses: Array) -> "State":
        """With no displacement, and axes that turn as the points do."""
        turns = poses[:, :3, :3] / np.cbrt(np.linalg.det(poses))[:, None, None]
        return cls(regions, poses, turns, np.zeros((len(poses), 0, 3)))


class Expected(NamedTuple):
    state: State
    prepared: dict[str, Prepared]
    evidence: list[dict[str, Evidence]]
    cost: float  # the negative penalised log-likelihood, per voxel
    solved: list[Array]  # the next coefficients, if the E-step has found them on the way


class Descent(NamedTuple):
    state: State
    costs: list[float]
    settled: bool


class Stride(NamedTuple):
    """Where a descent stands between two iterations."""

    state: State
    plain: State  # as it would be without momentum
    held: Array  # as in Em
    costs: tuple[float, ...] = ()
    run: int = 0  # iterations since the momentum last failed
    still: int = 0  # calm iterations in a row


@dataclass(frozen=True)
class Em:
    """With a ``field`` the displacements are fitted, and otherwise the poses."""

    subjects: Holdable[Voxels]
    workers: Workers
    limits: Limits | None  # none where the template stays fixed
    align: str = "none"
    field: Field | None = None
    flexibility: float = 1.0
    tied: bool = False  # whether the axes turn with the pose, and so help to find it
    # The displacements whose Jacobians turn the axes. They are held for a level: if the axes
    # followed each step without a say in it, the steps would no longer lower the cost.
    held: Array | None = None

    def expect(self, state: State) -> Expected:
        subjects = self.workers.hold(self.subjects)
        # Solving at once is in vain where the momentum fails, but spares a cluster an exchange.
        solves = self.field is not None and subjects.is_remote
        step = SubjectStep(state.regions, self.field, self.flexibility if solves else None)
        held = state.coefficients if self.held is None else self.held
        places = list(map(Place, state.poses, state.turns, state.coefficients, held))
        found = subjects.map(step, places)
        evidence = [by_region for by_region, _ in found]
        solved = [solution for _, solution in found if solution is not None]
        each = [seen for by_region in evidence for seen in by_region.values()]
        penalty = (state.coefficients**2).sum() / (2 * self.flexibility**2)
        cost = penalty - sum(seen.sums.log_likelihood for seen in each)
        voxels = sum(seen.voxels for seen in each)
        return Expected(state, step.prepared, evidence, float(cost / voxels), solved)

    def maximise(self, expected: Expected) -> State:
        state, prepared, evidence, _, solved = expected
        if self.field:
            found = solved or self.workers.map(
                lambda pair: next_coefficients(*pair, prepared, self.flexibility),
                zip(evidence, state.coefficients, strict=True),
            )
            mean = np.mean(found, axis=0) if self.limits else 0.0  # the template takes it over
            state = replace(state, coefficients=np.array(found) - mean)
        elif self.align != "none":
            steps, turns = self._pose_steps(evidence, state.regions)
            state = replace(state, poses=steps @ state.poses, turns=turns @ state.turns)
            if self.limits:
                evidence = [
                    {name: seen.moved(step, turn) for name, seen in by_region.items()}
                    for by_region, step, turn in zip(evidence, steps, turns, strict=True)
                ]
        if self.limits is None:
            return state
        regions = {}
        for name, region in state.regions.items():
            rows = [k for k, by_region in enumerate(evidence) if name in by_region]
            moves = [expectation.moves_of(prepared[name], state.coefficients[k]) for k in rows]
            seen = [evidence[k][name] for k in rows]
            regions[name] = next_region(region, seen, moves, self.limits)
        return replace(state, regions=regions)

    def _pose_steps(
        self, evidence: Sequence[dict[str, Evidence]], regions: Regions
    ) -> tuple[Array, Array]:
        steps = [pose_step(by_region, regions, self.tied) for by_region in evidence]
        if self.align == "rigid":
            scales = [1.0] * len(steps)
        else:
            scales = balanced_scales(steps) if self.limits else [step.scale() for step in steps]
        poses = [step.matrix(scale) for step, scale in zip(steps, scales, strict=True)]
        return np.array(poses), np.array([step.axis_turn for step in steps])

    def descend(self, state: State, iterations: int, calm: float) -> Descent:
        """Until no subject moves by ``calm`` mm in an iteration any more."""
        return self.go_on(self.first_stride(state), iterations, calm)

    def first_stride(self, state: State) -> Stride:
        return Stride(state, state, state.coefficients if self.held is None else self.held)

    def go_on(
        self,
        at: Stride,
        iterations: int,
        calm: float,
        on_step: Callable[[Stride], None] = lambda _: None,
    ) -> Descent:
        """``iterations`` counts those that led to ``at``."""
        em = replace(self, subjects=self.workers.hold(self.subjects), held=at.held)
        expected = em.expect(at.state)
        while not self._has_settled(at) and len(at.costs) < iterations:
            before, plain = expected, em.maximise(expected)
            momentum = min(at.run / (at.run + 3), _MOST_MOMENTUM)
            expected, run = em.expect(_ahead(at.plain, plain, momentum, self.tied)), at.run + 1
            if momentum and expected.cost > before.cost:
                expected, run = em.expect(plain), 1
            still = at.still + 1 if _largest_move(before, expected.state) < calm else 0
            at = Stride(expected.state, plain, at.held, (*at.costs, expected.cost), run, still)
            on_step(at)
        return Descent(at.state, list(at.costs), self._has_settled(at))

    def _has_settled(self, at: Stride) -> bool:
        enough = len(at.costs) >= _LEAST_ITERATIONS or not self.limits
        return at.still >= _CALM_ITERATIONS and enough


def _ahead(last: State, now: State, momentum: float, tied: bool) -> State:
    if not momentum:
        return now

    def beyond(old: Array, new: Array) -> Array:
        return new + momentum * (new - old)

    middle, poses = next(iter(now.regions.values())).centres.mean(axis=0), []
    for old, new in zip(last.poses, now.poses, strict=True):
        step = new @ np.linalg.inv(old)
        scale = np.cbrt(np.linalg.det(step[:3, :3]))
        turn = nearest_rotation((1 - momentum) * np.eye(3) + momentum * step[:3, :3] / scale)
        linear, shift = scale**momentum * turn, momentum * (apply(step, middle) - middle)
        ahead = affine(linear, middle + shift - linear @ middle) @ new
        poses.append(new if np.array_equal(old, new) else ahead)
    regions = {
        name: replace(region, centres=beyond(last.regions[name].centres, region.centres))
        for name, region in now.regions.items()
    }
    if tied:
        return State.at(regions, np.array(poses))
    return State(regions, np.array(poses), now.turns, beyond(last.coefficients, now.coefficients))


def _largest_move(before: Expected, after: State) -> float:
    """The root mean square over a subject's components, apart from what all subjects share."""
    moves = []
    for prepared in before.prepared.values():
        some = slice(None, None, len(prepared.region.centres) // 100 + 1)
        if prepared.basis:
            change = after.coefficients - before.state.coefficients
            moves.append(prepared.basis.at_centres[some] @ change)
        else:
            steps = after.poses @ np.linalg.inv(before.state.poses) - np.eye(4)
            moves.append(np.array([apply(step, prepared.region.centres[some]) for step in steps]))
    joined = np.concatenate(moves, axis=1)
    joined -= joined.mean(axis=0) * (len(joined) > 1)
    each = np.sqrt((joined**2).sum(axis=2).mean(axis=1))
    # Among many subjects one always creeps, so a quarter of them may move half as much again.
    return float(max(np.quantile(each, 0.75), each.max() / 1.5))
