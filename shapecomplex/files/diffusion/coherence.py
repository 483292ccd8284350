"""Compares readings of a field's axes by how far fibres can be followed in each.

Read in a wrong frame, an axis points out of its own tract, and a streamline soon ends. Agreement
of neighbouring axes would not do: across a curved tract they agree better than along it.
"""

import math
from typing import NamedTuple

import numpy as np

from shapecomplex.files.diffusion.field import Field, voxels_in_order
from shapecomplex.files.diffusion.options import WHITE_MATTER_FA
from shapecomplex.shapes.types import Array

SEEDS = 2000
STEPS = 20  # of one voxel, each way from a seed
SHARPEST_TURN = math.cos(math.radians(35))
CLEAR_RATIO, CLEAR_Z = 1.15, 5.0


class Trial(NamedTuple):
    """A streamline that leaves the image has not ended."""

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
    """A reading is a matrix that takes the stored axes to RAS."""

    def __init__(self, field: Field) -> None:
        self._field = field
        self._white = voxels_in_order(field.fa > WHITE_MATTER_FA, field.affine)
        self._rows = np.full(field.fa.shape, -1, np.int32)
        self._rows[tuple(self._white.T)] = np.arange(len(self._white))
        self._axes = np.zeros(self._white.shape)  # filled as streamlines reach them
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
        to_step = np.linalg.solve(steps_mm, reading).T * abs(np.linalg.det(steps_mm)) ** (1 / 3)
        position = np.tile(self._white[self._seeds], (2, 1)).astype(np.float64)
        heading = np.vstack([self._axes_of(self._seeds), -self._axes_of(self._seeds)])
        ends = steps = 0
        for _ in range(STEPS):
            position = position + heading @ to_step
            voxel = np.rint(position).astype(np.intp)
            inside = ((voxel >= 0) & (voxel < self._rows.shape)).all(axis=1)
            rows = self._rows[tuple(voxel[inside].T)]
            position, heading = position[inside][rows >= 0], heading[inside][rows >= 0]
            axes = self._axes_of(rows[rows >= 0])
            cosine = (axes * heading).sum(axis=1)
            going = np.abs(cosine) > SHARPEST_TURN
            position, heading = position[going], (axes * np.sign(cosine)[:, None])[going]
            ends, steps = ends + len(rows) - len(position), steps + len(rows)
        return Trial(ends, steps)

    def _axes_of(self, rows: Array) -> Array:
        new = np.unique(rows[~self._axes[rows].any(axis=1)])
        self._axes[new] = self._field.measure(self._white[new])[0]
        return np.asarray(self._axes[rows])
