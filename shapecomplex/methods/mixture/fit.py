"""Fits a mixture, first the poses and then the displacements, and registers new subjects to it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from shapecomplex.compute.workers import Workers
from shapecomplex.methods.mixture import defaults
from shapecomplex.methods.mixture.em import Descent, Em, Limits, State
from shapecomplex.methods.mixture.levels import Levels, calm_of, counts_of, first_poses, thinned
from shapecomplex.methods.mixture.mixture import Field, Mixture, MixtureFit, Regions, Voxels
from shapecomplex.methods.mixture.read_out import readings_of
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.progress import Job, side_by_side
from shapecomplex.shapes.geometry import farthest_points
from shapecomplex.shapes.types import Array

_ANCHOR_SPACING, _MOST_ANCHORS = 0.6, 1000  # in widths


class Outcome(NamedTuple):
    fit: MixtureFit
    doubtful: list[int]  # the subjects that another pose fits about as well


def fit_mixture(subjects: Sequence[Voxels], settings: MixtureSettings, job: Job) -> Outcome:
    counts, spacing = defaults.component_counts(subjects, settings), defaults.spacing_of(subjects)
    limits = defaults.limits_of(subjects, settings)
    levels = Levels(subjects, settings, limits, job)
    start = job.journal.once("poses", lambda: levels.first_poses(counts))
    still = State.at({}, balanced(start.poses))
    em = Em(subjects, job.workers, limits, settings.align)
    rigid, aligned = levels.descend("Aligning", counts, still, em)
    mixture, last, costs = Mixture(rigid, (), None, 0.0, spacing, start.upright), aligned, []
    if settings.nonrigid:
        width = defaults.deformation_width(subjects, settings, spacing)
        field = job.journal.once("field", lambda: _field(aligned.state.regions, width))
        flexibility = settings.flexibility or width / 20
        state = replace(
            aligned.state, coefficients=np.zeros((len(subjects), len(field.anchors), 3))
        )
        em = Em(subjects, job.workers, limits, field=field, flexibility=flexibility)
        nonrigid, last = levels.descend("Deforming", counts, state, em)
        mixture = replace(mixture, nonrigid_levels=nonrigid, field=field, flexibility=flexibility)
        costs = last.costs
    last = last._replace(costs=[*aligned.costs, *costs])
    fit = finished(mixture, last, len(aligned.costs), subjects, settings, job)
    return Outcome(fit, list(start.doubtful))


def extend_mixture(
    fit: MixtureFit, allowed: int, subjects: Sequence[Voxels], settings: MixtureSettings, job: Job
) -> Outcome:
    """Goes on with the last level of a fit that was ``allowed`` fewer iterations."""
    mixture = fit.mixture
    limits = _allowing(mixture.regions, defaults.limits_of(subjects, settings))
    levels = Levels(subjects, settings, limits, job)
    state = State(mixture.regions, np.linalg.inv(fit.alignments), fit.turns, fit.weights)
    more = settings.iterations - allowed
    if field := mixture.field:
        coefficients = np.array([solve_triangular(field.whitening, row) for row in fit.weights])
        em = Em(subjects, job.workers, limits, field=field, flexibility=mixture.flexibility)
        state, before = replace(state, coefficients=coefficients), mixture.nonrigid_levels
        last = levels.extend("Deforming", before, state, em, more)
        mixture = replace(mixture, nonrigid_levels=(*before[:-1], last.state.regions))
    else:
        em, before = Em(subjects, job.workers, limits, settings.align), mixture.rigid_levels
        last = levels.extend("Aligning", before, state, em, more)
        mixture = replace(mixture, rigid_levels=(*before[:-1], last.state.regions))
    last = last._replace(costs=[*fit.costs.tolist(), *last.costs])
    rigid = fit.rigid_iterations if field else len(last.costs)
    return Outcome(finished(mixture, last, rigid, subjects, settings, job), [])


def _allowing(regions: Regions, limits: Limits) -> Limits:
    """A stored fit may have had looser limits, and must not be forced out of its optimum."""
    return Limits(
        sigma=min(limits.sigma, *(region.sigma for region in regions.values())),
        value_sigma=min(limits.value_sigma, *(region.value_sigma for region in regions.values())),
        kappa=max(limits.kappa, *(float(region.kappas.max()) for region in regions.values())),
    )


def finished(
    mixture: Mixture,
    descent: Descent,
    rigid_iterations: int,
    subjects: Sequence[Voxels],
    settings: MixtureSettings,
    job: Job,
) -> MixtureFit:
    state, costs, settled = descent
    weights = mixture.field.whitening @ state.coefficients if mixture.field else state.coefficients
    transforms = np.linalg.inv(state.poses), state.turns, weights
    fit = MixtureFit(mixture, *transforms, {}, np.array(costs), rigid_iterations, settled)
    job.report("Reading out", 0, 1)
    readings = readings_of(fit, subjects, settings.read_out, job.workers)
    job.report("Reading out", 1, 1)
    return replace(fit, readings=readings)


def _field(regions: Regions, width: float) -> Field:
    """With anchors spread over the components, but for those that only hold stray voxels."""
    held = [r.centres[r.shares > 0.3 * np.median(r.shares)] for r in regions.values()]
    anchors = farthest_points(np.concatenate(held), _MOST_ANCHORS, _ANCHOR_SPACING * width)
    return Field(anchors, width)


def balanced(poses: Array) -> Array:
    """The poses, rescaled so that the product of their scales is one."""
    scale = np.exp(-np.log(np.linalg.det(poses)).mean() / 3)
    return np.diag([scale, scale, scale, 1.0]) @ poses


def register(
    mixture: Mixture, subjects: Sequence[Voxels], settings: MixtureSettings, job: Job
) -> Outcome:
    """Registers each subject alone, so that none depends on who comes with it."""
    poses = np.tile(np.eye(4), (len(subjects), 1, 1))
    doubtful: list[int] = []
    if settings.align != "none":
        coarse = mixture.rigid_levels[0]
        few = [thinned(subject, counts_of(coarse), settings.seed) for subject in subjects]
        poses, _, doubtful = first_poses(few, coarse, settings.align, job.workers, mixture.upright)

    def through(
        stage: str, levels: Sequence[Regions], subject: Voxels, em: Em, state: State
    ) -> Descent:
        for regions in levels:
            finest, calm = regions is levels[-1], calm_of(stage, regions, settings)
            voxels = subject if finest else thinned(subject, counts_of(regions), settings.seed)
            em, state = replace(em, subjects=[voxels]), replace(state, regions=regions)
            found = em.descend(state, settings.iterations, calm)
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
    each = job.map(fitted, posed, "Registering", "registered", workers=job.workers.anywhere)
    costs = side_by_side([descent.costs for descent in each]).mean(axis=0)
    state = State(
        mixture.regions,
        np.concatenate([descent.state.poses for descent in each]),
        np.concatenate([descent.state.turns for descent in each]),
        np.concatenate([descent.state.coefficients for descent in each]),
    )
    joined = Descent(state, costs.tolist(), all(descent.settled for descent in each))
    rigid = 0 if mixture.field else len(costs)
    return Outcome(finished(mixture, joined, rigid, subjects, settings, job), doubtful)
