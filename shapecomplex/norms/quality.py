"""Who in a fit lies so far from the rest that the segmentation deserves a look."""

import numpy as np

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import Note
from shapecomplex.norms.readings import judged_by, log_volumes, moves_of
from shapecomplex.plugins.interface import Model
from shapecomplex.shapes.types import Array
from shapecomplex.stats.normative import fit_norm

UNUSUAL = "unusual"  # the code of the note
SUSPECT = ("mirrored", "swapped", "outlier")  # the codes of the alignment's own
_FEWEST = 8
# Robust standard deviations, and times the median distance. Healthy nuclei come to 1.9 times.
_FAR, _TIMES = 3.0, 2.0
_MOST_POINTS = 400


def far_out(distances: Array) -> Array:
    """By the median and its deviation, so that a few alike do not hide each other."""
    logs = np.log(distances)
    gaps = logs - np.nanmedian(logs)
    return (gaps > _FAR * 1.4826 * np.nanmedian(np.abs(gaps))) & (gaps > np.log(_TIMES))


def outlier_notes(model: Model, workers: Workers) -> list[Note]:
    """By each subject's distance from the others. Those whom its notes suspect are not repeated."""
    if len(model.study) < _FEWEST:
        return []
    subjects, found = np.array(model.study.subjects), dict[str, list[str]]()
    (fields,), volumes = (
        judged_by(model, moves_of(model, workers, False)).values(),
        log_volumes(model),
    )
    for name, values in fields.items():
        values = values[:, :: values.shape[1] // _MOST_POINTS + 1]
        if (rows := np.flatnonzero(np.isfinite(values).any(axis=(1, 2)))).size < _FEWEST:
            continue
        scores = fit_norm(np.empty((len(rows), 0)), values[rows], rows % 10, with_modes=True)[1]
        for row in rows[far_out(np.maximum(scores.distance, 1e-3))]:
            logs = volumes.get(name, np.zeros(len(subjects)))
            size = np.expm1(logs[row] - np.nanmedian(logs)).item()
            told = f", {abs(size):.0%} {'smaller' if size < 0 else 'larger'}" * (abs(size) > 0.2)
            found.setdefault(str(subjects[row]), []).append(name + told)
    named = {subject for note in model.notes if note.code in SUSPECT for subject in note.subjects}
    who = {s: f"{s} ({'; '.join(names)})" for s, names in found.items() if s not in named}
    text = "Very unlike the others: {who}. Check the segmentation and the side."
    return [Note(UNUSUAL, text, who, who=list(who.values()))] * bool(who)
