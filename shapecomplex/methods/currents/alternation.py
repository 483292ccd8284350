"""Alternates between registering the template to the subjects, and estimating it anew."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from shapecomplex.compute.held import Holdable
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.deformation.geodesic import Deformation, Diffeomorphism, Parameters
from shapecomplex.methods.atlas import objective
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlas.cost import SubjectCost, Term, path_width
from shapecomplex.methods.atlas.defaults import COARSE_ITERATIONS
from shapecomplex.methods.atlas.estimate import next_round, with_enough_steps
from shapecomplex.methods.atlas.objective import Objective, Replay, State
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.metrics.currents import compress, field_of
from shapecomplex.progress import Job
from shapecomplex.shapes.diracs import current_of, drawn, summed
from shapecomplex.shapes.geometry import stacked
from shapecomplex.shapes.types import Array, Complex, Current, Shape

_STEPS, _RIDGE = 8, 1e-3  # of conjugate gradients, and of their preconditioner
_ROUND = 10  # iterations of registration between two estimates of the template
_SETTLED = 0.005  # the share of the cost that a round must gain


class Observed(NamedTuple):
    """One structure of one subject, in template space."""

    shape: Shape
    warp: Diffeomorphism


def mean_template(currents: Sequence[Current], width: float, tolerance: float) -> Current:
    return compress(summed(currents, np.full(len(currents), 1 / len(currents))), width, tolerance)


def next_template(
    template: Current,
    subjects: Holdable[Observed],
    width: float,
    tolerance: float,
    workers: Workers,
) -> Current:
    """The template that fits the warped subjects best, at new places or at its old ones.

    The mean of the subjects pulled back is the backward model's template. It only proposes the
    places: the vectors are the forward model's.
    """
    backward = workers.hold(subjects).map(lambda seen: seen.warp.inverse.moved(seen.shape))
    starts = mean_template(backward, width, tolerance), template
    found = [least_squares(start, subjects, width, workers) for start in starts]
    return min(found, key=lambda pair: pair[1])[0]


def least_squares(
    start: Current, subjects: Holdable[Observed], width: float, workers: Workers
) -> tuple[Current, float]:
    """Vectors at the start's points that lower Σ |φ(template) − subject|².

    Returns the current, and that sum less a constant.
    """

    def carried(seen: Observed) -> tuple[Callable[[Array], Array], Array]:
        way = seen.warp.transport(start)

        def normal(vectors: Array) -> Array:
            pushed = Current(way.points, way.push(vectors), start.kind)
            return way.pull(field_of(pushed, way.points, width))

        return normal, way.pull(field_of(current_of(seen.shape), way.points, width))

    equations = workers.hold(subjects).prepared(carried)

    def times(vectors: Array) -> Array:
        return np.sum(equations.map(lambda equation: equation[0](vectors)), axis=0)

    gram = Deformation(width).matrix(start.points, start.points)
    gram[gram < 1e-12] = 0  # denormal products would be slow
    factor = cho_factor(gram + _RIDGE * np.eye(len(gram)), check_finite=False)
    goal, vectors = np.sum(equations.map(lambda equation: equation[1]), axis=0), start.vectors
    residual, direction, last = goal - times(vectors), np.zeros_like(goal), 1.0
    for _ in range(_STEPS):
        smooth = cho_solve(factor, residual, check_finite=False)
        if (size := float(np.vdot(residual, smooth))) <= 1e-10 * abs(np.vdot(goal, vectors)):
            break
        direction, last = smooth + size / last * direction, size
        change = times(direction)
        step = size / max(float(np.vdot(direction, change)), 1e-3 * size)
        vectors, residual = vectors + step * direction, residual - step * change
    return Current(start.points, vectors, start.kind), -float(np.vdot(vectors, goal + residual))


@dataclass(frozen=True)
class Round:
    """What a round of registration starts from."""

    atlas: Atlas
    state: State
    levels: tuple[dict[str, Term], ...] = ()  # the coarse ones that are still to come
    spent: int = 0  # of the iterations
    costs: tuple[float, ...] = ()
    steps: int = 0  # as the progress counts them


def alternate(
    at: Round, aligned: Sequence[Complex], alignments: Array, settings: AtlasSettings, job: Job
) -> Fit:
    done, replay, held = at.steps, Replay(job.journal), job.workers.hold(aligned)
    total = done + COARSE_ITERATIONS * len(at.levels) + max(settings.iterations - at.spent, 1)

    def advance(_: State) -> None:
        nonlocal done
        done += 1
        if not replay.retracing:  # which is so quick that the time left would be wrong
            job.report("Fitting", done, total)

    def registered(terms: Mapping[str, Term], iterations: int) -> tuple[State, list[float]]:
        """The momenta keep a sum of zero, or they would sharpen a blurred template in its place."""
        cells = at.atlas.in_cells.template
        state = replace(at.state, points=stacked(cells))
        costs = held.prepared(partial(SubjectCost, template=cells, terms=terms))
        scalings = objective.momenta_scalings(state, objective.point_stiffness(cells, terms))
        cost_function = Objective(costs, state, scalings, job.workers, centred=True)
        state, found, _ = objective.descend(cost_function, iterations, advance, replay)
        return with_enough_steps(state), found or [cost_function(np.zeros(cost_function.size))[0]]

    job.report(*(("Resuming", 0, 1) if replay.retracing else ("Fitting", done, total)))
    while True:
        if job.preview:
            job.preview(drawn(at.atlas.template))
        if at.levels:
            terms, count = at.levels[0], COARSE_ITERATIONS
        else:  # a new template needs its momenta, even if the limit was lowered meanwhile
            terms, count = (
                at.atlas.terms,
                next_round(max(settings.iterations - at.spent, 1), _ROUND),
            )
        state, found = registered(terms, count)
        at = replace(at, atlas=replace(at.atlas, stages=state.stages), state=state, steps=done)
        if at.levels:
            at = replace(at, levels=at.levels[1:])
        else:
            settled = bool(at.costs) and at.costs[-1] - found[-1] < _SETTLED * at.costs[-1]
            at = replace(at, spent=at.spent + count, costs=(*at.costs, *found))
            if settled or at.spent >= settings.iterations:
                job.report("Fitting", total, total)
                return Fit(at.atlas, alignments, state.momenta, np.array(at.costs), settled)
        at = with_next_template(at, held, settings, job.workers)
        job.journal.keep(round=at, trail=())
        replay = Replay(job.journal)


def with_next_template(
    at: Round, aligned: Holdable[Complex], settings: AtlasSettings, workers: Workers
) -> Round:
    """The round, with the template estimated anew under its momenta."""
    atlas, held = at.atlas, workers.hold(aligned)
    deformation, points = atlas.deformation, atlas.control_points[GLOBAL]
    warped = held.prepared(
        lambda shapes, momenta: (shapes, Diffeomorphism(deformation, Parameters(points, momenta))),
        at.state.momenta[GLOBAL],
    )
    structures: list[set[str]] = held.map(set)
    template: Complex = {}
    for name, start in atlas.template.items():
        assert isinstance(start, Current)
        having = warped.among([row for row, names in enumerate(structures) if name in names])
        seen = having.prepared(lambda pair, name=name: Observed(pair[0][name], pair[1]))
        width = width_of(atlas.terms[name])
        template[name] = next_template(start, seen, width, settings.tolerance, workers)
    return replace(at, atlas=replace(atlas, template=template))


def width_of(term: Term) -> float:
    assert term.width
    return path_width(term.width)
