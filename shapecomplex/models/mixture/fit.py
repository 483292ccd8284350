"""Fits a mixture to a study: first the poses, and then the displacements."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from shapecomplex.compute.workers import Workers
from shapecomplex.models.journal import UNKEPT, Journal
from shapecomplex.models.mixture import defaults
from shapecomplex.models.mixture.em import Descent, Em, State
from shapecomplex.models.mixture.field import Field
from shapecomplex.models.mixture.levels import Levels
from shapecomplex.models.mixture.maximisation import Limits
from shapecomplex.models.mixture.model import Mixture, MixtureFit, Regions, Voxels
from shapecomplex.models.mixture.read_out import readings_of
from shapecomplex.models.mixture.settings import MixtureSettings
from shapecomplex.models.progress import Preview, Report
from shapecomplex.shapes.geometry import farthest_points
from shapecomplex.shapes.types import Array

_ANCHOR_SPACING, _MOST_ANCHORS = 0.6, 1000  # in widths


class Outcome(NamedTuple):
    fit: MixtureFit
    doubtful: list[int]  # the subjects that another pose fits about as well


def fit_mixture(
    subjects: Sequence[Voxels],
    settings: MixtureSettings,
    workers: Workers,
    report: Report,
    preview: Preview | None = None,
    journal: Journal = UNKEPT,
) -> Outcome:
    counts, spacing = defaults.component_counts(subjects, settings), defaults.spacing_of(subjects)
    limits = defaults.limits_of(subjects, settings)
    levels = Levels(subjects, settings, limits, workers, report, preview, journal)
    start = journal.once("poses", lambda: levels.first_poses(counts))
    still = State.at({}, balanced(start.poses))
    rigid, aligned = levels.descend(
        "Aligning", counts, still, Em(subjects, workers, levels.limits, settings.align)
    )
    mixture, last, costs = Mixture(rigid, (), None, 0.0, spacing, start.upright), aligned, []
    if settings.nonrigid:
        width = defaults.deformation_width(subjects, settings, spacing)
        field = journal.once("field", lambda: Field(_anchors(aligned.state.regions, width), width))
        flexibility = settings.flexibility or width / 20
        nonrigid, last = levels.descend(
            "Deforming",
            counts,
            replace(aligned.state, coefficients=np.zeros((len(subjects), len(field.anchors), 3))),
            Em(subjects, workers, levels.limits, field=field, flexibility=flexibility),
        )
        mixture = replace(mixture, nonrigid_levels=nonrigid, field=field, flexibility=flexibility)
        costs = last.costs
    last = last._replace(costs=[*aligned.costs, *costs])
    fit = finished(mixture, last, len(aligned.costs), subjects, settings, workers, report)
    return Outcome(fit, list(start.doubtful))


def extend_mixture(
    fit: MixtureFit,
    allowed: int,
    subjects: Sequence[Voxels],
    settings: MixtureSettings,
    workers: Workers,
    report: Report,
    preview: Preview | None,
    journal: Journal,
) -> Outcome:
    """Goes on with the last level of a fit that was ``allowed`` fewer iterations."""
    mixture = fit.mixture
    limits = _allowing(mixture.regions, defaults.limits_of(subjects, settings))
    levels = Levels(subjects, settings, limits, workers, report, preview, journal)
    state = State(mixture.regions, np.linalg.inv(fit.alignments), fit.turns, fit.weights)
    more = settings.iterations - allowed
    if field := mixture.field:
        coefficients = np.array([solve_triangular(field.whitening, own) for own in fit.weights])
        em = Em(subjects, workers, limits, field=field, flexibility=mixture.flexibility)
        state, before = replace(state, coefficients=coefficients), mixture.nonrigid_levels
        last = levels.extend("Deforming", before, state, em, more)
        mixture = replace(mixture, nonrigid_levels=(*before[:-1], last.state.regions))
    else:
        em, before = Em(subjects, workers, limits, settings.align), mixture.rigid_levels
        last = levels.extend("Aligning", before, state, em, more)
        mixture = replace(mixture, rigid_levels=(*before[:-1], last.state.regions))
    last = last._replace(costs=[*fit.costs.tolist(), *last.costs])
    rigid = fit.rigid_iterations if field else len(last.costs)
    return Outcome(finished(mixture, last, rigid, subjects, settings, workers, report), [])


def _allowing(regions: Regions, limits: Limits) -> Limits:
    """A stored fit may have had looser limits, and must not be forced out of its optimum."""
    return Limits(
        sigma=min(limits.sigma, *(own.sigma for own in regions.values())),
        value_sigma=min(limits.value_sigma, *(own.value_sigma for own in regions.values())),
        kappa=max(limits.kappa, *(float(own.kappas.max()) for own in regions.values())),
    )


def finished(
    mixture: Mixture,
    descent: Descent,
    rigid_iterations: int,
    subjects: Sequence[Voxels],
    settings: MixtureSettings,
    workers: Workers,
    report: Report,
) -> MixtureFit:
    state, costs, settled = descent
    weights = mixture.field.whitening @ state.coefficients if mixture.field else state.coefficients
    fit = MixtureFit(
        mixture,
        np.linalg.inv(state.poses),
        state.turns,
        weights,
        {},
        np.array(costs),
        rigid_iterations,
        settled,
    )
    report("Reading out", 0, 1)
    readings = readings_of(fit, subjects, settings.read_out, workers)
    report("Reading out", 1, 1)
    return replace(fit, readings=readings)


def _anchors(regions: Regions, width: float) -> Array:
    """Not on components that only hold stray voxels."""
    held = [own.centres[own.shares > 0.3 * np.median(own.shares)] for own in regions.values()]
    return farthest_points(np.concatenate(held), _MOST_ANCHORS, _ANCHOR_SPACING * width)


def balanced(poses: Array) -> Array:
    """With scales whose product is one."""
    scale = np.exp(-np.log(np.linalg.det(poses)).mean() / 3)
    return np.diag([scale, scale, scale, 1.0]) @ poses
