"""One person's scans, fitted together to a fixed template: the unit of work.

    scan at time t = pose_t( φ(α) ∘ φ(base + (t - t̄) β) (template) )

Each scan pays αᵀKα + (t - t̄)² βᵀKβ beside its misfit. The data's hold on β grows with Σ (t - t̄)²
just as that penalty does, so a rate is not shrunk more for having had fewer visits. Poses cost
nothing, so of the rates that differ by a rigid motion, the one that moves least is taken.

The penalty takes a tenth or more off a smooth rate. A lighter one would not do, since the template
would wrinkle one way before t̄ and the other way after, to gain the area that voxels have. So each
further descent has the penalty centred on the last one's momenta, which squares the loss.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.deformation.geodesic import Cascade, Deformation, Parameters, Stage, steps_for
from shapecomplex.methods.atlas import objective
from shapecomplex.methods.atlas.atlas import Atlas
from shapecomplex.methods.atlas.cost import SubjectCost, Term
from shapecomplex.methods.atlas.defaults import COARSE_ITERATIONS, coarse_levels
from shapecomplex.shapes.geometry import affine, stacked
from shapecomplex.shapes.types import Array, Complex

_FLOW_ERROR = 0.002  # of the deformation's width
_SETTLED = 0.015  # a rate's change in each of the last iterations, as a share of its size
_PATIENCE = 3
_LEFT, _DESCENTS = 0.03, (2, 8)  # the share of a plain growth that may stay lost; least and most
_STILL = 1e-4  # of the width: what moves less over a follow-up has no size to speak of


class Person(NamedTuple):
    offset: Array  # α, (control points, 3)
    rate: Array  # β, per unit of time
    poses: Array  # (visits, 6): a shift in mm, and a turn about the template's centre
    steps: int  # that the trend needs
    pull: Array  # the scans' force on the trend, summed with the weights of ``bends``


class Scalings:
    """What makes the cost about round in all of a person's variables. One serves everybody."""

    def __init__(self, atlas: Atlas) -> None:
        self.atlas, self.points = atlas, stacked(atlas.template)
        self.control_points, self.kernel = atlas.control_points[GLOBAL], atlas.kernel(GLOBAL)
        self.centre, self.is_posed = self.points.mean(axis=0), atlas.aligner.align != "none"
        weights = objective.point_stiffness(atlas.template, atlas.terms)
        self.offset = objective.Scaling(
            atlas.deformation, self.control_points, self.points, weights
        )
        motions = rigid_motions(self.points)
        forces = np.einsum("pab,kpb->kpa", weights, motions)
        hessian = np.tensordot(motions, forces, ((1, 2), (1, 2)))
        size = np.repeat([1, ((self.points - self.centre) ** 2).sum(axis=1).mean() or 1], 3)
        hessian += 1e-6 * np.trace(hessian[:3, :3]) * np.diag(size)  # points may lie on a line
        self.pose = np.linalg.inv(np.linalg.cholesky(hessian)).T * self.is_posed
        reach = atlas.deformation.matrix(self.control_points, self.points)
        pulls = np.tensordot(self.pose.T, reach @ forces, 1)
        # The poses follow a change of the rate, so that its rigid part stays unseen.
        self.following = -np.tensordot(self.pose, pulls, 1)
        shared = self.offset.gradient(pulls).reshape(6, -1)
        _, cosines, self._soft = np.linalg.svd(shared, full_matrices=False)
        self._gains = 1 / np.sqrt(np.maximum(1 - cosines**2, 1e-3)) - 1

        arms = np.vstack([s.points - s.points.mean(axis=0) for s in atlas.template.values()])
        growth = np.einsum("pab,pb->pa", weights, arms)
        kept = np.sum(self.offset.gradient(reach @ growth) ** 2) / (np.vdot(growth, arms) or np.inf)
        lost = np.clip(1 - kept, 1e-3, 0.999) if kept else 1e-3
        self.descents = int(np.clip(np.ceil(np.log(_LEFT) / np.log(lost)), *_DESCENTS))

    def restored(self, momenta: Array) -> Array:
        """What the further descents would make of these momenta, if the cost were quadratic."""
        found = momenta
        for _ in range(self.descents - 1):
            found = momenta + self.offset.momenta(self.offset.gradient(2 * self.kernel @ found))
        return found

    def rate(self, z: Array) -> Array:
        return self.offset.momenta(self._stretched(z))

    def by_rate(self, gradient: Array) -> Array:
        return self._stretched(self.offset.gradient(gradient))

    def _stretched(self, z: Array) -> Array:
        """Along what is nearly rigid, which only the penalty resists."""
        return z + (self._gains * (self._soft @ z.ravel()) @ self._soft).reshape(z.shape)

    def pose_matrix(self, pose: Array) -> Array:
        turn = Rotation.from_rotvec(pose[3:]).as_matrix()
        return affine(turn, self.centre + pose[:3] - turn @ self.centre)


def rigid_motions(points: Array) -> Array:
    """(6, points, 3): the velocities of three shifts, and of three turns about the centre."""
    shifts = np.broadcast_to(np.eye(3)[:, None], (3, *points.shape))
    return np.concatenate([shifts, np.cross(shifts, points - points.mean(axis=0))])


class PersonCost:
    """The cost around a start, in scaled variables that are zero there. Poses keep their sum.

    With ``again``, the penalties are centred on the start.
    """

    def __init__(
        self,
        scans: Sequence[SubjectCost],
        offsets: Array,
        base: Array,
        start: Person,
        scalings: Scalings,
        again: bool = False,
    ) -> None:
        self._scans, self._offsets, self._base = scans, offsets, base
        self._centres = again * start.offset, again * start.rate
        self._bends = np.polyval(parabola(offsets), offsets)
        self._start, self._scalings, self._latest = start, scalings, start
        self._reach = float(np.linalg.norm(offsets))
        self._per_time = 1 / self._reach if self._reach else 0.0
        deformation = scalings.atlas.deformation
        self._stages = [Stage(replace(deformation, steps=start.steps)), Stage(deformation)]
        self.size = 2 * start.rate.size + start.poses.size

    def person(self, x: Array) -> Person:
        start, scalings = self._start, self._scalings
        own, rate = x[: 2 * start.rate.size].reshape(2, -1, 3)
        rate = self._per_time * scalings.rate(rate)
        poses = x[2 * start.rate.size :].reshape(-1, 6) @ scalings.pose.T
        poses += np.outer(self._offsets, np.tensordot(scalings.following, rate, 2))
        return start._replace(
            offset=start.offset + scalings.offset.momenta(own) / len(poses) ** 0.5,
            rate=start.rate + rate,
            poses=start.poses + poses - poses.mean(axis=0),
        )

    def __call__(self, x: Array) -> tuple[float, Array]:
        person = self.person(x)
        scalings, count = self._scalings, len(self._scans)
        offset, rate = person.offset - self._centres[0], person.rate - self._centres[1]
        by_offset = 2 * count * scalings.kernel @ offset
        by_rate = 2 * self._reach**2 * scalings.kernel @ rate
        cost = float(np.vdot(by_offset, offset) + np.vdot(by_rate, rate)) / 2
        by_poses, pull = np.empty((count, 6)), np.zeros_like(rate)
        turns = Rotation.from_rotvec(person.poses[:, 3:]).as_matrix()
        for index, (scan, time) in enumerate(zip(self._scans, self._offsets, strict=True)):
            momenta = self._base + time * person.rate, person.offset
            parameters = [Parameters(scalings.control_points, each) for each in momenta]
            cascade, pose = Cascade(self._stages, parameters, scalings.points), person.poses[index]
            arms = (cascade.points - scalings.centre) @ turns[index].T
            misfit, forces, _ = scan.misfit(arms + (scalings.centre + pose[:3]))
            trend, own = cascade.pull_back(forces @ turns[index])[1]
            cost += misfit
            by_rate += time * trend.momenta
            pull -= self._bends[index] * trend.momenta
            by_offset += own.momenta
            by_poses[index] = *forces.sum(axis=0), *_by_turn(pose[3:], arms.T @ forces)
        self._latest = person._replace(pull=pull)
        by_poses -= by_poses.mean(axis=0)
        by_rate += np.tensordot(self._offsets @ by_poses, scalings.following, 1)
        parts = (
            scalings.offset.gradient(by_offset) / count**0.5,
            self._per_time * scalings.by_rate(by_rate),
            by_poses @ scalings.pose,
        )
        return cost, np.concatenate([part.ravel() for part in parts])

    def descended(self, iterations: int) -> Person:
        """Until the rate stands still. It is so small a part of the cost that that cannot tell."""
        kernel, history = self._scalings.kernel, list[Array]()
        least = _STILL * self._scalings.atlas.deformation.width * len(kernel) ** 0.5

        def is_settled() -> bool:
            size = max(np.linalg.norm(history[-1]), least) if len(history) > _PATIENCE else 0
            change = np.linalg.norm(history[-1] - history[-1 - _PATIENCE]) if size else 1
            return bool(change < _PATIENCE * _SETTLED * size)

        def stops_at(_: float) -> bool:
            person, reach = self._latest, self._reach
            history.append(kernel @ (reach * person.rate if reach else person.offset))
            return is_settled()

        found = objective.minimised(self, self.size, iterations, stops_at, memory=20, trials=8)[0]
        return self.person(found)._replace(pull=self._latest.pull)


def parabola(offsets: Array) -> Array:
    """The coefficients of τ² less its line through these times, the highest first."""
    squares, reach = offsets**2, offsets @ offsets
    found = np.array([1, -(squares @ offsets) / (reach or 1), -squares.mean()])
    return found * (len(np.unique(offsets)) > 2)


def _by_turn(vector: Array, moment: Array) -> Array:
    """The gradient in a rotation vector, from Σ arm ⊗ force."""
    torque = (moment - moment.T)[[1, 2, 0], [2, 0, 1]]
    angle, across = max(float(np.linalg.norm(vector)), 1e-4), np.cross(np.eye(3), vector)
    first, second = (1 - np.cos(angle)) / angle**2, (angle - np.sin(angle)) / angle**3
    return torque @ (np.eye(3) + first * across + second * across @ across)


def fit_person(
    scans: Sequence[Complex],
    offsets: Array,
    base: Array,
    first: Array,
    scalings: Scalings,
    iterations: int,
) -> Person:
    """The scans lie in template space, at these times from their mean. ``first`` is α's start."""
    atlas = scalings.atlas

    def costs_under(terms: Mapping[str, Term]) -> list[SubjectCost]:
        return [SubjectCost(scan, atlas.template, terms) for scan in scans]

    def descended(person: Person, costs: list[SubjectCost], most: int, again: bool) -> Person:
        while True:
            found = PersonCost(costs, offsets, base, person, scalings, again).descended(most)
            ends = (base + time * found.rate for time in (offsets.min(), offsets.max()))
            if (needed := max(enough_steps(atlas, end).steps for end in ends)) <= found.steps:
                return found
            person = (person if again else found)._replace(steps=needed)

    levels = coarse_levels(scans, atlas.deformed({GLOBAL: first + base}), atlas.terms, Workers(1))
    steps = max(enough_steps(atlas, base).steps, atlas.deformation.steps * bool(levels))
    person = Person(first, 0 * first, np.zeros((len(scans), 6)), steps, 0 * first)
    for level in levels:
        person = descended(person, costs_under(level), COARSE_ITERATIONS, False)
    costs = costs_under(atlas.terms)
    for descent in range(scalings.descents):
        person = descended(person, costs, iterations, bool(descent))
    return person


def enough_steps(atlas: Atlas, momenta: Array) -> Deformation:
    """The atlas's kind of deformation, with the steps that these momenta need."""
    deformation, points = atlas.deformation, stacked(atlas.template)
    parameters = Parameters(atlas.control_points[GLOBAL], momenta)
    some, tolerance = points[:: len(points) // 500 + 1], _FLOW_ERROR * deformation.width
    return replace(deformation, steps=steps_for(deformation, some, parameters, tolerance))
