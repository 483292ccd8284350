"""Reads the output of a finished run, in RAS."""

from pathlib import Path
from typing import NamedTuple

from shapecomplex.errors import InputError, Problems
from shapecomplex.files.deformetrica.inputs import Inputs
from shapecomplex.files.deformetrica.meshes import read_stored
from shapecomplex.files.deformetrica.names import Names, output_in
from shapecomplex.files.deformetrica.numbers import read_momenta, read_points, read_rows
from shapecomplex.files.frames import turn
from shapecomplex.files.references import is_file, is_folder
from shapecomplex.files.remarks import about
from shapecomplex.models.atlas.control_points import MOST
from shapecomplex.models.settings import for_structure
from shapecomplex.shapes.types import Array, Complex


class Finished(NamedTuple):
    """The rows of momenta and residuals are in the files' order, which names no subject."""

    template: Complex
    control_points: Array
    momenta: Array
    residuals: Array | None
    noise_std: Array | None  # of a Bayesian atlas
    reconstructions: dict[str, Complex]  # by subject, as far as they are there


def read_finished(folder: Path, inputs: Inputs) -> Finished:
    names, settings, count = Names(inputs.settings.bayesian), inputs.settings, len(inputs.study)
    _check_model(folder, names, inputs)
    with about(path := folder / names.parameter("ControlPoints")):
        control_points = read_points(path, settings.dimension)
        if len(control_points) > MOST:
            raise InputError(f"has {len(control_points)} points, and the limit is {MOST}.")
    with about(path := folder / names.parameter("Momenta")):
        momenta = read_momenta(path, count, len(control_points), settings.dimension)
    with about(path := folder / names.parameter("Residuals")):
        residuals = read_rows(path, len(inputs.templates)) if is_file(path) else None
        if residuals is not None and len(residuals) != count:
            raise InputError(f"has {len(residuals)} rows for {count} subjects. Copy it again.")
    with about(path := folder / names.parameter("NoiseStd")):
        noise_std = read_rows(path, 1)[:, 0] if is_file(path) else None

    problems = Problems()
    template: Complex = {}
    reconstructions: dict[str, Complex] = {}
    for name, like in inputs.templates.items():
        stems = {subject: names.reconstruction(name, subject) for subject in inputs.study}
        for subject, stem in {"": names.template(name), **stems}.items():
            paths = [folder / f"{stem}{extension}" for extension in (".vtk", ".stl")]
            path = next(filter(is_file, paths), paths[0])
            if subject and not is_file(path):
                continue
            with problems.collect(), about(path):
                points = read_stored(path, "Landmark").points
                if len(points) != len(like.points):
                    raise InputError(
                        f"has {len(points)} points, but the project's template has "
                        f"{len(like.points)}. Give the XML files that it was made with."
                    )
                points = turn(points[settings.file_points[name]], inputs.frame)
                shapes = reconstructions.setdefault(subject, {}) if subject else template
                shapes[name] = for_structure(settings.template, name).with_points(points)
    problems.raise_any()
    control_points, momenta = turn(control_points, inputs.frame), turn(momenta, inputs.frame)
    return Finished(template, control_points, momenta, residuals, noise_std, reconstructions)


def _check_model(folder: Path, names: Names, inputs: Inputs) -> None:
    if not is_folder(folder):
        raise InputError(f"There is no folder {folder}. Give the one that Deformetrica wrote.")
    if not is_file(folder / (wanted := names.parameter("Momenta"))):
        other = f", though it has {found[0]}" if (found := output_in(folder)) else ""
        raise InputError(
            f"{folder} is not the output of this {inputs.project.model}: it lacks {wanted}{other}. "
            f"Give the folder that Deformetrica wrote for {inputs.project.name}."
        )
