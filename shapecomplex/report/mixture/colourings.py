"""Ways to colour a mixture's glyphs, for the report and for Slicer alike."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from shapecomplex.methods.mixture import ORIENTATION
from shapecomplex.methods.mixture.mixture import MixtureFit
from shapecomplex.methods.mixture.read_out import Residuals, quality_maps
from shapecomplex.report.colourings import effect, p_colourings
from shapecomplex.report.words import MEASURE_UNITS, aspect_of
from shapecomplex.shapes.types import Array
from shapecomplex.stats.findings import MeasureContrast, MeasureFindings
from shapecomplex.stats.permutations import is_significant

# It has no values: each glyph is red, green and blue as its axis runs along R, A and S.
DIRECTION = {"title": "Direction", "unit": "", "scale": "direction", "low": 0, "high": 1}
QUALITY_MAPS = {  # title and unit. An error and its spread share a scale.
    "fa_rmse": ("FA: model error (RMS)", "FA"),
    "fa_spread": ("FA: spread between subjects (SD)", "FA"),
    "axis_error_rad": ("Axis: model error", "rad"),
    "axis_spread_rad": ("Axis: spread between subjects", "rad"),
    "distance_mm": ("Distance to the nearest voxel", "mm"),
}


def of_model(fit: MixtureFit, residuals: Mapping[str, Residuals]) -> list[dict[str, Any]]:
    values = np.concatenate([own.values for own in fit.template.values()])
    found = [DIRECTION | {"values": np.zeros(0), "grey": None}]
    found.append(effect("FA of the template", "FA", _at_tips(values), False))
    maps = stacked_quality(fit, residuals, list(range(len(fit.alignments))))
    for field, (title, unit) in QUALITY_MAPS.items():
        scale = {"high": top_of(maps, unit)}
        found.append(effect(title, unit, _at_tips(maps[field]), False) | scale)
    return found


def stacked_quality(
    fit: MixtureFit, residuals: Mapping[str, Residuals], rows: list[int]
) -> dict[str, Array]:
    each = [quality_maps(own, fit.readings[name], rows) for name, own in residuals.items()]
    return {field: np.concatenate([own[field] for own in each]) for field in QUALITY_MAPS}


def top_of(maps: Mapping[str, Array], unit: str) -> float:
    """A few stray components must not set the scale."""
    alike = [maps[field] for field, (_, own) in QUALITY_MAPS.items() if own == unit]
    return float(np.quantile(np.nan_to_num(alike), 0.99)) or 1.0


def fa_along(frames: Array) -> dict[str, Any]:
    return effect("FA, as it moves", "FA", _at_tips(frames).astype(np.float32), False)


def of_contrast(
    fit: MixtureFit, contrast: MeasureContrast, test: MeasureFindings
) -> list[dict[str, Any]]:
    """The first is shown first."""

    def gathered(field: str) -> Array:
        each = [
            getattr(contrast.maps[name], field) if name in contrast.maps else own.values * np.nan
            for name, own in fit.template.items()
        ]
        return _at_tips(np.concatenate(each))

    measure = test.asked.measure or ""
    unit, factor = MEASURE_UNITS[measure]
    unit = (unit or "FA") + ("" if contrast.groups else f" per SD of {test.asked.by}")
    change = unit, factor * test.step * gathered("difference"), measure != ORIENTATION
    title, marked = f"Difference in {aspect_of(measure)}", is_significant(gathered("p_fdr"))
    p_values = p_colourings(gathered("p_fwe"), gathered("p_fdr"))
    if not marked.any():  # or the picture would open on what looks like a finding
        some = is_significant(gathered("p_fwe")).any()
        return [*p_values[:: 1 if some else -1], effect(title, *change)]
    where = effect(f"{title}, where significant", *change, marked)
    return [where, effect(title, *change), *p_values]


def _at_tips(values: Array) -> Array:
    return np.repeat(values, 2, axis=-1)
