"""Writes a made-up study as a user would have it: a table, and meshes or images."""

from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from shapecomplex.errors import InputError
from shapecomplex.io.atomic import staged
from shapecomplex.io.formats.nifti import nifti_bytes
from shapecomplex.io.names import write_csv
from shapecomplex.io.writing import write
from shapecomplex.shapes.anatomy import SCAN
from shapecomplex.shapes.fields import Lattice, inside_of
from shapecomplex.shapes.geometry import affine, apply, stacked
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.topology import is_solid
from shapecomplex.shapes.types import Complex, HybridPoints, grid_of

TABLE, SHAPES = "study.csv", "demo-shapes"
_WATER = 3e-3  # mm²/s
_VOXEL, _SCAN_MARGIN = 2.0, 9  # mm, and voxels


def write_demo(study: Study, folder: Path, overwrite: bool, with_scans: bool = False) -> Path:
    """Returns the table's path. Only an earlier demo is ever replaced."""
    earlier = (folder / SHAPES).exists()
    if (earlier and not overwrite) or (not earlier and (folder / TABLE).exists()):
        remedy = ", or pass --overwrite" if earlier else ""
        raise InputError(f"{folder} already holds a study. Choose another folder{remedy}.")
    with staged(folder, (TABLE, SHAPES)) as draft:
        (draft / SHAPES).mkdir()
        rows, files = list[list[object]](), {}
        for subject, shapes in study.items():
            files = _written(shapes, draft, f"{SHAPES}/{subject}")
            if with_scans:
                files[SCAN] = f"{SHAPES}/{subject}_scan.nii.gz"
                (draft / files[SCAN]).write_bytes(_made_up_scan(shapes, len(rows)))
            known = [values[subject] for values in study.covariates.values()]
            rows.append([subject, *known, *files.values()])
        write_csv(draft / TABLE, ["subject", *study.covariates, *files], rows)
    return folder / TABLE


def _written(shapes: Complex, folder: Path, stem: str) -> dict[str, str]:
    """The files, by column."""
    files = {}
    for name, shape in shapes.items():
        if isinstance(shape, HybridPoints):
            for column, data in zip(("tensor", name), as_images(shape), strict=True):
                files[column] = f"{stem}_{column}.nii.gz"
                (folder / files[column]).write_bytes(data)
        else:
            files[name] = f"{stem}_{name}.vtk"
            write(shape, folder / files[name])
    return files


def _made_up_scan(shapes: Complex, seed: int) -> bytes:
    """Dark nuclei in bright tissue, with noise, at a brightness of its own."""
    points, random = stacked(shapes), np.random.default_rng(seed)
    lattice = Lattice.around(points.min(axis=0), points.max(axis=0), _VOXEL, _SCAN_MARGIN)
    values = np.full(lattice.size, 110.0)
    for index, shape in enumerate(shapes.values()):
        if is_solid(shape):
            scaled = shape.with_points((shape.points - lattice.corner) / lattice.step)
            values[inside_of(scaled, lattice.size)] = 55 + 12 * (index % 3)
    values = gaussian_filter(values, 0.4) + random.normal(0, 4, lattice.size)
    to_ras = affine(lattice.step * np.eye(3), lattice.corner)
    return nifti_bytes(np.rint(values * random.uniform(0.7, 1.4)), to_ras, "made up", level=1)


def as_images(voxels: HybridPoints) -> tuple[bytes, bytes]:
    """NIfTI files of the tensors, in MRtrix's convention, and of the mask. Around is water."""
    grid = grid_of(voxels)
    assert grid
    cells = tuple(np.rint(apply(np.linalg.inv(grid.affine), voxels.points)).astype(int).T)
    axial, radial = (voxels.diffusivities[name][:, None] for name in ("ad", "rd"))
    rows, columns = np.array([[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]])
    tensors, mask = np.zeros((*grid.size, 6)) + _WATER * (rows == columns), np.zeros(grid.size)
    products = voxels.axes[:, rows] * voxels.axes[:, columns]
    tensors[cells], mask[cells] = radial * (rows == columns) + (axial - radial) * products, 1
    return nifti_bytes(tensors, grid.affine, "made up"), nifti_bytes(mask, grid.affine, "made up")
