"""What each deformation says of the subjects, as numbers for the statistics."""

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.methods.atlas.atlas import Atlas, Fit, moved_by
from shapecomplex.shapes.geometry import stacked
from shapecomplex.shapes.types import Array


def structures_of(atlas: Atlas, deformation: str) -> list[str]:
    """Those that a deformation is judged by.

    Away from the grey matter the global deformation takes over part of a bundle's slide, which
    must not count as shape.
    """
    if deformation == GLOBAL:
        return [name for name in atlas.template if name not in atlas.white]
    return moved_by(atlas.stages[deformation], atlas.template)


def probes_of(atlas: Atlas, deformation: str) -> Array:
    """Where the velocities are read: at the control points, or on the grey matter beside them."""
    points = atlas.control_points[deformation]
    if deformation != GLOBAL or not atlas.white:
        return points
    grey = stacked({name: atlas.template[name] for name in structures_of(atlas, GLOBAL)})
    return grey[np.unique(KDTree(grey).query(points)[1])]


def velocities(fit: Fit, deformation: str) -> Array:
    """v = Kα, as (subjects, probes, 3)."""
    atlas = fit.atlas
    kernel = atlas.stages[deformation].deformation.matrix(
        probes_of(atlas, deformation), atlas.control_points[deformation]
    )
    return kernel @ fit.momenta[deformation]


def velocities_by_structure(fit: Fit, deformation: str) -> dict[str, Array]:
    """Each probe goes with its nearest structure."""
    atlas, found = fit.atlas, velocities(fit, deformation)
    names, probes = structures_of(atlas, deformation), probes_of(atlas, deformation)
    owner = np.argmin([KDTree(atlas.template[n].points).query(probes)[0] for n in names], axis=0)
    return {name: found[:, owner == index] for index, name in enumerate(names)}
