"""Fits a mixture to a study: first the poses, and then the displacements."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.models.mixture import defaults
from shapecomplex.models.mixture.em import Descent, Em, State
from shapecomplex.models.mixture.field import Field
from shapecomplex.models.mixture.levels import Levels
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
) -> Outcome:
    counts, spacing = defaults.component_counts(subjects, settings), defaults.spacing_of(subjects)
    levels = Levels(
        subjects,
        settings,
        defaults.limits_of(subjects, settings),
        workers,
        report,
        preview,
    )
    start = levels.first_poses(counts)
    still = State.at({}, balanced(start.poses))
    rigid, aligned = levels.descend(
        "Aligning", counts, still, Em(subjects, workers, levels.limits, settings.align)
    )
    mixture, last, costs = Mixture(rigid, (), None, 0.0, spacing, start.upright), aligned, []
    if settings.nonrigid:
        width = defaults.deformation_width(subjects, settings, spacing)
        field = Field(_anchors(aligned.state.regions, width), width)
        flexibility = settings.flexibility or width / 20
        nonrigid, last = levels.descend(
            "Deforming",
            counts,
            replace(aligned.state, coefficients=np.zeros((len(subjects), len(field.anchors), 3))),
            Em(subjects, workers, levels.limits, field=field, flexibility=flexibility),
        )
        mixture = replace(mixture, nonrigid_levels=nonrigid, field=field, flexibility=flexibility)
        costs = last.costs
    last = last._replace(costs=aligned.costs + costs)
    fit = finished(mixture, last, len(aligned.costs), subjects, settings, workers, report)
    return Outcome(fit, start.doubtful)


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
