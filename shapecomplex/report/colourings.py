"""The maps of a test as ways to colour the template, for the report and for Slicer alike."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from shapecomplex.report.words import DENSITY_UNIT
from shapecomplex.shapes.diracs import corners_of
from shapecomplex.shapes.types import Array, Complex
from shapecomplex.stats.design import LEVEL
from shapecomplex.stats.findings import Analysis, Contrast, Findings
from shapecomplex.stats.permutations import is_significant


def colourings(template: Complex, analyses: Iterable[Analysis]) -> list[list[dict[str, Any]]]:
    """For each contrast of each test. A p-value's scale is its negative logarithm."""
    tests = [own for own in analyses if isinstance(own, Findings)]
    return [_of_contrast(template, own, test) for test in tests for own in test.contrasts]


def densities_along(
    template: Complex, frames: Sequence[Mapping[str, Mapping[str, Array]]]
) -> list[dict[str, Any]]:
    """For each bundle, from its densities by surface in each frame of a motion."""
    return [
        effect(
            f"Ends of {bundle}, as it moves",
            DENSITY_UNIT,
            np.array([_stacked(template, own[bundle]) for own in frames], np.float32),
            False,
        )
        for bundle in frames[0]
    ]


def travel_along(frames: Array, deviations: float | None) -> dict[str, Any]:
    """How far each point moves over a motion, or per standard deviation that it spans."""
    travel = np.linalg.norm(frames[-1:] - frames[:1], axis=2)
    if deviations:
        return effect("Displacement per standard deviation", "mm", travel / deviations, False)
    return effect("Displacement from one end of the axis to the other", "mm", travel, False)


def departure(template: Complex, values: Mapping[str, Array]) -> dict[str, Any]:
    """On one scale for all subjects."""
    shown = effect(
        "Departure from the model", "1 for a missing part", _stacked(template, values), False
    )
    return shown | {"high": 1.0}


def _stacked(template: Complex, values: Mapping[str, Array | None]) -> Array:
    """At the points that are drawn. NaN for the structures that have none."""
    return np.concatenate(
        [
            np.repeat(
                np.full(len(shape.points), np.nan) if (own := values.get(name)) is None else own,
                corners_of(shape),
            )
            for name, shape in template.items()
        ]
    )


def _of_densities(
    template: Complex, contrast: Contrast, test: Findings, per: str
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Those that show a significant difference, and the rest."""
    significant, rest = [], []
    for bundle, surfaces in contrast.densities.items():
        first, second, difference, p = (
            _stacked(template, {name: getattr(own, field) for name, own in surfaces.items()})
            for field in ("first", "second", "difference", "p_fwe")
        )
        title, change = f"Ends of {bundle}", (DENSITY_UNIT + per, test.step * difference, True)
        if (marked := is_significant(p)).any():
            significant.append(effect(f"{title}: difference, where significant", *change, marked))
        rest.append(effect(f"{title}: difference", *change))
        top = {"high": float(np.nanmax([first, second])) or 1.0}
        for name, values in zip(contrast.groups or test.mean_names, (first, second), strict=True):
            rest.append(effect(f"{title} in {name}", DENSITY_UNIT, values, False) | top)
    return significant, rest


def _of_contrast(template: Complex, contrast: Contrast, test: Findings) -> list[dict[str, Any]]:
    """The first is shown first. NaN is drawn grey."""
    per = "" if contrast.groups else f" per SD of {test.asked.by}"

    def gathered(field: str) -> Array:
        return _stacked(template, {n: getattr(own, field) for n, own in contrast.maps.items()})

    normal, magnitude, log_area = (
        test.step * gathered(f) for f in ("normal", "magnitude", "log_area")
    )
    area = 100 * np.expm1(log_area)
    marked, area_marked = (is_significant(gathered(p)) for p in ("p_fwe", "p_fwe_log_area"))
    surfaces = not np.isnan(normal).all()
    found = []
    if marked.any():
        found += [
            effect("Outward shift, where significant", f"mm{per}", normal, True, marked)
        ] * surfaces
        place = 0 if np.isnan(normal[marked]).any() else len(found)
        found.insert(
            place, effect("Displacement, where significant", f"mm{per}", magnitude, False, marked)
        )
    found += [effect("Outward shift", f"mm{per}", normal, True)] * surfaces
    found.append(effect("Displacement", f"mm{per}", magnitude, False))
    if area_marked.any():
        found.append(
            effect("Change in area, where significant", f"%{per}", area, True, area_marked)
        )
    found += [effect("Change in area", f"%{per}", area, True)] * surfaces
    found += p_colourings(gathered("p_fwe"), gathered("p_fdr"))
    significant, rest = _of_densities(template, contrast, test, per)
    if not marked.any():  # or the picture would open on what looks like a finding
        found.insert(0, found.pop(-2))
        return found + significant + rest
    return significant + found + rest


def p_colourings(p_fwe: Array, p_fdr: Array) -> list[dict[str, Any]]:
    def colouring(p: Array, name: str) -> dict[str, Any]:
        logs = -np.log10(np.maximum(p, 1e-300))
        return {
            "title": f"Corrected p ({name})",
            "unit": "p",
            "scale": "p",
            "low": -np.log10(LEVEL),
            "high": max(3.0, float(np.nanmax(logs))),
            "values": np.where(is_significant(p), logs, np.nan),
            "grey": "not significant",
        }

    return [colouring(p_fwe, "family-wise"), colouring(p_fdr, "false discovery rate")]


def effect(
    title: str, unit: str, values: Array, signed: bool, marked: Array | None = None
) -> dict[str, Any]:
    top = float(np.abs(np.nan_to_num(values)).max()) or 1.0
    shown = values if marked is None else np.where(marked, values, np.nan)
    grey = "no value" if marked is None else "not significant"
    return {
        "title": title,
        "unit": unit,
        "scale": "signed" if signed else "size",
        "low": -top * signed,
        "high": top,
        "values": shown,
        "grey": grey if np.isnan(shown).any() else None,
    }
