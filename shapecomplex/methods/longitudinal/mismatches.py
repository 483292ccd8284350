"""Finds visits that do not fit their person: a swapped id, or a broken segmentation."""

from statistics import median_low

import numpy as np
from scipy.linalg import orth
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from shapecomplex.compute.workers import Workers
from shapecomplex.errors import Note
from shapecomplex.methods.longitudinal.fit import CourseFit
from shapecomplex.methods.longitudinal.person import rigid_motions
from shapecomplex.report.words import number
from shapecomplex.shapes.geometry import apply, rows_of, stacked
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.topology import point_normals
from shapecomplex.shapes.types import Array, Complex, Surface

ODD_VISIT = "odd-visit"
_MOST_POINTS, _MOST_COMPARED = 600, 200
# A visit is odd if it is this much farther from its person than is usual, and about as far as
# other people are. Of three or more, they must also lie off one course, which fast change does not.
_FARTHER, _AS_OTHERS, _OFF_COURSE = 2.5, 0.7, 1.4


def mismatch_notes(study: Study, fit: CourseFit, workers: Workers) -> list[Note]:
    visits, shapes = fit.visits, list(study.values())
    repeated = [rows for rows in visits.rows.values() if len(rows) > 1]
    if len(repeated) < 3:
        return []
    found = workers.map(lambda row: _departures(fit, row, shapes[row]), range(len(shapes)))
    places, misses = map(np.array, zip(*found, strict=True))
    owners, own = np.array(visits.owners), {}
    for rows in repeated:
        gaps = cdist(places[rows], places[rows])
        own |= {row: median_low(np.delete(gaps[i], i)) for i, row in enumerate(rows)}

    def nearest_other(row: int) -> tuple[float, str]:
        gaps = np.where(owners == owners[row], np.inf, cdist(places[[row]], places)[0])
        return gaps.min(), owners[gaps.argmin()]

    some = visits.order[:: len(shapes) // _MOST_COMPARED + 1]
    usual, others = np.median([*own.values()]), np.median([nearest_other(r)[0] for r in some])
    notes = []
    for person, rows in visits.rows.items():
        odd = [row for row in rows if own.get(row, 0) > max(_FARTHER * usual, _AS_OTHERS * others)]
        if odd and (len(rows) == 2 or misses[rows].max() > _OFF_COURSE * np.median(misses)):
            scans, alike = [visits.subjects[row] for row in odd], ""
            for row in odd:
                gap, other = nearest_other(row)
                alike += f" {visits.subjects[row]} is more like {other}." * bool(2 * gap < own[row])
            text = (
                "A visit does not fit its person: {subjects:all} of {person}, {gap} mm from the "
                "rest where {usual} mm is usual.{alike} Check the ids and the segmentation, and "
                "fit again. Until then the rate of {person} is wrong, so exclude them from tests."
            )
            gap, typical = (number(size, digits=2) for size in (max(map(own.get, odd)), usual))
            notes.append(
                Note(ODD_VISIT, text, scans, person=person, gap=gap, usual=typical, alike=alike)
            )
    return notes


def _departures(fit: CourseFit, row: int, scan: Complex) -> tuple[Array, float]:
    """Where a scan lies against the mean course, whatever its pose, and how far off its own fit.

    Distances between the first are root mean squares in mm, as is the second.
    """
    atlas, time = fit.atlas, fit.visits.times[row]
    points, back = stacked(atlas.template), np.linalg.inv(fit.alignments[row])
    fitted = fit.course_of_person(fit.visits.owners[row]).moved(atlas, time, points)
    expected, some = fit.course.moved(atlas, time, points), len(points) // _MOST_POINTS + 1
    places, misses, motions, rigid = [], [], [], rigid_motions(points)
    for name, rows in rows_of(atlas.template).items():
        shape, near = atlas.template[name], (own := fitted[rows][::some])
        corresponds = atlas.terms[name].metric == "landmark"
        if name in scan:
            given = apply(back, scan[name].points)
            near = given[::some] if corresponds else given[KDTree(given).query(own)[1]]
        seen = np.tile(np.eye(3), (len(own), 1, 1))
        if isinstance(shape, Surface) and not corresponds:
            seen = point_normals(shape)[::some, None]
        places.append(np.einsum("pab,pb->pa", seen, near - expected[rows][::some]).ravel())
        misses.append(np.einsum("pab,pb->pa", seen, near - own).ravel())
        motions.append(np.einsum("pab,kpb->pak", seen, rigid[:, rows][:, ::some]).reshape(-1, 6))
    place, basis, root = (
        np.concatenate(places),
        orth(np.vstack(motions)),
        (len(points) / some) ** 0.5,
    )
    return (place - basis @ (basis.T @ place)) / root, np.linalg.norm(np.concatenate(misses)) / root
