"""Alternates between registering the template to the subjects, and estimating it anew."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from shapecomplex.compute.held import Held, Holdable
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation.geodesic import Parameters
from shapecomplex.deformation.transport import Diffeomorphism
from shapecomplex.models.atlas import GLOBAL
from shapecomplex.models.atlas.cost import SubjectCost, Term, path_width
from shapecomplex.models.atlas.levels import COARSE_ITERATIONS
from shapecomplex.models.atlas.model import Atlas, Fit
from shapecomplex.models.atlas.objective import Objective, State, descend, momenta_scalings
from shapecomplex.models.atlas.replay import Replay
from shapecomplex.models.atlas.rounds import next_round, with_enough_steps
from shapecomplex.models.atlas.scaling import point_stiffness
from shapecomplex.models.atlas.settings import AtlasSettings
from shapecomplex.models.currents.template import Observed, next_template
from shapecomplex.models.journal import Journal
from shapecomplex.models.progress import Preview, Report
from shapecomplex.shapes.diracs import drawn
from shapecomplex.shapes.geometry import stacked
from shapecomplex.shapes.types import Array, Complex, Current

_ROUND = 10  # iterations of registration between two estimates of the template
_SETTLED = 0.005  # the share of the cost that a round must gain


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
    at: Round,
    aligned: Sequence[Complex],
    alignments: Array,
    settings: AtlasSettings,
    workers: Workers,
    report: Report,
    preview: Preview | None,
    journal: Journal,
) -> Fit:
    done, replay, held = at.steps, Replay(journal), workers.hold(aligned)
    total = done + COARSE_ITERATIONS * len(at.levels) + max(settings.iterations - at.spent, 1)

    def advance(_: State) -> None:
        nonlocal done
        done += 1
        if not replay.retracing:  # which is so quick that the time left would be wrong
            report("Fitting", done, total)

    report(*(("Resuming", 0, 1) if replay.retracing else ("Fitting", done, total)))
    while True:
        if preview:
            preview(drawn(at.atlas.template))
        if at.levels:
            terms, count = at.levels[0], COARSE_ITERATIONS
        else:  # a new template needs its momenta, even if the limit was lowered meanwhile
            terms, count = (
                at.atlas.terms,
                next_round(max(settings.iterations - at.spent, 1), _ROUND),
            )
        state, found = _registered(at.atlas, held, terms, at.state, count, workers, advance, replay)
        at = replace(at, atlas=replace(at.atlas, stages=state.stages), state=state, steps=done)
        if at.levels:
            at = replace(at, levels=at.levels[1:])
        else:
            settled = bool(at.costs) and at.costs[-1] - found[-1] < _SETTLED * at.costs[-1]
            at = replace(at, spent=at.spent + count, costs=(*at.costs, *found))
            if settled or at.spent >= settings.iterations:
                report("Fitting", total, total)
                return Fit(at.atlas, alignments, state.momenta, np.array(at.costs), settled)
        at = with_next_template(at, held, settings, workers)
        journal.keep(round=at, trail=())
        replay = Replay(journal)


def with_next_template(
    at: Round, aligned: Holdable[Complex], settings: AtlasSettings, workers: Workers
) -> Round:
    template = _estimated(at.atlas, workers.hold(aligned), at.state, settings, workers)
    return replace(at, atlas=replace(at.atlas, template=template))


def width_of(term: Term) -> float:
    assert term.width
    return path_width(term.width)


def _registered(
    atlas: Atlas,
    aligned: Held[Complex],
    terms: Mapping[str, Term],
    state: State,
    iterations: int,
    workers: Workers,
    advance: Callable[[State], None],
    replay: Replay,
) -> tuple[State, list[float]]:
    """The momenta keep a sum of zero, or they would sharpen a blurred template in its place."""
    cells = atlas.in_cells.template
    state = replace(state, points=stacked(cells))
    costs = aligned.prepared(lambda own: SubjectCost(own, cells, terms))
    scalings = momenta_scalings(state, point_stiffness(cells, terms))
    objective = Objective(costs, state, scalings, workers, centred=True)
    state, found, _ = descend(objective, iterations, advance, replay)
    return with_enough_steps(state), found or [objective(np.zeros(objective.size))[0]]


def _estimated(
    atlas: Atlas,
    aligned: Held[Complex],
    state: State,
    settings: AtlasSettings,
    workers: Workers,
) -> Complex:
    deformation, points = atlas.stages[GLOBAL].deformation, atlas.control_points[GLOBAL]
    warped = aligned.prepared(
        lambda own, momenta: (own, Diffeomorphism(deformation, Parameters(points, momenta))),
        state.momenta[GLOBAL],
    )
    structures: list[set[str]] = aligned.map(set)
    template = {}
    for name, start in atlas.template.items():
        assert isinstance(start, Current)
        having = warped.among([row for row, own in enumerate(structures) if name in own])
        seen = having.prepared(lambda pair, name=name: Observed(pair[0][name], pair[1]))
        width = width_of(atlas.terms[name])
        template[name] = next_template(start, seen, width, settings.tolerance, workers)
    return dict(template)
