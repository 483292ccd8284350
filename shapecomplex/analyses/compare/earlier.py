"""The sentences on the maps of a test that was stored before format 9, as its user may quote them.

Such a test has an interval for each structure's peak, and none for a region.
"""

from typing import Any

import numpy as np

from shapecomplex.analyses.compare.outcome import Outcome
from shapecomplex.analyses.compare.patches import MarkedMap, patches_in
from shapecomplex.analyses.compare.regions import Quantity
from shapecomplex.analyses.compare.shape_maps import Contrast, overview
from shapecomplex.plugins.interface import Measure
from shapecomplex.plugins.sampling import positions_along
from shapecomplex.report.directions import ANATOMICAL
from shapecomplex.report.words import joined, percent
from shapecomplex.shapes.geometry import moments, point_masses
from shapecomplex.shapes.types import Array, Bundle, Complex, Shape, Surface
from shapecomplex.stats import is_significant

_EXTENT = {"surface": "surface", "bundle": "length", "landmarks": "points"}
_EXTENT |= {"tangent": "length", "normal": "surface"}
_in_mm = Quantity("displacement", "mm", 1.0).amount


def on_displacements(contrast: Contrast, template: Complex, test: Outcome) -> list[str]:
    marked = {n: m for n, m in contrast.maps.items() if is_significant(m.p_fwe).any()}
    clauses = []
    for name, maps in marked.items():
        shape = template[name]
        found, verb = overview(shape, maps), "are" if shape.kind == "landmarks" else "is"
        peak = _in_mm(test.step * (maps.peak.effect if maps.peak else found.peak_mm))
        sized = f" ({test.sized(maps.peak, _in_mm)})" if maps.peak else ""
        clauses.append(
            f"{percent(found.significant_share)} of the {_EXTENT[shape.kind]} of {name} {verb} "
            f"displaced, by up to {peak}{test.each_time}{_way(shape, maps, found.peak_mm)}{sized}."
        )
    if marked and (rest := [name for name in contrast.maps if name not in marked]):
        clauses.append(f"no point stands out from chance in {joined(rest)}.")
    return clauses


def _way(shape: Shape, maps: Any, peak: float) -> str:
    """That of all marked points."""
    if maps.normal is None:
        return ""
    marked = maps.normal[is_significant(maps.p_fwe)]
    if min(marked.max(), -marked.min()) > 0.3 * peak:
        return ", in places outward and in others inward"
    patches = patches_in(
        [MarkedMap(0, "", shape, maps.displacement, maps.p_fwe, "", maps.normal)], None
    )
    areas = {" outward": 0.0, " inward": 0.0, ", mostly along the surface": 0.0}
    for patch in patches:
        way = list(areas)[int(patch.sign < 0) if patch.kind == "across" else 2]
        areas[way] += point_masses(shape)[patch.points].sum()
    return max(areas, key=areas.__getitem__)


def on_values(found: MarkedMap, maps: Any, test: Outcome, measure: Measure) -> list[str]:
    if not (marked := found.effect[is_significant(found.p)]).size:
        return []
    aspect, tested = measure.title, int(np.isfinite(found.effect).sum())
    in_unit = Quantity(aspect, measure.unit, measure.factor).amount
    rising = np.mean(marked > 0)  # a few of the other sign are to be expected by chance
    way = "higher" if rising > 0.9 else "lower" if rising < 0.1 else "different"
    way = "turned" if measure.is_axis else way
    share = f"{percent(len(marked) / tested)} of {found.structure}"
    what = f"{'the change in ' * test.of_changes}{aspect} is {way} in {share}"
    if test.mean_change:
        verb = {"higher": "rises", "lower": "falls"}.get(way, "changes")
        what = f"{aspect} {verb} in {share}"
    elif measure.comparatives and way != "different" and not test.of_changes:
        what = f"{share} is {measure.comparatives[way == 'lower']}"
    size = maps.typical.effect if maps.typical else float(np.median(np.abs(marked)))
    sized = f" ({test.sized(maps.typical, in_unit)})" if maps.typical else ""
    return [
        f"{what} ({len(marked):,} of {tested:,} {measure.point}s, by the {found.correction}), "
        f"typically by {in_unit(test.step * size)}{test.each_time}{sized}."
        + _on_the_peak(found.shape, maps, is_significant(found.p), test, measure)
    ]


def _on_the_peak(shape: Shape, maps: Any, marked: Array, test: Outcome, measure: Measure) -> str:
    """A sentence on the peak, on a surface or a bundle."""
    if not (maps.peak and isinstance(shape, Surface | Bundle)):
        return ""
    sizes = np.abs(np.nan_to_num(maps.difference)) * marked
    size = Quantity("", measure.unit, measure.factor).amount(test.step * maps.peak.effect)
    if isinstance(shape, Bundle):
        positions = positions_along(shape)
        core = positions[sizes > sizes.max() / 2]
        low, high = np.quantile(core, [0.02, 0.98])
        return f" It differs most, by {size}, from {low:.0f} to {high:.0f} mm along the bundle."
    centre, scatter = moments(shape.points, point_masses(shape))
    offset = (peak := shape.points[sizes.argmax()]) - centre
    offset /= np.sqrt(np.maximum(scatter.diagonal(), 1e-12))
    order = np.argsort(-np.abs(offset))
    sides = [ANATOMICAL.word(a, offset[a]) for a in order if abs(offset[a]) > 0.6] or ["middle"]
    place = ", ".join(f"{axis} {value:.0f}" for axis, value in zip("RAS", peak, strict=True))
    return (
        f" It differs most, by {size}, in the {' '.join(sides)} part (at {place} in the template)."
    )
