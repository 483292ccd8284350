"""Settles the frame of the stored axes: by the header and the order, and then by the fibres.

Read in a wrong frame, an axis points out of its own tract, and a streamline soon ends. Agreement
of neighbouring axes would not do: across a curved tract they agree better than along it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.io.diffusion.options import CONVENTIONS, WHITE_MATTER_FA
from shapecomplex.io.diffusion.tensors import DIAGONAL, FULL, LOWER, NRRD_KINDS, UPPER
from shapecomplex.io.diffusion.volume import Field, Volume, voxels_in_order
from shapecomplex.io.remarks import Remark, damaged
from shapecomplex.shapes.types import Array

SEEDS = 2000
STEPS = 20  # of one voxel, each way from a seed
SHARPEST_TURN = math.cos(math.radians(35))
CLEAR_RATIO, CLEAR_Z = 1.15, 5.0
ALIKE_DEGREES = 2.0  # frames that agree within this need not be told apart
VOXEL, FSL, WORLD = "voxel axes", "FSL's voxel axes", "RAS axes"
MEASURED, SPACE = "the header's measurement frame", "the axes of the header's space"
FRAME_OF = {"fsl": FSL, "mrtrix": WORLD, "ants": VOXEL, "dipy": VOXEL, "tortoise": VOXEL}
# The usual frame comes first. DIPY keeps the frame of its b-vectors, which are often FSL's, and
# it can write FSL's order.
FRAMES_OF_ORDER = {UPPER: [FSL, VOXEL], DIAGONAL: [WORLD], LOWER: [VOXEL, FSL], FULL: [VOXEL, FSL]}
WRITERS = {
    (UPPER, FSL): "FSL",
    (DIAGONAL, WORLD): "MRtrix",
    (DIAGONAL, VOXEL): "TORTOISE",
    (LOWER, VOXEL): "ANTs and DIPY",
    (LOWER, FSL): "DIPY with FSL's b-vectors",
    (None, FSL): "FSL",
    (None, WORLD): "MRtrix",
    (None, VOXEL): "ANTs and DIPY",
}


class Trial(NamedTuple):
    """How many streamlines ended, in how many steps. Leaving the image does not count."""

    ends: int
    steps: int

    @property
    def rate(self) -> float:
        return (self.ends + 1) / (self.steps + 1)

    def beats(self, other: "Trial") -> bool:
        """Whether it ends less often, by a margin and beyond the chance of Poisson counts."""
        error = math.sqrt(1 / (self.ends + 1) + 1 / (other.ends + 1))
        return math.log(other.rate / self.rate) > max(math.log(CLEAR_RATIO), CLEAR_Z * error)


class Tracker:
    """Tracks short streamlines, to compare readings: (3, 3) matrices from stored axes to RAS."""

    def __init__(self, field: Field) -> None:
        self._field = field
        self._white = voxels_in_order(field.fa > WHITE_MATTER_FA, field.affine)
        self._rows = np.full(field.fa.shape, -1, np.int32)
        self._rows[tuple(self._white.T)] = np.arange(len(self._white))
        self._axes = np.zeros(self._white.shape)  # filled as streamlines reach them
        self._known = np.zeros(len(self._white), bool)
        self._seeds = np.arange(0, len(self._white), len(self._white) // SEEDS + 1)
        self._trials: dict[bytes, Trial] = {}

    def degrees_between(self, one: Array, other: Array) -> float:
        """The angle within which two readings agree on nine axes in ten."""
        axes = self._axes_of(self._seeds) if len(self._seeds) else np.eye(3) + 0.5
        a, b = axes @ one.T, axes @ other.T
        angles = np.arctan2(np.linalg.norm(np.cross(a, b), axis=1), np.abs((a * b).sum(axis=1)))
        return math.degrees(np.percentile(angles, 90))

    def trial(self, reading: Array) -> Trial:
        key = (np.round(reading, 6) + 0.0).tobytes()  # without the sign of zero
        if key not in self._trials:
            self._trials[key] = self._follow(reading)
        return self._trials[key]

    def _follow(self, reading: Array) -> Trial:
        steps_mm = self._field.affine[:3, :3]
        to_step = np.linalg.solve(steps_mm, reading) * abs(np.linalg.det(steps_mm)) ** (1 / 3)
        # A column for each streamline: NumPy is slow along an axis of three.
        position = np.tile(self._white[self._seeds].T, 2).astype(np.float64)
        heading = np.hstack([sign * self._axes_of(self._seeds).T for sign in (1, -1)])
        size: Array = np.array(self._rows.shape)[:, None]
        ends = steps = 0
        for _ in range(STEPS):
            position += to_step @ heading
            voxel = np.rint(position).astype(np.intp)
            inside = ((voxel >= 0) & (voxel < size)).all(axis=0)
            rows = self._rows.take(np.ravel_multi_index(tuple(voxel), self._rows.shape, "clip"))
            white = np.flatnonzero(inside & (rows >= 0))
            axes = self._axes_of(rows[white]).T
            cosine = np.einsum("ij,ij->j", axes, heading.take(white, axis=1))
            going = np.flatnonzero(np.abs(cosine) > SHARPEST_TURN)
            position = position.take(white[going], axis=1)
            heading = (axes * np.sign(cosine)).take(going, axis=1)
            ends, steps = ends + int(inside.sum()) - len(going), steps + int(inside.sum())
        return Trial(ends, steps)

    def _axes_of(self, rows: Array) -> Array:
        if len(new := np.unique(rows[~self._known[rows]])):
            self._axes[new], self._known[new] = self._field.measure(self._white[new])[0], True
        return self._axes.take(rows, axis=0)


@dataclass(frozen=True)
class Convention:
    """How a file was read."""

    order: str | None
    frame: str
    to_ras: Array
    by_fibres: bool  # they, and not the header, chose the frame
    unsettled: tuple[str, ...]  # other frames that its writer may have used, and the fibres allow
    notes: tuple[Remark, ...]


def settle_axes(field: Field, volume: Volume, stated: str | None) -> Convention:
    """The frame of the stored fibre axes. ``stated`` is the setting ``tensor_convention``."""
    tracker, readings = Tracker(field), _readings(volume)
    usual, possible = _frames(field, volume, stated)
    trials = {name: tracker.trial(readings[name]) for name in possible}
    left = [name for name in possible if not any(t.beats(trials[name]) for t in trials.values())]
    frame = usual if usual in left else min(left, key=lambda name: trials[name].rate)
    apart = {name: tracker.degrees_between(readings[frame], readings[name]) for name in left}
    unsettled = tuple(name for name in left if apart[name] > ALIKE_DEGREES)
    if frame != usual and unsettled:
        raise InputError(
            f"may give its directions in {' or in '.join([frame, *unsettled])}, which differ by "
            f"{max(apart.values()):.0f}° here. Neither its header nor the course of its fibres "
            f"tells which. Pass --tensor-convention with the program that wrote it: "
            f"{', '.join(CONVENTIONS)}."
        )
    notes = [_taken(field.order, frame, by_fibres=usual not in (None, frame))]
    if better := _better(tracker, readings, frame):
        if not stated and frame != MEASURED:
            raise InputError(
                f"should give its directions in {frame}, but its fibres run on much further "
                f"{better}. The b-vectors probably did not match the image, the image was "
                "reoriented without its directions, or V1 is another eigenvector. Correct that "
                "or, to read it as it is, pass --tensor-convention."
            )
        doubt = f"Check the directions: read in {frame}, but fibres run on much further {better}"
        notes.append(Remark("doubtful-directions", doubt, loss=True))
    if stated and frame == MEASURED:
        text = "A header's measurement frame was preferred to tensor_convention"
        notes.append(Remark("measurement-frame-preferred", text))
    return Convention(field.order, frame, readings[frame], frame != usual, unsettled, tuple(notes))


def _readings(volume: Volume) -> dict[str, Array]:
    """For each frame, the matrix from its axes to RAS."""
    voxel = _unit_columns(volume.affine[:3, :3])
    # FSL takes every image to be left-handed, and reverses the first axis of one that is not.
    fsl = voxel * [-1, 1, 1] if np.linalg.det(voxel) > 0 else voxel
    readings = {VOXEL: voxel, FSL: fsl, WORLD: np.eye(3)}
    if volume.space is not None:
        readings[SPACE] = volume.space
        if (measured := volume.measurement_frame) is not None:
            measured = _unit_columns(measured)
            if measured.shape != (3, 3) or not np.allclose(
                measured.T @ measured, np.eye(3), atol=0.05
            ):
                raise damaged("its measurement frame is not three perpendicular directions")
            readings[MEASURED] = volume.space @ measured
    return readings


def _unit_columns(matrix: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(matrix / np.linalg.norm(matrix, axis=0))


def _frames(field: Field, volume: Volume, stated: str | None) -> tuple[str | None, list[str]]:
    """The frame to take unless the fibres speak against it, and all that are possible."""
    if volume.measurement_frame is not None:
        # A converter may have written a frame that it did not know. The fibres can show that.
        return MEASURED, [MEASURED, FRAME_OF[stated]] if stated else [MEASURED]
    if stated:
        return FRAME_OF[stated], [VOXEL, FSL] if stated == "dipy" else [FRAME_OF[stated]]
    if volume.kind in NRRD_KINDS:
        return SPACE, [SPACE, VOXEL, WORLD]
    if (field.order, field.unit) == (DIAGONAL, "µm²/s") and volume.writer != "mrtrix":
        # TORTOISE's order and unit. MRtrix's tensors may have been scaled, so the fibres decide.
        return None, [VOXEL, WORLD]
    if order := field.order:
        return FRAMES_OF_ORDER[order][0], FRAMES_OF_ORDER[order]
    spaces = [] if volume.space is None else [SPACE]
    return FRAME_OF.get(volume.writer or ""), [FSL, VOXEL, WORLD, *spaces]


def _better(tracker: Tracker, readings: dict[str, Array], frame: str) -> str | None:
    """In words, the reading that most clearly beats ``frame``, or None if none does."""
    rivals = {f"in {name}": reading for name, reading in readings.items()}
    for axis, signs in zip("xyz", 1 - 2 * np.eye(3), strict=True):
        rivals[f"with {axis} reversed"] = readings[frame] * signs
    trials = {name: tracker.trial(reading) for name, reading in rivals.items()}
    taken = tracker.trial(readings[frame])
    better = [name for name, trial in trials.items() if trial.beats(taken)]
    return min(better, key=lambda name: trials[name].rate, default=None)


def _taken(order: str | None, frame: str, *, by_fibres: bool) -> Remark:
    text = f"Tensors were read as {order} in {frame}" if order else f"V1 was read in {frame}"
    if writer := WRITERS.get((order, frame)):
        text += f", the convention of {writer}"
    if by_fibres:
        text += ", since the course of the fibres rules out the usual axes"
    return Remark("axes-from-fibres" if by_fibres else "tensor-convention", text, loss=by_fibres)
