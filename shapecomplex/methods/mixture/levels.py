"""Each stage from coarse to fine, with a new start from k-means at each level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from shapecomplex.alignment.pose import nearest_rotation
from shapecomplex.compute.held import Held
from shapecomplex.compute.workers import Workers
from shapecomplex.methods.mixture import defaults
from shapecomplex.methods.mixture.em import Descent, Em, State, Stride
from shapecomplex.methods.mixture.maximisation import Limits
from shapecomplex.methods.mixture.mixture import Field, Regions, Voxels
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.methods.mixture.start import Poses, first_poses, first_region, sampled
from shapecomplex.progress import UNKEPT, Journal, Preview, Report
from shapecomplex.shapes.geometry import affine, apply, unit
from shapecomplex.shapes.types import Array, HybridPoints, hybrid_points
from shapecomplex.stats.statistics import angles_between

_COARSER = (16, 4, 1)  # each level has so many times fewer components
_FEWEST, _SEARCHED = 24, 64  # components of a coarse level, and of the search for poses
_VOXELS_PER_COMPONENT = 16  # of a subject at a coarse level, and of all subjects for k-means
_UNTWISTED = np.radians(2)
# In σ per iteration. Below these a deformation gets no truer; poses alone can be far more exact.
_CALM, _CALM_IF_ONLY_ALIGNING = {"Aligning": 0.01, "Deforming": 0.02}, 1e-3


@dataclass(frozen=True)
class Levels:
    subjects: Sequence[Voxels]
    settings: MixtureSettings
    limits: Limits
    workers: Workers
    report: Report
    preview: Preview | None
    journal: Journal = UNKEPT

    @cached_property
    def _held(self) -> Held[Voxels]:
        return self.workers.hold(self.subjects)

    def first_poses(self, counts: Mapping[str, int]) -> Poses:
        """Against a subject of usual size, and then against all others that are placed by then."""
        seed, poses = self.settings.seed, np.tile(np.eye(4), (len(self.subjects), 1, 1))
        if self.settings.align == "none":
            return Poses(poses, True, [])
        self.report("Finding poses", 0, 1)
        usual = defaults.usual_counts(self.subjects)
        coarse = {n: max(_SEARCHED * usual[n] // sum(usual.values()), 8) for n in counts}
        few = [thinned(own, coarse, seed) for own in self.subjects]
        oddness = [
            (-len(own), sum(abs(len(voxels.points) - usual[n]) for n, voxels in own.items()))
            for own in self.subjects
        ]
        placed, doubtful = [oddness.index(min(oddness))], []
        regions: Regions = {}
        upright, waiting = None, set(range(len(few)))
        while waiting:  # one that shares no region with the first waits for one that does
            for k in placed:
                new = {
                    n: _posed(own, poses[k], poses[k][:3, :3])
                    for n, own in few[k].items()
                    if n not in regions
                }
                regions |= self._coarse(new, coarse)
            placed = [k for k in sorted(waiting) if few[k].keys() & regions.keys()]
            poses[placed], upright, unsure = first_poses(
                [few[k] for k in placed], regions, self.settings.align, self.workers, upright
            )
            doubtful += [placed[k] for k in unsure]
            waiting -= set(placed)
        self.report("Finding poses", 1, 1)
        return Poses(poses, bool(upright), doubtful)

    def _coarse(self, subject: Voxels, counts: Mapping[str, int]) -> Regions:
        if not subject:
            return {}
        regions = {
            name: first_region([own], counts[name], self.limits, self.settings.seed, None)
            for name, own in subject.items()
        }
        state = State.at(regions, np.eye(4)[None])
        return Em([subject], Workers(1), self.limits).descend(state, 5, 0.0).state.regions

    def descend(
        self, stage: str, counts: Mapping[str, int], state: State, em: Em
    ) -> tuple[tuple[Regions, ...], Descent]:
        """Each level starts from k-means of the voxels as the last one has placed them."""
        plans = [{n: min(max(c // f, _FEWEST), c) for n, c in counts.items()} for f in _COARSER]
        plans = [plan for index, plan in enumerate(plans) if plan not in plans[index + 1 :]]
        entry, seed = stage.lower(), self.settings.seed
        levels, found = self.journal.get(entry, ((), None))
        state = found.state if found else state
        for plan in plans[len(levels) :]:
            finest = plan is plans[-1]
            thin = partial(thinned, counts=plan, seed=seed)
            subjects = self._held if finest else self._held.prepared(thin)
            if finest and levels:
                em, state = self._tied_if_possible(em, state)
            at = self.journal.get("stride") or em.first_stride(
                replace(state, regions=self._restarted(plan, state, em.field))
            )
            found = self._level(stage, replace(em, subjects=subjects), at, self.settings.iterations)
            state, levels = found.state, (*levels, found.state.regions)
            self.journal.keep(**{entry: (levels, found)}, stride=None)
        return levels, found

    def extend(
        self, stage: str, levels: Sequence[Regions], state: State, em: Em, iterations: int
    ) -> Descent:
        """The finest of a stage's levels, for so many more."""
        if len(levels) > 1:
            em, state = self._tied_if_possible(em, state)
        at = self.journal.get("stride") or em.first_stride(state)
        return self._level(stage, em, at, iterations)

    def _tied_if_possible(self, em: Em, state: State) -> tuple[Em, State]:
        if not self.settings.nonrigid and _axes_follow(state):
            return replace(em, tied=True), State.at(state.regions, state.poses)
        return em, state

    def _level(self, stage: str, em: Em, at: Stride, most: int) -> Descent:
        title = f"{stage}, {sum(counts_of(at.state.regions).values()):,} components"

        def show(done: int, state: State) -> None:
            self.report(title, min(done, most), most)
            if self.preview:
                own = state.regions.items()
                self.preview({n: hybrid_points(r.centres, r.axes, r.values) for n, r in own})

        def on_step(now: Stride) -> None:
            self.journal.keep(stride=now)
            show(len(now.costs), now.state)

        # It goes by the σ that the level started with.
        if not at.costs:
            self.journal.keep(calm=calm_of(stage, at.state.regions, self.settings))
        calm = self.journal.get("calm") or calm_of(stage, at.state.regions, self.settings)
        on_step(at)
        found = em.go_on(at, most, calm, on_step)
        if not em.field and em.align != "none":
            found = found._replace(state=_centred(found.state))
        show(most, found.state)
        return found

    def _restarted(self, counts: Mapping[str, int], state: State, field: Field | None) -> Regions:
        regions, seed = {}, self.settings.seed
        for name, count in counts.items():
            rows, samples = [k for k, own in enumerate(self.subjects) if name in own], []
            for k in rows:
                share = -(-_VOXELS_PER_COMPONENT * count // len(rows))
                own = _posed(
                    sampled(self.subjects[k][name], share, seed + k), state.poses[k], state.turns[k]
                )
                if field:
                    weights = field.whitening @ state.coefficients[k]
                    own = own.with_points(field.origins(own.points, weights))
                samples.append(own)
            regions[name] = first_region(samples, count, self.limits, seed, state.regions.get(name))
        return regions


def counts_of(regions: Regions) -> dict[str, int]:
    return {name: len(own.centres) for name, own in regions.items()}


def calm_of(stage: str, regions: Regions, settings: MixtureSettings) -> float:
    calm = _CALM[stage] if settings.nonrigid else _CALM_IF_ONLY_ALIGNING
    return calm * min(own.sigma for own in regions.values())


def thinned(subject: Voxels, counts: Mapping[str, int], seed: int) -> Voxels:
    return {n: sampled(own, _VOXELS_PER_COMPONENT * counts[n], seed) for n, own in subject.items()}


def _posed(voxels: HybridPoints, pose: Array, turn: Array) -> HybridPoints:
    axes = unit(voxels.axes @ turn.T)
    return hybrid_points(apply(pose, voxels.points), axes, voxels.values)


def _axes_follow(state: State) -> bool:
    """If all subjects' axes turn as their points do, they make the poses three times as exact."""
    axes = np.concatenate([own.axes for own in state.regions.values()])
    turned = axes @ state.turns @ State.at({}, state.poses).turns.transpose(0, 2, 1)
    return bool(np.median(angles_between(axes, turned), axis=1).max() < _UNTWISTED)


def _centred(state: State) -> State:
    """The template in the subjects' mean pose, so that their transforms average to the identity."""
    alignments = np.linalg.inv(state.poses)
    middle = np.mean([own.shares @ own.centres for own in state.regions.values()], axis=0)
    turn = nearest_rotation(np.sum([nearest_rotation(own[:3, :3]) for own in alignments], axis=0))
    move = affine(turn, apply(alignments.mean(axis=0), middle) - turn @ middle)
    poses = move @ state.poses
    tilt = nearest_rotation(
        (State.at({}, poses).turns @ state.turns.transpose(0, 2, 1)).sum(axis=0)
    )
    regions = {
        name: replace(own, centres=apply(move, own.centres), axes=own.axes @ tilt.T)
        for name, own in state.regions.items()
    }
    return replace(state, regions=regions, poses=poses, turns=tilt @ state.turns)
