"""Estimates the template, the control points and the momenta, in rounds of descent.

Short warm-up rounds bring the template close, each starting from the mesh that the one before
left. One long round then does the fit, or several if the noise is estimated between them.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.metrics.surface_distance import mean_distance
from shapecomplex.models.atlas.levels import COARSE_ITERATIONS, coarse_levels
from shapecomplex.models.atlas.model import Atlas, Fit
from shapecomplex.models.atlas.objective import State
from shapecomplex.models.atlas.rounds import Rounds
from shapecomplex.models.atlas.settings import AtlasSettings
from shapecomplex.models.progress import Preview, Report
from shapecomplex.shapes.geometry import unstacked
from shapecomplex.shapes.types import Array, Complex

_LAST_ROUND = 4
_MOST_WARM_UPS = 4
_STILL = 0.1  # of the head's width: a warm-up that moves the template less is the last
_BETWEEN_UPDATES = 20  # iterations between two updates of the noise
_SAME_NOISE = 0.01


class Freedom(NamedTuple):
    """What a fit may change, besides positions and momenta."""

    edges: Mapping[str, float]  # of the meshes that may be remeshed
    pooled: Collection[str]  # the bundles whose template may be pooled again
    noises: Collection[str]  # the structures whose noise is estimated


def estimate(
    subjects: Sequence[Complex],
    atlas: Atlas,
    freedom: Freedom,
    settings: AtlasSettings,
    poses: Array,
    workers: Workers,
    report: Report,
    preview: Preview | None,
) -> Fit:
    """From a first atlas and aligned subjects."""
    iterations = settings.iterations
    rounds = Rounds(subjects, atlas, freedom.noises, workers)
    levels = coarse_levels(subjects, atlas.template, atlas.terms, workers)
    total, done = iterations + COARSE_ITERATIONS * (len(levels) + 1), 0

    def advance(state: State) -> None:
        nonlocal done
        done += 1
        report("Fitting", done, total)
        if preview:
            preview(unstacked(rounds.template, state.points))

    report("Fitting", 0, total)
    for attempt, level in enumerate([*levels, *[None] * _MOST_WARM_UPS], -len(levels)):
        total += COARSE_ITERATIONS * (attempt > 0)
        before = rounds.template
        rounds.compare_by(level)
        rounds.run(COARSE_ITERATIONS, advance)
        moved = max(mean_distance(before[name], shape) for name, shape in rounds.template.items())
        if attempt >= 0:
            rounds.update_noise()
        rounds.remesh(freedom.edges)
        if attempt <= 0:
            rounds.pool_again(freedom.pooled, settings.tolerance)
        if attempt >= bool(freedom.pooled) and moved < _STILL * rounds.head_width:
            break

    rounds.compare_by(None)
    last = min(_LAST_ROUND, iterations // 4)
    costs: list[float] = []
    settled, count = False, -((last - iterations) // _BETWEEN_UPDATES) if freedom.noises else 1
    for part in np.array_split(np.arange(iterations - last), count):
        found, settled = rounds.run(len(part), advance)
        costs += found
        if rounds.update_noise() < _SAME_NOISE and settled:
            break
    # The last round leaves the template alone, so that the fit is that of the untangled mesh.
    if last:
        costs += rounds.run(last, advance, reshape=False)[0]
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
    return Fit(atlas, np.linalg.inv(poses), state.momenta, np.array(costs), settled)
