"""Fits new subjects to a finished atlas. No subject's result depends on the others."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.metrics.prototypes import Reduction
from shapecomplex.models.atlas.bundles import reduced
from shapecomplex.models.atlas.cost import SubjectCost, Term
from shapecomplex.models.atlas.levels import COARSE_ITERATIONS, Stiffnesses, coarse_levels
from shapecomplex.models.atlas.model import Atlas, Fit
from shapecomplex.models.atlas.objective import Objective, State, descend, momenta_scalings
from shapecomplex.models.atlas.prepare import oriented
from shapecomplex.models.atlas.rounds import at_rest
from shapecomplex.models.atlas.scaling import point_stiffness
from shapecomplex.models.atlas.settings import AtlasSettings
from shapecomplex.models.costs import side_by_side
from shapecomplex.models.progress import Report, map_reporting
from shapecomplex.shapes.geometry import transformed_complex
from shapecomplex.shapes.types import Array, Complex


def register(
    atlas: Atlas,
    subjects: Sequence[Complex],
    settings: AtlasSettings,
    workers: Workers,
    report: Report,
    stage: str = "Registering",
    turn: Callable[[Complex], Complex] | None = None,
) -> Fit:
    """The subjects are prepared, and in their own spaces. ``turn`` orients one that is aligned."""
    orient = turn or partial(oriented, guides=atlas.template, metrics=atlas.metrics)
    start = at_rest(atlas, 1)
    scalings = momenta_scalings(start, point_stiffness(atlas.template, atlas.terms))
    widths = {n: t.width for n, t in atlas.terms.items() if isinstance(t.width, tuple)}
    covariances, alone = atlas.covariances(), Workers(1)
    known: Stiffnesses = {}

    def fit_one(shapes: Complex) -> tuple[Array, State, list[float], bool, dict[str, Reduction]]:
        pose = atlas.aligner.pose(shapes)
        aligned = orient(transformed_complex(pose, shapes))
        aligned, reductions = reduced(aligned, widths, settings.tolerance)

        def around(state: State, terms: dict[str, Term]) -> Objective:
            cost = SubjectCost(aligned, atlas.template, terms)
            return Objective([cost], state, scalings, alone, penalties=covariances)

        state = start
        for level in coarse_levels([aligned], atlas.template, atlas.terms, alone, known):
            state = descend(around(state, level), COARSE_ITERATIONS)[0]
        objective = around(state, atlas.terms)
        state, costs, settled = descend(objective, settings.iterations)
        return pose, state, costs or [objective(np.zeros(objective.size))[0]], settled, reductions

    fits = map_reporting(fit_one, subjects, stage, workers.anywhere, report)
    poses, states, histories, settled, reductions = zip(*fits, strict=True)
    costs = side_by_side(histories).sum(axis=0)
    momenta = {name: np.concatenate([s.momenta[name] for s in states]) for name in atlas.stages}
    return Fit(atlas, np.linalg.inv(np.array(poses)), momenta, costs, all(settled), reductions)
