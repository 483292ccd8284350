"""What norms are made of: each subject's values at the template's points, and its totals."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from shapecomplex.compute.workers import Workers
from shapecomplex.plugins.added import further_measures
from shapecomplex.plugins.interface import Model, Momenta
from shapecomplex.shapes import topology
from shapecomplex.shapes.geometry import (
    apply,
    cell_centres,
    cell_masses,
    cell_size,
    cell_vectors,
    point_masses,
    radius,
    unit,
)
from shapecomplex.shapes.sides import SIDES
from shapecomplex.shapes.thickness import Samples, facing_out
from shapecomplex.shapes.types import Array, Shape, Surface
from shapecomplex.stats.normative import Smoother
from shapecomplex.stats.people import FROM_IDS

DISPLACEMENT, AREA, ASYMMETRY, SIDE = "displacement", "area", "asymmetry", "side"
# These have one value for a structure. Each is a logarithm, or a difference of two.
VOLUME, VOLUME_ASYMMETRY, FIT_ERROR, FLAT_FACE = "volume", "volume asymmetry", "fit error", "flat"
_SURROUNDINGS = 0.1  # of the root of a surface's area: about 4.5 mm on a hippocampus
STRAY_STEP = 0.05
_MOST_SOURCES = 1500
_FLAT_COSINE, _LEAST_FLAT = np.cos(np.radians(4)), 0.005

Fields = dict[str, dict[str, Array]]  # by measure and structure: (subjects, points, components)


class Readings(NamedTuple):
    maps: Fields  # the first is the one that a person is judged by
    totals: Fields
    moves: dict[str, Array]  # (subjects, points, 3), from the template, in its space
    units: dict[str, tuple[str, float]]  # by map: its unit, and the factor that gives that


def normals_of(shape: Shape) -> Array | None:
    return topology.point_normals(facing_out(shape)) if isinstance(shape, Surface) else None


def normal_near(shape: Shape, point: int) -> Array | None:
    """The mean over the nearest points, which one rough triangle does not turn."""
    if (normals := normals_of(shape)) is None:
        return None
    gaps = np.linalg.norm(shape.points - shape.points[point], axis=1)
    return np.asarray(normals[np.argsort(gaps)[:12]].mean(axis=0))


def smoother_on(shape: Shape) -> Smoother:
    """On a surface it does not reach through to the other side."""
    points, normals = shape.points, normals_of(shape)
    sources = np.arange(0, len(points), len(points) // _MOST_SOURCES + 1)
    width = (
        radius(shape) / 4 if normals is None else _SURROUNDINGS * cell_masses(shape).sum() ** 0.5
    )
    squares = cdist(points, points[sources], "sqeuclidean") / (width or 1.0) ** 2
    weights = np.exp(-np.minimum(squares, 50)) * (point_masses(shape)[sources] + 1e-9)
    if normals is not None:
        weights *= np.clip(0.5 + 1.5 * normals @ normals[sources].T, 1e-9, 1)
    return Smoother(sources, weights / weights.sum(axis=1, keepdims=True))


def moves_of(model: Model, workers: Workers, exact: bool = True) -> dict[str, Array]:
    """A fit smooths over a narrow dent. So ``exact`` moves go on to the subject's own surface."""
    template = model.template
    outward = {n: facing_out(s).triangles for n, s in template.items() if topology.is_solid(s)}

    def of(row: int) -> list[Array]:
        own, fitted, found = model.study[model.study.subjects[row]], model.fitted(row), []
        for name, shape in template.items():
            points, given = fitted[name].points, own.get(name)
            if exact and name in outward and isinstance(given, Surface):
                samples = Samples(facing_out(given), 2 * cell_size(given))
                normals = topology.point_normals(Surface(points, outward[name]))
                points = samples.projected(points, normals)
            moves = apply(np.linalg.inv(model.alignments[row]), points) - shape.points
            found.append(moves if given else moves * np.nan)
        return found

    each = zip(*workers.map(of, range(len(model.study))), strict=True)
    return dict(zip(template, map(np.array, each), strict=True))


def judged_by(model: Model, moves: Mapping[str, Array]) -> Fields:
    """The displacement, outward on a surface; or else the method's first measure."""
    if not isinstance(measure := model.measure_named(None), Momenta):
        return {measure.name: {name: own[..., None] for name, own in measure.values.items()}}
    found = dict(moves)
    for name, shape in model.template.items():
        if (normals := normals_of(shape)) is not None:
            found[name] = (moves[name] * normals).sum(axis=2, keepdims=True)
    return {DISPLACEMENT: found}


def log_volumes(model: Model) -> dict[str, Array]:
    """A hole in one subject's surface must not change whence another's volume is taken."""
    study, found = model.study, {}
    for name in model.template:
        sets: dict[bool, list[str]] = {}
        for subject in (subject for subject in study if name in study[subject]):
            sets.setdefault(topology.is_solid(study[subject][name]), []).append(subject)
        known: dict[str, float] = {}
        for subjects in sets.values():
            if (volumes := model.volumes(name, subjects)) is not None:
                known |= {s: v for s, v in zip(subjects, volumes, strict=True) if v > 0}
        if known:
            found[name] = np.log([known.get(subject, np.nan) for subject in study])[:, None, None]
    return found


def readings_of(model: Model, workers: Workers) -> Readings:
    moves, study = moves_of(model, workers), model.study
    maps, units = judged_by(model, moves), {DISPLACEMENT: ("mm", 1.0), ASYMMETRY: ("mm", 1.0)}
    for name, measure in (dict(model.measures) | further_measures(model)).items():
        if not (isinstance(measure, Momenta) or measure.is_axis):
            maps[name] = {n: own[..., None].astype(float) for n, own in measure.values.items()}
            units[name] = measure.unit, measure.factor
    if surfaces := [name for name, shape in model.template.items() if isinstance(shape, Surface)]:
        fits, units[AREA] = workers.map(model.fitted, range(len(study))), ("%", 100.0)
        maps[AREA] = {
            name: np.log(np.maximum([point_masses(fit[name]) for fit in fits], 1e-12))[..., None]
            + 0 * moves[name][..., :1]
            for name in surfaces
        }
    errors = model.fit_errors.values()
    totals = {
        VOLUME: log_volumes(model),
        FIT_ERROR: {n: _logs([e.get(n, np.nan) for e in errors], 1e-3) for n in model.template},
        FLAT_FACE: {
            name: _logs(
                workers.map(_flat_share, [s.get(name) for s in study.values()]), _LEAST_FLAT
            )
            for name in surfaces
        },
    }
    if (rows := both_sides(model)) is not None:
        first = next(iter(maps))
        maps[ASYMMETRY], units[ASYMMETRY] = _right_less_left(maps[first], rows), units[first]
        totals[VOLUME_ASYMMETRY] = _right_less_left(totals[VOLUME], rows)
    return Readings(maps, totals, moves, {name: units[name] for name in maps})


def _logs(values: list[float], least: float) -> Array:
    return np.log(np.maximum(values, least))[:, None, None]


def _flat_share(shape: Shape | None) -> float:
    """The largest share of a surface that lies in one plane, as where a label was cut off."""
    if not isinstance(shape, Surface):
        return np.nan
    masses, normals, centres = cell_masses(shape), unit(cell_vectors(shape)), cell_centres(shape)
    tried = np.searchsorted(np.cumsum(masses), (np.arange(200) + 0.5) / 200 * masses.sum())
    heights = centres @ normals[tried].T - (centres * normals).sum(axis=1)[tried]
    alike = (normals @ normals[tried].T > _FLAT_COSINE) & (np.abs(heights) < 0.02 * radius(shape))
    return float((masses @ alike).max() / masses.sum())


def stray_share(shape: Surface, template: Surface) -> float:
    """The share of its area that lies beyond as many pieces as the template has."""
    areas = np.sort(np.bincount(topology.pieces(shape), cell_masses(shape)))[::-1]
    return float(areas[topology.pieces(template).max() + 1 :].sum() / areas.sum())


def stray_limits(model: Model, controls: Sequence[str]) -> dict[str, float]:
    """Thick slices come apart in healthy people too. The limit is twice the second worst's."""
    found = {}
    for name, template in model.template.items():
        shapes = (model.study[subject].get(name) for subject in controls)
        if topology.is_solid(template):
            shares = sorted(
                [0, 0, *(stray_share(s, template) for s in shapes if isinstance(s, Surface))]
            )
            found[name] = STRAY_STEP * (1 + int(2 * shares[-2] / STRAY_STEP))
    return found


def both_sides(model: Model) -> Array | None:
    """(subjects, 2): the rows of the left and right of each one's scan, or -1. Of ``by_side``."""
    subjects, covariates = model.study.subjects, model.study.covariates
    if FROM_IDS not in covariates or not {*covariates.get(SIDE, {}).values()} & {*SIDES}:
        return None
    scans = [subject.rpartition("_")[0] for subject in subjects]
    pairs = enumerate(zip(scans, subjects, strict=True))
    rows = {(scan, covariates[SIDE].get(s)): row for row, (scan, s) in pairs if s.endswith(SIDES)}
    return (
        np.array([[rows.get((scan, side), -1) for side in SIDES] for scan in scans])
        if rows
        else None
    )


def _right_less_left(values: Mapping[str, Array], rows: Array) -> dict[str, Array]:
    whole = np.where((rows >= 0).all(axis=1), 1.0, np.nan)[:, None, None]
    return {name: (own[rows[:, 1]] - own[rows[:, 0]]) * whole for name, own in values.items()}
