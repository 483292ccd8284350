"""Takes over a finished output, once it is shown to belong to the project and its subjects."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.errors import InputError, Note, listed
from shapecomplex.methods.atlas.atlas import Atlas
from shapecomplex.methods.deformetrica.fit import Estimate, assessed
from shapecomplex.methods.deformetrica.inputs import Inputs
from shapecomplex.methods.deformetrica.output import Finished
from shapecomplex.methods.deformetrica.start import Start, variances_of
from shapecomplex.metrics.distances import exact_distance
from shapecomplex.shapes.types import Array, Complex

# Deformetrica sums in float32, without centring the coordinates.
_SAME_POINT = 2e-3  # of the deformation's width
_SAME_RESIDUAL, _ROUNDING = 0.02, 2e-5  # of the residual, and of the shapes' squared norms


def opened(
    inputs: Inputs, start: Start, finished: Finished, folder: Path, workers: Workers
) -> tuple[Estimate, list[Note]]:
    """With notes on what could be checked."""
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
        notes.append(
            Note(
                "reconstructed",
                "The momenta give back the saved reconstructions of {count} of {total} subjects, "
                "to within {gap:.1g} mm.",
                severity="info",
                count=len(finished.reconstructions),
                total=len(subjects),
                gap=gap,
            )
        )
    if moved := [subject for index, subject in enumerate(subjects) if rows[index] != index]:
        notes.append(
            Note(
                "reordered-momenta",
                "The momenta are in another order than the data set. The reconstructions show "
                "whose each is, and were followed for {subjects}.",
                moved,
            )
        )
    unsure = [subject for subject in subjects if subject not in finished.reconstructions]
    if unsure and finished.residuals is None:
        raise InputError(
            f"{folder} has neither residuals nor the reconstructions of {listed(unsure)}, so "
            "nothing shows whose momenta are whose. Copy those files too. Or, if the data set's "
            "order is surely theirs, run the project from them with <initial-momenta>."
        )
    if finished.residuals is None:
        notes.append(
            Note(
                "no-residuals",
                "There are no saved residuals, so the subjects' files and each object's "
                "<attachment-type> and <kernel-width> were not checked against that run.",
            )
        )
    if unsure:
        notes.append(
            Note(
                "no-reconstruction",
                "There is no reconstruction of {subjects}. Their momenta were taken in the data "
                "set's order, and give back the saved residuals.",
                unsure,
                severity="info",
            )
        )
    return estimate, notes


def _check_start(inputs: Inputs, first: Atlas, finished: Finished, folder: Path) -> list[Note]:
    """The report and a cross-validation take the XML's word for what the run has estimated."""
    settings, limit = inputs.settings, _SAME_POINT * first.stages[GLOBAL].deformation.width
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
    shots = workers.map(lambda own: atlas.deformed({GLOBAL: own}), finished.momenta)
    limit = _SAME_POINT * atlas.stages[GLOBAL].deformation.width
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
        float(np.linalg.norm(shot[name].points - own.points, axis=1).max())
        for name, own in saved.items()
    )


def _check_noise(estimate: Estimate, saved: Array, folder: Path) -> None:
    """It is worked out anew, from priors that depend on where the project started."""
    ours = np.sqrt(variances_of(estimate.fit.atlas))
    if saved.shape != ours.shape or not np.allclose(ours, saved, _SAME_RESIDUAL, 1e-6):
        found, expected = (", ".join(f"{value:.4g}" for value in own) for own in (saved, ours))
        raise InputError(
            f"{folder}: the saved noise-std is {found}, and the project's priors give {expected}. "
            "Give the XML files and the starting template that the run was made with."
        )


def _check_residuals(inputs: Inputs, estimate: Estimate, saved: Array, folder: Path) -> None:
    """They tie the momenta to the subjects' files and the metrics, as they are now."""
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
