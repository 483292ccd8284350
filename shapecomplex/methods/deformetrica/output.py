"""Reads and writes a result under Deformetrica's names, in the coordinates of the inputs."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shapecomplex.deformation import GLOBAL
from shapecomplex.deformation.geodesic import Deformation, Geodesic, Parameters
from shapecomplex.errors import InputError, Problems
from shapecomplex.io.frames import turn
from shapecomplex.io.references import is_file, is_folder
from shapecomplex.io.remarks import about
from shapecomplex.methods.atlas.control_points import MOST
from shapecomplex.methods.deformetrica.fit import Estimate
from shapecomplex.methods.deformetrica.formats import (
    CHECKSUMS,
    SUBJECTS,
    Names,
    as_text,
    momenta_text,
    output_in,
    read_momenta,
    read_points,
    read_rows,
    read_stored,
    rows_text,
)
from shapecomplex.methods.deformetrica.inputs import Inputs
from shapecomplex.methods.deformetrica.start import variances_of
from shapecomplex.settings import for_structure
from shapecomplex.shapes.types import Array, Complex

MOST_COVARIANCE_ROWS = 3000  # the text of such a matrix takes 200 MB


def check_free(folder: Path, overwrite: bool) -> None:
    """Deformetrica's own output is never replaced, and ours only if asked."""
    if not (found := output_in(folder)):
        return
    if others := sorted(set(found) - set(_ours(folder))):
        raise InputError(
            f"{folder} holds Deformetrica's own output, or files changed since they were written, "
            f"such as {others[0]}. These are never replaced. Choose another folder or, to open "
            f"that output, add --from-output {folder}."
        )
    if not overwrite:
        raise InputError(
            f"{folder} holds the result of another run. Choose another folder, or pass "
            "--overwrite (in Python, overwrite=True) to replace it."
        )


def _ours(folder: Path) -> list[str]:
    if not (folder / CHECKSUMS).is_file():
        return []
    listed = (folder / CHECKSUMS).read_text("utf-8", "replace").splitlines()
    files = (folder / name for name in output_in(folder))
    return [own.name for own in files if own.is_file() and _checksum(own) in listed]


def _checksum(path: Path) -> str:
    return f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.name}"


def _files(inputs: Inputs, estimate: Estimate) -> Iterator[tuple[str, str]]:
    atlas, settings, names = estimate.fit.atlas, inputs.settings, Names(inputs.settings.bayesian)
    dimension, deformation = settings.dimension, atlas.stages[GLOBAL].deformation
    control_points = turn(atlas.control_points[GLOBAL], inputs.frame)
    momenta = turn(estimate.fit.momenta[GLOBAL], inputs.frame)
    yield SUBJECTS, "".join(f"{subject}\n" for subject in inputs.study)
    yield names.parameter("ControlPoints"), rows_text(control_points[:, :dimension])
    yield names.parameter("Momenta"), momenta_text(momenta[..., :dimension])
    yield names.parameter("Residuals"), rows_text(estimate.squared)
    if posterior := estimate.posterior:
        yield names.parameter("NoiseStd"), rows_text(np.sqrt(variances_of(atlas))[:, None])
        if len(control_points) * dimension <= MOST_COVARIANCE_ROWS:
            precision = posterior.precision(momenta, dimension)
            yield names.parameter("CovarianceMomentaInverse"), rows_text(precision)

    for name, like in inputs.templates.items():
        points = like.points.copy()
        points[settings.file_points[name]] = turn(atlas.template[name].points, inputs.frame)
        yield f"{names.template(name)}.vtk", as_text(like, points)
        for subject, own in zip(inputs.study, momenta, strict=True):
            parameters = Parameters(control_points, own)
            last = as_text(like, deformation.apply(points, parameters))
            yield f"{names.reconstruction(name, subject)}.vtk", last
            if not settings.bayesian:
                for time, moved in enumerate(_on_the_way(deformation, points, parameters)):
                    yield f"{names.flow(name, subject, time)}.vtk", as_text(like, moved)
                yield f"{names.flow(name, subject, deformation.steps)}.vtk", last


def _on_the_way(deformation: Deformation, points: Array, first: Parameters) -> Iterator[Array]:
    """The points before each step. A shorter flow would not do: rk2's last step is its own kind."""
    heun = deformation.scheme == "rk2"
    step = replace(deformation, steps=1, scheme="midpoint" if heun else deformation.scheme)
    state = Parameters(first.control_points, first.momenta / deformation.steps)
    for _ in range(deformation.steps):
        yield points
        geodesic = Geodesic(step, state)
        moved, state = geodesic.flow(points)[0], geodesic.end()
        points = (points + step.apply(moved, state)) / 2 if heun else moved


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


def earlier_output(folder: Path) -> list[str]:
    """Ours, which must not lie beside another run's result."""
    return [*_ours(folder), SUBJECTS, CHECKSUMS] if (folder / CHECKSUMS).exists() else []


def write_output(inputs: Inputs, estimate: Estimate, folder: Path) -> None:
    checksums = []
    for name, text in _files(inputs, estimate):
        (folder / name).write_text(text, "utf-8", newline="\n")
        checksums.append(f"{_checksum(folder / name)}\n")
    (folder / CHECKSUMS).write_text("".join(checksums), "utf-8", newline="\n")
