"""Components from k-means, samples of voxels for coarse levels, and each subject's first pose."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.alignment.pose import AXIS_SWAPS, Candidate, angle
from shapecomplex.compute.workers import Workers
from shapecomplex.methods.mixture.em import Em, State
from shapecomplex.methods.mixture.expectation import LEAST_DOF
from shapecomplex.methods.mixture.maximisation import Limits
from shapecomplex.methods.mixture.mixture import Region, Regions, Voxels
from shapecomplex.shapes.geometry import affine, centroids, moments, principal_axes
from shapecomplex.shapes.types import Array, HybridPoints, hybrid_points
from shapecomplex.stats.statistics import leading_axes

_LLOYD_STEPS = 8
_RUN = 16  # the E-step skips components in runs of this many
_TRIED, _FIRST_STEPS, _MORE_STEPS = 4, 2, 20
_SAME, _UPRIGHT = np.radians(20), np.radians(60)
_MOST_KAPPA, _BLUR = 3.0, 1.3  # one subject must pass for another, in a rough pose
# In log-likelihood per voxel: by how much a pose must win to be beyond doubt, and to overrule the
# pose that a subject came in when the others came in a common one.
_CLEAR, _OVERRULING = 0.05, 0.4


def sampled(voxels: HybridPoints, count: int, seed: int) -> HybridPoints:
    if len(voxels.points) <= count:
        return voxels
    rows = np.sort(np.random.default_rng(seed).permutation(len(voxels.points))[:count])
    return hybrid_points(voxels.points[rows], voxels.axes[rows], voxels.values[rows])


def first_region(
    samples: Sequence[HybridPoints], count: int, limits: Limits, seed: int, coarser: Region | None
) -> Region:
    """From voxels in template space. ν and κ start at 3 and 1, or as a coarser level left them."""
    points, axes, values = (
        np.concatenate([getattr(own, field) for own in samples])
        for field in ("points", "axes", "values")
    )
    random = np.random.default_rng(seed)
    points += random.normal(0, 0.01 * limits.sigma, points.shape)  # or rounding would break ties
    centres = points[random.permutation(len(points))[:count]]
    count = len(centres)
    for _ in range(_LLOYD_STEPS):
        gaps, owner = KDTree(centres).query(points)
        centres = centroids(points, owner, centres)
    sizes = np.bincount(owner, minlength=count)
    products = (axes[:, :, None] * axes[:, None]).reshape(-1, 9)
    scatters = np.column_stack([np.bincount(owner, own, count) for own in products.T])
    means = (np.bincount(owner, values, count) + 1e-6 * values.mean()) / (sizes + 1e-6)
    order = _in_runs(centres, np.arange(count))
    return Region(
        centres[order],
        leading_axes(scatters.reshape(-1, 3, 3))[0][order],
        means[order],
        np.full(count, 1 / count),
        np.full(count, np.median(coarser.dof) if coarser else LEAST_DOF),
        np.full(count, np.median(coarser.kappas) if coarser else 1.0),
        max(float(np.sqrt(np.mean(gaps**2) / 2)), limits.sigma),
        max(float(np.std(values - means[owner])), limits.value_sigma),
    )


def _in_runs(points: Array, rows: Array) -> Array:
    """Halves along the longest axis, down to whole runs, so that each run is compact."""
    if len(rows) <= _RUN:
        return rows
    own = points[rows]
    rows = rows[np.argsort(own @ principal_axes(np.cov(own.T))[:, 0], kind="stable")]
    half = -(-len(rows) // (2 * _RUN)) * _RUN
    return np.concatenate([_in_runs(points, rows[:half]), _in_runs(points, rows[half:])])


class Poses(NamedTuple):
    poses: Array
    upright: bool
    doubtful: list[int]  # the subjects that another pose fits about as well


def first_poses(
    subjects: Sequence[Voxels],
    coarse: Regions,
    align: str,
    workers: Workers,
    upright: bool | None = None,
) -> Poses:
    """Unless told, the subjects are ``upright`` if the pose as given is the best for most."""
    blurred = {
        name: replace(
            own,
            kappas=np.minimum(own.kappas, _MOST_KAPPA),
            dof=np.minimum(own.dof, 10.0),
            sigma=_BLUR * own.sigma,
            value_sigma=max(own.value_sigma, float(own.values.std())) * 2,
        )
        for name, own in coarse.items()
    }
    searches = list(workers.anywhere.each(lambda own: _search(own, blurred, align), subjects))
    as_given, found = zip(*searches, strict=True)
    losses = [given.misfit - min(other.misfit for other in own) for given, own in searches]
    level = [angle(own.pose, np.eye(4)) < _UPRIGHT for own in as_given]
    if upright is None:
        upright = bool(np.mean(np.less(losses, _CLEAR) & level) > 0.5)
    poses, doubtful = [], []
    for index, own in enumerate(found):
        trusted = upright and level[index] and losses[index] < _OVERRULING
        best = min(own, key=lambda candidate: candidate.misfit)
        rivals = [other.misfit for other in own if angle(other.pose, best.pose) > _UPRIGHT]
        doubtful += [index] * (not trusted and min(rivals, default=np.inf) < best.misfit + _CLEAR)
        poses.append(as_given[index].pose if trusted else best.pose)
    return Poses(np.array(poses), upright, doubtful)


def _search(subject: Voxels, regions: Regions, align: str) -> tuple[Candidate, list[Candidate]]:
    """The pose as given, refined by position alone; and the candidates, the first from that pose.

    The axes help to tell poses apart, but would spin a round tract until its fibres match.
    """
    shared = {name: own for name, own in subject.items() if name in regions}
    points = np.concatenate([own.points for own in shared.values()])
    centre, spread = moments(points, np.ones(len(points)))
    goal, goal_spread = moments(
        np.concatenate([regions[name].centres for name in shared]),
        np.concatenate([regions[name].shares * len(own.points) for name, own in shared.items()]),
    )
    goal_spread += np.eye(3) * np.mean([regions[name].sigma / _BLUR for name in shared]) ** 2
    scale = np.sqrt(np.trace(goal_spread) / np.trace(spread)) if align == "similarity" else 1.0

    def refined(pose: Array, steps: int, tied: bool = True) -> Candidate:
        em = Em([shared], Workers(1), None, "rigid", tied=tied)
        found = em.descend(State.at(regions, pose[None]), steps, calm)
        return Candidate(found.costs[-1], found.state.poses[0])

    calm = 0.01 * min(own.sigma for own in regions.values())
    turns = [np.eye(3), *(principal_axes(goal_spread) @ AXIS_SWAPS @ principal_axes(spread).T)]
    given, *others = (affine(scale * turn, goal - scale * turn @ centre) for turn in turns)
    found = [refined(given, _FIRST_STEPS + _MORE_STEPS)]
    starts = sorted((refined(pose, _FIRST_STEPS) for pose in others), key=lambda own: own.misfit)
    for start in starts[:_TRIED]:
        if all(angle(start.pose, known.pose) > _SAME for known in found):
            found.append(refined(start.pose, _MORE_STEPS))
    return refined(given, _MORE_STEPS, tied=False), found
