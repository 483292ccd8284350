"""Each analysis in plain sentences and tables, for the page and for the terminal alike."""

from collections.abc import Mapping

import numpy as np

from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.methods.currents.residuals import Outlier
from shapecomplex.report.headlines import (
    Section,
    Table,
    design_sentences,
    headline_of,
    lead_of,
    outside_the_headline,
    over_deformations,
    tests_table,
    what_of,
)
from shapecomplex.report.sweep import sweep_section
from shapecomplex.report.validation import validation_section
from shapecomplex.report.words import NONE, joined, number, p_text, percent, title_of
from shapecomplex.shapes.geometry import point_masses
from shapecomplex.shapes.types import Complex, Shape
from shapecomplex.stats.findings import Analysis, Contrast, Density, Findings, Maps, Validation
from shapecomplex.stats.overview import overview
from shapecomplex.stats.permutations import is_significant

_MM2_PER_CM2 = 100
_LEAK_MM = 2.0  # twice what a warp of 6 mm was measured to leave in connectivity
_EXTENT = {"surface": "surface", "bundle": "length", "landmarks": "points"}
_EXTENT |= {"tangent": "length", "normal": "surface"}
_OUTLIERS_LISTED = 8
_SIZE = {
    "none": "Subjects were not aligned, so position and size count as differences.",
    "rigid": "Position was removed and size was kept, so a difference in size counts.",
    "similarity": "Position and overall size were removed; the volumes are as measured.",
    "affine": "Position, size and stretching were removed; the volumes are as measured.",
}
_TEMPLATES = (
    "Two templates always differ a little, by noise. Arrows are drawn only where it is more."
)
_SCOPE = (
    "Connectivity is where a bundle runs and ends, once the grey matter is brought to one shape.",
    "Shape is that of the grey matter alone.",
)


def section_for(analysis: Analysis, template: Complex, align: str) -> Section:
    if isinstance(analysis, Findings):
        return _findings(analysis, template, align)
    if isinstance(analysis, Validation):
        return validation_section(analysis)
    return sweep_section(analysis)


def outlier_table(outliers: Mapping[str, Outlier]) -> Table:
    ranked = sorted(outliers.items(), key=lambda pair: -pair[1].score)[:_OUTLIERS_LISTED]
    rows = [
        (s, f"{own.score:.2f}", number(own.deformation), number(own.residual), own.structure)
        for s, own in ranked
    ]
    header = ("subject", "score", "deformation", "residual", "most unusual")
    return Table("Highest outlier scores (each structure against its usual cost)", header, rows)


def _findings(findings: Findings, template: Complex, align: str) -> Section:
    deformation, found = findings.asked.deformation, is_significant(findings.p_value)
    papers = f"Durrleman's Hotelling test, T² = {number(findings.hotelling_t2)}"
    papers += f" in {joined(findings.axes[0].structures)}" * (len(findings.axes) > 1)
    more = [(papers, p_text(findings.hotelling_p))]
    if findings.p_templates is not None:
        more.insert(0, ("  The difference between templates", p_text(findings.p_templates)))
    tables = [tests_table(findings, "The whole complex", *more)]
    sentences, headline = [], headline_of(findings)
    for contrast in findings.contrasts:
        sentences += _where(contrast, template, findings) if found else []
        tables += _contrast_tables(contrast, template, findings)
    scope = [_SIZE[align]] * (deformation in (None, GLOBAL))
    scope += [_SCOPE[deformation == GLOBAL]] * bool(deformation)
    scope += [_TEMPLATES] * (findings.p_templates is not None)
    headline += f"{over_deformations(findings.p_value, findings.deformations) * found}."
    if not found:
        scope = outside_the_headline("volume", (c.volumes for c in findings.contrasts)) + scope
    return Section(
        f"Test of {title_of(findings.asked)}",
        headline + _leak(findings) * found,
        sentences + design_sentences(findings, scope),
        tables,
    )


def _leak(findings: Findings) -> str:
    """It belongs in the headline, since many read no further."""
    maps = [own for contrast in findings.contrasts for own in contrast.maps.values()]
    peak = findings.step * max(own.magnitude.max() for own in maps)
    if findings.asked.deformation in (None, GLOBAL) or peak > _LEAK_MM:
        return ""
    return f" But it is only {peak:.2g} mm at most, which a difference in shape alone can cause."


def _where(contrast: Contrast, template: Complex, findings: Findings) -> list[str]:
    step, lead = findings.step, lead_of(contrast.groups, findings)
    marked = {n: m for n, m in contrast.maps.items() if is_significant(m.p_fwe).any()}
    sentences = [
        f"{lead}: {_place(name, template[name], maps, step)}" for name, maps in marked.items()
    ]
    if marked and (rest := [name for name in contrast.maps if name not in marked]):
        sentences.append(f"{lead}: no point stands out from chance in {joined(rest)}.")
    for bundle, surface, moved, p in _ends(contrast, template):
        if is_significant(p):
            sentences.append(
                f"{lead}: the ends of {bundle} lie elsewhere on {surface}, with a net shift of "
                f"{step * moved:.0f}% (smallest corrected p = {p_text(p)})."
            )
    for name, own in contrast.differences.items():
        if len(findings.contrasts) == 1 and is_significant(p := findings.p_fwe_templates[name]):
            sentences.append(
                f"{lead}: the template of {name} differs by {percent(own.size)} of its norm "
                f"(corrected p = {p_text(p)}). The arrows show where."
            )
    for name, volume in contrast.volumes.items():
        if is_significant(volume.p_fwe):
            way = "larger" if volume.difference > 0 else "smaller"
            change = f"{number(100 * step * abs(volume.difference) / volume.reference)}% {way}"
            sentences.append(
                f"{lead}: the volume of {name} is {change} (corrected p = {p_text(volume.p_fwe)})."
            )
    return sentences


def _ends(contrast: Contrast, template: Complex) -> list[tuple[str, str, float, float]]:
    """Bundle, surface, the net shift in %, and the smallest p."""
    return [
        (bundle, name, _net_shift(own, template[name]), float(own.p_fwe.min()))
        for bundle, surfaces in contrast.densities.items()
        for name, own in surfaces.items()
    ]


def _net_shift(density: Density, surface: Shape) -> float:
    """Of the streamlines, or of their ends where a surface has more than one of each."""
    areas = point_masses(surface) / _MM2_PER_CM2
    per_streamline = (density.first + density.second) @ areas / 200
    return float(np.abs(density.difference) @ areas / 2 / max(1, per_streamline))


def _place(name: str, shape: Shape, maps: Maps, step: float) -> str:
    own, way = overview(shape, maps), ""
    if own.peak_normal_mm is not None:
        across = abs(own.peak_normal_mm) > 0.7 * own.peak_mm
        way = (
            (" outward" if own.peak_normal_mm > 0 else " inward")
            if across
            else ", mostly along the surface"
        )
    if maps.normal is not None:
        marked = maps.normal[is_significant(maps.p_fwe)]
        if min(marked.max(), -marked.min()) > 0.3 * own.peak_mm:
            way = ", in places outward and in others inward"
    verb = "are" if shape.kind == "landmarks" else "is"
    return (
        f"{percent(own.significant_share)} of the {_EXTENT[shape.kind]} of {name} {verb} "
        f"displaced, by up to {_shift(own.peak_mm, step)}{way}."
    )


def _shift(millimetres: float | None, step: float, sign: str = "") -> str:
    return NONE if millimetres is None else f"{number(step * millimetres, sign, 2)} mm"


def _contrast_tables(contrast: Contrast, template: Complex, findings: Findings) -> list[Table]:
    what, step = what_of(contrast.groups, findings), findings.step
    ends = [
        (f"{bundle} on {surface}", f"{step * moved:.1f}%", p_text(p))
        for bundle, surface, moved, p in _ends(contrast, template)
    ]
    tables = [
        _template_table(contrast, findings, what),
        _displacement_table(contrast, template, step, what),
        _volume_table(contrast, step, what),
        Table(f"Density of ends, {what}", ("ends", "net shift", "smallest corrected p"), ends),
    ]
    return [table for table in tables if table.rows]


def _template_table(contrast: Contrast, findings: Findings, what: str) -> Table:
    rows = [
        (name, percent(own.size), percent(own.explained), p_text(findings.p_fwe_templates[name]))
        for name, own in contrast.differences.items()
    ]
    p_of = "corrected p" + ", of any pair" * (len(findings.contrasts) > 1)
    header = ("structure", "share of the norm", "part that its arrows hold", p_of)
    return Table(f"Templates, {what}", header, rows)


def _displacement_table(contrast: Contrast, template: Complex, step: float, what: str) -> Table:
    header = ["structure", "share significant", "smallest corrected p", "peak shift"]
    has_sides = any(maps.normal is not None for maps in contrast.maps.values())
    rows = []
    for name, maps in contrast.maps.items():
        own = overview(template[name], maps)
        share, p = percent(own.significant_share), p_text(own.smallest_p_fwe)
        outward = [_shift(own.peak_normal_mm, step, "+")] * has_sides
        rows.append((name, share, p, _shift(own.peak_mm, step), *outward))
    return Table(f"Displacement, {what}", header + ["its outward part"] * has_sides, rows)


def _volume_table(contrast: Contrast, step: float, what: str) -> Table:
    rows = [
        (
            name,
            f"{number(own.reference)} mm³",
            f"{number(step * own.difference, '+')} mm³ "
            f"({100 * step * own.difference / own.reference:+.1f}%)",
            p_text(own.p),
            p_text(own.p_fwe),
        )
        for name, own in contrast.volumes.items()
    ]
    header = ("structure", (*contrast.groups, "mean")[0], "difference", "p", "corrected p")
    return Table(f"Volume, {what}", header, rows)
