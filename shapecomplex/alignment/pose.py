"""Shapes as weighted points, and the 4×4 pose that takes one subject's onto a reference."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from shapecomplex.compute.backend import Diracs
from shapecomplex.compute.devices import backend
from shapecomplex.shapes.geometry import affine, apply, moments, point_masses, principal_axes
from shapecomplex.shapes.types import Array, Complex, Shape

_BINS_PER_WIDTH = 2.5
AXIS_SWAPS = Rotation.create_group("O").as_matrix()  # the 24 ways to pair two sets of axes
_TRIED = 6  # of those, the best few are followed to their minimum
_HOPEFUL = 3.0  # but only within this factor of the best,
_SAME_BASIN = np.radians(15)  # and not from this near a minimum that is known
UPRIGHT_TILT = np.radians(60)  # within which subjects came in a common pose
_SETTLED = 1e-7  # a descent ends at a step that lowers the misfit by less
_TURNS = np.cross(np.eye(3)[:, None], np.eye(3)[None]).transpose(2, 0, 1)
_GENERATORS = {"rigid": _TURNS, "similarity": _TURNS, "affine": np.eye(9).reshape(9, 3, 3)}
# A lone ellipsoid can turn within itself under an affine map; this holds it still.
_AFFINE_RIDGE = 1e-3


class Cloud(NamedTuple):
    points: Array
    masses: Array  # they sum to one


Clouds = dict[str, Cloud]  # by structure


class Candidate(NamedTuple):
    misfit: float
    pose: Array


def cloud_of(shape: Shape, width: float) -> Cloud:
    """The shape as weighted points, fine enough for a kernel of this width in mm."""
    return _binned(shape.points, point_masses(shape), width)


def pooled(clouds: Sequence[Cloud], width: float) -> Cloud:
    points, masses = map(np.concatenate, zip(*clouds, strict=True))
    return _binned(points, masses, width)


def overlap(first: Cloud, second: Cloud, width: float) -> tuple[float, Array]:
    """Σ m m' exp(-|x - x'|² / width²), and its gradient in the first cloud's points."""
    origin = second.points[0]

    def diracs(cloud: Cloud) -> Diracs:  # a mass is a current that always points one way
        return Diracs((cloud.points - origin) / width, np.outer(cloud.masses, (1.0, 0.0, 0.0)))

    values, gradient = backend().products(diracs(first), diracs(second), False)
    return float(values.sum()), gradient.centres / width


def _binned(points: Array, masses: Array, width: float) -> Cloud:
    """The centroids of boxes along the principal axes, so that the pose does not matter."""
    points, masses = points[masses > 0], masses[masses > 0] / masses.sum()
    centroid, covariance = moments(points, masses)
    local = (points - centroid) @ principal_axes(covariance)
    boxes = np.rint(local * _BINS_PER_WIDTH / width).astype(np.int64)
    boxes -= boxes.min(axis=0)
    size = boxes.max(axis=0) + 1
    _, box = np.unique(boxes @ [size[1] * size[2], size[2], 1], return_inverse=True)
    totals = np.bincount(box, masses)
    sums = np.column_stack([np.bincount(box, masses * axis) for axis in points.T])
    return Cloud(sums / totals[:, None], totals)


@dataclass(frozen=True)
class Reference:
    """What subjects are aligned to."""

    clouds: Clouds
    widths: dict[str, float]  # of the kernel; a structure without one has corresponding points
    size: float  # the complex's radius, mm

    @cached_property
    def norms(self) -> dict[str, float]:
        return self.norms_of(self.clouds)

    def clouds_of(self, shapes: Complex, scale: float = 1.0) -> Clouds:
        """For a subject that is ``scale`` times the reference's size."""
        return {
            name: cloud_of(shape, scale * self.widths[name])
            if name in self.widths
            else Cloud(shape.points, np.full(len(shape.points), 1 / len(shape.points)))
            for name, shape in shapes.items()
        }

    def misfit(self, name: str, cloud: Cloud, norm: float | None = None) -> tuple[float, Array]:
        """A squared distance that is about 1 for unrelated shapes, and its gradient.

        ``norm`` is the cloud's overlap with itself, where that is known and cannot change.
        """
        target = self.clouds[name]
        if name not in self.widths:
            gap = (cloud.points - target.points) / self.size
            gradient = 2 * gap * cloud.masses[:, None] / self.size
            return float(cloud.masses @ (gap**2).sum(1)), gradient
        width, unit = self.widths[name], self.norms[name]
        inner, by_inner = overlap(cloud, cloud, width) if norm is None else (norm, 0.0)
        cross, by_cross = overlap(cloud, target, width)
        return 1 + (inner - 2 * cross) / unit, 2 * (by_inner - by_cross) / unit

    def norms_of(self, clouds: Clouds) -> dict[str, float]:
        return {n: overlap(c, c, self.widths[n])[0] for n, c in clouds.items() if n in self.widths}


def moved(pose: Array, clouds: Clouds) -> Clouds:
    return {name: Cloud(apply(pose, c.points), c.masses) for name, c in clouds.items()}


def nearest_rotation(matrix: Array) -> Array:
    left, _, right = np.linalg.svd(matrix)
    return (left * [1, 1, np.sign(np.linalg.det(left @ right))]) @ right


def joint(clouds: Clouds) -> Cloud:
    points, masses = map(np.concatenate, zip(*clouds.values(), strict=True))
    return Cloud(points, masses / len(clouds))


def refine(
    clouds: Clouds, reference: Reference, pose: Array, align: str, settled: float = _SETTLED
) -> Candidate:
    """Descend to the nearest minimum of the misfit."""
    start = moved(pose, {n: c for n, c in clouds.items() if n in reference.clouds})
    points, masses = joint(start)
    centre = masses @ points
    arms, ends = points - centre, np.cumsum([len(c.masses) for c in start.values()])[:-1]
    generators, scales = _GENERATORS[align], align == "similarity"
    norms = reference.norms_of(start) if align == "rigid" else {}

    def step(x: Array) -> tuple[Array, Array, Array]:
        """Cayley's map, which makes a rotation of a skew matrix, times a scale."""
        half = np.tensordot(x[4:], generators, 1) / 2
        inverse = np.linalg.inv(np.eye(3) - half)
        cayley = inverse @ (np.eye(3) + half)
        return np.exp(scales * x[3]) * cayley, cayley, inverse

    def cost(x: Array) -> tuple[float, Array]:
        linear, cayley, inverse = step(x)
        parts = np.split(arms @ linear.T + centre + x[:3] * reference.size, ends)
        terms = [
            reference.misfit(name, Cloud(part, cloud.masses), norms.get(name))
            for (name, cloud), part in zip(start.items(), parts, strict=True)
        ]
        by_points = np.concatenate([gradient for _, gradient in terms]) / len(terms)
        by_linear = by_points.T @ arms
        by_matrix = np.exp(scales * x[3]) * inverse.T @ by_linear @ (np.eye(3) + cayley).T / 2
        ridge = _AFFINE_RIDGE * (align == "affine") * x[4:]
        gradient = np.r_[
            by_points.sum(axis=0) * reference.size,
            scales * np.vdot(by_linear, linear),
            np.tensordot(generators, by_matrix, 2) + 2 * ridge,
        ]
        return float(np.mean([value for value, _ in terms]) + ridge @ x[4:]), gradient

    # Within these bounds Cayley's map cannot reach a reflection.
    limit = 0.6 if align == "affine" else 2.0
    bounds = [(-3.0, 3.0)] * 3 + [(-0.7, 0.7)] + [(-limit, limit)] * len(generators)
    options = {"maxiter": 60, "ftol": settled, "gtol": 3e-5, "maxls": 8}
    found = minimize(cost, np.zeros(len(bounds)), jac=True, bounds=bounds, options=options)
    linear = step(found.x)[0]
    shift = centre + found.x[:3] * reference.size - linear @ centre
    return Candidate(float(found.fun), affine(linear, shift) @ pose)


def search(
    clouds: Clouds, reference: Reference, align: str, tried: int = _TRIED, settled: float = _SETTLED
) -> list[Candidate]:
    """Minima from the pose as given, merely shifted, and then from up to ``tried`` other starts."""
    shared = {name: clouds[name] for name in reference.clouds if name in clouds}
    subject, other = joint(shared), joint({name: reference.clouds[name] for name in shared})
    (centre, spread), (goal, goal_spread) = moments(*subject), moments(*other)
    scalable = align != "rigid" and np.trace(spread) > 0
    scale = np.sqrt(np.trace(goal_spread) / np.trace(spread)) if scalable else 1.0

    def pose_of(rotation: Array) -> Array:
        return affine(scale * rotation, goal - scale * rotation @ centre)

    family = "rigid" if align == "rigid" else "similarity"
    found = [refine(shared, reference, pose_of(np.eye(3)), family, settled)]
    if not tried:
        return found
    rotations = list(principal_axes(goal_spread) @ AXIS_SWAPS @ principal_axes(spread).T)
    rotations.append(_matching_rotation(shared, reference, centre, goal))
    if (normal := _common_normal(spread, goal_spread)) is not None:
        # Turning a flat drawing over would mirror it.
        rotations = [r for r in rotations if normal @ r @ normal > 0.99]
    norms = reference.norms_of(moved(pose_of(np.eye(3)), shared))

    def misfit(rotation: Array) -> float:
        turned = moved(pose_of(rotation), shared)
        return float(np.mean([reference.misfit(n, c, norms.get(n))[0] for n, c in turned.items()]))

    misfits = np.array([misfit(rotation) for rotation in rotations])
    for index in np.argsort(misfits)[:tried]:
        pose = pose_of(rotations[index])
        hopeful = misfits[index] < _HOPEFUL * misfits.min() + 0.05
        if hopeful and all(angle(pose, known.pose) > _SAME_BASIN for known in found):
            found.append(refine(shared, reference, pose, family, settled))
    return found


def angle(pose: Array, other: Array) -> float:
    """The angle between the rotations of two poses, in radians."""
    turn = nearest_rotation(pose[:3, :3]) @ nearest_rotation(other[:3, :3]).T
    return float(np.arccos(np.clip((np.trace(turn) - 1) / 2, -1, 1)))


class CommonPose(NamedTuple):
    members: list[int]  # the majority whose rotations lie closest together, the most central first
    spread: float  # their largest angle from that one, in radians


def common_pose(poses: Sequence[Array]) -> CommonPose:
    """It depends neither on the order of the poses nor on the space that they lead into."""
    turns = np.array([nearest_rotation(pose[:3, :3]).ravel() for pose in poses])
    majority = len(turns) // 2 + 1
    # The product of two rotations' entries is 1 + 2 cos(angle).
    central = max(turns, key=lambda turn: np.sort(turns @ turn)[-majority])
    members = np.argsort(-turns @ central)[:majority].tolist()
    return CommonPose(members, angle(poses[members[0]], poses[members[-1]]))


def better_references(poses: Sequence[Array]) -> list[int]:
    """From the poses onto one subject: the majority, if it shares a pose that this one lacks.

    Beside a subject that is turned over, all the others look turned, and none stands out.
    """
    members, spread = common_pose(poses)
    apart = angle(poses[members[0]], np.eye(4)) > max(UPRIGHT_TILT / 2, spread + 1e-3)
    return members if apart and spread < UPRIGHT_TILT else []


def _matching_rotation(clouds: Clouds, reference: Reference, centre: Array, goal: Array) -> Array:
    """Kabsch's rotation for what corresponds: centroids of structures, and landmarks."""
    covariance = np.zeros((3, 3))
    for name, (points, masses) in clouds.items():
        other = reference.clouds[name]
        if name in reference.widths:
            covariance += np.outer(other.masses @ other.points - goal, masses @ points - centre)
        else:
            covariance += (other.points - goal).T @ ((points - centre) * masses[:, None])
    return nearest_rotation(covariance)


def _common_normal(first: Array, second: Array) -> Array | None:
    """The normal of parallel planes that hold both shapes, if there are such."""
    values, axes = np.linalg.eigh(first + second)
    return axes[:, 0] if values[0] < 1e-10 * values[2] else None
