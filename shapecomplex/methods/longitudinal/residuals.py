"""What the courses leave of the scans: which visit is odd, and how far a rate can be trusted."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL
from shapecomplex.errors import Note
from shapecomplex.methods.longitudinal.fit import BEYOND, RATE, CourseFit
from shapecomplex.methods.longitudinal.person import rigid_motions
from shapecomplex.methods.longitudinal.visits import Visits
from shapecomplex.report.words import number
from shapecomplex.shapes.geometry import apply, rows_of, stacked, unit
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.topology import point_normals
from shapecomplex.shapes.types import Array, Complex, Surface

ODD_VISIT, NOT_STRAIGHT = "odd-visit", "not-straight"
_FEWEST = 8  # people, and degrees of freedom, to tell their spread from noise
_MOST_POINTS, _MOST_COMPARED = 600, 200
# A visit is odd if it is this much farther from its person than is usual, and about as far as
# other people are. Of three or more, they must also lie off one course, which fast change does not.
_FARTHER, _AS_OTHERS, _OFF_COURSE = 2.5, 0.7, 1.4
_MANY, _ONE_DIRECTION = 4, 0.6  # people whose visits are odd alike, and the cosine between them


class Residuals(NamedTuple):
    """Each is (scans, numbers): what can be seen at some template points, less any rigid motion.

    The length of a row is a root mean square in mm.
    """

    places: Array  # against the mean course
    misses: Array  # against the person's own
    rates: Array  # the person's, per unit of time


def residuals_of(study: Study, fit: CourseFit, workers: Workers) -> Residuals:
    found = workers.map(lambda scan: _of_scan(fit, *scan), enumerate(study.values()))
    return Residuals(*map(np.array, zip(*found, strict=True)))


def odd_visit_notes(visits: Visits, found: Residuals) -> list[Note]:
    """On visits that do not fit their person: a swapped id, or a broken segmentation.

    Many that are odd alike get one note, since it is then the straight course that does not fit.
    """
    repeated = [rows for rows in visits.rows.values() if len(rows) > 1]
    if len(repeated) < 3:
        return []
    places, misses = found.places, np.linalg.norm(found.misses, axis=1)
    owners, own = np.array(visits.owners), dict[int, float]()
    for rows in repeated:
        gaps = cdist(places[rows], places[rows])
        own |= {row: median_low(np.delete(gaps[i], i)) for i, row in enumerate(rows)}

    def nearest_other(row: int, without: Sequence[int] = ()) -> tuple[float, str]:
        gaps = np.where(owners == owners[row], np.inf, cdist(places[[row]], places)[0])
        gaps[list(without)] = np.inf
        return gaps.min(), owners[gaps.argmin()]

    some = visits.order[:: len(places) // _MOST_COMPARED + 1]
    usual, others = np.median([*own.values()]), np.median([nearest_other(r)[0] for r in some])
    flagged = {}
    for person, rows in visits.rows.items():
        odd = [row for row in rows if own.get(row, 0) > max(_FARTHER * usual, _AS_OTHERS * others)]
        if odd and (len(rows) == 2 or misses[rows].max() > _OFF_COURSE * np.median(misses)):
            flagged[person] = odd
    suspects, bent = (
        [row for odd in flagged.values() for row in odd],
        _alike(visits, places, flagged),
    )
    notes = [_bend_note(visits, [row for p in bent for row in flagged[p]])] if bent else []
    for person, odd in ((p, odd) for p, odd in flagged.items() if p not in bent):
        count = len(visits.rows[person])
        if 2 * len(odd) > count:  # one wrong scan can leave the right ones without a neighbour
            odd = [row for row in odd if 2 * nearest_other(row, suspects)[0] < own[row]] or odd
        scans, alike = [visits.subjects[row] for row in odd], ""
        for row in odd:
            gap, other = nearest_other(row)
            alike += f" {visits.subjects[row]} is more like {other}." * bool(2 * gap < own[row])
        text = (
            "A visit does not fit its person: {subjects:all} of {person}, {gap} mm from the rest "
            "where {usual} mm is usual."
            + " Which of them is wrong cannot be told."
            * (2 * len(odd) > count)
            + "{alike} Check the ids, the times and the segmentation, and fit again. Until then "
            "the rate of {person} is wrong, so exclude them from tests."
        )
        far, near = (number(size, digits=2) for size in (max(own[r] for r in odd), usual))
        notes.append(Note(ODD_VISIT, text, scans, person=person, gap=far, usual=near, alike=alike))
    return notes


def _alike(visits: Visits, places: Array, flagged: Mapping[str, list[int]]) -> list[str]:
    """The people whose odd visits lie off in one direction, if they are many. Swaps share none."""
    offsets = {
        person: places[odd].mean(axis=0) - places[rest].mean(axis=0)
        for person, odd in flagged.items()
        if (rest := [row for row in visits.rows[person] if row not in odd])
    }
    if len(offsets) < _MANY:
        return []
    directions = unit(np.array([*offsets.values()]))
    agrees = np.median(directions @ directions.T, axis=1) > _ONE_DIRECTION
    return list(compress(offsets, agrees)) if agrees.sum() >= _MANY else []


def _bend_note(visits: Visits, rows: Sequence[int]) -> Note:
    clock, times = visits.clock, visits.times[list(rows)]
    text = (
        "{count} of {total} people lie off their course in the same way, at {when}. So the change "
        'is not straight in "{column}", and a rate depends on when its person was seen. Fit again '
        "with a transformed time, such as the logarithm of the age, or over a shorter period. If "
        "the scanner or the segmentation differed at those visits, that may be the cause instead."
    )
    values: dict[str, Any] = {
        "count": len({visits.owners[row] for row in rows}),
        "total": len(visits.followed),
        "when": " to ".join(dict.fromkeys(map(clock.text, (times.min(), times.max())))),
    }
    return Note(
        NOT_STRAIGHT, text, [visits.subjects[r] for r in rows], column=clock.column, **values
    )


def _of_scan(fit: CourseFit, row: int, scan: Complex) -> Residuals:
    atlas, time = fit.atlas, fit.visits.times[row]
    points, back = stacked(atlas.template), np.linalg.inv(fit.alignments[row])
    course, step = fit.course_of_person(fit.visits.owners[row]), len(points) // _MOST_POINTS + 1
    names = rows_of(atlas.template)
    some = np.concatenate([np.r_[rows][::step] for rows in names.values()])
    fitted, expected = (each.moved(atlas, time, points[some]) for each in (course, fit.course))
    nearest, seen, done = [], [], 0
    for name, shape in atlas.template.items():
        count, corresponds = len(shape.points[::step]), atlas.terms[name].metric == "landmark"
        own, done = fitted[done : done + count], done + count
        if name in scan:
            given = apply(back, scan[name].points)
            own = given[::step] if corresponds else given[KDTree(given).query(own)[1]]
        nearest.append(own)
        if isinstance(shape, Surface) and not corresponds:
            seen.append((normals := point_normals(shape)[::step])[:, :, None] * normals[:, None])
        else:
            seen.append(np.tile(np.eye(3), (count, 1, 1)))
    near, reach = (
        np.vstack(nearest),
        atlas.deformation.matrix(points[some], atlas.control_points[GLOBAL]),
    )
    fields = np.array(
        [near - expected, near - fitted, reach @ course.rate, *rigid_motions(points[some])]
    )
    flat = np.einsum("pab,kpb->kpa", np.vstack(seen), fields).reshape(len(fields), -1)
    basis = orth(flat[3:].T)
    return Residuals(*(flat[:3] - flat[:3] @ basis @ basis.T).astype(np.float32) / len(some) ** 0.5)


def with_forecasts(fit: CourseFit, found: Residuals) -> CourseFit:
    """With the rates that carry people beyond their scans: their own, drawn towards the mean.

    Each principal direction of the rates is shrunk by the share of it that the scatter about the
    people's lines explains. Tests never see these rates.
    """
    people, reaches = list(fit.visits.followed.values()), fit.visits.reaches()
    if (freedom := sum(len(rows) - 2 for rows in people)) < _FEWEST or len(people) < _FEWEST:
        return fit
    firsts = [rows[0] for rows in people]
    rates, momenta = found.rates[firsts], fit.momenta[RATE][firsts]
    scores, lengths, axes = np.linalg.svd(rates - rates.mean(axis=0), full_matrices=False)
    scatter = np.vstack([found.misses[rows] - found.misses[rows].mean(axis=0) for rows in people])
    noise = ((scatter @ axes.T) ** 2).sum(axis=0) / freedom / reaches[:, None]
    true = np.maximum(lengths**2 / (len(people) - 1) - noise.mean(axis=0), 0)
    lost = noise / np.maximum(true + noise, 1e-30)
    shrunk = momenta - np.tensordot((lost * scores) @ scores.T, momenta - momenta.mean(axis=0), 1)
    beyond = fit.momenta[RATE].copy()
    for rows, rate in zip(people, shrunk, strict=True):
        beyond[rows] = rate
    return replace(fit, momenta=fit.momenta | {BEYOND: beyond})
