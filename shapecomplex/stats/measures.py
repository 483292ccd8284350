"""What a model hands to the statistics."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from shapecomplex.shapes.types import Array


@dataclass(frozen=True)
class Structure:
    """Arrays have one row per subject, in the question's order."""

    present: Array  # whether the subject has this structure
    velocities: Array  # (subjects, control points nearest to this structure, 3), mm
    displacements: Array  # (subjects, points, 3), mm
    normals: Array | None = None  # (points, 3), outward; for surfaces
    log_areas: Array | None = None  # (subjects, points); for surfaces
    volumes: Array | None = None  # mm³; for closed surfaces
    densities: dict[str, Array] = field(default_factory=dict)  # of its ends, on each surface
    currents: Array | None = None  # (subjects, numbers), whose norm is roughly the current's


def features_of(velocities: Sequence[Array]) -> Array:
    """Those of several structures, as one row for each subject."""
    joined = np.concatenate(velocities, axis=1)
    if joined.size == 0:  # so few control points that none is nearest to these
        return np.zeros((len(joined), 1))
    return joined.reshape(len(joined), -1)
