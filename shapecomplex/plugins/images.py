"""A test's maps as NIfTI and GIFTI, in template space and in one subject's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.io.formats.gifti import gifti_surface_bytes, gifti_values_bytes
from shapecomplex.io.formats.nifti import sparse_nifti_bytes
from shapecomplex.io.names import file_names
from shapecomplex.plugins.checks import has_voxels
from shapecomplex.plugins.interface import Measure, Model
from shapecomplex.shapes.diracs import corners_of, drawn
from shapecomplex.shapes.fields import Lattice
from shapecomplex.shapes.geometry import affine, apply, stacked
from shapecomplex.shapes.sides import mirror_image, mirrored_rows
from shapecomplex.shapes.types import Array, Complex, Grid, HybridPoints, Surface, grid_of
from shapecomplex.shapes.voxels import voxels_of

# With their values where nothing was tested.
_MAPS = dict.fromkeys(("difference", "normal", "magnitude", "standardised"), 0.0)
_MAPS |= dict.fromkeys(("p_fwe", "p_fdr", "p_tfce"), 1.0)
_ON_SURFACES = {"log_area": 0.0, "p_fwe_log_area": 1.0}  # which an image would only blur
_VOXELS_ALONG = 100  # the longest side of shapes that come with no grid


@dataclass(frozen=True)
class _Space:
    folder: str
    grid: Grid
    fitted: Complex  # the template, as it lies there
    voxels: dict[str, Array]  # by structure: flat indices, in Fortran's order
    nearest: dict[str, Array]  # the template's point for each of those


def write_images(test: Any, measure: Measure, folder: Path, parts: Sequence[str]) -> None:
    """Writes the maps of ``test.contrasts``, each into its part of the folder "images"."""
    if measure.name in measure.model.measures and has_voxels(measure.model.study):
        return  # a mixture paints its own
    reference = next(iter(test.members.values()), ()) or test.subjects
    model, subject = measure.scan_of(getattr(test, "subject_space", None) or reference[0])
    names = {name for c in test.contrasts for name in c.maps}
    names |= {n for c in test.contrasts for on in getattr(c, "densities", {}).values() for n in on}
    spaces = [_of_template(model, names), _of_subject(model, subject, names)]
    files = file_names(model.template)
    for contrast, part in zip(test.contrasts, parts, strict=True):
        densities = getattr(contrast, "densities", {})
        for space in spaces:
            place = folder / "images" / part / space.folder
            _write(space, contrast.maps, files, place)
            for bundle, name in file_names(densities).items():
                _write(space, densities[bundle], files, place / "densities" / name)


def _write(space: _Space, maps: Mapping[str, Any], files: Mapping[str, str], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    shapes = drawn({name: space.fitted[name] for name in maps})
    surfaces = {name: shape for name, shape in shapes.items() if isinstance(shape, Surface)}
    for name, surface in surfaces.items():
        (folder / f"{files[name]}.surf.gii").write_bytes(gifti_surface_bytes(surface))
    for title, outside in (_MAPS | _ON_SURFACES).items():
        found = {name: getattr(own, title, None) for name, own in maps.items()}
        known = {n: np.where(np.isnan(v), outside, v) for n, v in found.items() if v is not None}
        for name in (name for name in known if name in surfaces):
            values = np.repeat(known[name], corners_of(space.fitted[name]))
            path = folder / f"{files[name]}.{title}.func.gii"
            path.write_bytes(gifti_values_bytes(values, title))
        if known and title in _MAPS:
            # Not interpolated, since a p-value between two points would mean nothing.
            values = np.concatenate([own[space.nearest[name]] for name, own in known.items()])
            every = np.concatenate([space.voxels[name] for name in known])
            voxels, first = np.unique(every, return_index=True)
            about = f"ShapeComplex {title}"
            data = sparse_nifti_bytes(space.grid, voxels, values[first], outside, about)
            (folder / f"{title}.nii.gz").write_bytes(data)


def _of_template(model: Model, names: set[str]) -> _Space:
    """On the voxels of the mean scan, if there is one."""
    scan, template = model.anatomy.scan, model.template
    grid = Grid(scan.affine, scan.values.shape) if scan else _around(template)
    return _space("template", grid, template, template, names)


def _of_subject(model: Model, subject: str, names: set[str]) -> _Space:
    """As the subject's files lie, so a row that was mirrored is turned back."""
    own, fitted = model.study[subject], model.fitted(model.row_of(subject))
    if subject in mirrored_rows(model.notes):
        own, fitted = ({n: mirror_image(s) for n, s in each.items()} for each in (own, fitted))
    grids = {n: g for n, s in own.items() if isinstance(s, HybridPoints) and (g := grid_of(s))}
    for name in own:
        if (source := model.study.provenance.sources.get((subject, name))) and source.grid:
            matrix = np.vstack([np.reshape(source.grid[3:], (3, 4)), [0, 0, 0, 1]])
            grids[name] = Grid(matrix, tuple(map(int, source.grid[:3])))  # type: ignore[arg-type]
    grid = _holding([*grids.values()], stacked({n: own[n] for n in grids})) if grids else None
    folder = f"subjects/{file_names(model.study)[subject]}"
    return _space(folder, grid or _around(own), own, fitted, names)


def _space(folder: str, grid: Grid, shapes: Complex, fitted: Complex, names: set[str]) -> _Space:
    voxels, nearest = (dict.fromkeys(names, np.empty(0, int)) for _ in range(2))
    for name, shape in drawn({n: shape for n, shape in shapes.items() if n in names}).items():
        cells = voxels_of(shape, grid)
        voxels[name] = np.ravel_multi_index(tuple(cells.T), grid.size, order="F")
        nearest[name] = KDTree(fitted[name].points).query(apply(grid.affine, cells))[1]
    return _Space(folder, grid, fitted, voxels, nearest)


def _around(shapes: Complex) -> Grid:
    points = stacked(shapes)
    step = float(f"{np.ptp(points, axis=0).max() / _VOXELS_ALONG:.2g}") or 1.0
    lattice = Lattice.around(points.min(axis=0), points.max(axis=0), step, 3)
    return Grid(affine(step * np.eye(3), lattice.corner), lattice.size)  # type: ignore[arg-type]


def _holding(grids: Sequence[Grid], points: Array) -> Grid:
    """The first that holds the points. Masks may each be cropped: then the first is enlarged."""
    enlarged = []
    for grid in grids:
        at = apply(np.linalg.inv(grid.affine), points)
        low = np.minimum(np.ceil(at.min(axis=0) + 0.01), 0)
        high = np.maximum(np.floor(at.max(axis=0) - 0.01) + 1, grid.size)
        if not low.any() and (high == grid.size).all():
            return grid
        size = tuple((high - low).astype(int).tolist())
        enlarged.append(Grid(grid.affine @ affine(np.eye(3), low), size))
    return enlarged[0]
