"""Writes the demo's study as a user would have it: a table and mesh files."""

from pathlib import Path

from shapecomplex.errors import InputError
from shapecomplex.files.names import write_csv
from shapecomplex.files.staging import staged
from shapecomplex.files.writing import write
from shapecomplex.shapes.study import Study

TABLE, SHAPES = "study.csv", "demo-shapes"


def write_demo(study: Study, folder: Path, overwrite: bool) -> Path:
    """Returns the table's path. Only an earlier demo is ever replaced."""
    earlier = (folder / SHAPES).exists()
    if (earlier and not overwrite) or (not earlier and (folder / TABLE).exists()):
        remedy = ", or pass --overwrite" if earlier else ""
        raise InputError(f"{folder} already holds a study. Choose another folder{remedy}.")
    with staged(folder, (TABLE, SHAPES)) as draft:
        (draft / SHAPES).mkdir()
        rows = []
        for subject, shapes in study.items():
            files = [f"{SHAPES}/{subject}_{name}.vtk" for name in shapes]
            for shape, file in zip(shapes.values(), files, strict=True):
                write(shape, draft / file)
            rows.append(
                [subject, *(values[subject] for values in study.covariates.values()), *files]
            )
        write_csv(draft / TABLE, ["subject", *study.covariates, *study.structures], rows)
    return folder / TABLE
