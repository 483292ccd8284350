"""Estimates the template, the control points and the momenta, in rounds of descent.

Short warm-up rounds bring the template close, each starting from the mesh that the one before
left. One long round then does the fit, or several if the noise is estimated between them.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import InputError
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlas.cost import Term
from shapecomplex.methods.atlas.defaults import COARSE_ITERATIONS, coarse_levels
from shapecomplex.methods.atlas.lbfgs import Replay
from shapecomplex.methods.atlas.objective import State
from shapecomplex.methods.atlas.rounds import Estimates, Rounds, next_round
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.metrics.surface_distance import mean_distance
from shapecomplex.progress import UNKEPT, Journal, Preview, Report
from shapecomplex.shapes.geometry import stacked, unstacked
from shapecomplex.shapes.types import Array, Complex

_LAST_ROUND = 4
_MOST_WARM_UPS = 4
_STILL = 0.1  # of the head's width: a warm-up that moves the template less is the last
_BETWEEN_UPDATES = 20  # iterations between two updates of the noise
_SAME_NOISE = 0.01
_SAME_COST = 0.02  # of a finished fit, as it was stored and as it is worked out again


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
    def after(cls, fit: Fit, iterations: int) -> "Position":
        """To extend a fit that was allowed so many."""
        atlas = fit.atlas
        state = State(stacked(atlas.template), atlas.stages, atlas.control_points, fit.momenta)
        return cls(
            Estimates(atlas.template, state, atlas.terms),
            warm=True,
            inherited=iterations,
            spent=iterations,
            costs=tuple(fit.costs.tolist()),
            steps=iterations,
        )


def estimate(
    subjects: Sequence[Complex],
    atlas: Atlas,
    freedom: FreeParameters,
    settings: AtlasSettings,
    poses: Array,
    workers: Workers,
    report: Report,
    preview: Preview | None,
    journal: Journal = UNKEPT,
    start: Position | None = None,
) -> Fit:
    """From a first atlas and aligned subjects."""
    iterations = settings.iterations
    rounds = Rounds(subjects, atlas, freedom.noises, workers)
    at: Position = journal.get("position") or start or Position(rounds.estimates)
    rounds.go_on_from(at.estimates)
    done, total = at.steps, iterations + COARSE_ITERATIONS * at.warm_ups

    def run(count: int, reshape: bool = True) -> tuple[list[float], bool]:
        replay = Replay(journal)

        def advance(state: State) -> None:
            nonlocal done
            done += 1
            if not replay.retracing:  # which is so quick that the time left would be wrong
                report("Fitting", min(done, total), total)
                if preview:
                    preview(unstacked(rounds.template, state.points))

        return rounds.run(count, advance, reshape, replay)

    def reach(**changes: Any) -> None:
        nonlocal at
        at = replace(at, estimates=rounds.estimates, steps=done, **changes)
        journal.keep(position=at, trail=())

    levels: Sequence[Mapping[str, Term]] = ()
    if not at.warm:
        levels = journal.once(
            "levels", lambda: coarse_levels(subjects, atlas.template, atlas.terms, workers)
        )
    if done or journal.get("trail"):
        report("Resuming", 0, 1)
    else:
        report("Fitting", 0, total + COARSE_ITERATIONS * (len(levels) + 1))
    while not at.warm:
        attempt = at.warm_ups - len(levels)
        total = iterations + COARSE_ITERATIONS * (len(levels) + 1 + max(attempt, 0))
        before = rounds.template
        rounds.compare_by(levels[attempt] if attempt < 0 else None)
        run(COARSE_ITERATIONS)
        moved = max(mean_distance(before[name], shape) for name, shape in rounds.template.items())
        if attempt >= 0:
            rounds.update_noise()
        rounds.remesh(freedom.edges)
        if attempt <= 0:
            rounds.pool_again(freedom.pooled, settings.tolerance)
        still = attempt >= bool(freedom.pooled) and moved < _STILL * rounds.head_width
        reach(warm_ups=at.warm_ups + 1, warm=still or attempt + 1 >= _MOST_WARM_UPS)

    rounds.compare_by(None, at.compared)
    if at is start:
        _check_same_cost(rounds.cost(), at.costs[-1])
    last = min(_LAST_ROUND, (iterations - at.inherited) // 4)
    while not at.calm and (left := iterations - last - at.spent) > 0:
        count = next_round(left, _BETWEEN_UPDATES) if freedom.noises else left
        found, settled = run(count)
        calm = rounds.update_noise() < _SAME_NOISE and settled
        reach(
            compared=rounds.compared,
            spent=at.spent + count,
            costs=(*at.costs, *found),
            settled=settled,
            calm=calm,
        )
    costs = list(at.costs)
    # The last round leaves the template alone, so that the fit is that of the untangled mesh.
    if last:
        costs += run(last, reshape=False)[0]
    costs[-1:] = [rounds.cost()]
    report("Fitting", total, total)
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
    """Or the history of costs would join two different models, and pass for one descent."""
    if abs(now - stored) > _SAME_COST * abs(stored) + 1e-6:
        raise InputError(
            f"The finished fit cannot be extended: it ended at a cost of {stored:.4g}, but its "
            f"cost here is {now:.4g}, so it was made in another way. Fit it again from the start."
        )
