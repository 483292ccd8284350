"""Writes a result under Deformetrica's names, and takes over one that Deformetrica wrote."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.deformation.geodesic import Deformation, Geodesic, Parameters
from shapecomplex.errors import InputError, Note, Problems, listed
from shapecomplex.io.frames import turn
from shapecomplex.io.references import is_file, is_folder
from shapecomplex.io.remarks import about
from shapecomplex.methods.atlas.atlas import Atlas
from shapecomplex.methods.atlas.control_points import MOST
from shapecomplex.methods.deformetrica import formats
from shapecomplex.methods.deformetrica.fit import Estimate, assessed
from shapecomplex.methods.deformetrica.formats import CHECKSUMS, SUBJECTS, Names
from shapecomplex.methods.deformetrica.inputs import Inputs
from shapecomplex.methods.deformetrica.start import Start, variances_of
from shapecomplex.metrics.distances import exact_distance
from shapecomplex.settings import for_structure
from shapecomplex.shapes.types import Array, Complex

MOST_COVARIANCE_ROWS = 3000  # the text of such a matrix takes 200 MB
# Deformetrica sums in float32, without centring the coordinates.
_SAME_POINT = 2e-3  # of the deformation's width
_SAME_RESIDUAL, _ROUNDING = 0.02, 2e-5  # of the residual, and of the shapes' squared norms


def check_free(folder: Path, overwrite: bool) -> None:
    """Deformetrica's own output is never replaced, and ours only if asked."""
    if not (found := formats.output_in(folder)):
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
    files = (folder / name for name in formats.output_in(folder))
    return [path.name for path in files if path.is_file() and _checksum(path) in listed]


def _checksum(path: Path) -> str:
    return f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.name}"


def _files(inputs: Inputs, estimate: Estimate) -> Iterator[tuple[str, str]]:
    atlas, settings, names = estimate.fit.atlas, inputs.settings, Names(inputs.settings.bayesian)
    dimension, deformation = settings.dimension, atlas.deformation
    control_points = turn(atlas.control_points[GLOBAL], inputs.frame)
    momenta = turn(estimate.fit.momenta[GLOBAL], inputs.frame)
    yield SUBJECTS, "".join(f"{subject}\n" for subject in inputs.study)
    yield names.parameter("ControlPoints"), formats.rows_text(control_points[:, :dimension])
    yield names.parameter("Momenta"), formats.momenta_text(momenta[..., :dimension])
    yield names.parameter("Residuals"), formats.rows_text(estimate.squared)
    if posterior := estimate.posterior:
        yield names.parameter("NoiseStd"), formats.rows_text(np.sqrt(variances_of(atlas))[:, None])
        if len(control_points) * dimension <= MOST_COVARIANCE_ROWS:
            precision = posterior.precision(momenta, dimension)
            yield names.parameter("CovarianceMomentaInverse"), formats.rows_text(precision)

    for name, like in inputs.templates.items():
        points = like.points.copy()
        points[settings.file_points[name]] = turn(atlas.template[name].points, inputs.frame)
        yield f"{names.template(name)}.vtk", formats.as_text(like, points)
        for subject, alpha in zip(inputs.study, momenta, strict=True):
            parameters = Parameters(control_points, alpha)
            last = formats.as_text(like, deformation.apply(points, parameters))
            yield f"{names.reconstruction(name, subject)}.vtk", last
            if not settings.bayesian:
                for time, moved in enumerate(_on_the_way(deformation, points, parameters)):
                    yield f"{names.flow(name, subject, time)}.vtk", formats.as_text(like, moved)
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
        control_points = formats.read_points(path, settings.dimension)
        if len(control_points) > MOST:
            raise InputError(f"has {len(control_points)} points, and the limit is {MOST}.")
    with about(path := folder / names.parameter("Momenta")):
        momenta = formats.read_momenta(path, count, len(control_points), settings.dimension)
    with about(path := folder / names.parameter("Residuals")):
        residuals = formats.read_rows(path, len(inputs.templates)) if is_file(path) else None
        if residuals is not None and len(residuals) != count:
            raise InputError(f"has {len(residuals)} rows for {count} subjects. Copy it again.")
    with about(path := folder / names.parameter("NoiseStd")):
        noise_std = formats.read_rows(path, 1)[:, 0] if is_file(path) else None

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
                points = formats.read_stored(path, "Landmark").points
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
        other = f", though it has {found[0]}" if (found := formats.output_in(folder)) else ""
        raise InputError(
            f"{folder} is not the output of this {inputs.project.model}: it lacks {wanted}{other}. "
            f"Give the folder that Deformetrica wrote for {inputs.project.name}."
        )


def earlier_output(folder: Path) -> list[str]:
    """The files that we wrote there, which must not lie beside another run's result."""
    return [*_ours(folder), SUBJECTS, CHECKSUMS] if (folder / CHECKSUMS).exists() else []


def write_output(inputs: Inputs, estimate: Estimate, folder: Path) -> None:
    write_files(_files(inputs, estimate), folder)


def write_files(files: Iterable[tuple[str, str]], folder: Path) -> None:
    """Each has a name and a text. Their checksums tell them from Deformetrica's own."""
    checksums = []
    for name, text in files:
        (folder / name).write_text(text, "utf-8", newline="\n")
        checksums.append(f"{_checksum(folder / name)}\n")
    (folder / CHECKSUMS).write_text("".join(checksums), "utf-8", newline="\n")


def opened(
    inputs: Inputs, start: Start, finished: Finished, folder: Path, workers: Workers
) -> tuple[Estimate, list[Note]]:
    """The estimate that a finished output holds, and notes on what could be checked."""
    atlas = replace(
        start.atlas, template=finished.template, control_points={GLOBAL: finished.control_points}
    )
    subjects = inputs.study.subjects
    rows, gap = _rows(atlas, finished, subjects, folder, workers)
    notes = _check_start(inputs, start.atlas, finished, folder)
    end = Start(atlas, finished.momenta[rows], start.posterior)
    estimate = assessed(list(inputs.study.values()), end, inputs.settings, workers)
    if finished.residuals is not None:
        _check_residuals(inputs, estimate, finished.residuals[rows], folder)
    if finished.noise_std is not None:
        _check_noise(estimate, finished.noise_std, folder)
    if finished.reconstructions:
        text = (
            "The momenta give back the saved reconstructions of {count} of {total} subjects, "
            "to within {gap:.1g} mm."
        )
        notes.append(
            Note(
                "reconstructed",
                text,
                severity="info",
                count=len(finished.reconstructions),
                total=len(subjects),
                gap=gap,
            )
        )
    if moved := [subject for index, subject in enumerate(subjects) if rows[index] != index]:
        text = (
            "The momenta are in another order than the data set. The reconstructions show "
            "whose each is, and were followed for {subjects}."
        )
        notes.append(Note("reordered-momenta", text, moved))
    unsure = [subject for subject in subjects if subject not in finished.reconstructions]
    if unsure and finished.residuals is None:
        raise InputError(
            f"{folder} has neither residuals nor the reconstructions of {listed(unsure)}, so "
            "nothing shows whose momenta are whose. Copy those files too. Or, if the data set's "
            "order is surely theirs, run the project from them with <initial-momenta>."
        )
    if finished.residuals is None:
        text = (
            "There are no saved residuals, so the subjects' files and each object's "
            "<attachment-type> and <kernel-width> were not checked against that run."
        )
        notes.append(Note("no-residuals", text))
    if unsure:
        text = (
            "There is no reconstruction of {subjects}. Their momenta were taken in the data "
            "set's order, and give back the saved residuals."
        )
        notes.append(Note("no-reconstruction", text, unsure, severity="info"))
    return estimate, notes


def _check_start(inputs: Inputs, first: Atlas, finished: Finished, folder: Path) -> list[Note]:
    """The report and a cross-validation take the XML's word for what the run has estimated."""
    settings, limit = inputs.settings, _SAME_POINT * first.deformation.width
    given, saved = first.control_points[GLOBAL], finished.control_points
    if len(given) != len(saved):
        raise InputError(
            f"{folder} has {len(saved)} control points, and the project starts with {len(given)}. "
            "Give the <initial-cp-spacing> or <initial-control-points>, and the starting "
            "template, of that run."
        )
    if settings.freeze_control_points and (gap := np.abs(given - saved).max()) > limit:
        raise InputError(
            f"{folder}: the control points lie up to {gap:.2g} mm from the project's, which are "
            "frozen. Give the XML files and the starting template of that run, and with -p "
            "<freeze-control-points>Off</freeze-control-points> if it moved them."
        )
    gap = _gap(first.template, finished.template)
    if settings.freeze_template and gap > limit:
        raise InputError(
            f"{folder}: the template lies up to {gap:.2g} mm from the project's, which is frozen. "
            "Give the <model-type>, <freeze-template> and starting template of that run."
        )
    if not settings.freeze_template and gap < limit / 100:
        text = (
            "The saved template is the one that the project starts from, yet the report calls it "
            "estimated. If that run had <freeze-template>, give its parameters with -p."
        )
        return [Note("unmoved-template", text)]
    return []


def _rows(
    atlas: Atlas, finished: Finished, subjects: list[str], folder: Path, workers: Workers
) -> tuple[list[int], float]:
    """Each subject's row of the momenta, and the largest gap to a reconstruction."""
    shots = workers.map(lambda momenta: atlas.deformed({GLOBAL: momenta}), finished.momenta)
    limit = _SAME_POINT * atlas.deformation.width
    free, rows, largest = list(range(len(subjects))), {}, 0.0
    for index, subject in enumerate(subjects):
        if (saved := finished.reconstructions.get(subject)) is None:
            continue
        gaps = {row: _gap(shots[row], saved) for row in free}
        row = min(gaps, key=lambda row: (gaps[row], row != index))
        if not gaps[row] <= limit:
            raise InputError(
                f"{folder}: no momenta there give the reconstruction of {subject}; the nearest "
                f"miss it by {gaps[row]:.2g} mm. Give the XML files of that run, with its "
                "<kernel-width> and <number-of-timepoints>, and with -p if it had <use-rk2>."
            )
        rows[subject], largest = row, max(largest, gaps[row])
        free.remove(row)
    return [rows[subject] if subject in rows else free.pop(0) for subject in subjects], largest


def _gap(shot: Complex, saved: Complex) -> float:
    return max(
        float(np.linalg.norm(shot[name].points - shape.points, axis=1).max())
        for name, shape in saved.items()
    )


def _check_noise(estimate: Estimate, saved: Array, folder: Path) -> None:
    """The noise is worked out anew, from priors that depend on where the project started."""
    ours = np.sqrt(variances_of(estimate.fit.atlas))
    if saved.shape != ours.shape or not np.allclose(ours, saved, _SAME_RESIDUAL, 1e-6):
        found, expected = (", ".join(f"{std:.4g}" for std in stds) for stds in (saved, ours))
        raise InputError(
            f"{folder}: the saved noise-std is {found}, and the project's priors give {expected}. "
            "Give the XML files and the starting template that the run was made with."
        )


def _check_residuals(inputs: Inputs, estimate: Estimate, saved: Array, folder: Path) -> None:
    """Saved residuals tie the momenta to the subjects' files and the metrics, as they are now."""
    atlas, problems = estimate.fit.atlas, []
    for column, (name, term) in enumerate(atlas.terms.items()):
        shape, ours, theirs = atlas.template[name], estimate.squared[:, column], saved[:, column]
        if term.width is None:
            slack = shape.points.size * (_ROUNDING * np.abs(shape.points).max()) ** 2
        else:  # a copy that lies out of the kernel's reach is two squared norms away
            reach = 2 * np.ptp(shape.points[:, 0]) + 6 * np.max(term.width)
            apart = shape.with_points(shape.points + [reach, 0, 0])
            slack = _ROUNDING * exact_distance(shape, apart, term.metric, term.width)
        off = np.flatnonzero(np.abs(ours - theirs) > _SAME_RESIDUAL * np.abs(theirs) + slack)
        if len(off):
            who = [inputs.study.subjects[index] for index in off]
            problems.append(
                f'{folder}: the saved residuals of "{name}" are not those of {listed(who)} '
                f"({theirs[off[0]]:.4g} against {ours[off[0]]:.4g} for {who[0]}). The subjects' "
                "order or files, or the object's <attachment-type> or <kernel-width>, differ from "
                "that run's. Give the XML files and shapes that it was made with."
            )
    if problems:
        raise InputError(*problems)
