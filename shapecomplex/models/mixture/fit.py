"""Fits a mixture to a study in two stages, each from coarse to fine, and registers others to it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.models.alignment.pose import nearest_rotation
from shapecomplex.models.mixture import defaults
from shapecomplex.models.mixture.em import Descent, Em, State
from shapecomplex.models.mixture.field import Field
from shapecomplex.models.mixture.maximisation import Floors
from shapecomplex.models.mixture.model import Mixture, MixtureFit, Regions, Voxels
from shapecomplex.models.mixture.poses import Poses, first_poses
from shapecomplex.models.mixture.read_out import readings_of
from shapecomplex.models.mixture.settings import MixtureSettings
from shapecomplex.models.mixture.start import first_region, sampled
from shapecomplex.models.progress import Preview, Report, map_reporting
from shapecomplex.shapes.geometry import affine, apply, farthest_points, unit
from shapecomplex.shapes.types import Array, HybridPoints, hybrid_points

_COARSER = (16, 4, 1)  # each level has so many times fewer components
_FEWEST, _SEARCHED = 24, 64  # components of a coarse level, and of the search for poses
_VOXELS_PER_COMPONENT = 16  # of a subject at a coarse level, and of all subjects for k-means
_CALM = {"Aligning": 1e-3, "Deforming": 1e-2}  # in σ per iteration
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
    levels = _Levels(
        subjects, settings, defaults.floors_of(subjects, spacing), workers, report, preview
    )
    start = levels.first_poses(counts)
    still = State({}, _balanced(start.poses), np.zeros((len(subjects), 0, 3)))
    rigid, aligned = levels.descend(
        "Aligning", counts, still, Em(subjects, workers, levels.floors, settings.align)
    )
    mixture, last, costs = Mixture(rigid, (), None, 0.0, spacing, start.upright), aligned, []
    if settings.nonrigid:
        width = defaults.deformation_width(subjects, settings, spacing)
        field = Field(_anchors(aligned.state.regions, width), width)
        flexibility = settings.flexibility or width / 10
        nonrigid, last = levels.descend(
            "Deforming",
            counts,
            replace(aligned.state, coefficients=np.zeros((len(subjects), len(field.anchors), 3))),
            Em(subjects, workers, levels.floors, field=field, flexibility=flexibility),
        )
        mixture = replace(mixture, nonrigid_levels=nonrigid, field=field, flexibility=flexibility)
        costs = last.costs
    last = last._replace(costs=aligned.costs + costs)
    fit = _finished(mixture, last, len(aligned.costs), subjects, settings, workers, report)
    return Outcome(fit, start.doubtful)


def register(
    mixture: Mixture,
    subjects: Sequence[Voxels],
    settings: MixtureSettings,
    workers: Workers,
    report: Report,
) -> Outcome:
    """Each subject on its own, so that none depends on who comes with it."""
    poses, doubtful = np.tile(np.eye(4), (len(subjects), 1, 1)), []
    if settings.align != "none":
        coarse = mixture.rigid_levels[0]
        few = [_thinned(own, _counts(coarse), settings.seed) for own in subjects]
        poses, _, doubtful = first_poses(few, coarse, settings.align, workers, mixture.upright)

    def through(stage: str, levels: Sequence[Regions], em: Em, state: State) -> Descent:
        for regions in levels:
            own = em.subjects[0]
            own = own if regions is levels[-1] else _thinned(own, _counts(regions), settings.seed)
            found = replace(em, subjects=[own]).descend(
                replace(state, regions=regions), settings.iterations, _calm(stage, regions)
            )
            state = found.state
        return found

    def fitted(index: int) -> Descent:
        em = Em([subjects[index]], Workers(1), None, settings.align)
        state = State({}, poses[index][None], np.zeros((1, 0, 3)))
        found = through("Aligning", mixture.rigid_levels, em, state)
        if field := mixture.field:
            em = replace(em, field=field, flexibility=mixture.flexibility)
            state = replace(found.state, coefficients=np.zeros((1, len(field.anchors), 3)))
            found = through("Deforming", mixture.nonrigid_levels, em, state)
        return found

    each = map_reporting(fitted, range(len(subjects)), "Registering", workers, report)
    longest = max(len(own.costs) for own in each)
    costs = np.mean([np.pad(own.costs, (0, longest - len(own.costs)), "edge") for own in each], 0)
    state = State(
        mixture.regions,
        np.concatenate([own.state.poses for own in each]),
        np.concatenate([own.state.coefficients for own in each]),
    )
    joined = Descent(state, costs.tolist(), all(own.settled for own in each))
    rigid = 0 if mixture.field else longest
    return Outcome(_finished(mixture, joined, rigid, subjects, settings, workers, report), doubtful)


def _finished(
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
        mixture, np.linalg.inv(state.poses), weights, {}, np.array(costs), rigid_iterations, settled
    )
    report("Reading out", 0, 1)
    readings = readings_of(fit, subjects, settings.read_out, workers)
    report("Reading out", 1, 1)
    return replace(fit, readings=readings)


@dataclass(frozen=True)
class _Levels:
    subjects: Sequence[Voxels]
    settings: MixtureSettings
    floors: Floors
    workers: Workers
    report: Report
    preview: Preview | None

    def first_poses(self, counts: Mapping[str, int]) -> Poses:
        """Against a subject of usual size, and then against all others that are placed by then."""
        seed, poses = self.settings.seed, np.tile(np.eye(4), (len(self.subjects), 1, 1))
        if self.settings.align == "none":
            return Poses(poses, True, [])
        self.report("Finding poses", 0, 1)
        usual = defaults.usual_counts(self.subjects)
        coarse = {n: max(_SEARCHED * usual[n] // sum(usual.values()), 8) for n in counts}
        few = [_thinned(own, coarse, seed) for own in self.subjects]
        oddness = [
            (-len(own), sum(abs(len(voxels.points) - usual[n]) for n, voxels in own.items()))
            for own in self.subjects
        ]
        placed, regions, doubtful = [oddness.index(min(oddness))], {}, []
        upright, waiting = None, set(range(len(few)))
        while waiting:  # one that shares no region with the first waits for one that does
            for k in placed:
                new = {n: _posed(own, poses[k]) for n, own in few[k].items() if n not in regions}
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
            name: first_region([own], counts[name], self.floors, self.settings.seed, None)
            for name, own in subject.items()
        }
        state = State(regions, np.eye(4)[None], np.zeros((1, 0, 3)))
        return Em([subject], Workers(1), self.floors).descend(state, 5, 0.0).state.regions

    def descend(
        self, stage: str, counts: Mapping[str, int], state: State, em: Em
    ) -> tuple[tuple[Regions, ...], Descent]:
        """Each level starts from k-means of the voxels as the last one has placed them."""
        plans = [{n: min(max(c // f, _FEWEST), c) for n, c in counts.items()} for f in _COARSER]
        plans = [plan for index, plan in enumerate(plans) if plan not in plans[index + 1 :]]
        levels, most = [], self.settings.iterations
        for plan in plans:
            finest, seed = plan is plans[-1], self.settings.seed
            subjects = [own if finest else _thinned(own, plan, seed) for own in self.subjects]
            state = replace(state, regions=self._restarted(plan, state, em.field))
            on_step = self._watcher(f"{stage}, {sum(plan.values()):,} components", most)
            on_step(0, state)
            found = replace(em, subjects=subjects).descend(
                state, most, _calm(stage, state.regions), on_step
            )
            state = found.state
            if not em.field and em.align != "none":
                state = _centred(state)
            on_step(most, state)
            levels.append(state.regions)
        return tuple(levels), found._replace(state=state)

    def _watcher(self, title: str, most: int) -> Callable[[int, State], None]:
        def on_step(done: int, state: State) -> None:
            self.report(title, done, most)
            if self.preview:
                own = state.regions.items()
                self.preview({n: hybrid_points(r.centres, r.axes, r.values) for n, r in own})

        return on_step

    def _restarted(self, counts: Mapping[str, int], state: State, field: Field | None) -> Regions:
        regions, seed = {}, self.settings.seed
        for name, count in counts.items():
            rows, samples = [k for k, own in enumerate(self.subjects) if name in own], []
            for k in rows:
                share = -(-_VOXELS_PER_COMPONENT * count // len(rows))
                own = _posed(sampled(self.subjects[k][name], share, seed + k), state.poses[k])
                if field:
                    weights = field.whitening @ state.coefficients[k]
                    own = own.with_points(field.origins(own.points, weights))
                samples.append(own)
            regions[name] = first_region(samples, count, self.floors, seed, state.regions.get(name))
        return regions


def _counts(regions: Regions) -> dict[str, int]:
    return {name: len(own.centres) for name, own in regions.items()}


def _calm(stage: str, regions: Regions) -> float:
    return _CALM[stage] * min(own.sigma for own in regions.values())


def _thinned(subject: Voxels, counts: Mapping[str, int], seed: int) -> Voxels:
    return {n: sampled(own, _VOXELS_PER_COMPONENT * counts[n], seed) for n, own in subject.items()}


def _posed(voxels: HybridPoints, pose: Array) -> HybridPoints:
    axes = unit(voxels.axes @ pose[:3, :3].T)
    return hybrid_points(apply(pose, voxels.points), axes, voxels.values)


def _anchors(regions: Regions, width: float) -> Array:
    """Not on components that only hold stray voxels."""
    held = [own.centres[own.shares > 0.3 * np.median(own.shares)] for own in regions.values()]
    return farthest_points(np.concatenate(held), _MOST_ANCHORS, _ANCHOR_SPACING * width)


def _balanced(poses: Array) -> Array:
    """With scales whose product is one."""
    scale = np.exp(-np.log(np.linalg.det(poses)).mean() / 3)
    return np.diag([scale, scale, scale, 1.0]) @ poses


def _centred(state: State) -> State:
    """The template in the subjects' mean pose, so that their transforms average to the identity."""
    alignments = np.linalg.inv(state.poses)
    middle = np.mean([own.shares @ own.centres for own in state.regions.values()], axis=0)
    turn = nearest_rotation(sum(nearest_rotation(own[:3, :3]) for own in alignments))
    move = affine(turn, apply(alignments.mean(axis=0), middle) - turn @ middle)
    regions = {
        name: replace(own, centres=apply(move, own.centres), axes=own.axes @ turn.T)
        for name, own in state.regions.items()
    }
    return replace(state, regions=regions, poses=move @ state.poses)
