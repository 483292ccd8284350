"""Aligns all subjects to their common mean, and new subjects to that same mean."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from shapecomplex.alignment.pose import (
    UPRIGHT_TILT,
    Candidate,
    Cloud,
    Clouds,
    Reference,
    angle,
    better_references,
    common_pose,
    joint,
    moved,
    nearest_rotation,
    pooled,
    refine,
    search,
)
from shapecomplex.errors import InputError
from shapecomplex.progress import Job
from shapecomplex.shapes.geometry import affine, apply, joint_moments, radius, transformed_complex
from shapecomplex.shapes.types import Array, Complex

_ROUNDS = 2
# A nearly symmetric structure can fit a little better upside down, by chance. So where most
# subjects come in a common pose, a subject is turned over only for a clear gain.
_CLEAR_GAIN = 1.5
_IN_THE_RUNNING = 6.0  # of the best misfit
_SAME_MISFIT = 1e-4


@dataclass(frozen=True)
class Aligner:
    """All that it takes to bring a subject into template space."""

    align: str
    reference: Reference
    upright: Array | None  # the usual rotation into template space, if the subjects share one

    def known(self, shapes: Complex) -> Complex:
        """The subject's structures that the reference has too."""
        return {name: shape for name, shape in shapes.items() if name in self.reference.clouds}

    def pose(self, shapes: Complex) -> Array:
        if self.align == "none":
            return np.eye(4)
        shapes = self.known(shapes)
        start = np.eye(4) if self.upright is None else affine(self.upright, np.zeros(3))
        clouds = moved(start, _clouds(shapes, self.reference, self.align))
        found = search(clouds, self.reference, self.align)
        pose = _chosen(found, self.upright is not None).pose @ start
        for _ in range(_ROUNDS):  # as often as the atlas's own subjects were
            pose = _polished(shapes, self.reference, pose, self.align)
        return pose

    def rigid_pose(self, shapes: Complex) -> Array:
        """A rigid (4, 4) pose, fitted with scaling: a rigid fit would tilt a smaller shape."""
        pose = replace(self, align="similarity").pose(shapes)
        centre, rotation = joint_moments(shapes.values())[0], nearest_rotation(pose[:3, :3])
        return affine(rotation, apply(pose, centre) - rotation @ centre)

    def is_turned_over(self, pose: Array) -> bool:
        return self.upright is not None and angle(pose, self.upright) > UPRIGHT_TILT

    def moved(self, rigid: Array) -> "Aligner":
        """The same aligner, after template space is moved by the (4, 4) ``rigid``."""
        reference = replace(self.reference, clouds=moved(rigid, self.reference.clouds))
        upright = None if self.upright is None else rigid[:3, :3] @ self.upright
        return Aligner(self.align, reference, upright)


def align_group(
    subjects: Sequence[Complex],
    align: str,
    corresponding: Collection[str],
    job: Job,
) -> tuple[Aligner, list[Array]]:
    """Each subject's pose. Template space has the subjects' mean position, rotation and size."""
    sizes = job.workers.map(lambda shapes: radius(*shapes.values()), subjects)
    empty = empty_reference(subjects, float(np.median(sizes)) or 1.0, corresponding)
    clouds = job.workers.map(lambda shapes: _clouds(shapes, empty, align), subjects)
    if align == "none":
        return Aligner(align, mean_of(clouds, empty), None), [np.eye(4) for _ in subjects]

    def searched(preferred: Collection[int]) -> list[list[Candidate]]:
        first = _first_reference(clouds, sizes, empty, align, preferred)
        return job.map(
            lambda c: search(c, first, align), clouds, "Aligning", workers=job.workers.anywhere
        )

    found = searched(())
    if majority := better_references([_chosen(candidates, False).pose for candidates in found]):
        found = searched(set(majority))
    # One subject is a noisy judge between poses, so the group's mean judges again.
    upright = np.mean([_stays_upright(candidates) for candidates in found]) > 0.5
    poses = [_chosen(candidates, upright).pose for candidates in found]
    mean = mean_of(list(map(moved, poses, clouds)), empty)
    found = job.workers.map(lambda i: _judged(found[i], clouds[i], mean, align), range(len(found)))
    poses = [_chosen(candidates, upright).pose for candidates in found]

    for done in range(_ROUNDS):
        job.report("Refining the alignment", done, _ROUNDS)
        mean = mean_of(list(map(moved, poses, clouds)), empty)
        poses = job.workers.map(
            lambda i, mean=mean, poses=poses: _polished(subjects[i], mean, poses[i], align),  # type: ignore[misc]
            range(len(poses)),
        )
        gauge = _gauge(poses, clouds)
        poses = [gauge @ pose for pose in poses]
    job.report("Refining the alignment", _ROUNDS, _ROUNDS)
    mean = replace(mean, clouds=moved(gauge, mean.clouds))
    # A first reference that is unlike the others hides their common pose, and the mean does not.
    shared = upright or common_pose(poses).spread < UPRIGHT_TILT
    return Aligner(align, mean, np.eye(3) if shared else None), poses


def empty_reference(
    subjects: Sequence[Complex], size: float, corresponding: Collection[str]
) -> Reference:
    """A reference without clouds. Each width (mm) grows with its structure and the complex."""
    names = dict.fromkeys(name for shapes in subjects for name in shapes)
    widths = {
        name: 0.4
        * float(np.sqrt(size * np.median([radius(s[name]) for s in subjects if name in s])))
        for name in names
        if name not in corresponding
    }
    return Reference({}, widths, size)


def _clouds(shapes: Complex, reference: Reference, align: str) -> Clouds:
    scaled = align in ("similarity", "affine")
    scale = radius(*shapes.values()) / reference.size if scaled else 1.0
    return reference.clouds_of(shapes, scale or 1.0)


def _polished(shapes: Complex, reference: Reference, pose: Array, align: str) -> Array:
    """The pose refined on new clouds, because stretching changes how the mass is shared."""
    clouds = reference.clouds_of(transformed_complex(pose, shapes))
    return refine(clouds, reference, np.eye(4), align).pose @ pose


def _first_reference(
    clouds: Sequence[Clouds],
    sizes: Sequence[float],
    empty: Reference,
    align: str,
    preferred: Collection[int],
) -> Reference:
    """The fullest subject of middling size, with what it lacks taken from others."""
    ranks = np.argsort(np.argsort(sizes))
    order = sorted(
        range(len(clouds)),
        key=lambda i: (i not in preferred, -len(clouds[i]), abs(ranks[i] - len(ranks) / 2 + 0.25)),
    )
    known = dict(clouds[order[0]])
    while lacking := [clouds[i] for i in order if clouds[i].keys() - known.keys()]:
        donor = next((subject for subject in lacking if subject.keys() & known.keys()), None)
        if donor is None:
            raise InputError(
                f"No subject has both one of {', '.join(known)} and one of "
                f"{', '.join(lacking[0])}, so the two sets cannot be aligned. Fit them as "
                'separate studies, or set align to "none".'
            )
        found = search(donor, replace(empty, clouds=dict(known)), align)
        known = moved(_chosen(found, True).pose, donor) | known
    return replace(empty, clouds=known)


def mean_of(aligned: Sequence[Clouds], empty: Reference) -> Reference:
    clouds = {}
    for name in dict.fromkeys(name for subject in aligned for name in subject):
        parts = [subject[name] for subject in aligned if name in subject]
        if name in empty.widths:
            clouds[name] = pooled(parts, empty.widths[name])
        else:
            clouds[name] = Cloud(np.mean([part.points for part in parts], axis=0), parts[0].masses)
    return replace(empty, clouds=clouds)


def _stays_upright(candidates: Sequence[Candidate]) -> bool:
    given, best = candidates[0], min(c.misfit for c in candidates)
    near = angle(given.pose, np.eye(4)) < UPRIGHT_TILT
    return near and given.misfit < _CLEAR_GAIN * best + _SAME_MISFIT


def _chosen(candidates: Sequence[Candidate], upright: bool | np.bool_) -> Candidate:
    if upright and _stays_upright(candidates):
        return candidates[0]
    return min(candidates, key=lambda candidate: candidate.misfit)


def _judged(
    candidates: Sequence[Candidate], clouds: Clouds, mean: Reference, align: str
) -> list[Candidate]:
    """The first candidate and the distinct good ones, each refined against the mean."""
    best = min(candidate.misfit for candidate in candidates)
    distinct = [candidates[0]]
    for candidate in candidates[1:]:
        new = all(angle(candidate.pose, other.pose) > 0.1 for other in distinct)
        if new and candidate.misfit < _IN_THE_RUNNING * best + _SAME_MISFIT:
            distinct.append(candidate)
    family = "rigid" if align == "rigid" else "similarity"
    return [refine(clouds, mean, candidate.pose, family) for candidate in distinct]


def _gauge(poses: Sequence[Array], clouds: Sequence[Clouds]) -> Array:
    """The change of template space after which the subjects' transforms average to identity."""
    back = np.linalg.inv(np.array(poses))[:, :3, :3]
    values, axes = np.linalg.eigh(back.transpose(0, 2, 1) @ back)
    mean_log = ((axes * np.log(values)[:, None] / 2) @ axes.transpose(0, 2, 1)).mean(axis=0)
    values, axes = np.linalg.eigh(mean_log)
    stretch = (axes * np.exp(values)) @ axes.T
    linear = nearest_rotation(back.sum(axis=0) @ np.linalg.inv(stretch)) @ stretch
    centres = np.array([masses @ points for points, masses in map(joint, clouds)])
    aligned = np.mean([apply(p, c) for p, c in zip(poses, centres, strict=True)], axis=0)
    return affine(linear, centres.mean(axis=0) - linear @ aligned)
