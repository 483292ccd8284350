"""Each stage from coarse to fine: first poses, and a new start from k-means at each level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.alignment.pose import (
    AXIS_SWAPS,
    Candidate,
    angle,
    better_references,
    common_pose,
    nearest_rotation,
)
from shapecomplex.compute.held import Held
from shapecomplex.compute.workers import Workers
from shapecomplex.methods.mixture import defaults
from shapecomplex.methods.mixture.em import Descent, Em, Limits, State, Stride
from shapecomplex.methods.mixture.expectation import LEAST_DOF
from shapecomplex.methods.mixture.mixture import Field, Region, Regions, Voxels
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.progress import Job
from shapecomplex.shapes.geometry import affine, apply, centroids, moments, principal_axes, unit
from shapecomplex.shapes.types import Array, HybridPoints, hybrid_points
from shapecomplex.stats.statistics import angles_between, leading_axes

_LLOYD_STEPS = 8
_RUN = 16  # the E-step skips components in runs of this many
_TRIED, _FIRST_STEPS, _MORE_STEPS = 4, 2, 20
_SAME, _UPRIGHT = np.radians(20), np.radians(60)
_MOST_KAPPA, _BLUR = 3.0, 1.3  # one subject must pass for another, in a rough pose
# In log-likelihood per voxel: by how much a pose must win to be beyond doubt, and to overrule the
# pose that a subject came in when the others came in a common one.
_CLEAR, _OVERRULING = 0.05, 0.4
_HOPELESS = 0.8  # and by how much one must trail, after a few steps, to be given up
_OTHER_LENGTH = 1.6
_COARSER = (16, 4, 1)  # each level has so many times fewer components
_FEWEST, _SEARCHED = 24, 64  # components of a coarse level, and of the search for poses
_VOXELS_PER_COMPONENT = 16  # of a subject at a coarse level, and of all subjects for k-means
_UNTWISTED = np.radians(2)
# In σ per iteration. Below these a deformation gets no truer; poses alone can be far more exact.
_CALM, _CALM_IF_ONLY_ALIGNING = {"Aligning": 0.01, "Deforming": 0.02}, 1e-3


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
        np.concatenate([getattr(sample, field) for sample in samples])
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
    scatters = np.column_stack([np.bincount(owner, entry, count) for entry in products.T])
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
    members = points[rows]
    rows = rows[np.argsort(members @ principal_axes(np.cov(members.T))[:, 0], kind="stable")]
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
            region,
            kappas=np.minimum(region.kappas, _MOST_KAPPA),
            dof=np.minimum(region.dof, 10.0),
            sigma=_BLUR * region.sigma,
            value_sigma=max(region.value_sigma, float(region.values.std())) * 2,
        )
        for name, region in coarse.items()
    }
    searches = list(workers.anywhere.each(partial(_search, regions=blurred, align=align), subjects))
    as_given, found = zip(*searches, strict=True)
    losses = [given.misfit - min(other.misfit for other in others) for given, others in searches]
    level = [angle(candidate.pose, np.eye(4)) < _UPRIGHT for candidate in as_given]
    if upright is None:
        upright = bool(np.mean(np.less(losses, _CLEAR) & level) > 0.5)
    poses, doubtful = [], []
    for index, options in enumerate(found):
        trusted = upright and level[index] and losses[index] < _OVERRULING
        best = min(options, key=lambda candidate: candidate.misfit)
        rivals = [other.misfit for other in options if angle(other.pose, best.pose) > _UPRIGHT]
        doubtful += [index] * (not trusted and min(rivals, default=np.inf) < best.misfit + _CLEAR)
        poses.append(as_given[index].pose if trusted else best.pose)
    return Poses(np.array(poses), upright, doubtful)


def _search(subject: Voxels, regions: Regions, align: str) -> tuple[Candidate, list[Candidate]]:
    """The pose as given, refined by position alone; and the candidates, the first from that pose.

    The axes help to tell poses apart, but would spin a round tract until its fibres match.
    """
    shared = {name: voxels for name, voxels in subject.items() if name in regions}
    points = np.concatenate([voxels.points for voxels in shared.values()])
    centre, spread = moments(points, np.ones(len(points)))
    goal, goal_spread = moments(
        np.concatenate([regions[name].centres for name in shared]),
        np.concatenate([regions[name].shares * len(shared[name].points) for name in shared]),
    )
    goal_spread += np.eye(3) * np.mean([regions[name].sigma / _BLUR for name in shared]) ** 2
    scale = np.sqrt(np.trace(goal_spread) / np.trace(spread)) if align == "similarity" else 1.0

    def refined(pose: Array, steps: int, tied: bool = True) -> Candidate:
        em = Em([shared], Workers(1), None, "rigid", tied=tied)
        found = em.descend(State.at(regions, pose[None]), steps, calm)
        return Candidate(found.costs[-1], found.state.poses[0])

    calm = 0.01 * min(region.sigma for region in regions.values())
    swaps = _plausible_swaps(spread, goal_spread)
    turns = [np.eye(3), *(principal_axes(goal_spread) @ swaps @ principal_axes(spread).T)]
    given, *others = (affine(scale * turn, goal - scale * turn @ centre) for turn in turns)
    found = [refined(given, _FIRST_STEPS + _MORE_STEPS)]
    starts = [refined(pose, _FIRST_STEPS) for pose in others]
    starts.sort(key=lambda start: start.misfit)
    for start in starts[:_TRIED]:
        if all(angle(start.pose, known.pose) > _SAME for known in found):
            rival = refined(start.pose, _FIRST_STEPS + 1)
            if rival.misfit < min(known.misfit for known in found) + _HOPELESS:
                found.append(refined(rival.pose, _MORE_STEPS))
    return refined(given, _MORE_STEPS, tied=False), found


def _plausible_swaps(spread: Array, goal_spread: Array) -> Array:
    """Those of AXIS_SWAPS that lay no axis onto one of a far other length than need be."""
    ours, theirs = (
        np.log(np.abs(np.linalg.eigvalsh(s))[::-1] + 1e-12) / 2 for s in (spread, goal_spread)
    )
    gaps = np.abs(np.abs(AXIS_SWAPS) @ (ours - ours.mean()) - (theirs - theirs.mean())).max(axis=1)
    return AXIS_SWAPS[gaps <= gaps.min() + np.log(_OTHER_LENGTH)]


@dataclass(frozen=True)
class Levels:
    subjects: Sequence[Voxels]
    settings: MixtureSettings
    limits: Limits
    job: Job

    @cached_property
    def _held(self) -> Held[Voxels]:
        return self.job.workers.hold(self.subjects)

    def first_poses(self, counts: Mapping[str, int]) -> Poses:
        """Against a subject of usual size, and then against all others that are placed by then."""
        if self.settings.align == "none":
            return Poses(np.tile(np.eye(4), (len(self.subjects), 1, 1)), True, [])
        self.job.report("Finding poses", 0, 1)
        usual = defaults.usual_counts(self.subjects)
        coarse = {n: max(_SEARCHED * usual[n] // sum(usual.values()), 8) for n in counts}
        few = [thinned(subject, coarse, self.settings.seed) for subject in self.subjects]
        oddness = [
            (-len(subject), sum(abs(len(subject[n].points) - usual[n]) for n in subject))
            for subject in self.subjects
        ]
        found = self._posed_like(oddness.index(min(oddness)), few, coarse)
        if majority := better_references(list(found.poses)):
            found = self._posed_like(min(majority, key=oddness.__getitem__), few, coarse)
        self.job.report("Finding poses", 1, 1)
        # A first subject that is unlike the others hides their common pose.
        shared = found.upright or common_pose(list(found.poses)).spread < _UPRIGHT
        return found._replace(upright=shared)

    def _posed_like(self, first: int, few: Sequence[Voxels], coarse: Mapping[str, int]) -> Poses:
        poses, placed, doubtful = np.tile(np.eye(4), (len(few), 1, 1)), [first], []
        regions: Regions = {}
        upright, waiting = None, set(range(len(few)))
        while waiting:  # one that shares no region with the first waits for one that does
            for k in placed:
                pose = poses[k]
                new = {
                    n: _posed(v, pose, pose[:3, :3]) for n, v in few[k].items() if n not in regions
                }
                regions |= self._coarse(new, coarse)
            placed = [k for k in sorted(waiting) if few[k].keys() & regions.keys()]
            poses[placed], upright, unsure = first_poses(
                [few[k] for k in placed], regions, self.settings.align, self.job.workers, upright
            )
            doubtful += [placed[k] for k in unsure]
            waiting -= set(placed)
        return Poses(poses, bool(upright), doubtful)

    def _coarse(self, subject: Voxels, counts: Mapping[str, int]) -> Regions:
        if not subject:
            return {}
        regions = {
            name: first_region([voxels], counts[name], self.limits, self.settings.seed, None)
            for name, voxels in subject.items()
        }
        state = State.at(regions, np.eye(4)[None])
        return Em([subject], Workers(1), self.limits).descend(state, 5, 0.0).state.regions

    def descend(
        self, stage: str, counts: Mapping[str, int], state: State, em: Em
    ) -> tuple[tuple[Regions, ...], Descent]:
        """Each level starts from k-means of the voxels as the last one has placed them."""
        plans = [{n: min(max(c // f, _FEWEST), c) for n, c in counts.items()} for f in _COARSER]
        plans = [plan for index, plan in enumerate(plans) if plan not in plans[index + 1 :]]
        if (
            stage == "Aligning" and self.settings.nonrigid
        ):  # the next stage starts anew from the poses
            plans = plans[:2]
        entry, seed = stage.lower(), self.settings.seed
        levels, found = self.job.journal.get(entry, ((), None))
        state = found.state if found else state
        for plan in plans[len(levels) :]:
            finest = plan is plans[-1]
            thin = partial(thinned, counts=plan, seed=seed)
            subjects = self._held if finest else self._held.prepared(thin)
            if finest and levels:
                em, state = self._tied_if_possible(em, state)
            at = self.job.journal.get("stride") or em.first_stride(
                replace(state, regions=self._restarted(plan, state, em.field))
            )
            found = self._level(stage, replace(em, subjects=subjects), at, self.settings.iterations)
            state, levels = found.state, (*levels, found.state.regions)
            self.job.journal.keep(**{entry: (levels, found)}, stride=None)
        return levels, found

    def extend(
        self, stage: str, levels: Sequence[Regions], state: State, em: Em, iterations: int
    ) -> Descent:
        """Goes on with the finest of a stage's levels, for ``iterations`` more."""
        if len(levels) > 1:
            em, state = self._tied_if_possible(em, state)
        at = self.job.journal.get("stride") or em.first_stride(state)
        return self._level(stage, em, at, iterations)

    def _tied_if_possible(self, em: Em, state: State) -> tuple[Em, State]:
        if not self.settings.nonrigid and _axes_follow(state):
            return replace(em, tied=True), State.at(state.regions, state.poses)
        return em, state

    def _level(self, stage: str, em: Em, at: Stride, most: int) -> Descent:
        title = f"{stage}, {sum(counts_of(at.state.regions).values()):,} components"

        def show(done: int, state: State) -> None:
            self.job.report(title, min(done, most), most)
            if self.job.preview:
                now = state.regions.items()
                self.job.preview({n: hybrid_points(r.centres, r.axes, r.values) for n, r in now})

        def on_step(now: Stride) -> None:
            self.job.journal.keep(stride=now)
            show(len(now.costs), now.state)

        # It goes by the σ that the level started with.
        if not at.costs:
            self.job.journal.keep(calm=calm_of(stage, at.state.regions, self.settings))
        calm = self.job.journal.get("calm") or calm_of(stage, at.state.regions, self.settings)
        on_step(at)
        found = em.go_on(at, most, calm, on_step)
        if not em.field and em.align != "none":
            found = found._replace(state=_centred(found.state))
        show(most, found.state)
        return found

    def _restarted(self, counts: Mapping[str, int], state: State, field: Field | None) -> Regions:
        regions, seed = {}, self.settings.seed
        for name, count in counts.items():
            rows, samples = [k for k, subject in enumerate(self.subjects) if name in subject], []
            for k in rows:
                share = -(-_VOXELS_PER_COMPONENT * count // len(rows))
                voxels = sampled(self.subjects[k][name], share, seed + k)
                voxels = _posed(voxels, state.poses[k], state.turns[k])
                if field:
                    weights = field.whitening @ state.coefficients[k]
                    voxels = voxels.with_points(field.origins(voxels.points, weights))
                samples.append(voxels)
            regions[name] = first_region(samples, count, self.limits, seed, state.regions.get(name))
        return regions


def counts_of(regions: Regions) -> dict[str, int]:
    return {name: len(region.centres) for name, region in regions.items()}


def calm_of(stage: str, regions: Regions, settings: MixtureSettings) -> float:
    calm = _CALM[stage] if settings.nonrigid else _CALM_IF_ONLY_ALIGNING
    return calm * min(region.sigma for region in regions.values())


def thinned(subject: Voxels, counts: Mapping[str, int], seed: int) -> Voxels:
    return {n: sampled(subject[n], _VOXELS_PER_COMPONENT * counts[n], seed) for n in subject}


def _posed(voxels: HybridPoints, pose: Array, turn: Array) -> HybridPoints:
    axes = unit(voxels.axes @ turn.T)
    return hybrid_points(apply(pose, voxels.points), axes, voxels.values)


def _axes_follow(state: State) -> bool:
    """If all subjects' axes turn as their points do, they make the poses three times as exact."""
    axes = np.concatenate([region.axes for region in state.regions.values()])
    turned = axes @ state.turns @ State.at({}, state.poses).turns.transpose(0, 2, 1)
    return bool(np.median(angles_between(axes, turned), axis=1).max() < _UNTWISTED)


def _centred(state: State) -> State:
    """The template in the subjects' mean pose, so that their transforms average to the identity."""
    alignments = np.linalg.inv(state.poses)
    middle = np.mean([region.shares @ region.centres for region in state.regions.values()], axis=0)
    turns = [nearest_rotation(alignment[:3, :3]) for alignment in alignments]
    turn = nearest_rotation(np.sum(turns, axis=0))
    move = affine(turn, apply(alignments.mean(axis=0), middle) - turn @ middle)
    poses = move @ state.poses
    twists = State.at({}, poses).turns @ state.turns.transpose(0, 2, 1)
    tilt = nearest_rotation(twists.sum(axis=0))
    regions = {
        name: replace(region, centres=apply(move, region.centres), axes=region.axes @ tilt.T)
        for name, region in state.regions.items()
    }
    return replace(state, regions=regions, poses=poses, turns=tilt @ state.turns)
