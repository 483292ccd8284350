"""The finer width: from a finished atlas to the start of a second, closer fit.

Its kernel adds a Gaussian of half the width to the first (Risser et al. 2011), so there is still
one geodesic with one set of momenta. Control points are added where the first fit left a gap.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from shapecomplex.compute.workers import Workers
from shapecomplex.deformation import GLOBAL, TWO_WIDTH
from shapecomplex.deformation.geodesic import Parameters, Stage, undone
from shapecomplex.methods.atlas import control_points, defaults
from shapecomplex.methods.atlas.atlas import Atlas, Fit
from shapecomplex.methods.atlas.cost import Term, as_compared
from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.methods.atlas.start import edge_for, mean_surfaces
from shapecomplex.metrics.surface_distance import nearest_distances
from shapecomplex.settings import for_structure
from shapecomplex.shapes.crossings import crossings
from shapecomplex.shapes.geometry import principal_frame, stacked
from shapecomplex.shapes.remeshing import subdivided
from shapecomplex.shapes.topology import is_solid
from shapecomplex.shapes.types import Array, Complex, Shape, Surface

_EDGE = 0.65  # of the finest width that acts on a structure
_MOST_MEASURED = 32  # subjects
_SPACING = 0.7  # between control points, in finer widths
# A gap that needs no control point: against the mean gap, and in finer widths.
_SMALL, _NEGLIGIBLE = 0.7, 0.01
_RIDGE = 1e-3
_GAPS = (0.2, 0.4, 0.8, 1.6)  # between neighbours, in edges; with less, fitted triangles cut


def refined(
    fit: Fit,
    subjects: Sequence[Complex],
    made: Collection[str],
    settings: AtlasSettings,
    workers: Workers,
) -> tuple[Atlas, Array]:
    """The atlas, and momenta that move it as the fit's own did.

    The subjects are aligned. ``made`` are the structures whose meshes need not be kept.
    """
    atlas = fit.atlas
    deformation = replace(atlas.deformation, kernel=TWO_WIDTH)
    terms = {name: _narrowed(name, term, settings) for name, term in atlas.terms.items()}
    widths = {
        name: min(term.width, deformation.finest / 2)
        for name, term in terms.items()
        if isinstance(term.width, float)
        and not isinstance(for_structure(settings.template, name), Shape)  # which keeps its cells
    }
    rows = defaults.sampled_rows(subjects, min(len(subjects), _MOST_MEASURED))
    means = _means(
        fit,
        {row: subjects[row] for row in rows},
        {n: widths[n] for n in made if n in widths},
        workers,
    )
    atlas = replace(atlas, template=_finer_meshes(atlas.template, means, widths))
    for name, term in terms.items():
        if not for_structure(settings.noise, name):
            some = defaults.sample(defaults.shapes_of(subjects, name), 16)
            shapes = [as_compared(shape, term.width, term.smoothing) for shape in some]
            about = term.metric, term.width, deformation.finest, workers
            terms[name] = replace(term, noise=defaults.noise(atlas.template[name], shapes, *about))
    before = atlas.control_points[GLOBAL]
    gaps = _gaps(replace(fit, atlas=atlas), subjects, rows, workers)
    points = _with_more(before, stacked(atlas.template), gaps, deformation.finest)
    kernel = deformation.matrix(points, points) + _RIDGE * np.eye(len(points))
    momenta = (
        np.linalg.solve(kernel, atlas.deformation.matrix(points, before)) @ fit.momenta[GLOBAL]
    )
    stages = {GLOBAL: Stage(deformation)}
    return replace(atlas, terms=terms, stages=stages, control_points={GLOBAL: points}), momenta


def _narrowed(name: str, term: Term, settings: AtlasSettings) -> Term:
    """Prototypes were chosen for their widths, so those stay, as does one that was given."""
    if not isinstance(term.width, float) or for_structure(settings.metric_width, name):
        return term
    return replace(term, width=term.width / 2)


def _means(
    fit: Fit, subjects: dict[int, Complex], widths: dict[str, float], workers: Workers
) -> Complex:
    """Finer means, of the subjects pulled back. Structures that touch come closer in them."""
    stage, points = fit.atlas.stages[GLOBAL], fit.atlas.control_points[GLOBAL]

    def pulled_back(row: int) -> dict[str, Surface]:
        parameters = [Parameters(points, fit.momenta[GLOBAL][row])]
        return {
            name: shape.with_points(undone([stage], parameters, shape.points))
            for name, shape in subjects[row].items()
            if name in widths and is_solid(shape)
        }

    each = workers.map(pulled_back, subjects)
    solids = {name: [own[name] for own in each if name in own] for name in widths}
    if not (solids := {name: some for name, some in solids.items() if some}):
        return {}
    edges = {name: edge_for(some, widths[name]) for name, some in solids.items()}
    frame = principal_frame(fit.atlas.template.values())
    return mean_surfaces(solids, edges, frame, workers, _GAPS)


def _finer_meshes(template: Complex, means: Complex, widths: dict[str, float]) -> Complex:
    """With the means, unless those would cross. The rest is subdivided."""
    finer = template | {n: subdivided(template[n], _EDGE * width) for n, width in widths.items()}
    return finer | means if crossings(finer | means).keys() <= crossings(template).keys() else finer


def _gaps(fit: Fit, subjects: Sequence[Complex], rows: Sequence[int], workers: Workers) -> Array:
    """At each of the template's points, the root mean square distance from the subjects."""
    atlas = fit.atlas

    def of_one(row: int) -> Array:
        found = []
        for name, shape in atlas.deformed({GLOBAL: fit.momenta[GLOBAL][row]}).items():
            if (own := subjects[row].get(name)) is None:
                found.append(np.zeros(len(shape.points)))
            elif atlas.terms[name].metric == "landmark":
                found.append(np.linalg.norm(shape.points - own.points, axis=1))
            else:
                found.append(nearest_distances(shape.points, own))
        return np.concatenate(found) ** 2

    return np.sqrt(np.mean(workers.map(of_one, rows), axis=0))


def _with_more(known: Array, points: Array, gaps: Array, finest: float) -> Array:
    """With points added from the widest gap down, wherever no control point is near yet."""
    tree, spacing, added = KDTree(points), _SPACING * finest, list[int]()
    wanted = gaps > max(_SMALL * gaps.mean(), _NEGLIGIBLE * finest)
    wanted &= KDTree(known).query(points)[0] > spacing
    for index in np.argsort(-gaps, kind="stable"):
        if wanted[index] and len(known) + len(added) < control_points.MOST:
            added.append(index)
            wanted[tree.query_ball_point(points[index], spacing)] = False
    return np.vstack([known, points[added]])
