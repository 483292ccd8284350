"""Shapes as weighted points, and the 4×4 pose that takes one subject's onto a reference."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from shapecomplex.compute.cpu import poses as kernels
from shapecomplex.shapes.geometry import affine, apply, moments, point_masses, principal_axes
from shapecomplex.shapes.types import Array, Complex, Shape

_BINS_PER_WIDTH = 2.5
AXIS_SWAPS = Rotation.create_group("O").as_matrix()  # the 24 ways to pair two sets of axes
_TRIED = 6  # of those, the best few are followed to their minimum
_HOPEFUL = 3.0  # but only within this factor of the best,
_SAME_BASIN = np.radians(15)  # and not from this near a minimum that is known
UPRIGHT_TILT = np.radians(60)  # within which subjects came in a common pose
_SETTLED = 1e-7  # a descent ends at a step that lowers the misfit by less
_TURNS = np.cross(np.eye(3)[:, None], np.eye(3)[None]).transpose(2, 0, 1).copy()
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


def overlap(first: Cloud, second: Cloud, width: float) -> float:
    """Σ m m' exp(-|x - x'|² / width²)"""
    rows = (np.column_stack([c.points - second.points[0], c.masses]) for c in (first, second))
    return float(kernels.overlap(*rows, float(width)))


def _binned(points: Array, masses: Array, width: float) -> Cloud:
    """The centroids of boxes along the principal axes, so that the pose does not matter."""
    if not masses.all():
        points, masses = points[masses > 0], masses[masses > 0]
    centroid, covariance = moments(points, masses)
    axes = principal_axes(covariance).T * (_BINS_PER_WIDTH / width)
    boxes = np.rint(axes @ points.T - (axes @ centroid)[:, None]).astype(np.int64)
    boxes -= boxes.min(axis=1, keepdims=True)
    size = boxes.max(axis=1) + 1
    box = (boxes[0] * size[1] + boxes[1]) * size[2] + boxes[2]
    if size.prod(dtype=float) > 8 * len(box):
        box = np.unique(box, return_inverse=True)[1]
    totals = np.bincount(box, masses)
    sums = np.column_stack([np.bincount(box, masses * axis) for axis in points.T])
    return Cloud(sums[totals > 0] / totals[totals > 0, None], totals[totals > 0] / masses.sum())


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

    def misfit(self, name: str, cloud: Cloud) -> float:
        """A squared distance that is about 1 for unrelated shapes."""
        return float(kernels.misfit(_problem({name: cloud}, self, False)[0], np.eye(3, 4))[0])

    def norms_of(self, clouds: Clouds) -> dict[str, float]:
        return {n: overlap(c, c, self.widths[n]) for n, c in clouds.items() if n in self.widths}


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
    problem, centre = _problem(start, reference, align == "rigid")
    generators, is_affine = _GENERATORS[align], align == "affine"
    # Within these limits Cayley's map cannot reach a reflection.
    limits = (
        [3.0] * 3 + [0.7 * (align == "similarity")] + [0.6 if is_affine else 2.0] * len(generators)
    )
    misfit, found = kernels.descend(
        problem, generators, np.array(limits), _AFFINE_RIDGE * is_affine, settled
    )
    linear = found[:, :3]
    return Candidate(misfit, affine(linear, centre + found[:, 3] - linear @ centre) @ pose)


def _problem(clouds: Clouds, reference: Reference, rigid: bool) -> tuple[kernels.Problem, Array]:
    """For poses about the clouds' centre, and that centre."""
    points, masses = joint(clouds)
    centre, norms = masses @ points, reference.norms_of(clouds) if rigid else {}
    arrays = []
    for side in (clouds.values(), [reference.clouds[name] for name in clouds]):
        rows = np.concatenate([np.column_stack([c.points - centre, c.masses]) for c in side])
        arrays += [rows, np.cumsum([len(cloud.masses) for cloud in side])]
    for known, other in ((reference.widths, 0.0), (reference.norms, 0.0), (norms, np.nan)):
        arrays.append(np.array([known.get(name, other) for name in clouds], float))
    return kernels.Problem(*arrays, float(reference.size)), centre  # type: ignore[call-arg, arg-type]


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
    problem = _problem(moved(pose_of(np.eye(3)), shared), reference, True)[0]
    turns = np.pad(np.reshape(rotations, (-1, 3, 3)), ((0, 0), (0, 0), (0, 1)))
    misfits = np.array([kernels.misfit(problem, turn)[0] for turn in turns])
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
