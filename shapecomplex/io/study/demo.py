"""Writes a made-up study as a user would have it: a table, and meshes or images."""

from pathlib import Path

import numpy as np

from shapecomplex.errors import InputError
from shapecomplex.io.atomic import staged
from shapecomplex.io.formats.nifti import nifti_bytes
from shapecomplex.io.names import write_csv
from shapecomplex.io.writing import write
from shapecomplex.shapes.geometry import apply
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Complex, HybridPoints, grid_of

TABLE, SHAPES = "study.csv", "demo-shapes"
_WATER = 3e-3  # mm²/s


def write_demo(study: Study, folder: Path, overwrite: bool) -> Path:
    """Returns the table's path. Only an earlier demo is ever replaced."""
    earlier = (folder / SHAPES).exists()
    if (earlier and not overwrite) or (not earlier and (folder / TABLE).exists()):
        remedy = ", or pass --overwrite" if earlier else ""
        raise InputError(f"{folder} already holds a study. Choose another folder{remedy}.")
    with staged(folder, (TABLE, SHAPES)) as draft:
        (draft / SHAPES).mkdir()
        rows, files = [], {}
        for subject, shapes in study.items():
            files = _written(shapes, draft, f"{SHAPES}/{subject}")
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
