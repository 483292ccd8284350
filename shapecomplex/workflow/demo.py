"""Writes a demo's study as a user would have it: a table and mesh files."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from shapecomplex.errors import InputError
from shapecomplex.files.names import write_csv
from shapecomplex.files.staging import staged
from shapecomplex.files.writing import write
from shapecomplex.shapes.study import Study
from shapecomplex.workflow.demo_anatomy import demo_study
from shapecomplex.workflow.demo_circuit import demo_circuits

TABLE, SHAPES = "study.csv", "demo-shapes"


class Demo(NamedTuple):
    study: Callable[[], Study]
    planted: str
    metric: dict[str, str]  # where the default is not the one to use


DEMOS = {
    "atlas": Demo(demo_study, "patients have a dent in the hippocampus", {}),
    "double": Demo(
        demo_circuits,
        "the patients' bundle meets the cortex farther forward, and their nucleus is smaller",
        {"cortex": "landmark"},
    ),
}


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
