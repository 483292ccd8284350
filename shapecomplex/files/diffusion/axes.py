"""Settles the frame of the stored axes: by the header and the order, and then by the fibres."""

from dataclasses import dataclass

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.files.diffusion.coherence import Tracker
from shapecomplex.files.diffusion.field import Field
from shapecomplex.files.diffusion.options import CONVENTIONS
from shapecomplex.files.diffusion.tensors import DIAGONAL, FULL, LOWER, NRRD_KINDS, UPPER
from shapecomplex.files.diffusion.volume import Volume
from shapecomplex.files.remarks import Note, damaged
from shapecomplex.shapes.types import Array

VOXEL, FSL, WORLD = "voxel axes", "FSL's voxel axes", "RAS axes"
MEASURED, SPACE = "the header's measurement frame", "the axes of the header's space"
FRAME_OF = {"fsl": FSL, "mrtrix": WORLD, "ants": VOXEL, "dipy": VOXEL}
# The usual frame comes first. DIPY keeps the frame of its b-vectors, which are often FSL's, and
# it can write FSL's order.
FRAMES_OF_ORDER = {UPPER: [FSL, VOXEL], DIAGONAL: [WORLD], LOWER: [VOXEL, FSL], FULL: [VOXEL, FSL]}
WRITERS = {
    (UPPER, FSL): "FSL",
    (DIAGONAL, WORLD): "MRtrix",
    (LOWER, VOXEL): "ANTs and DIPY",
    (LOWER, FSL): "DIPY with FSL's b-vectors",
    (None, FSL): "FSL",
    (None, WORLD): "MRtrix",
    (None, VOXEL): "ANTs and DIPY",
}
ALIKE_DEGREES = 2.0


@dataclass(frozen=True)
class Convention:
    """How a file was read."""

    order: str | None
    frame: str
    to_ras: Array
    by_fibres: bool  # they, and not the header, chose the frame
    unsettled: tuple[str, ...]  # other frames that its writer may have used, and the fibres allow
    notes: tuple[Note, ...]


def settle_axes(field: Field, volume: Volume, stated: str | None) -> Convention:
    """An error is a predicate."""
    tracker, readings = Tracker(field), _readings(volume)
    usual, possible = _frames(field.order, volume, stated)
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
        notes.append(Note(doubt, loss=True))
    if stated and frame == MEASURED:
        notes.append(Note("A header's measurement frame was preferred to tensor_convention"))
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


def _frames(order: str | None, volume: Volume, stated: str | None) -> tuple[str | None, list[str]]:
    """The frame to take unless the fibres speak against it, and all that are possible."""
    if volume.measurement_frame is not None:
        # A converter may have written a frame that it did not know. The fibres can show that.
        return MEASURED, [MEASURED, FRAME_OF[stated]] if stated else [MEASURED]
    if stated:
        return FRAME_OF[stated], [VOXEL, FSL] if stated == "dipy" else [FRAME_OF[stated]]
    if volume.kind in NRRD_KINDS:
        return SPACE, [SPACE, VOXEL, WORLD]
    if order:
        return FRAMES_OF_ORDER[order][0], FRAMES_OF_ORDER[order]
    spaces = [] if volume.space is None else [SPACE]
    return FRAME_OF.get(volume.writer or ""), [FSL, VOXEL, WORLD, *spaces]


def _better(tracker: Tracker, readings: dict[str, Array], frame: str) -> str | None:
    """The best of the readings that clearly beat the one taken."""
    rivals = {f"in {name}": reading for name, reading in readings.items()}
    for axis, signs in zip("xyz", 1 - 2 * np.eye(3), strict=True):
        rivals[f"with {axis} reversed"] = readings[frame] * signs
    trials = {name: tracker.trial(reading) for name, reading in rivals.items()}
    taken = tracker.trial(readings[frame])
    better = [name for name, trial in trials.items() if trial.beats(taken)]
    return min(better, key=lambda name: trials[name].rate, default=None)


def _taken(order: str | None, frame: str, *, by_fibres: bool) -> Note:
    text = f"Tensors were read as {order} in {frame}" if order else f"V1 was read in {frame}"
    if writer := WRITERS.get((order, frame)):
        text += f", the convention of {writer}"
    if by_fibres:
        text += ", since the course of the fibres rules out the usual axes"
    return Note(text, loss=by_fibres)
