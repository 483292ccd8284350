"""Measures on the template's points: thickness, and values from each subject's own files."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import Note
from shapecomplex.io.diffusion.images import open_volume
from shapecomplex.plugins.interface import Model
from shapecomplex.progress import Job
from shapecomplex.shapes import topology
from shapecomplex.shapes.types import Array, Bundle, Surface


def thickness_of(model: Model, workers: Workers) -> dict[str, Array]:
    """(subjects, template points) in mm, for each closed surface."""

    def of(surface: Surface) -> Array:
        points, normals = surface.points, topology.point_normals(surface)
        tree, radii = KDTree(points), np.full(len(points), np.ptp(points))
        for _ in range(8):
            chords = points - points[tree.query(points - radii[:, None] * normals)[1]]
            depths = (chords * normals).sum(axis=1)
            np.divide((chords**2).sum(axis=1), 2 * depths, out=radii, where=depths > 1e-9)
        return 2 * radii

    fits = workers.map(model.fitted, range(len(model.study)))
    solid = [name for name, shape in model.template.items() if topology.is_solid(shape)]
    return {n: np.array([of(s) for f in fits if isinstance(s := f[n], Surface)]) for n in solid}


def sampled(
    model: Model, name: str, files: Mapping[str, Path | Mapping[str, Path]], job: Job
) -> tuple[dict[str, Array], list[Note]]:
    """(subjects, template points) by structure, with NaN where there is no value."""
    size = len(model.study)
    found = {n: np.full((size, len(shape.points)), np.nan) for n, shape in model.template.items()}
    for subject, given in files.items():
        row = model.row_of(subject)
        for structure, shape in model.fitted(row).items():
            if path := given.get(structure) if isinstance(given, Mapping) else given:
                volume, _ = open_volume(path, None)
                at = apply_affine(np.linalg.inv(volume.affine), shape.points).T
                found[structure][row] = map_coordinates(volume.values, at, float, 1, cval=np.nan)
    return {n: values for n, values in found.items() if np.isfinite(values).any()}, []


def positions_along(bundle: Bundle) -> Array:
    """Each point's position in mm along the bundle's mean course."""
    along = bundle.points[:, np.ptp(bundle.points, axis=0).argmax()]
    return along - along.min()
