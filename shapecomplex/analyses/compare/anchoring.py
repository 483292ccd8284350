"""What is held still while a difference is mapped: chosen, applied, and put into words."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Literal

import numpy as np
from scipy.linalg import expm, logm

from shapecomplex.analyses.compare import ALL, AUTO
from shapecomplex.errors import InputError, Note, Problems, listed, suggestion
from shapecomplex.plugins.interface import Structure
from shapecomplex.report.words import joined, percent
from shapecomplex.shapes.geometry import apply, cell_vectors, point_masses, to_points, unit
from shapecomplex.shapes.types import Array, Bundle, Shape
from shapecomplex.stats import anchor as poses
from shapecomplex.stats.anchor import Frame
from shapecomplex.stats.design import mean_weights
from shapecomplex.stats.intervals import noise_of
from shapecomplex.stats.parts import Parts

_SIZES = {"similarity": poses.SIMILARITY, "affine": poses.AFFINE}
_SHARED_OUT = "which shares a local difference out over all points, and shows less of it"


@dataclass(frozen=True)
class Anchor:
    how: Literal["found", "named", "absent", "all"]  # absent: none was found
    shares: dict[str, float] = field(default_factory=dict)  # of each structure, that is held still
    motions: Array | None = None  # the logarithm of each mean's pose, (means, 4, 4)
    across: bool = False  # some maps hold only the part across their shape

    def pose_between(self, first: int, second: int, position: float) -> Array:
        if self.motions is None:
            return np.eye(4)
        return expm((1 - position) * self.motions[first] + position * self.motions[second])

    @property
    def _held(self) -> list[str]:
        return [name for name, share in self.shares.items() if share]

    def sentence(self) -> str:
        if self.how == "all":
            return f"Maps are in the fit's alignment, {_SHARED_OUT}."
        if self.how == "absent":
            return (
                "No still part was found beside a moving one, so maps are in the fit's alignment."
            )
        held = [f"{percent(share)} of {name}" for name, share in self.shares.items() if share]
        held = self._held if self.how == "named" else held
        why = "as asked" if self.how == "named" else "which keeps its shape"
        across = " They show only what moves across a surface or curve." * self.across
        return f"Maps are against what was held still, {why}: {joined(held)}.{across}"

    def method(self) -> str:
        if self.motions is None:
            return ""
        what = (
            joined(self._held)
            if self.how == "named"
            else "the part that did not differ, which was found by least trimmed squares once the "
            "headline was significant"
        )
        return f"For the maps, subjects were aligned anew on {what}. "


class Anchoring:
    """The user's choice, checked before any test. ``align`` is what the fit's alignment removed."""

    def __init__(
        self,
        choice: str | Sequence[str],
        structures: Mapping[str, Structure],
        subjects: Sequence[str],
        align: str | None,
        template: Collection[str],
    ) -> None:
        self._structures, self._choice, self._align = structures, choice, align
        self._size = _SIZES.get(align or "", poses.RIGID)
        self._shapes = {name: s.shape for name, s in structures.items() if s.shape is not None}
        self.notes: list[Note] = []
        if isinstance(choice, str):
            return
        self._choice = names = _names(choice, template if align is None else structures)
        if align is None:
            text = "This deformation moves against the grey matter, so the anchor is not used."
            self.notes.append(Note("unused-anchor", text, severity="info"))
        else:
            for name in names:
                if lacking := np.array(subjects)[~structures[name].present].tolist():
                    raise InputError(
                        f'Setting "anchor": "{name}" is missing in {listed(lacking)}. Hold another '
                        f'structure still, or use "{AUTO}".'
                    )
            frame, held = self._frame(list(self._shapes)), self._among(list(self._shapes), names)
            if not poses.fixes_a_pose(frame, held, self._size):
                raise InputError(
                    f'Setting "anchor": {listed(names)} is too small or too straight to fix the '
                    f'pose of the rest. Add another structure to it, or use "{AUTO}".'
                )

    def _among(self, names: Sequence[str], chosen: Sequence[str]) -> Array:
        return np.concatenate([np.full(len(self._shapes[n].points), n in chosen) for n in names])

    def _frame(self, names: Sequence[str]) -> Frame:
        """Areas, lengths and counts cannot be added, so kinds weigh by their structures."""
        shapes, masses = [self._shapes[name] for name in names], []
        for shape in shapes:
            alike = [point_masses(other).sum() for other in shapes if other.kind == shape.kind]
            masses.append(point_masses(shape) / np.mean(alike))
        measured = map(_measured, (self._structures[name] for name in names), shapes)
        return Frame(*map(np.concatenate, ([s.points for s in shapes], masses, list(measured))))

    def applied(self, parts: Parts, found: bool) -> tuple[Anchor | None, Mapping[str, Structure]]:
        """The anchor, and the structures against it. ``found``: the headline is significant."""
        structures, choice, design = self._structures, self._choice, parts.all[0].design
        if self._align is None or (
            isinstance(choice, str) and (self._align == "none" or not found)
        ):
            return None, structures
        if choice == ALL:
            return Anchor("all"), structures
        names = [name for name in self._shapes if name in parts.of]
        if not names:
            return Anchor("absent"), structures
        frame = self._frame(names)
        moves = np.concatenate([_filled(structures[name]) for name in names], axis=1)
        if choice == AUTO:
            noise = np.vstack([noise_of(design, i, moves) for i in range(len(parts.pairs))])
            size = max(self._size, poses.SIMILARITY)
            of_rates = bool(parts.question.per_time)
            held = poses.still_part(frame, design.effects(moves), noise, size, keeps_size=of_rates)
            del noise
        else:
            held = self._among(names, choice)
        if held is None or (each := self._poses(names, frame, held, moves)) is None:
            return Anchor("absent"), structures
        means = np.tensordot([mean_weights(design, stop) for stop in parts.stops], moves, 1)
        own = {name: frame.masses * self._among(names, [name]) for name in names}
        anchor = Anchor(
            "found" if choice == AUTO else "named",
            {name: round(float(mass @ held / mass.sum()), 6) for name, mass in own.items()},
            np.array([logm(pose).real for pose in poses.poses_on(frame, held, means, self._size)]),
            not all(structure.corresponds for structure in structures.values()),
        )
        return anchor, {n: _posed(structures[n], shape, each) for n, shape in self._shapes.items()}

    def _poses(self, names: Sequence[str], frame: Frame, held: Array, moves: Array) -> Array | None:
        """Each subject's, on the part of the anchor that it has; or None if that is too little."""
        present = np.array([self._structures[name].present for name in names]).T
        found = np.tile(np.eye(4), (len(moves), 1, 1))
        for pattern in np.unique(present[present.any(axis=1)], axis=0):
            has, who = (
                self._among(names, list(compress(names, pattern))),
                (present == pattern).all(1),
            )
            if not poses.fixes_a_pose(replace(frame, masses=frame.masses * has), held, self._size):
                return None
            found[who] = poses.poses_on(frame, held & has, moves[who], self._size)
        return found


def _filled(structure: Structure) -> Array:
    """Its displacements, with everyone's mean in those who lack it."""
    moves, present = structure.span * structure.displacements, structure.present
    if present.all():
        return moves
    return np.where(present[:, None, None], moves, moves[present].mean(axis=0))


def _names(given: Sequence[str], structures: Collection[str]) -> list[str]:
    split = ([word] if word in structures else map(str.strip, word.split(",")) for word in given)
    names, problems = list(dict.fromkeys(n for words in split for n in words if n)), Problems()
    for name in names or given:
        if name not in structures:
            known = suggestion(name, [*structures, AUTO, ALL])
            problems.add(f'Setting "anchor": there is no structure "{name}" to hold still. {known}')
    problems.raise_any()
    return names


def _measured(structure: Structure, shape: Shape) -> Array:
    """(points, 3, 3). Without corresponding points, a fit does not see a slide along the shape."""
    if structure.corresponds:
        return np.tile(np.eye(3), (len(shape.points), 1, 1))
    if (normals := structure.normals) is not None:
        return normals[:, :, None] * normals[:, None]
    along = unit(to_points(shape, cell_vectors(shape)))
    if isinstance(shape, Bundle):  # but it does see where a curve ends
        along[np.r_[shape.offsets[:-1], shape.offsets[1:] - 1]] = 0
    return np.eye(3) - along[:, :, None] * along[:, None]


def _posed(structure: Structure, shape: Shape, each: Array) -> Structure:
    """A new pose would add slides that the fit never saw, so they are left out."""
    span = structure.span
    measured, moves = _measured(structure, shape), np.empty_like(structure.displacements)
    for row, pose in enumerate(each):
        points = apply(pose, shape.points + span * structure.displacements[row])
        moves[row] = np.einsum("pab,pb->pa", measured, points - shape.points) / span
    log_areas = structure.log_areas
    if log_areas is not None and structure.normals is not None:
        stretched = np.linalg.norm(structure.normals @ np.linalg.inv(each[:, :3, :3]), axis=2)
        log_areas = log_areas + np.log(np.linalg.det(each)[:, None] * stretched + 1e-300) / span
    return replace(structure, displacements=moves, log_areas=log_areas)
