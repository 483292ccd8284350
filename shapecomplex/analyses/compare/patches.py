"""The connected patches of a corrected map, each with its direction and the size of its effect."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from shapecomplex.io.store.arrays import pin_tags
from shapecomplex.shapes.geometry import cell_size, moments, point_masses, radius, unit
from shapecomplex.shapes.topology import neighbours
from shapecomplex.shapes.types import Array, Bundle, Landmarks, Shape, Surface
from shapecomplex.stats import intervals, is_significant
from shapecomplex.stats.design import Design
from shapecomplex.stats.intervals import Picked
from shapecomplex.stats.question import Question
from shapecomplex.stats.scatter import Predictor, Scatter, scatter_of
from shapecomplex.stats.statistics import known_mean

Kind = Literal["across", "moved", "number"]
FWE, FDR, TFCE = "family-wise correction", "false discovery rate", "TFCE"
_FEW_LANDMARKS = 30  # each of so few is a place of its own
_REACH = 0.1  # in a structure's radii: points without a mesh are neighbours within about this
_AROUND = 0.3  # in radii too: how far a patch may grow in a draw of the bootstrap
_CORE = 0.7  # of the peak
_ACROSS = 0.25  # of a patch's displacement: if less is across the surface, it moves along it
_BOTH_WAYS, _AS_ONE = 0.2, 0.8  # a patch is shifted if so much goes the other way, and all alike


class MarkedMap(NamedTuple):
    """One contrast's map on one structure."""

    contrast: int
    structure: str
    shape: Shape
    effect: Array  # (points, 3) of a displacement, or else (points,)
    p: Array
    correction: str
    normal: Array | None = None  # the displacement's outward part
    normal_interval: Array | None = None
    bundle: str = ""  # whose ends it maps


class Evidence(NamedTuple):
    """What a map was made of. Points that were not tested have a statistic of 0."""

    design: Design
    values: Array  # (subjects, points, k), without gaps
    statistic: Array
    critical: float  # that of the family-wise correction
    margins: Array | None = None
    normals: Array | None = None
    measured: Array | None = None  # (subjects, points), with their gaps, if they are numbers
    peak: Picked | None = None  # the whole map's, which was picked among more points


@dataclass(frozen=True)
class Patch:
    contrast: int
    structure: str
    points: Array  # indices into the template
    core: Array  # those of them where the effect is nearly the largest, the peak first
    p: float  # the smallest
    correction: str
    # "across" a surface; "moved" in any other way; or a "number" that differs, as an angle does.
    kind: Kind
    seen: float  # the map's mean over it, which is negative for inward or lower
    heading: Array | None = None  # of what moved: the mean displacement, over the mean length
    spreading: float = 0.0  # the same, away from the structure's centre
    bundle: str = ""
    # These allow for having been picked, and are positive. Formats before 9 lack them.
    mean: Picked | None = None
    largest: float | None = None
    scatter: Scatter | None = None

    @property
    def sign(self) -> int:
        return -1 if self.seen < 0 else 1


pin_tags({"Patch": Patch, "Scatter": Scatter, "Predictor": Predictor})


def patches_in(
    maps: Iterable[MarkedMap], size: Callable[[MarkedMap, list[Patch]], Iterable[Patch]] | None
) -> tuple[Patch, ...]:
    """By p, and then by how much of its map's whole effect each holds."""
    ranked = []
    for found in maps:
        if patches := list(_patches(found)):
            masses = point_masses(found.shape)
            for patch in size(found, patches) if size else patches:
                weight = abs(patch.seen) * masses[patch.points].sum() / masses.sum()
                ranked.append(((patch.p, bool(patch.bundle), -weight), patch))
    return tuple(patch for _, patch in sorted(ranked, key=lambda pair: pair[0]))


def _patches(found: MarkedMap) -> Iterator[Patch]:
    """A patch of numbers has one sign. So has one on a surface, unless it is shifted as a whole."""
    marked = is_significant(found.p) & np.isfinite(found.effect.reshape(len(found.p), -1)[:, 0])
    marked = np.flatnonzero(marked & (point_masses(found.shape) > 0))
    if found.effect.ndim == 1:
        for points in _of_one_sign(found.shape, marked, found.effect):
            yield _patch(found, points, "number", found.effect)
        return
    lengths, masses = np.linalg.norm(found.effect, axis=1), point_masses(found.shape)
    for whole in _connected(found.shape, marked):
        moved = _moved(found, whole, lengths)
        if (normal := found.normal) is None:
            yield moved
            continue
        across = (normal * masses)[whole]
        against = min(across.clip(0).sum(), -across.clip(None, 0).sum())
        is_shifted = against > _BOTH_WAYS * np.abs(across).sum()
        is_shifted &= np.linalg.norm(np.asarray(moved.heading)) > _AS_ONE
        if is_shifted or np.abs(across).sum() < _ACROSS * lengths[whole] @ masses[whole]:
            yield moved
        else:
            for points in _of_one_sign(found.shape, whole, normal):
                ends = found.normal_interval
                # What is significant may be a move along the surface, and this sign mere noise.
                is_sure = ends is None or (ends[points].prod(axis=1) > 0).any()
                yield (
                    _patch(found, points, "across", normal)
                    if is_sure
                    else _moved(found, points, lengths)
                )


def _patch(found: MarkedMap, points: Array, kind: Kind, by: Array) -> Patch:
    sizes = np.abs(by[points])
    return Patch(
        found.contrast,
        found.structure,
        points,
        points[np.argsort(-sizes, kind="stable")[: (sizes >= _CORE * sizes.max()).sum()]],
        float(found.p[points].min()),
        found.correction,
        kind,
        float(np.average(by[points], weights=point_masses(found.shape)[points])),
        bundle=found.bundle,
    )


def _moved(found: MarkedMap, points: Array, lengths: Array) -> Patch:
    patch, masses = _patch(found, points, "moved", lengths), point_masses(found.shape)
    weighted = found.effect[points] * masses[points, None] / masses[points].sum()
    weighted /= patch.seen or 1.0
    away = unit(found.shape.points[points] - moments(found.shape.points, masses)[0])
    return replace(patch, heading=weighted.sum(axis=0), spreading=float((weighted * away).sum()))


def _of_one_sign(shape: Shape, points: Array, values: Array) -> list[Array]:
    below = values[points] < 0
    return _connected(shape, points[below]) + _connected(shape, points[~below])


def _connected(shape: Shape, points: Array) -> list[Array]:
    """Along a mesh's edges, or else through the cells of a lattice that touch."""
    if not len(points):
        return []
    if isinstance(shape, Surface):
        labels = connected_components(neighbours(shape)[points][:, points], directed=False)[1]
    elif isinstance(shape, Landmarks) and len(shape.points) <= _FEW_LANDMARKS:
        labels = np.arange(len(points))
    else:
        some = shape.points[:: len(shape.points) // 500 + 1]
        gap = np.median(KDTree(shape.points).query(some, [min(3, len(shape.points))])[0])
        step = max(_REACH * radius(shape), gap, isinstance(shape, Bundle) and cell_size(shape))
        own = shape.points[points]
        cells = tuple(((own - own.min(axis=0)) // (step or 1.0)).astype(int).T)
        filled = np.zeros(np.max(cells, axis=1) + 1, bool)
        filled[cells] = True
        labels = ndimage.label(filled, np.ones((3, 3, 3)))[0][cells]
    return [points[labels == label] for label in np.unique(labels)]


def sized(
    found: MarkedMap, patches: list[Patch], evidence: Evidence, question: Question, seed: int
) -> Iterator[Patch]:
    """Each is marked anew in every draw of a bootstrap, among the points around it."""
    points, masses = found.shape.points, point_masses(found.shape)
    members = np.concatenate([patch.points for patch in patches])
    owners = np.repeat(np.arange(len(patches)), [len(patch.points) for patch in patches])
    gaps, nearest = KDTree(points[members]).query(points)
    nearest = np.where(gaps <= _AROUND * radius(found.shape), owners[nearest], -1)
    nearest[members] = owners
    least = min(evidence.critical, float(evidence.statistic[members].min()))
    for index, patch in enumerate(patches):
        zone = (nearest == index) & (evidence.statistic > 0)
        if patch.kind in ("across", "number"):
            signs = found.effect if found.normal is None else found.normal
            zone &= signs * patch.sign > 0
        zone[patch.points] = True
        yield _sized(patch, np.flatnonzero(zone), masses, evidence, least, question, seed)


def _sized(
    patch: Patch,
    zone: Array,
    masses: Array,
    evidence: Evidence,
    least: float,
    question: Question,
    seed: int,
) -> Patch:
    design, contrast, values = evidence.design, patch.contrast, evidence.values[:, zone]
    whole = np.linalg.norm(design.effects(values)[contrast], axis=1)
    if patch.kind == "across":
        assert evidence.normals is not None
        values = (values * evidence.normals[zone]).sum(axis=2, keepdims=True)
    lengths, inside = (
        np.linalg.norm(design.effects(values)[contrast], axis=1),
        np.isin(zone, patch.points),
    )
    statistic = evidence.statistic[zone]
    marks = intervals.thresholds_of(lengths, statistic, least)
    marks = np.where(inside, np.minimum(marks, 0.999 * lengths), np.maximum(marks, 1.001 * lengths))
    # What surely exceeds chance of a displacement need not lie in its outward part.
    sure = intervals.thresholds_of(whole, statistic, evidence.critical)
    margins = 0 if evidence.margins is None else np.nan_to_num(evidence.margins[zone])
    mean, largest = (
        intervals.picked(design, contrast, values, pick, seed, margins, sure)
        for pick in (intervals.typical(marks, masses[zone]), intervals.peak(marks))
    )
    if evidence.measured is not None:
        each = evidence.measured[:, patch.points]
    elif values.shape[2] == 1:
        each = values[:, inside, 0]
    else:
        each = intervals.along_the_effect(design, contrast, values[:, inside])
    own = known_mean(each.T, masses[patch.points] / masses[patch.points].sum())
    if (cap := evidence.peak) and mean.effect > cap.effect:  # a speck was picked from the whole map
        ends = min(mean.interval[0], cap.interval[0]), mean.interval[1]
        mean = Picked(cap.effect, ends, mean.standardised * cap.effect / mean.effect)
    most = max(mean.effect, min(largest.effect, (cap or largest).effect))
    return replace(patch, mean=mean, largest=most, scatter=scatter_of(question, design, own))
