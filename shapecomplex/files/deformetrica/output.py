"""Writes a result under Deformetrica's names, in the coordinates and dimension of the inputs."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from shapecomplex.deformation.geodesic import Deformation, Geodesic, Parameters
from shapecomplex.errors import InputError
from shapecomplex.files.deformetrica.inputs import Inputs
from shapecomplex.files.deformetrica.meshes import as_text
from shapecomplex.files.deformetrica.names import CHECKSUMS, SUBJECTS, Names, output_in
from shapecomplex.files.deformetrica.numbers import momenta_text, rows_text
from shapecomplex.files.frames import turn
from shapecomplex.files.staging import staged
from shapecomplex.models.atlas import GLOBAL
from shapecomplex.models.deformetrica.fit import Estimate
from shapecomplex.models.deformetrica.start import variances_of
from shapecomplex.shapes.types import Array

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


def remove_output(folder: Path) -> None:
    """Ours, which would otherwise lie beside another run's result."""
    if (folder / CHECKSUMS).exists():
        with staged(folder, [*_ours(folder), SUBJECTS, CHECKSUMS]):
            pass


def write_output(inputs: Inputs, estimate: Estimate, folder: Path) -> None:
    check_free(folder, True)  # again, since Deformetrica may have run there meanwhile
    replaces, checksums = [SUBJECTS, CHECKSUMS, *output_in(folder)], []
    with staged(folder, replaces) as draft:
        for name, text in _files(inputs, estimate):
            (draft / name).write_text(text, "utf-8", newline="\n")
            checksums.append(f"{_checksum(draft / name)}\n")
            if name not in replaces:
                replaces.append(name)
        (draft / CHECKSUMS).write_text("".join(checksums), "utf-8", newline="\n")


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
