"""Writes a demo's study as a user would have it: a table, and meshes or images."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from shapecomplex.errors import InputError
from shapecomplex.io.atomic import staged
from shapecomplex.io.names import write_csv
from shapecomplex.io.writing import write
from shapecomplex.methods.atlas.demo import demo_study
from shapecomplex.methods.currents.demo import demo_sulci
from shapecomplex.methods.double.demo import demo_circuits
from shapecomplex.methods.mixture.demo import as_images, demo_tensors
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Complex, HybridPoints

TABLE, SHAPES = "study.csv", "demo-shapes"


class Demo(NamedTuple):
    study: Callable[[], Study]
    planted: str
    metric: dict[str, str]  # where the default is not the one to use


DEMOS = {
    "atlas": Demo(demo_study, "patients have a dent in the hippocampus", {}),
    "currents": Demo(demo_sulci, "the patients' central sulcus bows 5 mm forward", {}),
    "double": Demo(
        demo_circuits,
        "the patients' bundle meets the cortex farther forward, and their nucleus is smaller",
        {"cortex": "landmark"},
    ),
    "mixture": Demo(demo_tensors, "patients have a lesion in which FA is 0.10 lower", {}),
}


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
