"""Fits new subjects to a finished atlas. No subject's result depends on the others."""

from collections.abc import Sequence

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.models.atlas.cost import SubjectCost, Term
from shapecomplex.models.atlas.estimate import COARSE_ITERATIONS, at_rest, coarse_levels
from shapecomplex.models.atlas.model import Atlas, Fit
from shapecomplex.models.atlas.objective import Objective, State, descend, momenta_scalings
from shapecomplex.models.atlas.prepare import oriented
from shapecomplex.models.atlas.scaling import point_stiffness
from shapecomplex.models.progress import Report, map_reporting
from shapecomplex.shapes.geometry import transformed_complex
from shapecomplex.shapes.types import Array, Complex


def register(
    atlas: Atlas, subjects: Sequence[Complex], iterations: int, workers: Workers, report: Report
) -> Fit:
    """The subjects are prepared, and in their own spaces."""
    start = at_rest(atlas, 1)
    scalings = momenta_scalings(start, point_stiffness(atlas.template, atlas.terms))
    metrics = {name: term.metric for name, term in atlas.terms.items()}
    alone = Workers(1)

    def fit_one(shapes: Complex) -> tuple[Array, State, list[float], bool]:
        pose = atlas.aligner.pose(shapes)
        aligned = oriented(transformed_complex(pose, shapes), atlas.template, metrics)

        def around(state: State, terms: dict[str, Term]) -> Objective:
            return Objective([SubjectCost(aligned, atlas.template, terms)], state, scalings, alone)

        state = start
        for level in coarse_levels([aligned], atlas.template, atlas.terms, alone):
            state = descend(around(state, level), COARSE_ITERATIONS)[0]
        objective = around(state, atlas.terms)
        state, costs, settled = descend(objective, iterations)
        return pose, state, costs or [objective(np.zeros(objective.size))[0]], settled

    fits = map_reporting(fit_one, subjects, "Registering", workers, report)
    poses, states, histories, settled = zip(*fits, strict=True)
    longest = max(map(len, histories))
    costs = np.sum([np.pad(own, (0, longest - len(own)), "edge") for own in histories], axis=0)
    momenta = {name: np.concatenate([s.momenta[name] for s in states]) for name in atlas.stages}
    return Fit(atlas, np.linalg.inv(np.array(poses)), momenta, costs, all(settled))
