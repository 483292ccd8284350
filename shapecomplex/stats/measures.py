"""What a model hands to the statistics."""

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
    currents: Array | None = None  # (subjects, numbers), whose plain norm is the current's


def features_of(structures: list[Structure]) -> Array:
    velocities = np.concatenate([structure.velocities for structure in structures], axis=1)
    if velocities.size == 0:  # so few control points that none is nearest to these
        return np.zeros((len(velocities), 1))
    return velocities.reshape(len(velocities), -1)
