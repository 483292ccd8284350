"""Fits new subjects to a finished mixture."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.models.costs import side_by_side
from shapecomplex.models.mixture.em import Descent, Em, State
from shapecomplex.models.mixture.fit import Outcome, finished
from shapecomplex.models.mixture.levels import calm_of, counts_of, thinned
from shapecomplex.models.mixture.model import Mixture, Regions, Voxels
from shapecomplex.models.mixture.poses import first_poses
from shapecomplex.models.mixture.settings import MixtureSettings
from shapecomplex.models.progress import Report, map_reporting
from shapecomplex.shapes.types import Array


def register(
    mixture: Mixture,
    subjects: Sequence[Voxels],
    settings: MixtureSettings,
    workers: Workers,
    report: Report,
) -> Outcome:
    """Each subject on its own, so that none depends on who comes with it."""
    poses = np.tile(np.eye(4), (len(subjects), 1, 1))
    doubtful: list[int] = []
    if settings.align != "none":
        coarse = mixture.rigid_levels[0]
        few = [thinned(own, counts_of(coarse), settings.seed) for own in subjects]
        poses, _, doubtful = first_poses(few, coarse, settings.align, workers, mixture.upright)

    def through(
        stage: str, levels: Sequence[Regions], subject: Voxels, em: Em, state: State
    ) -> Descent:
        for regions in levels:
            finest = regions is levels[-1]
            own = subject if finest else thinned(subject, counts_of(regions), settings.seed)
            found = replace(em, subjects=[own]).descend(
                replace(state, regions=regions),
                settings.iterations,
                calm_of(stage, regions, settings),
            )
            state = found.state
        return found

    def fitted(posed: tuple[Voxels, Array]) -> Descent:
        subject, pose = posed
        em = Em([subject], Workers(1), None, settings.align)
        state = State.at({}, pose[None])
        found = through("Aligning", mixture.rigid_levels, subject, em, state)
        if field := mixture.field:
            em = replace(em, field=field, flexibility=mixture.flexibility)
            state = replace(found.state, coefficients=np.zeros((1, len(field.anchors), 3)))
            found = through("Deforming", mixture.nonrigid_levels, subject, em, state)
        return found

    posed = list(zip(subjects, poses, strict=True))
    each = map_reporting(fitted, posed, "Registering", workers.anywhere, report)
    costs = side_by_side([own.costs for own in each]).mean(axis=0)
    state = State(
        mixture.regions,
        np.concatenate([own.state.poses for own in each]),
        np.concatenate([own.state.turns for own in each]),
        np.concatenate([own.state.coefficients for own in each]),
    )
    joined = Descent(state, costs.tolist(), all(own.settled for own in each))
    rigid = 0 if mixture.field else len(costs)
    return Outcome(finished(mixture, joined, rigid, subjects, settings, workers, report), doubtful)
